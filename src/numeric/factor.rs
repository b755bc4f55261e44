//! Factorisations of symmetric matrices. All of them scale to a unit diagonal first, so units do not matter.

use faer::Side;

use super::{Matrix, vector};

/// A pivot of a unit-diagonal matrix this small is rounding noise.
const NOISE: f64 = 1e-14;
/// An eigenvalue of a unit-diagonal matrix this far below the largest counts as zero.
const SINGULAR: f64 = 1e-12;

/// A short matrix `A` with `A'A = gram`, by Cholesky with diagonal pivoting (Higham 1990).
///
/// `A` stands in for the data: any least-squares problem on the data's columns has the same answer on `A`'s.
/// Column 0, the constant, goes first, so that large means stay in one row.
pub fn root(gram: &Matrix) -> Matrix {
    let size = gram.rows();
    let diagonal = gram.diagonal();
    let mut left = diagonal.clone();
    let mut open: Vec<usize> = (0..size).filter(|&index| diagonal[index] > 0.0).collect();
    let mut rows = Matrix::zeros(size, 0);
    loop {
        open.retain(|&index| left[index] > NOISE * diagonal[index]);
        let share = |index: usize| if index == 0 { 2.0 } else { left[index] / diagonal[index] };
        let Some(pivot) = open.iter().copied().max_by(|&a, &b| share(a).total_cmp(&share(b))) else {
            return rows.transposed();
        };
        let mut row = vector::combined(gram.col(pivot), -1.0, &rows.apply(&rows.row(pivot)));
        vector::scale(&mut row, left[pivot].sqrt().recip());
        for (index, entry) in row.iter_mut().enumerate() {
            if left[index] == f64::NEG_INFINITY {
                *entry = 0.0;
            }
            left[index] -= *entry * *entry;
        }
        left[pivot] = f64::NEG_INFINITY;
        rows.push_column(&row);
    }
}

/// `R'R` with `R` upper triangular, on the columns that are independent of those before them.
pub struct Cholesky {
    pub kept: Vec<usize>,
    upper: Matrix,
}

impl Cholesky {
    /// Skips each column whose pivot is at most `floor(column)`.
    pub fn skipping(matrix: &Matrix, floor: impl Fn(usize) -> f64) -> Self {
        let size = matrix.rows();
        let mut upper = Matrix::zeros(size, size);
        let mut kept: Vec<usize> = Vec::with_capacity(size);
        let mut column = Vec::with_capacity(size);
        for col in 0..size {
            column.clear();
            for (position, &row) in kept.iter().enumerate() {
                let known = vector::dot(&upper.col(position)[..position], &column);
                column.push((matrix[(row, col)] - known) / upper[(position, position)]);
            }
            let pivot = matrix[(col, col)] - vector::squared_norm(&column);
            if pivot > floor(col).max(0.0) {
                column.push(pivot.sqrt());
                upper.col_mut(kept.len())[..column.len()].copy_from_slice(&column);
                kept.push(col);
            }
        }
        if kept.len() < size {
            upper = upper.pick(&(0..kept.len()).collect::<Vec<_>>());
        }
        Self { kept, upper }
    }

    /// `None` unless the matrix is safely positive definite.
    pub fn new(matrix: &Matrix) -> Option<Self> {
        Self::with_tolerance(matrix, NOISE * 10.0)
    }

    pub fn with_tolerance(matrix: &Matrix, tolerance: f64) -> Option<Self> {
        Some(Self::skipping(matrix, |index| tolerance * matrix[(index, index)]))
            .filter(|it| it.kept.len() == matrix.rows())
    }

    /// Solves on the kept columns; the others get zero.
    pub fn solve(&self, target: &[f64]) -> Vec<f64> {
        let mut values = vector::pick(target, &self.kept);
        for row in 0..values.len() {
            values[row] =
                (values[row] - vector::dot(&self.upper.col(row)[..row], &values[..row])) / self.upper[(row, row)];
        }
        back_substitute(&self.upper, &mut values);
        let mut solution = vec![0.0; target.len()];
        self.kept.iter().zip(values).for_each(|(&index, value)| solution[index] = value);
        solution
    }

    pub fn inverse(&self) -> Matrix {
        upper_inverse(&self.upper).outer_gram()
    }

    /// `F` with `F'F` the inverse.
    pub fn whitener(&self) -> Matrix {
        upper_inverse(&self.upper).transposed()
    }

    pub fn log_determinant(&self) -> f64 {
        self.upper.diagonal().iter().map(|pivot| 2.0 * pivot.ln()).sum()
    }
}

fn back_substitute(upper: &Matrix, values: &mut [f64]) {
    for col in (0..values.len()).rev() {
        values[col] /= upper[(col, col)];
        let solved = values[col];
        vector::add_scaled(&mut values[..col], -solved, &upper.col(col)[..col]);
    }
}

pub fn upper_inverse(upper: &Matrix) -> Matrix {
    let mut inverse = Matrix::identity(upper.rows());
    inverse.columns_mut().enumerate().for_each(|(col, column)| back_substitute(upper, &mut column[..=col]));
    inverse
}

/// Eigenvalues in ascending order, with eigenvectors as columns. All NaN if the matrix is not finite.
pub fn eigen(matrix: &Matrix) -> (Vec<f64>, Matrix) {
    let size = matrix.rows();
    match (size > 0 && matrix.is_finite()).then(|| matrix.view().self_adjoint_eigen(Side::Lower)) {
        Some(Ok(eigen)) => {
            let values = eigen.S().column_vector().iter().copied().collect();
            (values, Matrix::from_fn(size, size, |row, col| eigen.U()[(row, col)]))
        }
        _ => (vec![f64::NAN; size], Matrix::identity(size)),
    }
}

/// The eigen-decomposition of `D⁻¹ M D⁻¹`, with the vectors multiplied by `D⁻¹`, for `D² = |variances|`.
pub fn scaled_eigen(matrix: &Matrix, variances: &[f64]) -> (Vec<f64>, Matrix) {
    let scales: Vec<f64> = variances.iter().map(|&v| if v == 0.0 { 0.0 } else { v.abs().sqrt().recip() }).collect();
    let (values, vectors) = eigen(&matrix.scaled_rows(&scales).transposed().scaled_rows(&scales));
    (values, vectors.scaled_rows(&scales))
}

/// `F` such that `F'F` is the inverse of a positive semi-definite matrix, or its generalised inverse
/// (Moore-Penrose at unit diagonal). `F` has as many rows as the matrix has rank.
pub fn whitener(matrix: &Matrix) -> Matrix {
    // A singular matrix can leave pivots far above rounding, so only a clear case takes the short way.
    if let Some(cholesky) = Cholesky::with_tolerance(matrix, 1e-7) {
        return cholesky.whitener();
    }
    let (values, vectors) = scaled_eigen(matrix, &matrix.diagonal());
    let floor = SINGULAR * values.last().copied().unwrap_or(0.0);
    let kept: Vec<usize> = (0..values.len()).filter(|&index| values[index] > floor).collect();
    let scales: Vec<f64> = kept.iter().map(|&index| values[index].sqrt().recip()).collect();
    vectors.pick_columns(&kept).transposed().scaled_rows(&scales)
}

/// The matrix with its negative eigenvalues set to zero, or `None` if it has none beyond rounding.
pub fn without_negative_eigenvalues(matrix: &Matrix) -> Option<Matrix> {
    let (scaled, _) = scaled_eigen(matrix, &matrix.diagonal());
    (*scaled.first()? < -1e-10).then(|| {
        let (values, vectors) = eigen(matrix);
        vectors.transposed().scaled_rows(&values.iter().map(|value| value.max(0.0).sqrt()).collect::<Vec<_>>()).gram()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn deficient() -> Matrix {
        let wave = |row: usize, col: usize| ((row * row + 3 * col * row + col) as f64).sin();
        Matrix::from_fn(9, 4, |row, col| if col == 2 { 1e6 * (wave(row, 0) - wave(row, 1)) } else { wave(row, col) })
            .gram()
    }

    fn assert_close(got: &Matrix, want: &Matrix) {
        for (got, want) in got.values().iter().zip(want.values()) {
            assert!((got - want).abs() <= 1e-9 * want.abs().max(1.0), "{got} against {want}");
        }
    }

    #[test]
    fn root_reproduces_a_singular_gram() {
        let root = root(&deficient());
        assert_eq!(root.rows(), 3);
        assert_close(&root.gram(), &deficient());
    }

    #[test]
    fn whitener_gives_a_generalised_inverse_of_the_right_rank() {
        let (matrix, whitener) = (deficient(), whitener(&deficient()));
        assert_eq!(whitener.rows(), 3);
        assert_close(&matrix.sandwich(&whitener.gram()), &matrix);
    }
}
