//! A chunk as a likelihood sees it, and the chain rule from its indices to the parameters.

use serde::{Deserialize, Serialize};

use super::kernel::{pair, pairs};
use crate::error::Result;
use crate::numeric::{Matrix, blocks, vector};
use crate::pass::{Chunk, Frame, Rows, View, totals};

/// How a model's responses and indices come from the data and the parameters.
#[derive(Clone, Serialize, Deserialize)]
pub struct Structure {
    pub view: View,
    pub responses: Vec<Response>,
    pub indices: Vec<Index>,
    /// Whether the independent units are individuals rather than rows.
    pub by_individual: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Response {
    pub slot: usize,
    /// Subtracted, so that a large mean costs no digits.
    pub centre: f64,
    /// If there are any, a value is replaced by its place among them.
    pub levels: Vec<f64>,
}

/// A linear function of the parameters from `first` on.
#[derive(Clone, Serialize, Deserialize)]
pub struct Index {
    pub first: usize,
    pub source: Source,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Source {
    /// The view's columns times `weights × θ + offset`.
    Columns { weights: Matrix, offset: Vec<f64> },
    /// One of `count` cut points: that above the first response's category, or that below.
    Cut { count: usize, is_below: bool },
}

/// An index's derivatives in its parameters, for each row.
pub struct Regressors {
    pub first: usize,
    pub values: Matrix,
}

pub struct Batch {
    pub rows: Rows,
    /// One row for each individual, with its weight, if individuals are the units.
    individuals: Option<Rows>,
    pub responses: Vec<Vec<f64>>,
    pub indices: Vec<Vec<f64>>,
    pub regressors: Vec<Regressors>,
    pub point: Vec<f64>,
}

impl Response {
    fn read(&self, chunk: &Chunk, rows: &Rows) -> Vec<f64> {
        let values = rows.take(chunk.columns[self.slot]);
        if self.levels.is_empty() {
            return values.iter().map(|value| value - self.centre).collect();
        }
        values.iter().map(|value| self.levels.partition_point(|level| level < value) as f64).collect()
    }
}

impl Index {
    fn at(&self, columns: &Matrix, responses: &[Vec<f64>], point: &[f64]) -> (Vec<f64>, Regressors) {
        let values = match &self.source {
            Source::Columns { weights, .. } => columns.times(weights),
            Source::Cut { count, is_below } => Matrix::from_fn(columns.rows(), *count, |row, cut| {
                f64::from(responses[0][row] == (cut + usize::from(*is_below)) as f64) * columns[(row, 0)]
            }),
        };
        let own = &point[self.first..][..values.cols()];
        let index = match &self.source {
            Source::Columns { weights, offset } => columns.apply(&vector::combined(offset, 1.0, &weights.apply(own))),
            Source::Cut { .. } => values.apply(own),
        };
        (index, Regressors { first: self.first, values })
    }
}

impl Structure {
    pub fn batch(&self, chunk: &Chunk, point: &[f64]) -> Result<Batch> {
        let frame = self.view.frame(chunk)?;
        let responses = self.responses.iter().map(|response| response.read(chunk, &frame.rows)).collect();
        Ok(self.batch_of(frame, responses, point))
    }

    pub fn batch_of(&self, frame: Frame, responses: Vec<Vec<f64>>, point: &[f64]) -> Batch {
        let (indices, regressors) = self.indices.iter().map(|index| index.at(&frame.values, &responses, point)).unzip();
        let individuals = self.by_individual.then(|| individuals(&frame.rows));
        Batch { rows: frame.rows, individuals, responses, indices, regressors, point: point.to_vec() }
    }
}

/// One row for each individual, with the weight and frequency that all of its rows share.
pub fn individuals(rows: &Rows) -> Rows {
    let first = |values: &Vec<f64>| rows.blocks().map(|block| values[block.start]).collect();
    Rows {
        weights: rows.weights.as_ref().map(first),
        frequencies: rows.frequencies.as_ref().map(first),
        ..rows.collapsed()
    }
}

impl Batch {
    /// The independent units, with their weights.
    pub fn units(&self) -> &Rows {
        self.individuals.as_ref().unwrap_or(&self.rows)
    }

    /// Each unit's sum of its rows' values.
    pub fn by_unit(&self, values: &[f64]) -> Vec<f64> {
        match self.individuals {
            Some(_) => self.rows.blocks().map(|block| values[block].iter().sum()).collect(),
            None => values.to_vec(),
        }
    }

    /// Each row's copy of its unit's value.
    pub fn by_row(&self, values: &[f64]) -> Vec<f64> {
        if self.individuals.is_none() {
            return values.to_vec();
        }
        blocks::repeated(&self.rows.offsets, values)
    }

    /// Each unit's gradient as a row, from the rows' derivatives in the indices from `skipped` on.
    pub fn scores(&self, skipped: usize, first: &[Vec<f64>]) -> Matrix {
        let mut scores = Matrix::zeros(self.units().len(), self.point.len());
        for (regressors, slopes) in self.regressors[skipped..].iter().zip(first) {
            let part = match self.individuals {
                Some(_) => totals(&self.rows.offsets, &regressors.values, Some(slopes)),
                None => regressors.values.scaled_rows(slopes),
            };
            scores.add_block(0, regressors.first, 1.0, &part);
        }
        scores
    }

    /// The weighted sum of the rows' Hessians, from their second derivatives in the indices from `skipped` on.
    pub fn hessian(&self, skipped: usize, second: &[Vec<f64>]) -> Matrix {
        let (mut hessian, regressors) =
            (Matrix::zeros(self.point.len(), self.point.len()), &self.regressors[skipped..]);
        for (a, b) in pairs(regressors.len()).take(second.len()) {
            let (left, right) = (&regressors[a], &regressors[b]);
            let block = left.values.scaled_rows(&self.rows.weighted(&second[pair(a, b)])).t_times(&right.values);
            hessian.add_block(left.first, right.first, if a == b { 0.5 } else { 1.0 }, &block);
        }
        hessian.plus_transpose()
    }
}
