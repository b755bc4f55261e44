//! Each block's means and cross-products, for blocks too short to fill a vector: several lie side by side in its lanes.

use std::ops::Range;

use bytemuck::Pod;
use pulp::{Arch, Simd, WithSimd};

use super::Matrix;

/// Columns are taken three at a time, so that their nine products stay in registers.
const STEP: usize = 3;

/// The distinct pairs of the columns from `first` to below `width`.
pub fn pairs(first: usize, width: usize) -> impl Iterator<Item = (usize, usize)> {
    (first..width).flat_map(move |a| (a..width).map(move |b| (a, b)))
}

/// Both have a row for each block.
pub struct BlockMoments {
    pub means: Matrix,
    /// Of the deviations from those, with a column for each of the [`pairs`] from 1 on.
    pub products: Matrix,
}

impl BlockMoments {
    pub const WIDEST: usize = 12;

    /// `values` has the constant and then at least one column, and no block is empty. Neighbours of one length
    /// waste no lane.
    pub fn of(blocks: &[Range<usize>], values: &Matrix) -> Self {
        // With the width known to the compiler, only the loops over rows remain.
        macro_rules! at_width {
            ($($width:literal)*) => {
                match values.cols() - 1 {
                    $($width => Arch::new().dispatch(Blocks::<$width> { blocks, values }),)*
                    _ => unreachable!("a design too wide for lanes"),
                }
            };
        }
        at_width!(1 2 3 4 5 6 7 8 9 10 11)
    }
}

/// With `W` columns after the constant.
struct Blocks<'a, const W: usize> {
    blocks: &'a [Range<usize>],
    values: &'a Matrix,
}

/// One row of each lane's block. Where a block has ended, `present` and the values are zero.
#[derive(Clone, Copy)]
struct Place<V, const W: usize> {
    values: [V; W],
    present: V,
}

impl<V: Pod, const W: usize> Place<V, W> {
    #[inline(always)]
    fn set(&mut self, lane: usize, present: f64, value: impl Fn(usize) -> f64) {
        let set = |vector: &mut V, value: f64| bytemuck::cast_slice_mut(std::slice::from_mut(vector))[lane] = value;
        set(&mut self.present, present);
        (0..W).for_each(|col| set(&mut self.values[col], value(col)));
    }
}

impl<const W: usize> WithSimd for Blocks<'_, W> {
    type Output = BlockMoments;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> BlockMoments {
        let (count, mut buffer) = (self.blocks.len(), Vec::new());
        let (mut means, mut products) = (Matrix::zeros(count, 1 + W), Matrix::zeros(count, W * (W + 1) / 2));
        means.col_mut(0).fill(1.0);
        for (start, blocks) in (0..).step_by(S::F64_LANES).zip(self.blocks.chunks(S::F64_LANES)) {
            let tile = self.load(blocks, &mut buffer);
            let mut target = Target { matrix: &mut means, blocks: start..start + blocks.len() };
            for (col, mean) in (1..).zip(demean(simd, tile)) {
                target.store(col, mean);
            }
            target.matrix = &mut products;
            target.row_of_steps::<S, W, 0>(simd, tile);
            target.row_of_steps::<S, W, 3>(simd, tile);
            target.row_of_steps::<S, W, 6>(simd, tile);
            target.row_of_steps::<S, W, 9>(simd, tile);
        }
        BlockMoments { means, products }
    }
}

/// The rows of a matrix that a tile's blocks have.
struct Target<'a> {
    matrix: &'a mut Matrix,
    blocks: Range<usize>,
}

impl Target<'_> {
    #[inline(always)]
    fn store<V: Pod>(&mut self, col: usize, vector: V) {
        let start = col * self.matrix.rows() + self.blocks.start;
        match size_of::<V>() / size_of::<f64>() {
            lanes if lanes == self.blocks.len() => {
                self.matrix.values_mut()[start..start + lanes].copy_from_slice(bytemuck::cast_slice(&[vector]))
            }
            _ => store_some(&mut self.matrix.col_mut(col)[self.blocks.clone()], vector),
        }
    }

    /// Stores the products of the step of columns from `LEFT` on with those that do not come before them.
    #[inline(always)]
    fn row_of_steps<S: Simd, const W: usize, const LEFT: usize>(&mut self, simd: S, tile: &[Place<S::f64s, W>]) {
        self.step::<S, W, LEFT>(simd, tile, LEFT);
        self.step::<S, W, LEFT>(simd, tile, LEFT + STEP);
        self.step::<S, W, LEFT>(simd, tile, LEFT + 2 * STEP);
        self.step::<S, W, LEFT>(simd, tile, LEFT + 3 * STEP);
    }

    #[inline(always)]
    fn step<S: Simd, const W: usize, const LEFT: usize>(&mut self, simd: S, tile: &[Place<S::f64s, W>], right: usize) {
        if right >= W {
            return;
        }
        let sums = step_products(simd, tile, LEFT, right);
        for entry in 0..STEP * STEP {
            let (a, b) = (LEFT + entry / STEP, right + entry % STEP);
            if a <= b && b < W {
                self.store(a * W - a * (a + 1) / 2 + b, sums[entry / STEP][entry % STEP]);
            }
        }
    }
}

#[cold]
fn store_some<V: Pod>(target: &mut [f64], vector: V) {
    target.copy_from_slice(&bytemuck::cast_slice(&[vector])[..target.len()]);
}

impl<const W: usize> Blocks<'_, W> {
    /// Lays some blocks side by side in `buffer`. Spare lanes repeat the last block.
    #[inline(always)]
    fn load<'b, V: Pod>(&self, blocks: &[Range<usize>], buffer: &'b mut Vec<Place<V, W>>) -> &'b mut [Place<V, W>] {
        let longest = blocks.iter().map(Range::len).fold(1, usize::max);
        buffer.resize(buffer.len().max(longest), Place { values: [V::zeroed(); W], present: V::zeroed() });
        let (tile, columns) = (&mut buffer[..longest], std::array::from_fn::<_, W, _>(|col| self.values.col(1 + col)));
        for lane in 0..size_of::<V>() / size_of::<f64>() {
            let block = blocks[lane.min(blocks.len() - 1)].clone();
            let (own, padding) = tile.split_at_mut(block.len());
            for (place, row) in own.iter_mut().zip(block.start..) {
                place.set(lane, 1.0, |col| columns[col][row]);
            }
            padding.iter_mut().for_each(|place| place.set(lane, 0.0, |_| 0.0));
        }
        tile
    }
}

/// Subtracts the means and returns them.
#[inline(always)]
fn demean<S: Simd, const W: usize>(simd: S, tile: &mut [Place<S::f64s, W>]) -> [S::f64s; W] {
    let (mut means, mut lengths) = ([simd.splat_f64s(0.0); W], simd.splat_f64s(0.0));
    for place in &*tile {
        lengths = simd.add_f64s(lengths, place.present);
        for (total, value) in means.iter_mut().zip(&place.values) {
            *total = simd.add_f64s(*total, *value);
        }
    }
    let shares = simd.div_f64s(simd.splat_f64s(1.0), lengths);
    for mean in &mut means {
        *mean = simd.mul_f64s(*mean, shares);
    }
    for place in tile {
        let less = simd.neg_f64s(place.present);
        for (value, mean) in place.values.iter_mut().zip(&means) {
            *value = simd.mul_add_e_f64s(less, *mean, *value);
        }
    }
    means
}

/// Of the step of columns from `left` on with that from `right` on.
#[inline(always)]
fn step_products<S: Simd, const W: usize>(
    simd: S,
    tile: &[Place<S::f64s, W>],
    left: usize,
    right: usize,
) -> [[S::f64s; STEP]; STEP] {
    let mut sums = [[simd.splat_f64s(0.0); STEP]; STEP];
    for Place { values, .. } in tile {
        for (sums, left) in sums.iter_mut().zip(&values[left..]) {
            for (sum, right) in sums.iter_mut().zip(&values[right..]) {
                *sum = simd.mul_add_e_f64s(*left, *right, *sum);
            }
        }
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pass::blocks;

    #[test]
    fn the_moments_match_plain_loops_at_any_width() {
        let offsets = [0, 1, 14, 16, 17, 42, 45, 53, 60, 64, 65, 70];
        for width in 2..=BlockMoments::WIDEST {
            let values = Matrix::from_fn(70, width, |row, col| ((row * row * col) as f64).cos());
            let BlockMoments { means, products } = BlockMoments::of(&Vec::from_iter(blocks(&offsets)), &values);
            for (block, rows) in blocks(&offsets).enumerate() {
                let mean = |col: usize| values.col(col)[rows.clone()].iter().sum::<f64>() / rows.len() as f64;
                assert!((0..width).all(|col| (means[(block, col)] - mean(col)).abs() < 1e-14));
                for (pair, (a, b)) in pairs(1, width).enumerate() {
                    let terms = rows.clone().map(|row| (values[(row, a)] - mean(a)) * (values[(row, b)] - mean(b)));
                    assert!((products[(block, pair)] - terms.sum::<f64>()).abs() < 1e-13);
                }
            }
        }
    }
}
