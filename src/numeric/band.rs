//! Cross-products of adjacent rows of a matrix, each by the kernel that suits their shape.

use std::ops::Range;

use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, MatRef, Par};

use super::{Matrix, tall, vector};

#[derive(Clone, Copy)]
pub struct Band<'a> {
    matrix: &'a Matrix,
    start: usize,
    pub rows: usize,
}

/// An empty sum counts as zero.
fn sized(sum: &mut Matrix, rows: usize, cols: usize) -> &mut Matrix {
    if sum.values().is_empty() {
        *sum = Matrix::zeros(rows, cols);
    }
    sum
}

impl<'a> Band<'a> {
    pub(super) fn new(matrix: &'a Matrix, rows: Range<usize>) -> Self {
        Self { matrix, start: rows.start, rows: rows.len() }
    }

    pub fn cols(self) -> usize {
        self.matrix.cols()
    }

    #[inline]
    pub fn col(self, col: usize) -> &'a [f64] {
        &self.matrix.col(col)[self.start..][..self.rows]
    }

    fn view(self) -> MatRef<'a, f64> {
        self.matrix.view().subrows(self.start, self.rows)
    }

    /// `self' × self`.
    pub fn gram(self) -> Matrix {
        let mut gram = Matrix::default();
        self.add_lower_gram(&mut gram);
        gram.mirrored()
    }

    /// Adds `self' × self` to `sum` on and below the diagonal, and spoils the rest.
    pub fn add_lower_gram(self, sum: &mut Matrix) {
        let sum = sized(sum, self.cols(), self.cols());
        if self.rows <= 1 || self.cols() <= 1 {
            self.add_t_times(self, sum);
        } else if tall::suits(self.rows, self.cols() * self.cols() / 2) {
            tall::add_product(sum, self, self, true);
        } else {
            let (full, lower, view) = (BlockStructure::Rectangular, BlockStructure::TriangularLower, self.view());
            triangular::matmul(sum.view_mut(), lower, Accum::Add, view.transpose(), full, view, full, 1.0, Par::Seq);
        }
    }

    /// Adds `self' × right` to `sum`. faer hands vectors to kernels that follow the alignment of their memory, so
    /// they go to ours.
    pub fn add_t_times(self, right: Self, sum: &mut Matrix) {
        assert_eq!(self.rows, right.rows);
        let sum = sized(sum, self.cols(), right.cols());
        if self.rows == 1 {
            sum.add_outer(1.0, &self.matrix.row(self.start), &right.matrix.row(right.start));
        } else if self.rows == 0 || self.cols() <= 1 || right.cols() <= 1 {
            let dot = |row, col| vector::dot(self.col(row), right.col(col));
            sum.add_scaled(1.0, &Matrix::from_fn(self.cols(), right.cols(), dot));
        } else if tall::suits(self.rows, self.cols() * right.cols()) {
            tall::add_product(sum, self, right, false);
        } else {
            let left = self.view().transpose();
            faer::linalg::matmul::matmul(sum.view_mut(), Accum::Add, left, right.view(), 1.0, Par::Seq);
        }
    }
}
