//! The rows of a dynamic model: the transformed equation and, for system GMM, the levels equation below it.
//!
//! Both are kept in the places of a chunk's complete rows, with zeros where an equation has no row. So a transformed
//! row sits at the period it starts from, also where its instruments are dated one period later.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::numeric::Matrix;
use crate::pass::{Chunk, Frame, Rule, View, blocks, earlier_rows};

pub const TRANSFORMED: usize = 0;
pub const LEVELS: usize = 1;

/// What removes the individual effect.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Transformation {
    /// First differences.
    Fd,
    /// Forward orthogonal deviations.
    Fod,
}

impl Transformation {
    /// The variance of a transformed error, as a multiple of the error's own.
    pub fn variance(self) -> f64 {
        if self == Self::Fd { 2.0 } else { 1.0 }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Stacking {
    /// The complete rows, in levels.
    pub view: View,
    /// The slot of `sample` under first differences, where a row outside it may still start a difference.
    pub condition: Option<usize>,
    pub transformation: Transformation,
    pub has_levels: bool,
    /// Whether the first-step matrix links transformed rows with levels rows.
    pub links_equations: bool,
}

pub struct Stack {
    pub frame: Frame,
    /// The row one period earlier.
    pub before: Vec<Option<u32>>,
    /// Whether the row ends a first difference.
    pub has_difference: Vec<bool>,
    /// The earlier row of each difference, or the row itself where there is no difference.
    pub starts: Vec<usize>,
    /// For each equation, which rows it has.
    pub present: Vec<Vec<bool>>,
    /// For each equation, the view's columns.
    pub values: Vec<Matrix>,
    transformation: Transformation,
}

impl Stacking {
    pub fn stack(&self, chunk: &Chunk) -> Result<Stack> {
        let frame = self.view.frame(chunk)?;
        let rows = &frame.rows;
        let in_sample: Vec<bool> = match self.condition {
            Some(slot) => rows.take(chunk.columns[slot]).iter().map(|value| value.abs() > 0.0).collect(),
            None => vec![true; rows.len()],
        };
        let before = earlier_rows(&rows.offsets, &rows.periods, self.view.sample.stride);
        let has_difference: Vec<bool> = before.iter().zip(&in_sample).map(|(row, used)| row.is_some() & used).collect();
        let start = |(row, (before, &used)): (usize, (&Option<u32>, &bool))| {
            before.filter(|_| used).map_or(row, |before| before as usize)
        };
        let starts = before.iter().zip(&in_sample).enumerate().map(start).collect();
        let transformed = match self.transformation {
            Transformation::Fd => has_difference.clone(),
            Transformation::Fod => {
                let mut has_later = in_sample.clone();
                rows.blocks().for_each(|block| has_later[block.end - 1] = false);
                has_later
            }
        };
        let (present, values, transformation) = (vec![transformed], Vec::new(), self.transformation);
        let mut stack = Stack { frame, before, has_difference, starts, present, values, transformation };
        stack.values.push(stack.transform(&stack.frame.values));
        if self.has_levels {
            let mask: Vec<f64> = in_sample.iter().map(|&used| f64::from(used)).collect();
            stack.values.push(stack.frame.values.scaled_rows(&mask));
            stack.present.push(in_sample);
        }
        Ok(stack)
    }
}

impl Stack {
    pub fn len(&self) -> usize {
        self.frame.rows.len()
    }

    /// A combination of the view's columns, in each equation.
    pub fn combine(&self, combination: &[f64]) -> Vec<Vec<f64>> {
        self.values.iter().map(|values| values.apply(combination)).collect()
    }

    pub fn transform(&self, levels: &Matrix) -> Matrix {
        let mut values = Vec::with_capacity(levels.values().len());
        for column in levels.columns() {
            match self.transformation {
                Transformation::Fd => values.extend(self.differences(column)),
                Transformation::Fod => {
                    self.frame.rows.blocks().for_each(|block| push_forward_deviations(&column[block], &mut values))
                }
            }
        }
        Matrix::from_values(levels.rows(), levels.cols(), values)
    }

    pub fn differences(&self, levels: &[f64]) -> impl Iterator<Item = f64> {
        levels.iter().zip(&self.starts).map(|(value, &start)| value - levels[start])
    }

    /// Each individual's sum of `left × right` over the equations, repeated on all of its rows.
    pub fn individual_products<'v>(&self, pairs: impl Iterator<Item = (&'v [f64], &'v [f64])>) -> Vec<f64> {
        let mut sums = vec![0.0; self.len()];
        for (left, right) in pairs {
            sums.iter_mut().zip(left.iter().zip(right)).for_each(|(sum, (left, right))| *sum += left * right);
        }
        for block in self.frame.rows.blocks() {
            let rows = &mut sums[block];
            let total = rows.iter().sum();
            rows.fill(total);
        }
        sums
    }
}

/// `√(m/(m+1)) × (v_t − the mean of the m later values)`, and 0 for the last. Arellano and Bover (1995).
fn push_forward_deviations(levels: &[f64], values: &mut Vec<f64>) {
    let start = values.len();
    values.resize(start + levels.len(), 0.0);
    // Measured from the last value, a constant leaves exact zeros and a large mean costs no digits.
    let origin = levels[levels.len() - 1];
    let (mut later, mut count) = (0.0, 1.0f64);
    for (deviation, level) in values[start..].iter_mut().zip(levels).rev().skip(1) {
        *deviation = (count * (level - origin) - later) / (count * (count + 1.0)).sqrt();
        (later, count) = (later + (level - origin), count + 1.0);
    }
}

/// Drops individuals with a single row, which has no forward deviation.
#[derive(Serialize, Deserialize)]
pub struct HasLaterRow;

#[typetag::serde]
impl Rule for HasLaterRow {
    fn reason(&self) -> &'static str {
        "no_later_period"
    }

    fn apply(&self, chunk: &Chunk, _: Option<&[f64]>, keep: &mut [bool]) -> Result<()> {
        for block in blocks(chunk.offsets) {
            let rows = &mut keep[block];
            if rows.iter().filter(|keep| **keep).count() == 1 {
                rows.fill(false);
            }
        }
        Ok(())
    }
}
