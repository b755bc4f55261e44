//! Pooled least squares, `β = (X'X)⁻¹X'y`, and two-stage least squares when the formula has an instrument part.
//!
//! They match Stata's `regress` and `ivregress 2sls, small`. Wooldridge (2010), *Econometric Analysis of Cross
//! Section and Panel Data*, 2nd ed., ch. 4 and 5.

use schemars::JsonSchema;
use serde::Deserialize;

use super::basis::Root;
use super::equation::Equation;
use super::model::Linear;
use super::prediction::{Effects, Prediction};
use super::regression::{Estimation, Regression};
use super::{goodness, instruments};
use crate::error::Result;
use crate::estimator::absorb::Absorbing;
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::inference::meat::is_by_individual;
use crate::numeric::Matrix;
use crate::pass::fourth::{self, Listed, Scores};
use crate::pass::moments::{CrossProducts, SplitProducts};
use crate::pass::transforms::Blend;
use crate::pass::{Data, Survey};
use crate::spec::model::{ModelSpec, Supports};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ols {}

struct Pooled(Linear);

impl Options for Ols {
    const NAMES_FOLLOW_FORMULA: bool = true;

    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let supports = Supports::LEAST_SQUARES.weighted(true);
        if spec.formula()?.effects.is_empty() {
            return Ok(Box::new(Pooled(Linear::new(spec, setting, supports)?)));
        }
        let model = Linear::new(spec, setting, Supports { saves: Supports::WITH_EFFECTS, ..supports })?;
        Ok(Box::new(Absorbing::dropping_singletons(model, setting)))
    }
}

impl Estimator for Pooled {
    fn needs(&self) -> Needs {
        self.0.needs()
    }

    fn passes(&self) -> Vec<String> {
        self.0.passes("cross-products")
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        Ok(estimate(&self.0, data, false)?.fit)
    }
}

/// A finished regression, with what diagnostics need to go on from it.
pub struct Estimated {
    pub fit: Fit,
    pub survey: Survey,
    pub estimation: Estimation,
    pub regression: Regression,
}

/// Least squares on the model's rows as they are. `asymptotic` gives z statistics.
pub fn estimate(model: &Linear, data: &Data, asymptotic: bool) -> Result<Estimated> {
    let (survey, gram, scores) = first_pass(model, data)?;
    let root = Root::of(&gram, survey.census.weight)?;
    let estimation = Estimation { scores, ..model.estimation(survey.view.clone(), root, survey.census.n) };
    let (equation, mut fit) = (model.equation(&survey), model.start(data, &survey));
    let regression = instruments::regress(data, &estimation, &equation, &model.spec.constraints, &mut fit)?;
    let regression = if asymptotic { regression.asymptotic() } else { regression };
    regression.report(&mut fit);
    fit.detail = Some(Box::new(regression.contrast(&estimation)));

    let intercept = &equation.regressors[..usize::from(model.formula.intercept)];
    let total = Equation::least_squares(&equation.outcome, intercept).solve(&estimation.root, &[])?.ssr;
    report_goodness(&mut fit, &survey, &regression, total, intercept.len() as f64);
    fit.saved = Prediction::of(&fit, model, &survey).map(|it| it.with(Effects::None));
    Ok(Estimated { fit, survey, estimation, regression })
}

/// The cross-products, with the scores where fourth moments may spare the residual pass.
fn first_pass(model: &Linear, data: &Data) -> Result<(Survey, Matrix, Option<Scores>)> {
    let blueprint = &model.blueprint;
    if !is_by_individual(&model.vcov, data.layout) || !fourth::suits(data.layout, &blueprint.resolve(data.layout)?) {
        let (survey, gram) = blueprint.survey_with(data, |view| CrossProducts::new(data, view))?;
        return Ok((survey, gram, None));
    }
    // In levels this is the pass of `re`, and it serves `fe` and `be` too, so a pipeline makes it once.
    let listed = if blueprint.sample.differenced { Listed::Pooled } else { Listed::Both };
    let (survey, moments) =
        blueprint.survey_with(data, |view| SplitProducts::new(data, view, false)?.listing(data, listed))?;
    Ok((survey, moments.total(), moments.scores(Blend::POOLED)))
}

/// `total` is the outcome's sum of squares after `constants` coefficients, 1 or 0.
pub fn report_goodness(fit: &mut Fit, survey: &Survey, regression: &Regression, total: f64, constants: f64) {
    let (n, scale, ssr) = (survey.census.n, survey.census.weight_scale(), regression.solution.ssr);
    fit.stat("r2", 1.0 - ssr / total);
    fit.stat("r2_adj", 1.0 - ssr / total * (n - constants) / regression.residual_df);
    fit.stat("rmse", (scale * regression.error_variance()).sqrt());
    if !regression.solution.problem.is_instrumented {
        fit.stat("log_likelihood", goodness::log_likelihood(scale * ssr, n));
    }
}
