//! One linear equation, solved from a root by least squares or two-stage least squares.
//!
//! `β = (X'P X)⁻¹X'P y`, with `P` the projection on the instruments, or on `X` itself.
//! Wooldridge (2010), *Econometric Analysis of Cross Section and Panel Data*, 2nd ed., ch. 4 and 5.

use serde::{Deserialize, Serialize};

use super::basis::{Basis, Centring, Constraints, Root};
use crate::error::{Result, bail, quoted};
use crate::numeric::linear_gmm::{Moments, Step};
use crate::numeric::{Matrix, vector};
use crate::pass::design::Column;
use crate::spec::hypothesis::Names;

#[derive(Clone, Serialize, Deserialize)]
pub struct Equation {
    pub outcome: Column,
    /// The intercept, if there is one, comes first.
    pub regressors: Vec<Column>,
    /// All of them, the exogenous regressors first.
    pub instruments: Option<Vec<Column>>,
}

/// An equation with its collinear columns left out.
#[derive(Clone)]
pub struct Problem {
    pub regressors: Basis,
    /// The regressors again, for least squares.
    pub instruments: Basis,
    pub is_instrumented: bool,
    /// The outcome's weights on the view's columns.
    pub outcome: Vec<f64>,
    pub centring: Centring,
    /// In the instruments' orthonormal basis, so the identity is the weight of two-stage least squares.
    pub moments: Moments,
}

#[derive(Clone)]
pub struct Solution {
    pub problem: Problem,
    pub constraints: Constraints,
    /// Its coefficients belong to the centred columns.
    pub step: Step,
    /// The residual's weights on the view's columns.
    pub residual: Vec<f64>,
    pub ssr: f64,
}

impl Equation {
    pub fn least_squares(outcome: &Column, regressors: &[Column]) -> Self {
        Self { outcome: outcome.clone(), regressors: regressors.to_vec(), instruments: None }
    }

    /// The same equation with every column changed.
    pub fn map(&self, change: impl Fn(&Column) -> Column) -> Self {
        let all = |columns: &Vec<Column>| columns.iter().map(&change).collect();
        Self {
            outcome: change(&self.outcome),
            regressors: all(&self.regressors),
            instruments: self.instruments.as_ref().map(all),
        }
    }

    pub fn without_intercept(&self) -> Self {
        let slopes = |columns: &Vec<Column>| columns.iter().filter(|column| !column.is_intercept()).cloned().collect();
        Self {
            outcome: self.outcome.clone(),
            regressors: slopes(&self.regressors),
            instruments: self.instruments.as_ref().map(slopes),
        }
    }

    pub fn problem(&self, root: &Root) -> Result<Problem> {
        let regressors = root.basis(&self.regressors);
        let instruments = self.instruments.as_ref().map_or_else(|| regressors.clone(), |columns| root.basis(columns));
        if instruments.len() < regressors.len() {
            let lost: Vec<&String> =
                instruments.omitted.iter().filter(|name| !regressors.omitted.contains(name)).collect();
            let lost = if lost.is_empty() {
                String::new()
            } else {
                format!(" after leaving out the collinear {}", quoted(lost))
            };
            let (have, need) = (instruments.len(), regressors.len());
            bail!(
                Model,
                "the order condition fails: {have} instruments for {need} regressors{lost}; add an instrument"
            );
        }
        let outcome = self.outcome.combination(root.width(), regressors.centred);
        let moments = Moments {
            regressors: instruments.q.t_times(&root.matrix.times(&regressors.combinations)),
            outcome: instruments.q.t_apply(&root.matrix.apply(&outcome)),
            // Least squares has passed its test of rank already.
            floors: regressors.floors.iter().map(|floor| floor * f64::from(self.instruments.is_some())).collect(),
            names: regressors.names(),
        };
        let centring = regressors.centring(self.outcome.centre);
        Ok(Problem { regressors, instruments, is_instrumented: self.instruments.is_some(), outcome, centring, moments })
    }

    pub fn solve(&self, root: &Root, constraints: &[String]) -> Result<Solution> {
        let problem = self.problem(root)?;
        let names = Names { kept: &problem.moments.names, omitted: &problem.regressors.omitted };
        let constraints = problem.centring.constraints(names, constraints)?;
        let step = problem.moments.solve(None, &constraints.centred)?;
        let residual = problem.residual(&step.coefficients);
        Ok(Solution { ssr: root.squares(&residual), problem, constraints, step, residual })
    }
}

impl Problem {
    /// The residual's weights on the view's columns, at these centred coefficients.
    pub fn residual(&self, coefficients: &[f64]) -> Vec<f64> {
        vector::combined(&self.outcome, -1.0, &self.regressors.combinations.apply(coefficients))
    }
}

impl Solution {
    /// The number of coefficients that the constraints leave free.
    pub fn free(&self) -> f64 {
        self.constraints.free() as f64
    }

    pub fn estimates(&self) -> Vec<f64> {
        self.problem.centring.reported(&self.step.coefficients)
    }

    /// `(X'PX)⁻¹`, for the reported coefficients.
    pub fn bread(&self) -> Matrix {
        self.problem.centring.matrix.times(&self.step.bread_root).outer_gram()
    }

    /// Turns `Σ w v e`, over the view's columns `v`, into the error of the reported coefficients.
    pub fn influence(&self) -> Matrix {
        self.problem.centring.matrix.times(&self.centred_influence())
    }

    fn centred_influence(&self) -> Matrix {
        self.step.influence().times(&self.problem.instruments.orthonormal.transposed())
    }

    /// The weights of `x'β` on the view's columns, up to a constant.
    pub fn index(&self) -> Vec<f64> {
        self.problem.regressors.combinations.apply(&self.step.coefficients)
    }

    /// Whether the cross-products alone give the estimates and the residual variance to some eleven digits.
    pub fn is_accurate(&self, root: &Root) -> bool {
        let Problem { regressors, instruments, outcome, .. } = &self.problem;
        let terms =
            (0..root.width()).map(|index| self.residual[index].powi(2) * vector::squared_norm(root.matrix.col(index)));
        regressors.tolerance.min(instruments.tolerance) > 1e-4
            && self.ssr > 1e-4 * terms.sum::<f64>().max(root.squares(outcome))
    }

    /// For estimators that go on to model the residuals, which must be more than rounding error.
    pub fn refuse_perfect_fit(&self, root: &Root) -> Result<()> {
        if self.ssr <= 1e-13 * root.squares(&self.problem.outcome) {
            bail!(
                Model,
                "the regressors fit the outcome exactly, so there are no errors to model; remove the term that repeats the outcome"
            );
        }
        Ok(())
    }

    /// One step of iterative refinement (Björck 1987), from the rows' own `Σ w v e` and `Σ w e²`.
    pub fn refine(&mut self, root: &Root, products: &[f64], ssr: f64) {
        let correction = self.centred_influence().apply(products);
        let change = self.problem.regressors.combinations.apply(&correction);
        self.ssr = (ssr - 2.0 * vector::dot(&change, products) + root.squares(&change)).max(0.0);
        vector::add_scaled(&mut self.step.coefficients, 1.0, &correction);
        vector::add_scaled(&mut self.residual, -1.0, &change);
    }
}
