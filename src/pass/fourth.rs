//! Errors clustered by individual, without a pass over the residuals.
//!
//! An individual's score is `G_i c`, where `G_i` holds its cross-products and `c` the residual's weights on the columns.
//! So the sum of the scores' outer products is a quadratic form in `Σ g_i g_i'`, where `g_i` lists the distinct entries
//! of `G_i`; and that sum needs no estimate. It has about K⁴/4 entries, so it serves narrow designs only.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::transforms::Blend;
use super::{Frame, Layout, Merge, Sample};
use crate::numeric::blocks::{pairs, products};
use crate::numeric::{Matrix, vector};

/// With more columns, or fewer periods, a second pass is faster.
const WIDEST: usize = 12;
const PERIODS: std::ops::RangeInclusive<i64> = 4..=64;
/// The least share of its terms' size that a result must have, which leaves it some eleven digits.
const UNCANCELLED: f64 = 1e-5;

/// What `g_i` lists.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Listed {
    /// The products of deviations from the individual's means. They lack the constant.
    Within,
    /// The products of the columns as they are.
    Pooled,
    /// Those of the deviations, then those of the means, which serve any [`Blend`].
    Both,
}

/// `Σ g_i g_i'`; for [`Listed::Both`], over the individuals with each number of rows.
pub type FourthMoments = BTreeMap<u64, Matrix>;

/// Whether they pay on such rows. On one shard a second pass costs next to nothing.
pub fn suits(layout: &Layout, sample: &Sample) -> bool {
    layout.shards > 1 && !sample.is_weighted() && layout.time.as_ref().is_some_and(|time| PERIODS.contains(&time.span))
}

impl Listed {
    pub fn for_width(self, width: usize) -> Option<Self> {
        (2..=WIDEST).contains(&width).then_some(self)
    }

    /// Adds a demeaned frame's individuals, and returns its cross-products, which come on the way.
    pub fn add(self, moments: &mut FourthMoments, frame: &Frame, means: &Matrix, sizes: &[Vec<usize>]) -> Matrix {
        let width = means.cols();
        let within = products(&frame.rows.offsets, &frame.values, 1);
        let mut gram = Matrix::zeros(width, width);
        for ((a, b), entries) in pairs(1, width).zip(within.columns()) {
            gram[(a, b)] = vector::sum(entries);
            gram[(b, a)] = gram[(a, b)];
        }
        let between = || pairs(0, width).map(|(a, b)| vector::product(means.col(a), means.col(b)));
        match self {
            Self::Within => moments.entry(0).or_default().merge(within.gram()),
            Self::Pooled => {
                let lengths: Vec<f64> = frame.rows.blocks().map(|block| block.len() as f64).collect();
                let mut pooled = Matrix::from_columns(means.rows(), between()).scaled_rows(&lengths);
                // The pairs with the constant come first.
                pooled.add_block(0, width, 1.0, &within);
                moments.entry(0).or_default().merge(pooled.gram());
            }
            Self::Both => {
                let mut both = within;
                between().for_each(|column| both.push_column(&column));
                super::moments::add_by_size(moments, &frame.rows, &both, sizes, &super::Places::All);
            }
        }
        gram
    }
}

/// The scores of one transformation of a design.
#[derive(Clone)]
pub struct Scores {
    pub listed: Listed,
    pub moments: FourthMoments,
    /// Used with [`Listed::Both`].
    pub blend: Blend,
}

impl Scores {
    /// The sum of the scores' outer products, or `None` if too much of it cancels. The sandwich divides errors by
    /// `tolerance`, the least share of a column that the others leave.
    pub fn meat(&self, residual: &[f64], tolerance: f64) -> Option<Matrix> {
        let (mut meat, mut sizes) = (Matrix::default(), vec![0.0; residual.len()]);
        for (&length, moments) in &self.moments {
            let weights = self.weights(residual, length as f64);
            meat.merge(weights.sandwich(moments));
            let roots: Vec<f64> = moments.diagonal().into_iter().map(f64::sqrt).collect();
            for (row, size) in sizes.iter_mut().enumerate() {
                *size +=
                    weights.row(row).iter().zip(&roots).map(|(weight, root)| weight.abs() * root).sum::<f64>().powi(2);
            }
        }
        let is_sound = |(own, size): (&f64, f64)| own * tolerance >= UNCANCELLED * size;
        (meat.is_finite() && meat.diagonal().iter().zip(sizes).all(is_sound)).then_some(meat)
    }

    /// The matrix that turns `g_i` into the score of an individual with `length` rows.
    fn weights(&self, residual: &[f64], length: f64) -> Matrix {
        let from = |first: usize, factor: f64| {
            let mut weights = Matrix::zeros(residual.len(), pairs(first, residual.len()).count());
            for (column, (a, b)) in weights.columns_mut().zip(pairs(first, residual.len())) {
                (column[a], column[b]) = (factor * residual[b], factor * residual[a]);
            }
            weights
        };
        match self.listed {
            Listed::Within => from(1, 1.0),
            Listed::Pooled => from(0, 1.0),
            Listed::Both => {
                let (within, between) = (self.blend.within.powi(2), length * self.blend.on_means(length).powi(2));
                Matrix::beside(residual.len(), &[from(1, within), from(0, between)])
            }
        }
    }
}
