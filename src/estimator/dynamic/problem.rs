//! From a dynamic model's cross-products to its moments and its first-step weight.

use super::first_stage::FirstStages;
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
    /// Absent with a levels equation, whose rows cannot be pooled with the others in one F statistic.
    pub first_stages: Option<FirstStages>,
}

/// The instruments that are neither empty nor collinear.
struct Usable {
    columns: Vec<usize>,
    whitener: Matrix,
    /// Those left out as collinear.
    collinear: Vec<usize>,
}

impl Problem {
    pub fn new(
        mut conditions: Conditions,
        products: Products,
        (outcome, regressors): (&Column, &[Column]),
        constraints: &[String],
    ) -> Result<Self> {
        let Products { squares, half_rest, moments, gram, transformed_rows } = products;
        if transformed_rows == 0.0 {
            bail!(Model, "no individual has two usable rows to difference; check `data.time`, `sample` and the lags");
        }
        let root = Root::of(&gram, transformed_rows)?;
        let regressors = root.basis(regressors);
        if regressors.len() == 0 {
            bail!(Model, "no regressor varies within individuals, so there is nothing to estimate; add one that does");
        }
        let (centring, names) = (regressors.centring(outcome.centre), regressors.names());
        let constraints = centring.constraints(Names { kept: &names, omitted: &regressors.omitted }, constraints)?;

        let mut first_step = half_rest.plus_transpose();
        drop(half_rest);
        first_step.add_scaled(conditions.stacking.transformation.variance(), &squares);
        let usable = Usable::of(first_step)?;
        usable.check_order(constraints.free())?;
        let is_lagged = |column: &&usize| matches!(conditions.instruments.origins[**column], Origin::Gmm { .. });
        let redundant = usable.collinear.iter().filter(is_lagged).count();
        conditions.instruments.retain(&usable.columns);

        let (moments, outcome) =
            (moments.pick_rows(&usable.columns), outcome.combination(root.width(), regressors.centred));
        let slopes = moments.times(&regressors.combinations);
        let first_stages = (!conditions.stacking.has_levels)
            .then(|| FirstStages::new(&squares.pick(&usable.columns), &slopes, &regressors, &root))
            .transpose()?;
        let floors = slopes.columns().map(|column| COLLINEAR * vector::squared_norm(column)).collect();
        Ok(Self {
            moments: Moments { outcome: moments.apply(&outcome), regressors: slopes, floors, names },
            first_weight: usable.whitener,
            conditions,
            regressors,
            outcome,
            centring,
            constraints,
            transformed_rows,
            redundant,
            first_stages,
        })
    }

    /// The residual's weights on the view's columns, at these centred coefficients.
    pub fn residual(&self, coefficients: &[f64]) -> Vec<f64> {
        vector::combined(&self.outcome, -1.0, &self.regressors.combinations.apply(coefficients))
    }
}

impl Usable {
    fn of(mut products: Matrix) -> Result<Self> {
        let filled: Vec<usize> = (0..products.rows()).filter(|&column| products[(column, column)] != 0.0).collect();
        products = products.pick(&filled);
        let (kept, whitener) = independent_columns(&products)?;
        let columns = vector::pick(&filled, &kept);
        let collinear = filled.into_iter().filter(|column| columns.binary_search(column).is_err()).collect();
        Ok(Self { columns, whitener, collinear })
    }

    fn check_order(&self, coefficients: usize) -> Result<()> {
        let (count, collinear) = (self.columns.len(), self.collinear.len());
        if count < coefficients {
            let lost = if collinear > 0 {
                format!(", after leaving out {collinear} that are collinear")
            } else {
                String::new()
            };
            bail!(
                Model,
                "the order condition fails: {count} instruments for {coefficients} regressors{lost}. No regressor is an instrument unless it is listed; add the exogenous ones to `iv`"
            );
        }
        Ok(())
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
