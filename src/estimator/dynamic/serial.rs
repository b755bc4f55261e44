//! Tests that the first-differenced residuals `u` are uncorrelated with their lags `l`.
//!
//! `z = Σ l_i'u_i / √(Σ (l_i'u_i)² − 2 q'A Σ Z_i'e_i u_i'l_i + q'Vq)`, where `q = Σ ΔX_i'l_i` and `A` turns moments
//! into estimation error. Arellano and Bond (1991), *Review of Economic Studies* 58, equations 8 and 9.

use serde::{Deserialize, Serialize};

use super::blocks::SparseInstruments;
use super::stack::Stack;
use crate::numeric::{Matrix, vector};
use crate::pass::sums;
use crate::results::TestResult;

const ORDERS: usize = 2;

/// What the statistic's variance assumes of the errors in levels.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Errors {
    /// Any covariance within an individual.
    Unrestricted,
    /// Independent, so that the stacked errors have covariance `σ²H`. The sums then lack their factor `σ²`.
    Independent { links_equations: bool },
}

sums! {
    pub struct SerialSums {
        /// `Σ l_i'u_i`.
        products: f64,
        /// Its variance, were the coefficients known.
        variance: f64,
        /// Its covariance with the moments.
        with_moments: Vec<f64>,
        /// `q`, over the view's columns.
        with_columns: Vec<f64>,
    }
}

impl SerialSums {
    /// For each order, from the residuals in `levels` and those of each equation.
    pub fn of(
        errors: Errors,
        stack: &Stack,
        instruments: &SparseInstruments,
        levels: &[f64],
        residuals: &[Vec<f64>],
    ) -> Vec<Self> {
        let differences: Vec<f64> = stack.differences(levels).collect();
        let mut parts = vec![Matrix::zeros(stack.len(), 0); residuals.len()];
        let (mut sums, mut earlier) = (Vec::new(), differences.clone());
        for _ in 0..ORDERS {
            earlier = stack.before.iter().map(|row| row.map_or(0.0, |row| earlier[row as usize])).collect();
            let paired = |(&lag, &exists): (&f64, &bool)| if exists { lag } else { 0.0 };
            let lags: Vec<f64> = earlier.iter().zip(&stack.has_difference).map(paired).collect();
            // `l'Δv` is `l̃'v`, with these weights `l̃` on the levels.
            let mut on_levels = lags.clone();
            stack.starts.iter().zip(&lags).for_each(|(&start, lag)| on_levels[start] -= lag);
            let (variance, covariances) = match errors {
                Errors::Unrestricted => {
                    let own = stack.individual_products([(lags.as_slice(), differences.as_slice())].into_iter());
                    let variance = stack.frame.rows.blocks().map(|block| own[block.start].powi(2)).sum();
                    (variance, residuals.iter().map(|residuals| vector::product(residuals, &own)).collect())
                }
                Errors::Independent { links_equations } => {
                    let with_levels = if links_equations { on_levels.clone() } else { vec![0.0; stack.len()] };
                    (vector::squared_norm(&on_levels), vec![stack.differences(&on_levels).collect(), with_levels])
                }
            };
            parts.iter_mut().zip(&covariances).for_each(|(part, column)| part.push_column(column));
            let (products, with_columns) = (vector::dot(&lags, &differences), stack.frame.values.t_apply(&on_levels));
            sums.push(Self { products, variance, with_moments: Vec::new(), with_columns });
        }
        let with_moments = instruments.t_times(&parts);
        sums.iter_mut().zip(with_moments.columns()).for_each(|(sum, column)| sum.with_moments = column.to_vec());
        sums
    }

    /// `regressors` holds their weights on the view's columns, and `scale` is the factor that the sums lack.
    pub fn test(&self, regressors: &Matrix, influence: &Matrix, covariance: &Matrix, scale: f64) -> TestResult {
        if self.variance == 0.0 {
            return TestResult::unavailable("no individual has two differenced residuals that far apart");
        }
        let slopes = regressors.t_apply(&self.with_columns);
        let estimation = vector::dot(&slopes, &influence.apply(&self.with_moments));
        match scale * (self.variance - 2.0 * estimation) + vector::dot(&slopes, &covariance.apply(&slopes)) {
            variance if variance > 0.0 => TestResult::z(self.products / variance.sqrt()),
            _ => TestResult::unavailable("the estimate of its variance is not positive; try `vcov: robust`"),
        }
    }
}
