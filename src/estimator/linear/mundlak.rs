//! Correlated random effects: random effects with the individual's mean of each time-varying regressor added.
//!
//! The slopes on those regressors are the within estimates, and a Wald test of the means is a Hausman test that
//! stays valid under clustering. Mundlak (1978), *Econometrica* 46; it matches Stata's `xtreg, cre`.

use schemars::JsonSchema;
use serde::Deserialize;

use super::components::{Components, within_root};
use super::model::Linear;
use super::prediction::{Effects, Prediction};
use super::{goodness, re};
use crate::error::Result;
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::pass::Data;
use crate::pass::design::Column;
use crate::pass::moments::SplitProducts;
use crate::pass::transforms::{Blend, Blends};
use crate::spec::model::ModelSpec;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Mundlak {}

struct CorrelatedEffects(Linear);

impl Options for Mundlak {
    const NAMES_FOLLOW_FORMULA: bool = true;

    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let model = Linear::new(spec, setting, re::SUPPORTS)?.robust_by_individual();
        model.formula.plain()?;
        Ok(Box::new(CorrelatedEffects(model)))
    }
}

impl Estimator for CorrelatedEffects {
    fn needs(&self) -> Needs {
        Needs { id: Some("`mundlak`"), ..self.0.needs() }
    }

    fn passes(&self) -> Vec<String> {
        self.0.passes("cross-products within and between individuals")
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let model = &self.0;
        let (survey, moments) = model.blueprint.survey_with(data, |view| SplitProducts::new(data, view, true))?;
        let (mut equation, mut fit) = (model.equation(&survey), model.start(data, &survey));
        // The means add nothing to the within or the between regression, so the components are those without them.
        let components = Components::swamy_arora(&equation, &moments)?.admissible(&mut fit)?;

        let (within, width) = (within_root(&moments)?, moments.within.cols());
        let varying = equation.regressors.iter().filter(|column| !column.is_intercept() && within.keeps(column));
        let means = varying.map(|column| Column {
            name: format!("mean({})", column.name),
            index: width + column.index,
            ..column.clone()
        });
        let means: Vec<Column> = means.collect();
        let is_mean = |column: &Column| means.iter().any(|mean| mean.name == column.name);
        equation.regressors.retain(|column| !is_mean(column));
        equation.regressors.extend_from_slice(&means);

        let quasi_demeaned = Blend::quasi_demeaned(components.ratio());
        let estimation =
            re::blended(model, &survey, &moments, &[quasi_demeaned, Blend { within: 0.0, ..quasi_demeaned }]);
        let regression = estimation.regress(data, &equation, &model.spec.constraints)?.asymptotic();
        regression.report(&mut fit);
        fit.test("mundlak", regression.test_zero(|_, column| is_mean(column)));
        re::report_goodness(&mut fit, &moments, &regression);
        components.report(&mut fit);
        goodness::report_sizes(&mut fit, &survey.census);
        fit.detail = Some(Box::new(regression.contrast(&estimation)));
        let levels = survey.view.then(Blends(vec![Blend::POOLED, Blend::MEANS]));
        let prediction =
            Prediction::new(&fit, &model.spec.save, (&levels, 2 * width), &equation.outcome, &equation.regressors);
        fit.saved = prediction.map(|prediction| prediction.with(Effects::Random(components.ratio())));
        Ok(fit)
    }
}
