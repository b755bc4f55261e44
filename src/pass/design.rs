//! The design matrix of a chunk: a constant, then each column less a provisional centre.
//!
//! Centring keeps cross-products accurate when a mean is large beside its spread.

use serde::{Deserialize, Serialize};

use super::{Chunk, Rows};
use crate::numeric::Matrix;
use crate::numeric::blocks::append_runs;

/// A product of variables and indicators.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Recipe {
    pub numeric: Vec<usize>,
    /// A slot and the value at which the indicator is 1.
    pub indicators: Vec<(usize, f64)>,
    /// Whether the predecessor's value is subtracted.
    pub differenced: bool,
    pub centre: f64,
}

/// Column 0 is the constant.
#[derive(Clone, Serialize, Deserialize)]
pub struct Design {
    pub recipes: Vec<Recipe>,
}

/// A model's variable in terms of the columns `V` of a view: `V[index] + centre × V[0] − V × less`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub index: usize,
    pub centre: f64,
    /// Usually empty.
    pub less: Vec<f64>,
    /// The mean square below which what a transformation leaves of it is rounding error.
    pub noise: f64,
    /// The place of its term in its part of the blueprint.
    pub term: usize,
    /// Whether it holds an indicator.
    pub is_level: bool,
}

impl Column {
    pub fn intercept() -> Self {
        Self { name: crate::spec::formula::INTERCEPT.to_owned(), ..Self::default() }
    }

    pub fn is_intercept(&self) -> bool {
        self.index == 0
    }

    /// Its weights on a view's `width` columns. `centred` leaves out the centre, as a model with an intercept may.
    pub fn combination(&self, width: usize, centred: bool) -> Vec<f64> {
        let mut weights = vec![0.0; width];
        weights[0] = if centred { 0.0 } else { self.centre };
        weights[self.index] += 1.0;
        weights.iter_mut().zip(&self.less).for_each(|(weight, less)| *weight -= less);
        weights
    }
}

pub fn names(columns: &[Column]) -> Vec<String> {
    columns.iter().map(|column| column.name.clone()).collect()
}

impl Recipe {
    /// Appends the values at `rows`, less the centre. A missing number stays missing; a missing level is no level.
    pub fn gather(&self, chunk: &Chunk, rows: &Rows, values: &mut Vec<f64>) {
        let (start, centre) = (values.len(), self.centre);
        if let ([slot], []) = (self.numeric.as_slice(), self.indicators.as_slice()) {
            let column = chunk.columns[*slot];
            let at = move |row: &u32| column[*row as usize];
            return if self.differenced {
                values.extend(rows.index.iter().zip(&rows.earlier).map(move |(row, last)| at(row) - at(last) - centre))
            } else if rows.len() == chunk.rows() {
                values.extend(column.iter().map(move |value| value - centre))
            } else {
                values.extend(rows.index.iter().map(move |row| at(row) - centre))
            };
        }
        self.product(chunk, &rows.index, values);
        if self.differenced {
            let mut earlier = Vec::with_capacity(rows.len());
            self.product(chunk, &rows.earlier, &mut earlier);
            values[start..].iter_mut().zip(earlier).for_each(|(value, earlier)| *value -= earlier);
        }
        if centre != 0.0 {
            values[start..].iter_mut().for_each(|value| *value -= centre);
        }
    }

    fn product(&self, chunk: &Chunk, index: &[u32], values: &mut Vec<f64>) {
        let start = values.len();
        values.resize(start + index.len(), 1.0);
        let values = &mut values[start..];
        for &slot in &self.numeric {
            multiply(values, chunk.columns[slot], index, |value| value);
        }
        for &(slot, level) in &self.indicators {
            multiply(values, chunk.columns[slot], index, |value| if value == level { 1.0 } else { 0.0 });
        }
    }
}

fn multiply(values: &mut [f64], column: &[f64], index: &[u32], factor: impl Fn(f64) -> f64) {
    if index.len() == column.len() {
        values.iter_mut().zip(column).for_each(|(value, &entry)| *value *= factor(entry));
    } else {
        values.iter_mut().zip(index).for_each(|(value, &row)| *value *= factor(column[row as usize]));
    }
}

impl Design {
    pub fn width(&self) -> usize {
        self.recipes.len()
    }

    pub fn gather(&self, chunk: &Chunk, rows: &Rows) -> Matrix {
        // With a little to spare, which gathering by runs writes past the end.
        let mut values = Vec::with_capacity(rows.len() * self.width() + 16);
        let runs = (rows.len() < chunk.rows()).then(|| rows.runs()).filter(|runs| 3 * runs.len() <= rows.len());
        let follow_on =
            rows.index.iter().zip(&rows.earlier).fold(true, |all, (row, before)| all & (before + 1 == *row));
        for recipe in &self.recipes {
            match (recipe.numeric.as_slice(), recipe.indicators.is_empty(), &runs) {
                ([slot], true, Some(runs)) if !recipe.differenced => {
                    append_runs::<false>(chunk.columns[*slot], runs, recipe.centre, &mut values)
                }
                ([slot], true, Some(runs)) if follow_on => {
                    append_runs::<true>(chunk.columns[*slot], runs, recipe.centre, &mut values)
                }
                _ => recipe.gather(chunk, rows, &mut values),
            }
        }
        Matrix::from_values(rows.len(), self.width(), values)
    }
}
