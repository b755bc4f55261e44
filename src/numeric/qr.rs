//! QR in column order, so that of two collinear columns the later is the one left out.

use super::factor::upper_inverse;
use super::{Matrix, vector};

/// A column with no more than this share of its variation left after those before it is collinear.
pub const COLLINEAR: f64 = 1e-11;

pub struct Qr {
    pub kept: Vec<usize>,
    pub q: Matrix,
    pub r: Matrix,
}

impl Qr {
    /// Gram-Schmidt with reorthogonalisation (Giraud, Langou and Rozložník 2005). A column is left out when its
    /// remainder's sum of squares is at most its floor.
    pub fn new(columns: &Matrix, floors: &[f64]) -> Self {
        let mut q = Matrix::zeros(columns.rows(), 0);
        let (mut kept, mut loadings) = (Vec::new(), Vec::new());
        for (index, column) in columns.columns().enumerate() {
            let mut remainder = column.to_vec();
            let mut loading = vec![0.0; q.cols()];
            for _ in 0..2 {
                let part = q.t_apply(&remainder);
                vector::add_scaled(&mut remainder, -1.0, &q.apply(&part));
                vector::add_scaled(&mut loading, 1.0, &part);
            }
            let left = vector::squared_norm(&remainder);
            if left > floors[index] + 1e-28 * vector::squared_norm(column) {
                vector::scale(&mut remainder, left.sqrt().recip());
                loading.push(left.sqrt());
                q.push_column(&remainder);
                loadings.push(loading);
                kept.push(index);
            }
        }
        let r = Matrix::from_fn(kept.len(), kept.len(), |row, col| loadings[col].get(row).copied().unwrap_or(0.0));
        Self { kept, q, r }
    }

    pub fn r_inverse(&self) -> Matrix {
        upper_inverse(&self.r)
    }

    /// What is left of `column` after projecting it on the kept columns.
    pub fn remainder(&self, column: &[f64]) -> Vec<f64> {
        vector::combined(column, -1.0, &self.q.apply(&self.q.t_apply(column)))
    }
}
