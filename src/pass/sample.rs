//! The estimation sample: which rows of a chunk a model uses, and their weights.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Chunk, Layout, blocks, earlier_rows};
use crate::error::{Result, bail};
use crate::spec::expr::Expr;
use crate::spec::model::ModelSpec;

/// A further reason to drop rows, applied after `sample`, missing values and zero weights.
#[typetag::serde]
pub trait Rule: Send + Sync {
    /// The key in `dropped_rows`.
    fn reason(&self) -> &'static str;
    /// Clears `keep` for the rows to drop. `frequencies` is the chunk's column of them. An error is the model's.
    fn apply(&self, chunk: &Chunk, frequencies: Option<&[f64]>, keep: &mut [bool]) -> Result<()>;
}

/// A [`Sample`] in terms of expressions, before the panel has given them slots.
#[derive(Clone, Default)]
pub struct SampleSpec {
    /// Must be present; for differences, in the earlier row too.
    pub complete: Vec<Expr>,
    /// Must be present in the row itself.
    pub current: Vec<Expr>,
    pub condition: Option<Expr>,
    pub weights: Option<String>,
    pub frequency: Option<String>,
    /// Each row is paired with the one a period earlier.
    pub differenced: bool,
    /// As `differenced` for the levels of factors, but a row without a predecessor stays.
    pub with_predecessors: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Sample {
    complete: Vec<usize>,
    current: Vec<usize>,
    condition: Option<usize>,
    weights: Option<(usize, String)>,
    frequency: Option<(usize, String)>,
    differenced: bool,
    with_predecessors: bool,
    pub stride: i64,
    pub rules: Vec<Arc<dyn Rule>>,
}

/// The rows of one chunk that are in the sample. Individuals with none are left out.
#[derive(Clone, Default)]
pub struct Rows {
    /// Their places in the chunk, ascending.
    pub index: Vec<u32>,
    /// For differences, the place of each row's predecessor.
    pub earlier: Vec<u32>,
    pub offsets: Vec<usize>,
    pub periods: Vec<i64>,
    /// The analytic weight, not rescaled, times the frequency.
    pub weights: Option<Vec<f64>>,
    pub frequencies: Option<Vec<f64>>,
}

impl SampleSpec {
    /// With the model's `sample`, `weights` and `frequency`.
    pub fn of(spec: &ModelSpec) -> Self {
        let (weights, frequency) = (spec.weights.clone(), spec.frequency.clone());
        Self { condition: spec.sample.clone().map(Expr::Sql), weights, frequency, ..Self::default() }
    }

    /// Those of its variables that must be numbers.
    pub fn numeric(&self) -> impl Iterator<Item = Expr> {
        self.weights.iter().chain(&self.frequency).cloned().map(Expr::Column)
    }

    pub fn variables(&self) -> Vec<Expr> {
        self.complete.iter().chain(&self.current).chain(&self.condition).cloned().chain(self.numeric()).collect()
    }

    pub fn resolve(&self, layout: &Layout) -> Result<Sample> {
        let weight = |name: &String| Ok((layout.slot(&Expr::Column(name.clone()))?, name.clone()));
        let current: Vec<Expr> = self.current.iter().cloned().chain(self.numeric()).collect();
        let distinct = |exprs: &[Expr]| {
            let slots: std::collections::BTreeSet<usize> = layout.slots(exprs)?.into_iter().collect();
            Ok(slots.into_iter().collect())
        };
        Ok(Sample {
            complete: distinct(&self.complete)?,
            current: distinct(&current)?,
            condition: self.condition.as_ref().map(|condition| layout.slot(condition)).transpose()?,
            weights: self.weights.as_ref().map(weight).transpose()?,
            frequency: self.frequency.as_ref().map(weight).transpose()?,
            differenced: self.differenced,
            with_predecessors: self.with_predecessors,
            stride: layout.stride(),
            rules: Vec::new(),
        })
    }
}

fn keep_present(chunk: &Chunk, slots: &[usize], keep: &mut [bool]) {
    for &slot in slots.iter().filter(|&&slot| chunk.has_missing[slot]) {
        keep.iter_mut().zip(chunk.columns[slot]).for_each(|(keep, value)| *keep &= !value.is_nan());
    }
}

impl Sample {
    pub fn is_weighted(&self) -> bool {
        self.weights.is_some() || self.frequency.is_some()
    }

    pub fn rows(&self, chunk: &Chunk) -> Result<Rows> {
        self.sift(chunk, |_, _| {})
    }

    /// As [`Sample::rows`], showing `after` the rows that remain after each reason for dropping some.
    pub fn sift(&self, chunk: &Chunk, mut after: impl FnMut(&'static str, &[bool])) -> Result<Rows> {
        let mut keep = vec![true; chunk.rows()];
        if let Some(condition) = self.condition {
            keep.iter_mut().zip(chunk.columns[condition]).for_each(|(keep, value)| *keep = value.abs() > 0.0);
            after("sample", &keep);
        }
        keep_present(chunk, &self.complete, &mut keep);
        keep_present(chunk, &self.current, &mut keep);
        after("missing", &keep);
        if self.is_weighted() {
            self.keep_weighted(chunk, &mut keep)?;
            after("zero_weight", &keep);
        }
        let mut earlier = Vec::new();
        let is_paired = self.differenced || self.with_predecessors;
        if is_paired {
            earlier = earlier_rows(chunk.offsets, chunk.periods, self.stride);
        }
        if is_paired && self.complete.iter().any(|&slot| chunk.has_missing[slot]) {
            let mut complete = vec![true; chunk.rows()];
            keep_present(chunk, &self.complete, &mut complete);
            earlier.iter_mut().for_each(|row| *row = row.filter(|&row| complete[row as usize]));
        }
        if self.differenced {
            keep.iter_mut().zip(&earlier).for_each(|(keep, row)| *keep &= row.is_some());
            after("no_previous_period", &keep);
        }
        for rule in &self.rules {
            rule.apply(chunk, self.frequency.as_ref().map(|(slot, _)| chunk.columns[*slot]), &mut keep)?;
            after(rule.reason(), &keep);
        }
        let mut rows = Rows::kept(chunk.offsets, chunk.periods, &keep);
        if is_paired {
            rows.earlier = rows.index.iter().map(|&row| earlier[row as usize].unwrap_or(row)).collect();
        }
        let take = |(slot, _): &(usize, String)| rows.take(chunk.columns[*slot]).into_owned();
        let (weights, frequencies) = (self.weights.as_ref().map(take), self.frequency.as_ref().map(take));
        rows.weights = match (weights, &frequencies) {
            (Some(weights), Some(frequencies)) => Some(crate::numeric::vector::product(&weights, frequencies)),
            (weights, _) => weights.or_else(|| frequencies.clone()),
        };
        Ok(Rows { frequencies, ..rows })
    }

    fn keep_weighted(&self, chunk: &Chunk, keep: &mut [bool]) -> Result<()> {
        for (column, is_count) in [(&self.weights, false), (&self.frequency, true)] {
            let Some((slot, name)) = column else { continue };
            for (keep, &weight) in keep.iter_mut().zip(chunk.columns[*slot]).filter(|(keep, _)| **keep) {
                if weight < 0.0 {
                    bail!(
                        Data,
                        "`{name}` holds the negative weight {weight}; correct it, or drop such rows with `sample`"
                    );
                } else if is_count && weight.fract() != 0.0 {
                    bail!(
                        Data,
                        "`{name}` holds the frequency {weight}, which is not a whole number; use `weights` for it"
                    );
                }
                *keep = weight > 0.0;
            }
        }
        Ok(())
    }
}

impl Rows {
    fn kept(offsets: &[usize], periods: &[i64], keep: &[bool]) -> Self {
        if keep.iter().fold(true, |all, keep| all & keep) {
            let index = (0..keep.len() as u32).collect();
            return Self { index, offsets: offsets.to_vec(), periods: periods.to_vec(), ..Self::default() };
        }
        let mut rows = Self { index: vec![0; keep.len() + 1], offsets: vec![0], ..Self::default() };
        let (mut count, index) = (0, rows.index.as_mut_slice());
        rows.offsets.reserve(offsets.len());
        for block in blocks(offsets) {
            for (row, keep) in (block.start as u32..).zip(&keep[block]) {
                index[count] = row;
                count += usize::from(*keep);
            }
            if rows.offsets.last() != Some(&count) {
                rows.offsets.push(count);
            }
        }
        rows.index.truncate(count);
        rows.periods = rows.take(periods).into_owned();
        rows
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    pub fn blocks(&self) -> impl ExactSizeIterator<Item = Range<usize>> + Clone {
        blocks(&self.offsets)
    }

    /// The stretches of adjacent places in the chunk.
    pub fn runs(&self) -> Vec<Range<usize>> {
        let run = |run: &[u32]| run[0] as usize..run[0] as usize + run.len();
        self.index.chunk_by(|row, next| row + 1 == *next).map(run).collect()
    }

    /// A chunk's column at these rows.
    pub fn take<'c, T: Copy>(&self, column: &'c [T]) -> Cow<'c, [T]> {
        if self.len() == column.len() {
            column.into()
        } else {
            self.index.iter().map(|&row| column[row as usize]).collect()
        }
    }

    #[inline]
    pub fn weight(&self, row: usize) -> f64 {
        self.weights.as_ref().map_or(1.0, |weights| weights[row])
    }

    /// The total weight of some rows.
    #[inline]
    pub fn weight_of(&self, block: Range<usize>) -> f64 {
        self.weights.as_ref().map_or(block.len() as f64, |weights| weights[block.clone()].iter().sum())
    }

    /// The number of observations that some rows stand for.
    #[inline]
    pub fn count_of(&self, block: Range<usize>) -> f64 {
        self.frequencies.as_ref().map_or(block.len() as f64, |counts| counts[block.clone()].iter().sum())
    }

    /// Each value times its row's weight.
    pub fn weighted<'v>(&self, values: &'v [f64]) -> Cow<'v, [f64]> {
        self.weights.as_ref().map_or(values.into(), |weights| crate::numeric::vector::product(values, weights).into())
    }

    /// The rows that `keep` marks, and their places among these rows.
    pub fn retain(&self, keep: &[bool]) -> (Self, Vec<usize>) {
        let kept = Self::kept(&self.offsets, &self.periods, keep);
        let take = |values: &Vec<f64>| kept.take(values).into_owned();
        let rows = Self {
            index: kept.take(&self.index).into_owned(),
            earlier: if self.earlier.is_empty() { Vec::new() } else { kept.take(&self.earlier).into_owned() },
            weights: self.weights.as_ref().map(take),
            frequencies: self.frequencies.as_ref().map(take),
            offsets: kept.offsets,
            periods: kept.periods,
        };
        (rows, kept.index.into_iter().map(|row| row as usize).collect())
    }

    /// The rows of some of the individuals.
    pub fn of_individuals(&self, individuals: Range<usize>) -> Self {
        let rows = self.offsets[individuals.start]..self.offsets[individuals.end];
        let cut = |values: &Vec<f64>| values[rows.clone()].to_vec();
        Self {
            index: self.index[rows.clone()].to_vec(),
            earlier: self.earlier.get(rows.clone()).unwrap_or_default().to_vec(),
            offsets: self.offsets[individuals.start..=individuals.end].iter().map(|row| row - rows.start).collect(),
            periods: self.periods[rows.clone()].to_vec(),
            weights: self.weights.as_ref().map(cut),
            frequencies: self.frequencies.as_ref().map(cut),
        }
    }

    /// One unweighted row for each individual: its first.
    pub fn collapsed(&self) -> Self {
        Self {
            index: self.blocks().map(|block| self.index[block.start]).collect(),
            periods: self.blocks().map(|block| self.periods[block.start]).collect(),
            offsets: (0..self.offsets.len()).collect(),
            ..Self::default()
        }
    }
}
