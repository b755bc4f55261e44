//! Random effects by feasible GLS: least squares on `v_it − θ_i v̄_i`, with `θ_i = 1 − σ_e / √(σ_e² + T_i σ_u²)`.
//!
//! It matches Stata's `xtreg, re` and `xtivreg, re`. Baltagi (2021), *Econometric Analysis of Panel Data*, 6th ed.,
//! §2.3, §7.1 and §9.2.

use schemars::JsonSchema;
use serde::Deserialize;

use super::basis::Root;
use super::components::{Components, pooled_fit, squared_totals, sum_over_sizes};
use super::equation::Equation;
use super::goodness::{self, Series, Spreads};
use super::model::Linear;
use super::prediction::{Effects, Prediction};
use super::regression::{Estimation, Regression};
use super::{instruments, re_mle};
use crate::error::{Result, bail};
use crate::estimator::gls::effects_ar1::{self, Kind};
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::inference::hausman::Contrast;
use crate::inference::meat::is_by_individual;
use crate::numeric::vector;
use crate::pass::design::Column;
use crate::pass::fourth::Listed;
use crate::pass::moments::{PanelMoments, SplitProducts};
use crate::pass::transforms::{Blend, Blends};
use crate::pass::{Data, Survey};
use crate::results::TestResult;
use crate::spec::model::{Diagnostic, ModelSpec, Supports};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Re {
    /// `swamy_arora` (the default), `wooldridge` or `mle`; with instruments, `g2sls` (the default) or `ec2sls`.
    method: Option<Method>,
    /// Whether the errors follow an AR(1), as in Stata's `xtregar`.
    #[serde(default)]
    ar1: bool,
    /// With `ar1`, an autocorrelation to use in place of the estimate.
    rho_ar: Option<f64>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "RandomEffectsMethod")]
enum Method {
    SwamyArora,
    Wooldridge,
    Mle,
    G2sls,
    Ec2sls,
}

struct RandomEffects {
    model: Linear,
    method: Method,
}

pub const SUPPORTS: Supports = Supports { saves: Supports::WITH_EFFECTS, ..Supports::LEAST_SQUARES };

impl Options for Re {
    const NAMES_FOLLOW_FORMULA: bool = true;

    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        if effects_ar1::is_wanted(self.ar1, self.rho_ar)? {
            if self.method.is_some() {
                bail!(Usage, "`ar1: true` has its own variance components; remove `method`");
            }
            return effects_ar1::build(Kind::Random, self.rho_ar, spec, setting);
        }
        let is_instrumented = spec.formula()?.has_instruments();
        let method = self.method.unwrap_or(if is_instrumented { Method::G2sls } else { Method::SwamyArora });
        if is_instrumented != matches!(method, Method::G2sls | Method::Ec2sls) {
            bail!(
                Usage,
                "`method` is `g2sls` or `ec2sls` with an instrument part, and `swamy_arora`, `wooldridge` or `mle` without"
            );
        }
        let diagnostics: &[Diagnostic] = if is_instrumented { &[] } else { &[Diagnostic::BreuschPagan] };
        let vcovs = if method == Method::Mle { &["iid", "robust", "cluster"] } else { SUPPORTS.vcovs };
        let model = Linear::new(spec, setting, Supports { diagnostics, vcovs, ..SUPPORTS })?.robust_by_individual();
        model.formula.refuse_effects("enter them as `i(x)`, or use `fe`")?;
        Ok(Box::new(RandomEffects { model, method }))
    }
}

impl Estimator for RandomEffects {
    fn needs(&self) -> Needs {
        Needs { id: Some("`re`"), ..self.model.needs() }
    }

    fn passes(&self) -> Vec<String> {
        self.model.passes("cross-products within and between individuals")
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let model = &self.model;
        let listed = if self.has_scores(data) { Listed::Both } else { Listed::Within };
        let (survey, moments) =
            model.blueprint.survey_with(data, |view| SplitProducts::new(data, view, true)?.listing(data, listed))?;
        let (equation, mut fit) = (model.equation(&survey), model.start(data, &survey));
        let components = match self.method {
            Method::Mle => re_mle::estimate(model, data, &survey, &moments, &mut fit)?,
            _ => self.feasible_gls(data, &survey, &moments, &mut fit)?,
        };
        components.report(&mut fit);
        goodness::report_sizes(&mut fit, &survey.census);
        if model.spec.wants(Diagnostic::BreuschPagan) {
            fit.test("breusch_pagan", breusch_pagan(&equation, &moments)?);
        }
        let prediction = Prediction::of(&fit, model, &survey);
        fit.saved = prediction.map(|prediction| prediction.with(Effects::Random(components.ratio())));
        Ok(fit)
    }
}

impl RandomEffects {
    /// Whether fourth moments may spare the residual pass.
    fn has_scores(&self, data: &Data) -> bool {
        is_by_individual(&self.model.vcov, data.layout) && !matches!(self.method, Method::Mle | Method::Ec2sls)
    }

    fn feasible_gls(&self, data: &Data, survey: &Survey, moments: &PanelMoments, fit: &mut Fit) -> Result<Components> {
        let (model, equation) = (&self.model, self.model.equation(survey));
        let components = match self.method {
            Method::Wooldridge => Components::wooldridge(&equation, moments),
            Method::G2sls | Method::Ec2sls => Components::instrumented(&equation, moments),
            _ => Components::swamy_arora(&equation, moments),
        };
        let components = components?.admissible(fit)?;
        let quasi_demeaned = Blend::quasi_demeaned(components.ratio());
        let (estimation, regression) = if self.method == Method::Ec2sls {
            let estimation = blended(model, survey, moments, &[quasi_demeaned, Blend::DEMEANED, Blend::MEANS]);
            let equation = error_component_instruments(&equation, moments.within.cols());
            let regression = estimation.regress(data, &equation, &model.spec.constraints)?;
            (estimation, regression)
        } else {
            let scores = moments.scores(quasi_demeaned);
            let estimation = Estimation { scores, ..blended(model, survey, moments, &[quasi_demeaned]) };
            let regression = instruments::regress(data, &estimation, &equation, &model.spec.constraints, fit)?;
            (estimation, regression)
        };
        let regression = regression.asymptotic();
        regression.report(fit);
        report_goodness(fit, moments, &regression);
        let is_plain = !model.formula.has_instruments() && model.spec.constraints.is_empty();
        let augmented = is_plain.then(|| augmented_regression(equation, moments.clone(), quasi_demeaned));
        fit.detail = Some(Box::new(Contrast { augmented, ..regression.contrast(&estimation) }));
        Ok(components)
    }
}

/// For regressions on copies of the design, one for each blend. It takes no further pass.
pub fn blended(model: &Linear, survey: &Survey, moments: &PanelMoments, blends: &[Blend]) -> Estimation {
    let root = Root { matrix: moments.blended_root(blends), weight: survey.census.n };
    model.estimation(survey.view.then(Blends(blends.to_vec())), root, survey.census.n)
}

/// The column in the given copy of a design `width` wide, without its centre.
pub fn in_copy(column: &Column, copy: usize, width: usize) -> Column {
    Column { index: copy * width + column.index, centre: 0.0, ..column.clone() }
}

/// Baltagi (1981): each instrument's deviations and means, a constant, and `1 − θ_i`.
fn error_component_instruments(equation: &Equation, width: usize) -> Equation {
    let slopes = equation.without_intercept().instruments.unwrap_or_default();
    let constants = [Column::intercept(), in_copy(&Column::intercept(), 2, width)];
    let copies = [1, 2].into_iter().flat_map(|copy| slopes.iter().map(move |column| in_copy(column, copy, width)));
    Equation { instruments: Some(constants.into_iter().chain(copies).collect()), ..equation.clone() }
}

/// The three R². Regressors in a second copy of the design are individuals' means.
pub fn report_goodness(fit: &mut Fit, moments: &PanelMoments, regression: &Regression) {
    let (width, weights) = (moments.within.cols(), regression.solution.index());
    let mut index = Series::of(weights[..width].to_vec());
    if let Some(means) = weights.get(width..2 * width) {
        vector::add_scaled(&mut index.between, 1.0, means);
    }
    Spreads::new(moments).report(fit, &Series::of(regression.solution.problem.outcome[..width].to_vec()), &index);
}

/// The LM test of `σ_u² = 0` for unbalanced panels: Baltagi and Li (1990), *Econometric Reviews* 9.
fn breusch_pagan(equation: &Equation, moments: &PanelMoments) -> Result<TestResult> {
    let pooled = pooled_fit(equation, moments)?;
    let (n, pairs) = (sum_over_sizes(moments, |size| size), sum_over_sizes(moments, |size| size * (size - 1.0)));
    let excess = squared_totals(&pooled, moments) / pooled.ssr - 1.0;
    let test = TestResult::chi_bar_squared(n * n / (2.0 * pairs) * excess * excess);
    Ok(if excess < 0.0 { TestResult { p_value: Some(1.0), ..test } } else { test })
}

/// Hausman's test as `N (SSR − SSR₊)/SSR₊`, where `SSR₊` adds the named regressors' deviations from their means.
fn augmented_regression(
    equation: Equation,
    moments: PanelMoments,
    quasi_demeaned: Blend,
) -> crate::inference::hausman::Augmented {
    Box::new(move |terms| {
        let n = sum_over_sizes(&moments, |size| size);
        let root = Root { matrix: moments.blended_root(&[quasi_demeaned, Blend::DEMEANED]), weight: n };
        let compared = equation.regressors.iter().filter(|column| terms.contains(&column.name));
        let mut wider = equation.clone();
        wider.regressors.extend(compared.map(|column| in_copy(column, 1, moments.within.cols())));
        let (plain, wider) = (equation.solve(&root, &[])?, wider.solve(&root, &[])?);
        Ok(TestResult::chi_squared(n * (plain.ssr - wider.ssr) / wider.ssr, wider.free() - plain.free()))
    })
}
