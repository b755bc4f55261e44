//! Errors clustered by individual, without a pass over the residuals.
//!
//! An individual's score is `G_i c`, where `G_i` holds its cross-products and `c` the residual's weights on the columns.
//! So the sum of the scores' outer products is a quadratic form in `Σ g_i g_i'`, where `g_i` lists the distinct entries
//! of `G_i`; and that sum needs no estimate. It has about K⁴/4 entries, so it serves narrow designs only.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::moments::SizeClass;
use super::transforms::Blend;
use super::{Frame, Layout, Merge, Sample, sums};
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

sums! {
    /// `Σ g_i g_i'`.
    #[derive(Clone)]
    pub struct FourthMoments {
        /// For [`Listed::Both`], the block of the deviations alone: exactly what [`Listed::Within`] gives.
        pub whole: Matrix,
        /// Its other blocks, over the individuals with each number of rows: deviations by means, and means by means.
        by_size: BTreeMap<u64, [Matrix; 2]>,
    }
}

/// Whether they pay on such rows. On one shard a second pass costs next to nothing.
pub fn suits(layout: &Layout, sample: &Sample) -> bool {
    layout.shards > 1 && !sample.is_weighted() && layout.time.as_ref().is_some_and(|time| PERIODS.contains(&time.span))
}

impl Listed {
    pub fn for_width(self, width: usize) -> Option<Self> {
        (2..=WIDEST).contains(&width).then_some(self)
    }

    /// Adds a demeaned frame's individuals, and returns its cross-products, which come on the way.
    pub fn add(self, moments: &mut FourthMoments, frame: &Frame, means: &Matrix, classes: &[SizeClass]) -> Matrix {
        let width = means.cols();
        let within = products(&frame.rows.offsets, &frame.values, 1);
        let mut gram = Matrix::zeros(width, width);
        for ((a, b), entries) in pairs(1, width).zip(within.columns()) {
            gram[(a, b)] = vector::sum(entries);
            gram[(b, a)] = gram[(a, b)];
        }
        match self {
            Self::Within => moments.whole.merge(within.gram()),
            Self::Pooled => {
                let lengths: Vec<f64> = frame.rows.blocks().map(|block| block.len() as f64).collect();
                let mut pooled = pair_products(means, &means.scaled_rows(&lengths));
                // The pairs with the constant come first.
                pooled.add_block(0, width, 1.0, &within);
                moments.whole.merge(pooled.gram());
            }
            Self::Both => {
                moments.whole.merge(within.gram());
                for class in classes {
                    let (within, means) = (class.pick(&within), class.pick(means));
                    let between = pair_products(&means, &means);
                    moments.by_size.entry(class.size).or_default().merge([within.t_times(&between), between.gram()]);
                }
            }
        }
        gram
    }
}

fn pair_products(left: &Matrix, right: &Matrix) -> Matrix {
    let count = pairs(0, left.cols()).count();
    let mut values = Vec::with_capacity(left.rows() * count);
    pairs(0, left.cols()).for_each(|(a, b)| values.extend(left.col(a).iter().zip(right.col(b)).map(|(a, b)| a * b)));
    Matrix::from_values(left.rows(), count, values)
}

/// The scores of one transformation of a design.
#[derive(Clone)]
pub struct Scores {
    pub listed: Listed,
    pub moments: FourthMoments,
    pub blend: Blend,
    pub individuals: f64,
}

impl Scores {
    /// The sum of the scores' outer products, or `None` if too much of it cancels. The sandwich divides errors by
    /// `tolerance`, the least share of a column that the others leave.
    pub fn meat(&self, residual: &[f64], tolerance: f64) -> Option<Matrix> {
        let own = match self.listed {
            Listed::Pooled => weights(residual, 0),
            Listed::Within | Listed::Both => weights(residual, 1).scaled(self.blend.within.powi(2)),
        };
        let (mut meat, mut sizes) = (own.sandwich(&self.moments.whole), term_sizes(&own, &self.moments.whole));
        for (&length, [across, between]) in self.moments.by_size.iter().filter(|_| self.listed == Listed::Both) {
            let on_means = weights(residual, 0).scaled(length as f64 * self.blend.on_means(length as f64).powi(2));
            meat.merge(own.times(across).times(&on_means.transposed()).plus_transpose());
            meat.merge(on_means.sandwich(between));
            sizes.merge(term_sizes(&on_means, between));
        }
        let is_sound = |(own, size): (&f64, f64)| own * tolerance >= UNCANCELLED * size;
        (meat.is_finite() && meat.diagonal().iter().zip(sizes).all(is_sound)).then_some(meat)
    }
}

/// The matrix that turns the listed products of the columns from `first` on into a score.
fn weights(residual: &[f64], first: usize) -> Matrix {
    let mut weights = Matrix::zeros(residual.len(), pairs(first, residual.len()).count());
    for (column, (a, b)) in weights.columns_mut().zip(pairs(first, residual.len())) {
        (column[a], column[b]) = (residual[b], residual[a]);
    }
    weights
}

/// What the diagonal of `weights × moments × weights'` could be at most, if nothing cancelled.
fn term_sizes(weights: &Matrix, moments: &Matrix) -> Vec<f64> {
    let roots: Vec<f64> = moments.diagonal().into_iter().map(f64::sqrt).collect();
    let size = |row: usize| weights.row(row).iter().zip(&roots).map(|(weight, root)| weight.abs() * root).sum::<f64>();
    (0..weights.rows()).map(|row| size(row).powi(2)).collect()
}
