//! A dense column-major matrix whose columns are plain slices and whose products are mostly faer's.

use std::ops::{Index, IndexMut, Range};

use faer::{Accum, MatMut, MatRef, Par};

use super::band::Band;
use super::vector;

#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Matrix {
    rows: usize,
    cols: usize,
    values: Vec<f64>,
}

impl Matrix {
    pub fn zeros(rows: usize, cols: usize) -> Self {
        Self { rows, cols, values: vec![0.0; rows * cols] }
    }

    pub fn identity(size: usize) -> Self {
        Self::from_fn(size, size, |row, col| f64::from(row == col))
    }

    pub fn from_fn(rows: usize, cols: usize, mut entry: impl FnMut(usize, usize) -> f64) -> Self {
        let mut values = Vec::with_capacity(rows * cols);
        for col in 0..cols {
            values.extend((0..rows).map(|row| entry(row, col)));
        }
        Self { rows, cols, values }
    }

    /// Takes over values that are already in column order.
    pub fn from_values(rows: usize, cols: usize, values: Vec<f64>) -> Self {
        assert_eq!(values.len(), rows * cols);
        Self { rows, cols, values }
    }

    pub fn from_columns<C: AsRef<[f64]>>(rows: usize, columns: impl IntoIterator<Item = C>) -> Self {
        let mut matrix = Self::zeros(rows, 0);
        columns.into_iter().for_each(|column| matrix.push_column(column.as_ref()));
        matrix
    }

    /// The matrices side by side.
    pub fn beside<'a>(rows: usize, parts: impl IntoIterator<Item = &'a Matrix>) -> Self {
        Self::from_columns(rows, parts.into_iter().flat_map(Matrix::columns))
    }

    /// The matrices one above another.
    pub fn stacked(cols: usize, parts: &[Matrix]) -> Self {
        let values = (0..cols).flat_map(|col| parts.iter().flat_map(move |part| part.col(col))).copied().collect();
        Self::from_values(parts.iter().map(Matrix::rows).sum(), cols, values)
    }

    pub fn block_diagonal(blocks: &[Matrix]) -> Self {
        let mut matrix = Self::zeros(blocks.iter().map(Matrix::rows).sum(), blocks.iter().map(Matrix::cols).sum());
        let (mut top, mut left) = (0, 0);
        for block in blocks {
            matrix.add_block(top, left, 1.0, block);
            (top, left) = (top + block.rows, left + block.cols);
        }
        matrix
    }

    pub fn push_column(&mut self, column: &[f64]) {
        assert_eq!(column.len(), self.rows);
        self.values.extend_from_slice(column);
        self.cols += 1;
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn cols(&self) -> usize {
        self.cols
    }

    pub fn values(&self) -> &[f64] {
        &self.values
    }

    pub fn values_mut(&mut self) -> &mut [f64] {
        &mut self.values
    }

    #[inline]
    pub fn col(&self, col: usize) -> &[f64] {
        &self.values[col * self.rows..][..self.rows]
    }

    #[inline]
    pub fn col_mut(&mut self, col: usize) -> &mut [f64] {
        &mut self.values[col * self.rows..][..self.rows]
    }

    pub fn columns(&self) -> impl Iterator<Item = &[f64]> {
        (0..self.cols).map(|col| self.col(col))
    }

    pub fn columns_mut(&mut self) -> impl Iterator<Item = &mut [f64]> {
        self.values.chunks_exact_mut(self.rows.max(1))
    }

    pub fn row(&self, row: usize) -> Vec<f64> {
        (0..self.cols).map(|col| self[(row, col)]).collect()
    }

    pub fn diagonal(&self) -> Vec<f64> {
        (0..self.rows).map(|index| self[(index, index)]).collect()
    }

    pub fn is_finite(&self) -> bool {
        self.values.iter().all(|value| value.is_finite())
    }

    pub fn transposed(&self) -> Self {
        let mut transposed = Self::zeros(self.cols, self.rows);
        for (col, column) in self.columns().enumerate() {
            transposed.columns_mut().zip(column).for_each(|(row, value)| row[col] = *value);
        }
        transposed
    }

    pub fn pick_columns(&self, cols: &[usize]) -> Self {
        Self::from_columns(self.rows, cols.iter().map(|&col| self.col(col)))
    }

    pub fn pick_rows(&self, rows: &[usize]) -> Self {
        let mut values = Vec::with_capacity(rows.len() * self.cols);
        self.columns().for_each(|column| values.extend(rows.iter().map(|&row| column[row])));
        Self::from_values(rows.len(), self.cols, values)
    }

    /// The principal submatrix on `indices`.
    pub fn pick(&self, indices: &[usize]) -> Self {
        Self::from_fn(indices.len(), indices.len(), |row, col| self[(indices[row], indices[col])])
    }

    pub fn scaled(mut self, factor: f64) -> Self {
        vector::scale(&mut self.values, factor);
        self
    }

    /// `diag(factors) × self`.
    pub fn scaled_rows(&self, factors: &[f64]) -> Self {
        let mut values = Vec::with_capacity(self.values.len());
        self.columns()
            .for_each(|column| values.extend(column.iter().zip(factors).map(|(value, factor)| value * factor)));
        Self::from_values(self.rows, self.cols, values)
    }

    pub fn add_scaled(&mut self, factor: f64, other: &Matrix) {
        assert_eq!((self.rows, self.cols), (other.rows, other.cols));
        vector::add_scaled(&mut self.values, factor, &other.values);
    }

    pub fn add_block(&mut self, top: usize, left: usize, factor: f64, block: &Matrix) {
        for (col, column) in block.columns().enumerate() {
            vector::add_scaled(&mut self.col_mut(left + col)[top..top + block.rows], factor, column);
        }
    }

    /// `self += factor × left × right'`.
    pub fn add_outer(&mut self, factor: f64, left: &[f64], right: &[f64]) {
        self.columns_mut().zip(right).for_each(|(column, right)| vector::add_scaled(column, factor * right, left));
    }

    /// `self + self'`.
    pub fn plus_transpose(&self) -> Self {
        Self::from_fn(self.rows, self.cols, |row, col| self[(row, col)] + self[(col, row)])
    }

    /// `self × vector`.
    pub fn apply(&self, vector: &[f64]) -> Vec<f64> {
        assert_eq!(vector.len(), self.cols);
        let mut result = vec![0.0; self.rows];
        for (column, &factor) in self.columns().zip(vector).filter(|(_, factor)| **factor != 0.0) {
            vector::add_scaled(&mut result, factor, column);
        }
        result
    }

    /// `self' × vector`.
    pub fn t_apply(&self, vector: &[f64]) -> Vec<f64> {
        self.columns().map(|column| vector::dot(column, vector)).collect()
    }

    /// `self × other`.
    pub fn times(&self, other: &Matrix) -> Self {
        if self.is_thin() || other.is_thin() {
            return Self::from_columns(self.rows, other.columns().map(|column| self.apply(column)));
        }
        product(self.view(), other.view())
    }

    /// `self' × other`.
    pub fn t_times(&self, other: &Matrix) -> Self {
        let mut product = Self::default();
        self.whole().add_t_times(other.whole(), &mut product);
        product
    }

    /// `self' × self`.
    pub fn gram(&self) -> Self {
        self.whole().gram()
    }

    /// Some adjacent rows, without a copy.
    pub fn band(&self, rows: Range<usize>) -> Band<'_> {
        Band::new(self, rows)
    }

    pub fn whole(&self) -> Band<'_> {
        self.band(0..self.rows)
    }

    /// The symmetric matrix with this lower triangle.
    pub fn mirrored(mut self) -> Self {
        for col in 1..self.cols {
            (0..col).for_each(|row| self[(row, col)] = self[(col, row)]);
        }
        self
    }

    /// `self × self'`.
    pub fn outer_gram(&self) -> Self {
        self.transposed().gram()
    }

    /// `self × middle × self'`, exactly symmetric.
    pub fn sandwich(&self, middle: &Matrix) -> Self {
        self.times(middle).times(&self.transposed()).plus_transpose().scaled(0.5)
    }

    /// faer hands vectors to kernels that follow the alignment of their memory; ours do not.
    fn is_thin(&self) -> bool {
        self.rows <= 1 || self.cols <= 1
    }

    pub(super) fn view(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(&self.values, self.rows, self.cols)
    }

    pub(super) fn view_mut(&mut self) -> MatMut<'_, f64> {
        MatMut::from_column_major_slice_mut(&mut self.values, self.rows, self.cols)
    }
}

fn product(left: MatRef<'_, f64>, right: MatRef<'_, f64>) -> Matrix {
    let mut result = Matrix::zeros(left.nrows(), right.ncols());
    faer::linalg::matmul::matmul(result.view_mut(), Accum::Replace, left, right, 1.0, Par::Seq);
    result
}

impl Index<(usize, usize)> for Matrix {
    type Output = f64;

    #[inline]
    fn index(&self, (row, col): (usize, usize)) -> &f64 {
        debug_assert!(row < self.rows);
        &self.values[col * self.rows + row]
    }
}

impl IndexMut<(usize, usize)> for Matrix {
    #[inline]
    fn index_mut(&mut self, (row, col): (usize, usize)) -> &mut f64 {
        debug_assert!(row < self.rows);
        &mut self.values[col * self.rows + row]
    }
}
