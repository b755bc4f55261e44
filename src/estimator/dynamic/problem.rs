//! From a dynamic model's cross-products to its moments and its first-step weight.

use super::instruments::Origin;
use super::passes::{Conditions, Products};
use crate::error::{Result, bail};
use crate::estimator::linear::basis::{Basis, Centring, Constraints, Root};
use crate::numeric::factor::Cholesky;
use crate::numeric::linear_gmm::Moments;
use crate::numeric::qr::{COLLINEAR, Qr};
use crate::numeric::{Matrix, vector};
use crate::pass::design::Column;
use crate::spec::hypothesis::Names;

/// A model with its collinear regressors and instruments left out.
pub struct Problem {
    pub conditions: Conditions,
    pub regressors: Basis,
    /// The outcome's weights on the view's columns.
    outcome: Vec<f64>,
    pub centring: Centring,
    pub constraints: Constraints,
    pub moments: Moments,
    /// `F` with `F'F = (Σ Z_i'H Z_i)⁻¹`.
    pub first_weight: Matrix,
    pub transformed_rows: f64,
    /// Columns from `gmm` that are not empty, but follow from the others.
    pub redundant: usize,
}

impl Problem {
    pub fn new(
        mut conditions: Conditions,
        products: Products,
        (outcome, regressors): (&Column, &[Column]),
        constraints: &[String],
    ) -> Result<Self> {
        let Products { half_first_step, moments, gram, transformed_rows } = products;
        if transformed_rows == 0.0 {
            bail!(Model, "no individual has two usable rows to difference; check `data.time`, `sample` and the lags");
        }
        let root = Root::of(&gram, transformed_rows)?;
        let regressors = root.basis(regressors);
        if regressors.len() == 0 {
            bail!(Model, "no regressor varies within individuals, so there is nothing to estimate; add one that does");
        }
        let centring = regressors.centring(outcome.centre);
        let names = regressors.names();
        let constraints = centring.constraints(Names { kept: &names, omitted: &regressors.omitted }, constraints)?;

        let first_step = half_first_step.plus_transpose();
        drop(half_first_step);
        let filled: Vec<usize> = (0..first_step.rows()).filter(|&column| first_step[(column, column)] != 0.0).collect();
        let (kept, first_weight) = independent_columns(&first_step.pick(&filled))?;
        let kept = vector::pick(&filled, &kept);
        let origins = &conditions.instruments.origins;
        let lagged =
            |columns: &[usize]| columns.iter().filter(|&&it| matches!(origins[it], Origin::Gmm { .. })).count();
        let redundant = lagged(&filled) - lagged(&kept);
        if kept.len() < constraints.free() {
            let (have, need) = (kept.len(), constraints.free());
            bail!(
                Model,
                "the order condition fails: {have} instruments for {need} regressors. No regressor is an instrument unless it is listed; add the exogenous ones to `iv`"
            );
        }
        conditions.instruments.retain(&kept);

        let (moments, outcome) = (moments.pick_rows(&kept), outcome.combination(root.width(), regressors.centred));
        let slopes = moments.times(&regressors.combinations);
        let floors = slopes.columns().map(|column| COLLINEAR * vector::squared_norm(column)).collect();
        let moments = Moments { outcome: moments.apply(&outcome), regressors: slopes, floors, names };
        Ok(Self {
            conditions,
            regressors,
            outcome,
            centring,
            constraints,
            moments,
            first_weight,
            transformed_rows,
            redundant,
        })
    }

    /// The residual's weights on the view's columns, at these centred coefficients.
    pub fn residual(&self, coefficients: &[f64]) -> Vec<f64> {
        vector::combined(&self.outcome, -1.0, &self.regressors.combinations.apply(coefficients))
    }
}

/// The columns that are independent of those before them, and the whitener of their cross-products.
fn independent_columns(products: &Matrix) -> Result<(Vec<usize>, Matrix)> {
    // A singular matrix can leave pivots far above rounding, so only a clear case takes the short way.
    if let Some(cholesky) = Cholesky::with_tolerance(products, 1e-7).filter(|_| products.is_finite()) {
        let whitener = cholesky.whitener();
        return Ok((cholesky.kept, whitener));
    }
    let floors: Vec<f64> = products.diagonal().iter().map(|squares| COLLINEAR * squares).collect();
    let qr = Qr::new(&Root::of(products, 0.0)?.matrix, &floors);
    let whitener = qr.r_inverse().transposed();
    Ok((qr.kept, whitener))
}
