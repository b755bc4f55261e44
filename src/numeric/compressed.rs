//! A square sparse matrix, stored by rows.

use super::Matrix;

#[derive(Clone, PartialEq)]
pub struct Compressed {
    starts: Vec<usize>,
    columns: Vec<u32>,
    values: Vec<f64>,
}

impl Compressed {
    /// `entries` are sorted by row and then by column, without repeats.
    pub fn new(size: usize, entries: &[([u32; 2], f64)]) -> Self {
        let mut starts = vec![0; size + 1];
        entries.iter().for_each(|([row, _], _)| starts[*row as usize + 1] += 1);
        (0..size).for_each(|row| starts[row + 1] += starts[row]);
        let (columns, values) = entries.iter().map(|&([_, col], value)| (col, value)).unzip();
        Self { starts, columns, values }
    }

    pub fn size(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// Columns and values, in column order.
    pub fn row(&self, row: usize) -> impl Iterator<Item = (usize, f64)> + '_ {
        let places = self.starts[row]..self.starts[row + 1];
        self.columns[places.clone()].iter().zip(&self.values[places]).map(|(&col, &value)| (col as usize, value))
    }

    fn entries(&self) -> impl Iterator<Item = (usize, usize, f64)> + '_ {
        (0..self.size()).flat_map(|row| self.row(row).map(move |(col, value)| (row, col, value)))
    }

    pub fn get(&self, row: usize, col: usize) -> f64 {
        let start = self.starts[row];
        let place = self.columns[start..self.starts[row + 1]].binary_search(&(col as u32));
        place.map_or(0.0, |place| self.values[start + place])
    }

    /// The same pattern with the values that `value(row, col, old)` gives.
    pub fn map(&self, value: impl Fn(usize, usize, f64) -> f64) -> Self {
        let values = self.entries().map(|(row, col, old)| value(row, col, old)).collect();
        Self { starts: self.starts.clone(), columns: self.columns.clone(), values }
    }

    pub fn transposed(&self) -> Self {
        let mut entries: Vec<_> = self.entries().map(|(row, col, value)| ([col as u32, row as u32], value)).collect();
        entries.sort_unstable_by_key(|entry| entry.0);
        Self::new(self.size(), &entries)
    }

    pub fn is_symmetric(&self) -> bool {
        self.entries().all(|(row, col, value)| self.get(col, row) == value)
    }

    pub fn row_sums(&self) -> Vec<f64> {
        self.apply(&vec![1.0; self.size()])
    }

    /// `tr(M²)`.
    pub fn trace_of_square(&self) -> f64 {
        self.entries().map(|(row, col, value)| value * self.get(col, row)).sum()
    }

    /// `self × vector`.
    pub fn apply(&self, vector: &[f64]) -> Vec<f64> {
        (0..self.size()).map(|row| self.row(row).map(|(col, value)| value * vector[col]).sum()).collect()
    }

    /// `self' × vector`.
    pub fn t_apply(&self, vector: &[f64]) -> Vec<f64> {
        let mut result = vec![0.0; self.size()];
        self.entries().for_each(|(row, col, value)| result[col] += value * vector[row]);
        result
    }

    /// `self × other`.
    pub fn times(&self, other: &Matrix) -> Matrix {
        Matrix::from_columns(self.size(), other.columns().map(|column| self.apply(column)))
    }

    /// A close upper bound on the spectral radius of a non-negative matrix: the largest `(Mx)_i / x_i`, for a positive
    /// `x` improved by shifted power iteration (Collatz 1942; Wielandt 1950).
    pub fn spectral_bound(&self) -> f64 {
        let (mut vector, mut bound) = (vec![1.0; self.size()], f64::INFINITY);
        for _ in 0..200 {
            let image = self.apply(&vector);
            bound = bound.min(image.iter().zip(&vector).map(|(after, before)| after / before).fold(0.0, f64::max));
            vector.iter_mut().zip(image).for_each(|(value, image)| *value = (*value + 2.0 * image / bound) / 3.0);
        }
        bound
    }
}
