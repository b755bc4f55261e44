//! The spatial lag model, `y = ρWy + Xβ + ε`, by maximum likelihood or by two-stage least squares.
//!
//! Ord (1975), *Journal of the American Statistical Association* 70; Kelejian and Prucha (1998), *Journal of Real
//! Estate Finance and Economics* 17. They match spatialreg's `lagsarlm` and, with the divisor `N`, its `stsls`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::likelihood::Likelihood;
use super::{Neighbours, Solver, Spatial, Units, root_of};
use crate::error::Result;
use crate::estimator::linear::equation::Equation;
use crate::estimator::linear::model::Linear;
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::inference::wald;
use crate::numeric::{Matrix, vector};
use crate::pass::Data;
use crate::pass::design::Column;
use crate::spec::model::{ModelSpec, Supports, Vcov};

const PARAMETER: &str = "rho";

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SpatialLag {
    /// The edge list, and the column that it refers to.
    neighbours: Neighbours,
    /// Set to false to keep the weights as given. By default each unit's are scaled to sum to one.
    normalize: Option<bool>,
    /// `mle` (the default) or `2sls`.
    method: Option<Method>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "SpatialLagMethod")]
enum Method {
    #[serde(rename = "mle")]
    Likelihood,
    #[serde(rename = "2sls")]
    TwoStage,
}

struct LagModel {
    model: Spatial,
    method: Method,
}

impl Options for SpatialLag {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let method = self.method.unwrap_or(Method::Likelihood);
        let vcovs: &[&str] = if method == Method::TwoStage { &["iid", "robust"] } else { &["iid"] };
        let linear = Linear::new(spec, setting, Supports { vcovs, ..Supports::PLAIN })?;
        Ok(Box::new(LagModel {
            model: Spatial::new(linear, (self.neighbours, self.normalize), setting, PARAMETER)?,
            method,
        }))
    }
}

impl Estimator for LagModel {
    fn needs(&self) -> Needs {
        self.model.needs()
    }

    fn passes(&self) -> Vec<String> {
        self.model.passes()
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let Linear { vcov, formula, .. } = &self.model.linear;
        self.model
            .fit(data, LagOutcome { method: self.method, is_robust: *vcov != Vcov::Iid, intercept: formula.intercept })
    }
}

#[derive(Serialize, Deserialize)]
struct LagOutcome {
    method: Method,
    is_robust: bool,
    intercept: bool,
}

#[typetag::serde]
impl Solver for LagOutcome {
    fn solve(&self, mut units: Units, fit: &mut Fit) -> Result<()> {
        let lagged = units.weights.lag(&mut units.values, &units.equation.outcome);
        let lagged = Column { name: PARAMETER.to_owned(), ..lagged };
        match self.method {
            Method::Likelihood => maximum_likelihood(&mut units, &lagged, fit)?,
            Method::TwoStage => {
                two_stage(&mut units, lagged, if self.is_robust { &Vcov::Robust } else { &Vcov::Iid }, fit)?
            }
        }
        units.name_parameter(fit, PARAMETER)?;
        let (first, size) = (usize::from(self.intercept), fit.terms.len());
        wald::test_model(fit, &Vec::from_iter(first..size), &Matrix::identity(size));
        Ok(())
    }
}

/// With `π` and `m` the coefficients and the residual sum of squares of `E[Wy] = AXβ` on `X`, inverting the
/// information gives `Var ρ = 1/(c + m/σ²)`, where `c` is the errors' own information, `Cov(β, ρ) = −π Var ρ` and
/// `Var β = σ²(X'X)⁻¹ + ππ' Var ρ`.
fn maximum_likelihood(units: &mut Units, lagged: &Column, fit: &mut Fit) -> Result<()> {
    let (root, Equation { outcome, regressors, .. }) = (root_of(&units.values)?, &units.equation);
    let filtered = |rho: f64| {
        let less = vector::combined(&vec![0.0; root.width()], rho, &vector::unit(root.width(), lagged.index));
        let outcome = Column { less, centre: outcome.centre - rho * lagged.centre, ..outcome.clone() };
        let solution = Equation::least_squares(&outcome, regressors).solve(&root, &[])?;
        solution.refuse_perfect_fit(&root).map(|()| solution)
    };
    let mend = "use `method: 2sls` or fewer neighbours";
    let (likelihood, maximum) = Likelihood::maximise(units, &filtered, (PARAMETER, mend))?;
    maximum.report(units, fit);

    // AXβ = Wy − Ae, which keeps a large intercept out of the sparse solve.
    let noise = likelihood.spread(maximum.rho, &units.values.apply(&maximum.solution.residual))?;
    vector::add_scaled(units.values.col_mut(lagged.index), -1.0, &noise);
    let expected = Equation::least_squares(lagged, &units.equation.regressors).solve(&root_of(&units.values)?, &[])?;
    let direction: Vec<f64> = expected.estimates().iter().map(|estimate| -estimate).chain([1.0]).collect();
    fit.covariance = Matrix::block_diagonal(&[expected.bread().scaled(maximum.variance), Matrix::zeros(1, 1)]);
    fit.covariance.add_outer((maximum.information + expected.ssr / maximum.variance).recip(), &direction, &direction);
    Ok(())
}

/// The instruments are `X`, `WX` and `W²X`, the intercept not lagged.
fn two_stage(units: &mut Units, lagged: Column, vcov: &Vcov, fit: &mut Fit) -> Result<()> {
    let Units { values, weights, equation, .. } = units;
    let (mut instruments, mut lags) = (equation.regressors.clone(), equation.without_intercept().regressors);
    for _ in 0..2 {
        lags = lags.iter().map(|column| weights.lag(values, column)).collect();
        instruments.extend_from_slice(&lags);
    }
    let regressors = [equation.regressors.as_slice(), &[lagged]].concat();
    let equation = Equation { outcome: equation.outcome.clone(), regressors, instruments: Some(instruments) };
    let solution = equation
        .solve(&root_of(values)?, &[])
        .map_err(|error| error.within("with the neighbours' regressors as instruments for their outcome"))?;

    let residuals = values.apply(&solution.residual);
    let variance = vector::squared_norm(&residuals) / residuals.len() as f64;
    fit.covariance = match vcov {
        Vcov::Iid => solution.bread().scaled(variance),
        _ => solution.influence().sandwich(&values.scaled_rows(&residuals).gram()),
    };
    (fit.estimates, fit.vcov) = (solution.estimates(), vcov.name().to_owned());
    fit.stat("sigma", variance.sqrt());
    if fit.estimates.get(fit.terms.len()).is_some_and(|rho| rho.abs() >= 1.0) {
        fit.warn("`rho` lies outside the range in which the model is stable; the instruments may be weak");
    }
    Ok(())
}
