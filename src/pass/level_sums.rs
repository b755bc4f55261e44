//! Sums by the levels of categories that cross individuals. Their memory follows the levels.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use hashbrown::HashTable;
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
    keys: Numbering,
    width: usize,
    sums: Vec<f64>,
}

/// Keys in order of first occurrence. Only the list travels.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "Vec<u64>", into = "Vec<u64>")]
struct Numbering {
    listed: Vec<u64>,
    /// By key: its place in the list plus one, or zero.
    small: Vec<u32>,
    large: HashTable<u32>,
}

impl Numbering {
    /// Smaller keys, as the codes of one column mostly are, need no hash.
    const SMALL: u64 = 1 << 19;

    /// The key's place, which for a new one is the next.
    #[inline]
    fn place(&mut self, key: u64) -> usize {
        let (listed, hash) = (&self.listed, |key: u64| FixedState::default().hash_one(key));
        let entry = if key < Self::SMALL {
            if self.small.len() <= key as usize {
                self.small.resize((key as usize + 1).next_power_of_two(), 0);
            }
            &mut self.small[key as usize]
        } else {
            let key_of = |entry: &u32| listed[*entry as usize - 1];
            self.large
                .entry(hash(key), |entry| key_of(entry) == key, |entry| hash(key_of(entry)))
                .or_insert(0)
                .into_mut()
        };
        if *entry == 0 {
            self.listed.push(key);
            *entry = self.listed.len() as u32;
        }
        *entry as usize - 1
    }
}

impl From<Vec<u64>> for Numbering {
    fn from(keys: Vec<u64>) -> Self {
        let mut numbering = Self::default();
        keys.into_iter().for_each(|key| _ = numbering.place(key));
        numbering
    }
}

impl From<Numbering> for Vec<u64> {
    fn from(numbering: Numbering) -> Self {
        numbering.listed
    }
}

impl LevelSums {
    pub fn len(&self) -> usize {
        self.keys.listed.len()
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
        let index = self.keys.place(key);
        if index * self.width == self.sums.len() {
            self.sums.resize(self.sums.len() + self.width, 0.0);
        }
        &mut self.sums[index * self.width..][..self.width]
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &[f64])> {
        self.keys.listed.iter().copied().zip(self.sums.chunks_exact(self.width.max(1)))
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
        if self.keys.listed.is_empty() {
            return *self = later;
        }
        later.iter().for_each(|(key, sums)| vector::add_scaled(self.entry(key), 1.0, sums));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_and_large_keys_keep_their_sums_through_a_journey() {
        let sums = |keys: &[u64]| {
            let (mut sums, ones) = (LevelSums::default(), vec![1.0; keys.len()]);
            sums.add(keys, &Matrix::from_columns(keys.len(), [&ones]), &ones);
            postcard::from_bytes::<LevelSums>(&postcard::to_stdvec(&sums).unwrap()).unwrap()
        };
        let keys: Vec<u64> = (0..60).map(|power| 1 << power).collect();
        let mut total = sums(&[&keys[..], &keys[10..]].concat());
        total.merge(sums(&[&keys[30..], &[0]].concat()));
        let count = |key: u64| 1.0 + f64::from(key >= 1 << 10) + f64::from(key >= 1 << 30);
        assert!(
            total.iter().map(|(key, sums)| (key, sums[0])).eq(keys.into_iter().chain([0]).map(|key| (key, count(key))))
        );
    }
}
