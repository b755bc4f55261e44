//! Errors clustered by individual, without a pass over the residuals.
//!
//! An individual's score is `G_i c`, where `G_i` holds its cross-products and `c` the residual's weights on the columns.
//! So the sum of the scores' outer products is a quadratic form in `Σ g_i g_i'`, where `g_i` lists the distinct entries
//! of `G_i`; and that sum needs no estimate. It has about K⁴/4 entries, so it serves narrow designs only.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::moments::{BySize, SHORT_SPAN};
use super::transforms::Blend;
use super::{Layout, Merge, Sample, sums};
use crate::numeric::lanes::{BlockMoments, pairs};
use crate::numeric::{Matrix, vector};

/// With fewer periods a second pass is faster, as it is with more columns than [`BlockMoments`] takes.
const PERIODS: std::ops::RangeInclusive<i64> = 4..=SHORT_SPAN;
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
    /// `Σ g_i g_i'`, in blocks. Those that were not listed are empty, and the square ones hold their lower triangle.
    #[derive(Clone)]
    pub struct FourthMoments {
        within: Matrix,
        pooled: Matrix,
        /// Over the individuals with each number of rows: deviations by means, and means by means.
        by_size: BTreeMap<u64, [Matrix; 2]>,
    }
}

/// Whether they pay on such rows. On one shard a second pass costs next to nothing.
pub fn suits(layout: &Layout, sample: &Sample) -> bool {
    layout.shards > 1 && !sample.is_weighted() && layout.time.as_ref().is_some_and(|time| PERIODS.contains(&time.span))
}

impl Listed {
    pub fn for_width(self, width: usize) -> Option<Self> {
        (2..=BlockMoments::WIDEST).contains(&width).then_some(self)
    }

    /// Adds some individuals, and returns their cross-products within, which come on the way.
    pub fn add(self, moments: &mut FourthMoments, own: &BlockMoments, sizes: &BySize) -> Matrix {
        let (BlockMoments { means, products: within }, width) = (own, own.means.cols());
        if self == Self::Pooled {
            let lengths: Vec<f64> = sizes.blocks.iter().map(|block| block.len() as f64).collect();
            let mut pooled = pair_products(means, &means.scaled_rows(&lengths));
            // The pairs with the constant come first.
            vector::add_scaled(&mut pooled.values_mut()[width * lengths.len()..], 1.0, within.values());
            pooled.whole().add_lower_gram(&mut moments.pooled);
        } else {
            within.whole().add_lower_gram(&mut moments.within);
        }
        if self == Self::Both {
            let of_means = pair_products(means, means);
            for (size, members) in sizes.classes() {
                let [across, between] = moments.by_size.entry(size).or_default();
                within.band(members.clone()).add_t_times(of_means.band(members.clone()), across);
                of_means.band(members).add_lower_gram(between);
            }
        }
        let mut gram = Matrix::zeros(width, width);
        pairs(1, width).zip(within.columns()).for_each(|((a, b), entries)| gram[(b, a)] = vector::sum(entries));
        gram.mirrored()
    }
}

fn pair_products(left: &Matrix, right: &Matrix) -> Matrix {
    let mut products = Matrix::zeros(left.rows(), pairs(0, left.cols()).count());
    vector::vectorised(
        #[inline(always)]
        || {
            for (column, (a, b)) in products.columns_mut().zip(pairs(0, left.cols())) {
                for ((product, left), right) in column.iter_mut().zip(left.col(a)).zip(right.col(b)) {
                    *product = left * right;
                }
            }
        },
    );
    products
}

/// The scores of one transformation of a design.
#[derive(Clone)]
pub struct Scores {
    moments: FourthMoments,
    blend: Blend,
    pub individuals: f64,
}

impl Scores {
    /// `None` unless what was listed serves the `blend`.
    pub fn new(moments: &FourthMoments, blend: Blend, individuals: f64) -> Option<Self> {
        let is_served = !moments.by_size.is_empty()
            || (moments.within.cols() > 0 && blend.between == 0.0)
            || (moments.pooled.cols() > 0 && blend == Blend::POOLED);
        is_served.then(|| Self { moments: moments.clone(), blend, individuals })
    }

    /// The sum of the scores' outer products, or `None` if too much of it cancels. The sandwich divides errors by
    /// `tolerance`, the least share of a column that the others leave.
    pub fn meat(&self, residual: &[f64], tolerance: f64) -> Option<Matrix> {
        let FourthMoments { within, pooled, by_size } = &self.moments;
        let (own, whole) = match pooled.cols() {
            0 => (weights(residual, 1).scaled(self.blend.within.powi(2)), within),
            _ => (weights(residual, 0), pooled),
        };
        let (mut meat, mut sizes) = (own.sandwich(&whole.clone().mirrored()), term_sizes(&own, whole));
        for (&length, [across, between]) in by_size.iter().filter(|_| self.blend.between != 0.0) {
            let on_means = weights(residual, 0).scaled(length as f64 * self.blend.on_means(length as f64).powi(2));
            meat.merge(own.times(across).times(&on_means.transposed()).plus_transpose());
            meat.merge(on_means.sandwich(&between.clone().mirrored()));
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
