//! Least squares on each individual's own rows, in buffers that all individuals of a chunk share.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::estimator::linear::equation::Solution;
use crate::numeric::qr::COLLINEAR;
use crate::numeric::{Matrix, vector};
use crate::pass::{Frame, Survey, View};

/// What projections leave of a column is rounding error below this share of its sum of squares.
const ROUNDING: f64 = 1e-22;

/// The regressions of the pooled residual on the pooled regressors.
#[derive(Clone, Serialize, Deserialize)]
pub struct Individuals {
    pub view: View,
    pub has_intercept: bool,
    /// The weights of the regressors and then of the pooled residual on the view's columns.
    pub combinations: Matrix,
    /// Each regressor's [noise](crate::pass::design::Column::noise).
    noise: Vec<f64>,
}

#[derive(Clone, Copy)]
pub enum Unfit {
    TooFewRows,
    Collinear,
}

/// One individual's regression, with `X = QR`.
pub struct Own {
    /// Each column is a row of `[R  Q'y]`.
    pub rows: Matrix,
    pub coefficients: Vec<f64>,
    /// `e'e / (T − K)`; zero for an exact fit.
    pub variance: f64,
    floors: Vec<f64>,
}

impl Individuals {
    pub fn new(survey: &Survey, pooled: &Solution) -> Self {
        let regressors = &pooled.problem.regressors;
        let mut combinations = regressors.combinations.clone();
        combinations.push_column(&pooled.residual);
        let noise = regressors.columns.iter().map(|column| column.noise).collect();
        Self { view: survey.view.clone(), has_intercept: regressors.centred, combinations, noise }
    }

    /// The number of coefficients.
    pub fn size(&self) -> usize {
        self.noise.len()
    }

    /// `Σ v v'` over vectors that lie end to end, each one longer than the coefficients.
    pub fn outer_products(&self, vectors: Vec<f64>) -> Matrix {
        Matrix::from_values(self.size() + 1, vectors.len() / (self.size() + 1), vectors).outer_gram()
    }

    /// Shows `visit` each individual's rows and its regression.
    pub fn each(
        &self,
        frame: &Frame,
        mut visit: impl FnMut(Range<usize>, Result<&Own, Unfit>) -> Result<()>,
    ) -> Result<()> {
        let (size, mut values) = (self.size(), frame.values.times(&self.combinations));
        let (rows, zeros) = (Matrix::zeros(size + 1, size), vec![0.0; size + 1]);
        let mut own = Own { rows, coefficients: zeros[1..].to_vec(), variance: 0.0, floors: zeros };
        frame.rows.blocks().try_for_each(|block| {
            let outcome = self.regress(&mut values, block.clone(), &mut own);
            visit(block, outcome.map(|()| &own))
        })
    }

    /// Modified Gram-Schmidt in place, which is stable for least squares (Björck 1967).
    fn regress(&self, values: &mut Matrix, block: Range<usize>, own: &mut Own) -> Result<(), Unfit> {
        let (size, height) = (self.size(), values.rows());
        if block.len() <= size {
            return Err(Unfit::TooFewRows);
        }
        let squares = |values: &Matrix, col: usize| vector::squared_norm(&values.col(col)[block.clone()]);
        (0..=size).for_each(|col| own.floors[col] = ROUNDING * squares(values, col));
        for col in 0..size {
            let left = squares(values, col);
            // The loadings so far make up the rest of the column's variation; the intercept's is its level.
            let varied = (usize::from(self.has_intercept)..col).map(|earlier| own.rows[(col, earlier)].powi(2));
            if left <= COLLINEAR * varied.sum::<f64>() + own.floors[col] + self.noise[col] * block.len() as f64 {
                return Err(Unfit::Collinear);
            }
            let (done, open) = values.values_mut().split_at_mut((col + 1) * height);
            let (pivot, length) = (&done[col * height..][block.clone()], left.sqrt());
            own.rows[(col, col)] = length;
            for (later, column) in (col + 1..).zip(open.chunks_exact_mut(height)) {
                let slope = vector::dot(pivot, &column[block.clone()]) / left;
                vector::add_scaled(&mut column[block.clone()], -slope, pivot);
                own.rows[(later, col)] = slope * length;
            }
        }
        for col in (0..size).rev() {
            let row = own.rows.col(col);
            let known = vector::dot(&row[col + 1..size], &own.coefficients[col + 1..]);
            own.coefficients[col] = (row[size] - known) / row[col];
        }
        let ssr = squares(values, size);
        own.variance = if ssr > own.floors[size] { ssr / (block.len() - size) as f64 } else { 0.0 };
        Ok(())
    }
}
