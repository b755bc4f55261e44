//! Textbook matrix algebra, for checking the streaming estimators against their formulas.

use crate::support::{Model, assert_close, each};

/// By rows.
#[derive(Clone)]
pub struct Dense(pub Vec<Vec<f64>>);

impl Dense {
    pub fn from_fn(rows: usize, cols: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        Self(each(rows, |row| each(cols, |col| entry(row, col))))
    }

    pub fn of_columns(columns: &[Vec<f64>]) -> Self {
        Self(columns.to_vec()).transposed()
    }

    pub fn transposed(&self) -> Self {
        Self::from_fn(self.0[0].len(), self.0.len(), |row, col| self.0[col][row])
    }

    pub fn apply(&self, vector: &[f64]) -> Vec<f64> {
        self.0.iter().map(|row| dot(row, vector)).collect()
    }

    pub fn times(&self, other: &Self) -> Self {
        let transposed = other.transposed();
        Self(self.0.iter().map(|row| transposed.apply(row)).collect())
    }

    pub fn trace(&self) -> f64 {
        (0..self.0.len()).map(|index| self.0[index][index]).sum()
    }

    /// With `ln|self|`. Gauss-Jordan without pivoting, for matrices that are definite or diagonally dominant.
    pub fn inverse(&self) -> (Self, f64) {
        let (mut rows, mut log_determinant) = (self.0.clone(), 0.0);
        for step in 0..rows.len() {
            let pivot = std::mem::replace(&mut rows[step][step], 1.0);
            log_determinant += pivot.ln();
            let leading: Vec<f64> = rows[step].iter().map(|value| value / pivot).collect();
            for row in &mut rows {
                let factor = std::mem::take(&mut row[step]);
                row.iter_mut().zip(&leading).for_each(|(value, leading)| *value -= factor * leading);
            }
            rows[step] = leading;
        }
        (Self(rows), log_determinant)
    }
}

pub fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter().zip(right).map(|(a, b)| a * b).sum()
}

/// Generalised least squares.
pub struct Gls {
    pub estimates: Vec<f64>,
    /// `(X'Ω⁻¹X)⁻¹`.
    pub bread: Dense,
    pub residuals: Vec<f64>,
    /// `e'Ω⁻¹e`.
    pub ssr: f64,
}

impl Gls {
    /// `precision` is `Ω⁻¹`.
    pub fn new(outcome: &[f64], regressors: &[Vec<f64>], precision: &Dense) -> Self {
        let design = Dense::of_columns(regressors);
        let weighted = design.transposed().times(precision);
        let bread = weighted.times(&design).inverse().0;
        let estimates = bread.apply(&weighted.apply(outcome));
        let residuals: Vec<f64> = outcome.iter().zip(design.apply(&estimates)).map(|(y, fitted)| y - fitted).collect();
        Self { ssr: dot(&residuals, &precision.apply(&residuals)), estimates, bread, residuals }
    }

    pub fn ordinary(outcome: &[f64], regressors: &[Vec<f64>]) -> Self {
        Self::new(outcome, regressors, &Dense::from_fn(outcome.len(), outcome.len(), |row, col| f64::from(row == col)))
    }

    /// Asserts that the first coefficients are the model's `terms`, with the covariance `variance × bread`.
    #[track_caller]
    pub fn assert_is(&self, model: Model, terms: &[&str], variance: f64) {
        for (index, term) in terms.iter().enumerate() {
            assert_close(model.estimate(term), self.estimates[index], 1e-7);
            assert_close(model.std_error(term), (variance * self.bread.0[index][index]).sqrt(), 1e-7);
        }
    }
}
