//! The within estimator of `y_it = x_it'β + α_i + ε_it`.
//!
//! With `ẍ_it = x_it − x̄_i`: `β = (Ẍ'Ẍ)⁻¹Ẍ'ÿ` and `σ² = ê'ê / (N − G − K + 1)`. The grand means are added back, so
//! the intercept is the mean effect, as in Stata's `xtreg, fe` and `xtivreg, fe`.
//! Wooldridge (2010), *Econometric Analysis of Cross Section and Panel Data*, 2nd ed., §10.5.

use schemars::JsonSchema;
use serde::Deserialize;

use super::basis::Root;
use super::components::{Components, within_root};
use super::equation::Equation;
use super::goodness::{self, Series, Spreads};
use super::model::Linear;
use super::ols::Estimated;
use super::prediction::{Effects, Prediction};
use super::regression::{Absorbed, Estimation, Regression};
use super::{diagnostics, instruments};
use crate::error::{Result, bail};
use crate::estimator::absorb::Absorbing;
use crate::estimator::gls::effects_ar1::{self, Kind};
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::numeric::Matrix;
use crate::pass::Data;
use crate::pass::census::Census;
use crate::pass::design::Column;
use crate::pass::moments::{PanelMoments, SplitProducts};
use crate::pass::transforms::{Blend, Within};
use crate::results::TestResult;
use crate::spec::model::{ModelSpec, Supports, Vcov};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Fe {
    /// Whether the errors follow an AR(1), as in Stata's `xtregar`.
    #[serde(default)]
    ar1: bool,
    /// With `ar1`, an autocorrelation to use in place of the estimate.
    rho_ar: Option<f64>,
}

struct FixedEffects {
    model: Linear,
    /// Present when the formula absorbs further effects.
    absorbing: Option<Absorbing>,
}

impl Options for Fe {
    const NAMES_FOLLOW_FORMULA: bool = true;

    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        if effects_ar1::is_wanted(self.ar1, self.rho_ar)? {
            return effects_ar1::build(Kind::Fixed, self.rho_ar, spec, setting);
        }
        let diagnostics = diagnostics::supported(&spec)?;
        let supports =
            Supports { diagnostics, saves: Supports::WITH_EFFECTS, ..Supports::LEAST_SQUARES.weighted(true) };
        let model = Linear::new(spec, setting, supports)?.robust_by_individual();
        let absorbing =
            (!model.formula.effects.is_empty()).then(|| Absorbing::after_individuals(model.clone(), setting));
        Ok(Box::new(FixedEffects { model: absorbing.as_ref().map_or(model, |it| it.model.clone()), absorbing }))
    }
}

impl Estimator for FixedEffects {
    fn needs(&self) -> Needs {
        Needs { id: Some("`fe`"), ..diagnostics::with_needs(&self.model, self.model.needs()) }
    }

    fn passes(&self) -> Vec<String> {
        let own = self
            .absorbing
            .as_ref()
            .map_or_else(|| self.model.passes("cross-products within and between individuals"), Absorbing::passes);
        [own, diagnostics::passes(&self.model)].concat()
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let estimate = |model: &Linear| match &self.absorbing {
            Some(absorbing) => absorbing.estimate(model, data),
            None => estimate(model, data),
        };
        diagnostics::add(&self.model, data, estimate(&self.model)?, &estimate)
    }
}

pub fn estimate(model: &Linear, data: &Data) -> Result<Estimated> {
    let (survey, moments) = model.blueprint.survey_with(data, |view| SplitProducts::new(data, view, false))?;
    let (census, equation) = (&survey.census, model.equation(&survey));
    if census.sizes.max == 1.0 {
        bail!(
            Model,
            "no individual has two rows, so nothing varies within individuals; check `data.id` and the sample"
        );
    }
    let effects = census.individuals - f64::from(model.formula.intercept);
    let absorbed = Absorbed { residual: effects, nested: f64::from(!model.formula.intercept), crossed: effects };
    let scores = moments.scores(Blend::DEMEANED);
    let estimation =
        Estimation { absorbed, scores, ..model.estimation(survey.view.then(Within), within_root(&moments)?, census.n) };

    let mut fit = model.start(data, &survey);
    let regression = instruments::regress(
        data,
        &estimation,
        &demeaned(&equation, &moments.between_rows()),
        &model.spec.constraints,
        &mut fit,
    )?;
    let regression = if model.formula.has_instruments() { regression.asymptotic() } else { regression };
    regression.report(&mut fit);
    report_goodness(&mut fit, census, &moments, &regression);
    if model.vcov == Vcov::Iid && model.formula.intercept && !model.formula.has_instruments() && effects > 0.0 {
        fit.test("f_effects", test_effects(model, &equation, &moments.total(), &regression, effects)?);
    }
    fit.detail = Some(Box::new(regression.contrast(&estimation)));
    fit.saved = Prediction::of(&fit, model, &survey).map(|it| it.with(Effects::Fixed));
    Ok(Estimated { fit, survey, estimation, regression })
}

/// The equation in terms of the [`Within`] view: with an intercept, each column is centred at its grand mean.
/// The first row of `totals` holds the columns' sums.
pub fn demeaned(equation: &Equation, totals: &Matrix) -> Equation {
    let has_intercept = equation.regressors.first().is_some_and(Column::is_intercept);
    equation.map(|column| {
        let grand_mean = column.centre + totals[(0, column.index)] / totals[(0, 0)];
        Column { centre: if has_intercept && !column.is_intercept() { grand_mean } else { 0.0 }, ..column.clone() }
    })
}

fn report_goodness(fit: &mut Fit, census: &Census, moments: &PanelMoments, regression: &Regression) {
    let (solution, spreads) = (&regression.solution, Spreads::new(moments));
    let (outcome, index) = (Series::of(solution.problem.outcome.clone()), Series::of(solution.index()));
    let effects = Series { within: vec![0.0; solution.residual.len()], ..Series::of(solution.residual.clone()) };
    spreads.report(fit, &outcome, &index);
    fit.stat("r2_within", 1.0 - solution.ssr / (census.weight * spreads.within(&outcome, &outcome)));
    let effect_variance =
        spreads.between(&effects, &effects).max(0.0) * census.individuals / (census.individuals - 1.0);
    Components { effect: effect_variance, error: census.weight_scale() * regression.error_variance() }.report(fit);
    fit.stat("corr_u_xb", spreads.correlation(Spreads::overall, &effects, &index));
    if !solution.problem.is_instrumented {
        fit.stat("log_likelihood", goodness::log_likelihood(census.weight_scale() * solution.ssr, census.n));
    }
    goodness::report_sizes(fit, census);
}

/// That all effects are equal, against pooled least squares on the regressors kept.
pub fn test_effects(
    model: &Linear,
    equation: &Equation,
    total: &Matrix,
    within: &Regression,
    effects: f64,
) -> Result<TestResult> {
    let kept = &within.solution.problem.regressors.columns;
    let regressors: Vec<Column> =
        equation.regressors.iter().filter(|column| instruments::has(kept, column)).cloned().collect();
    let pooled = Equation::least_squares(&equation.outcome, &regressors)
        .solve(&Root::of(total, 0.0)?, &model.spec.constraints)?;
    Ok(TestResult::f(
        (pooled.ssr - within.solution.ssr).max(0.0) / effects / within.error_variance(),
        effects,
        within.residual_df,
    ))
}
