//! Generalised least squares on a system whose equations share their instruments.
//!
//! `β = (X̂'(Σ⁻¹⊗I)X̂)⁻¹X̂'(Σ⁻¹⊗I)y`, where `X̂` is the regressors' projection on the instruments.
//! Zellner (1962), *Journal of the American Statistical Association* 57; Zellner and Theil (1962), *Econometrica* 30.

use super::stacked::Stacked;
use crate::error::{Result, bail};
use crate::numeric::factor::Cholesky;
use crate::numeric::linear_gmm::{Moments, Step};
use crate::numeric::{Matrix, vector};

/// Each costs no pass.
const MAX_ITERATIONS: usize = 20_000;
/// Residuals with no more than this share of their own variance are a combination of the others.
const DEPENDENT: f64 = 1e-9;
/// Residuals with no more than this share of the outcome's variance are rounding error.
const EXACT: f64 = 1e-13;

pub struct Gls {
    pub step: Step,
    /// `Σ`, in the units of the weights as given.
    pub errors: Matrix,
    /// `F` with `F'F = Σ⁻¹`.
    pub whitener: Matrix,
}

pub struct Feasible<'a> {
    pub stacked: &'a Stacked<'a>,
    pub names: Vec<&'a String>,
}

impl Feasible<'_> {
    /// `Σ = E'E/N` at an earlier step.
    pub fn errors(&self, step: &Step) -> Matrix {
        self.stacked.residual_products(step).scaled(self.stacked.estimation.n.recip())
    }

    pub fn solve(&self, errors: Matrix) -> Result<Gls> {
        let whitener = self.factorise(&errors)?.whitener();
        let Moments { regressors, outcome, floors, names } = &self.stacked.moments;
        // `F ⊗ I` is applied to each vector of moments as a matrix with a column for each equation.
        let (count, mixer) = (outcome.len() / errors.rows(), whitener.transposed());
        let whiten = |moments: &[f64]| {
            Matrix::from_values(count, errors.rows(), moments.to_vec()).times(&mixer).values().to_vec()
        };
        let equations = self.stacked.equations().zip(whitener.columns());
        let scales = equations.flat_map(|((_, places), weights)| vec![vector::squared_norm(weights); places.len()]);
        let whitened = Moments {
            regressors: Matrix::from_columns(outcome.len(), regressors.columns().map(whiten)),
            outcome: whiten(outcome),
            floors: floors.iter().zip(scales).map(|(floor, scale)| floor * scale).collect(),
            names: names.clone(),
        };
        Ok(Gls { step: whitened.solve(None, &self.stacked.constraints.centred)?, errors, whitener })
    }

    /// Takes `Σ` afresh until the estimates settle.
    pub fn iterate(&self, mut earlier: Gls) -> Result<Gls> {
        for _ in 0..MAX_ITERATIONS {
            let next = self.solve(self.errors(&earlier.step))?;
            if next.step.has_settled(&earlier.step) {
                return Ok(next);
            }
            earlier = next;
        }
        bail!(Model, "the estimates did not converge in {MAX_ITERATIONS} iterations; remove `iterate`")
    }

    pub fn factorise(&self, errors: &Matrix) -> Result<Cholesky> {
        let rounding = |equation| EXACT * self.stacked.total_squares(equation) / self.stacked.estimation.n;
        let cholesky = Cholesky::skipping(errors, |index| DEPENDENT * errors[(index, index)] + rounding(index));
        if let Some(lost) = (0..errors.rows()).find(|equation| !cholesky.kept.contains(equation)) {
            bail!(
                Model,
                "the covariance of the errors is singular: the residuals of equation `{}` are zero or follow from the others', as with an identity, shares that sum to one, or too few rows; leave that equation out",
                self.names[lost]
            );
        }
        Ok(cholesky)
    }
}
