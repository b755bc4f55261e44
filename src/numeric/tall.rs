//! `left' × right` for a few long columns, where a general product spends more on packing than on arithmetic.

use pulp::{Arch, Simd, WithSimd};

use super::Matrix;
use super::band::Band;

/// Columns are taken three at a time, so that their nine products stay in registers.
const STEP: usize = 3;

/// Whether this is faster than faer, for columns of `rows` and a product of which so many entries are wanted.
pub fn suits(rows: usize, entries: usize) -> bool {
    rows >= 64 && entries <= 1600
}

/// Adds the product to `sum`. With `is_lower`, the entries well above the diagonal are left out.
pub fn add_product(sum: &mut Matrix, left: Band, right: Band, is_lower: bool) {
    Arch::new().dispatch(Product { sum, left, right, is_lower });
}

struct Product<'a> {
    sum: &'a mut Matrix,
    left: Band<'a>,
    right: Band<'a>,
    is_lower: bool,
}

impl WithSimd for Product<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        for col in (0..self.right.cols()).step_by(STEP) {
            match self.right.cols() - col {
                1 => self.columns::<S, 1>(simd, col),
                2 => self.columns::<S, 2>(simd, col),
                _ => self.columns::<S, STEP>(simd, col),
            }
        }
    }
}

impl Product<'_> {
    #[inline(always)]
    fn columns<S: Simd, const N: usize>(&mut self, simd: S, col: usize) {
        for row in (if self.is_lower { col } else { 0 }..self.left.cols()).step_by(STEP) {
            match self.left.cols() - row {
                1 => self.block::<S, 1, N>(simd, row, col),
                2 => self.block::<S, 2, N>(simd, row, col),
                _ => self.block::<S, STEP, N>(simd, row, col),
            }
        }
    }

    /// The `M` by `N` entries from `(row, col)` on.
    #[inline(always)]
    fn block<S: Simd, const M: usize, const N: usize>(&mut self, simd: S, row: usize, col: usize) {
        let (length, steps) = (self.left.rows, self.left.rows / S::F64_LANES);
        let left: [&[f64]; M] = std::array::from_fn(|index| self.left.col(row + index));
        let right: [&[f64]; N] = std::array::from_fn(|index| &self.right.col(col + index)[..length]);
        // The vectors start at each column's first row, so the sums do not follow the alignment of the memory.
        let vectors = |column| &S::as_simd_f64s(column).0[..steps];
        let (left_vectors, right_vectors) = (left.map(vectors), right.map(vectors));
        let mut sums = [[simd.splat_f64s(0.0); M]; N];
        for step in 0..steps {
            for (sums, right) in sums.iter_mut().zip(right_vectors) {
                for (sum, left) in sums.iter_mut().zip(left_vectors) {
                    *sum = simd.mul_add_e_f64s(left[step], right[step], *sum);
                }
            }
        }
        let mut totals = [[0.0; M]; N];
        for entry in 0..M * N {
            totals[entry / M][entry % M] = simd.reduce_sum_f64s(sums[entry / M][entry % M]);
        }
        for rest in steps * S::F64_LANES..length {
            for entry in 0..M * N {
                totals[entry / M][entry % M] += left[entry % M][rest] * right[entry / M][rest];
            }
        }
        for (col, totals) in (col..).zip(totals) {
            self.sum.col_mut(col)[row..row + M].iter_mut().zip(totals).for_each(|(sum, total)| *sum += total);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn products_match_plain_loops_at_any_width() {
        for (rows, width) in (64..73).zip(2..) {
            let left = Matrix::from_fn(rows, width, |row, col| (row * (col + 1) % 7) as f64);
            let right = Matrix::from_fn(rows, 12 - width, |row, col| (row * row % (col + 2)) as f64);
            let plain = |right: &Matrix| {
                let entry = |a, b| left.col(a).iter().zip(right.col(b)).map(|(a, b)| a * b).sum();
                Matrix::from_fn(width, right.cols(), entry)
            };
            assert!(suits(rows, width * width));
            assert_eq!((left.t_times(&right), left.gram()), (plain(&right), plain(&left)));
            for cut in [0, 1, 2, 9] {
                let mut sum = Matrix::default();
                for band in [0..cut, cut..rows] {
                    left.band(band.clone()).add_t_times(right.band(band), &mut sum);
                }
                assert_eq!(sum, plain(&right));
            }
        }
    }
}
