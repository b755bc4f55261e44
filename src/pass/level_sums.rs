//! Sums by the levels of categories that cross individuals. Their memory follows the levels.

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use super::{Chunk, Layout, Merge, Places, Rows};
use crate::error::{Result, fault};
use crate::numeric::{Matrix, vector};
use crate::spec::expr::Expr;

/// One number for each combination of some columns' levels.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Key {
    /// A slot and its number of levels.
    parts: Vec<(usize, u64)>,
    /// The number of possible combinations.
    pub range: u64,
}

impl Key {
    /// Each column must have been requested as [`Expr::Levels`].
    pub fn new<S: AsRef<str>>(layout: &Layout, columns: &[S]) -> Result<Self> {
        let mut key = Self { parts: Vec::new(), range: 1 };
        for name in columns.iter().map(AsRef::as_ref) {
            let slot = layout.slot(&Expr::Levels(name.to_owned()))?;
            let levels =
                layout.variables[slot].dictionary.as_ref().map_or(1, |dictionary| dictionary.len().max(1) as u64);
            let too_many =
                || fault!(Model, "`{name}` and the columns crossed with it have too many combinations; cross fewer");
            key.range = key.range.checked_mul(levels).ok_or_else(too_many)?;
            key.parts.push((slot, levels));
        }
        Ok(key)
    }

    /// A missing level counts as the first.
    #[inline]
    pub fn at(&self, chunk: &Chunk, row: usize) -> u64 {
        self.parts.iter().fold(0, |key, &(slot, levels)| key * levels + u64::from(chunk.columns[slot][row] as u32))
    }

    pub fn of(&self, chunk: &Chunk, rows: &Rows) -> Vec<u64> {
        rows.index.iter().map(|&row| self.at(chunk, row as usize)).collect()
    }
}

/// A vector of sums for each key that occurs, in order of first occurrence.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct LevelSums {
    keys: IndexSet<u64, foldhash::fast::FixedState>,
    width: usize,
    sums: Vec<f64>,
}

impl LevelSums {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// The memory that one level takes.
    pub fn level_bytes(width: usize) -> usize {
        8 * width + 28
    }

    /// Adds each row of `values`, times its factor, to the sums of its key.
    pub fn add(&mut self, keys: &[u64], values: &Matrix, factors: &[f64]) {
        self.add_at(&Places::All, keys, values, factors);
    }

    /// As [`LevelSums::add`], for a piece's columns.
    pub fn add_at(&mut self, places: &Places, keys: &[u64], values: &Matrix, factors: &[f64]) {
        self.width = places.width(values.cols());
        let mut start = 0;
        for run in keys.chunk_by(|a, b| a == b) {
            let rows = start..start + run.len();
            let (sums, factors) = (self.entry(run[0]), &factors[rows.clone()]);
            for (col, column) in values.columns().enumerate() {
                sums[places.of(col)] += column[rows.clone()].iter().zip(factors).map(|(a, b)| a * b).sum::<f64>();
            }
            start = rows.end;
        }
    }

    #[inline]
    fn entry(&mut self, key: u64) -> &mut [f64] {
        let (index, is_new) = self.keys.insert_full(key);
        if is_new {
            self.sums.resize(self.sums.len() + self.width, 0.0);
        }
        &mut self.sums[index * self.width..][..self.width]
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &[f64])> {
        self.keys.iter().copied().zip(self.sums.chunks_exact(self.width.max(1)))
    }

    /// The sum of the outer products of the levels' sums.
    pub fn outer_products(&self) -> Matrix {
        let mut total = Matrix::default();
        for sums in self.sums.chunks(2048 * self.width.max(1)) {
            total.merge(Matrix::from_values(self.width, sums.len() / self.width, sums.to_vec()).outer_gram());
        }
        total
    }
}

impl Merge for LevelSums {
    fn merge(&mut self, later: Self) {
        if self.keys.is_empty() {
            return *self = later;
        }
        later.iter().for_each(|(key, sums)| vector::add_scaled(self.entry(key), 1.0, sums));
    }
}
