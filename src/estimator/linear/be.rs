//! The between estimator: unweighted least squares on the individuals' means, `ȳ_i = x̄_i'β + u_i`.
//!
//! It matches Stata's `xtreg, be`. Baltagi (2021), *Econometric Analysis of Panel Data*, 6th ed., §2.3.

use schemars::JsonSchema;
use serde::Deserialize;

use super::basis::Root;
use super::goodness::{self, Series, Spreads};
use super::instruments;
use super::model::Linear;
use super::prediction::{Effects, Prediction};
use crate::error::Result;
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::pass::Data;
use crate::pass::moments::SplitProducts;
use crate::pass::transforms::{Between, WholeIndividuals};
use crate::spec::model::{ModelSpec, Supports};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Be {}

struct BetweenEffects(Linear);

impl Options for Be {
    const NAMES_FOLLOW_FORMULA: bool = true;

    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let model = Linear::new(spec, setting, Supports::BASIC)?;
        model.formula.refuse_effects("enter them as `i(x)`")?;
        Ok(Box::new(BetweenEffects(model)))
    }
}

impl Estimator for BetweenEffects {
    fn needs(&self) -> Needs {
        Needs { id: Some("`be`"), ..self.0.needs() }
    }

    fn passes(&self) -> Vec<String> {
        self.0.passes("cross-products within and between individuals")
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let model = &self.0;
        let (survey, moments) = model.blueprint.survey_with(data, |view| SplitProducts::new(data, view, false))?;
        let (individuals, equation) = (survey.census.individuals, model.equation(&survey));
        let view = survey.view.then(WholeIndividuals::in_clusters(data.layout, &model.vcov)?).then(Between);
        let estimation = model.estimation(view, Root::of(&moments.between_individuals(), individuals)?, individuals);

        let mut fit = model.start(data, &survey);
        let regression = instruments::regress(data, &estimation, &equation, &model.spec.constraints, &mut fit)?;
        let regression = if model.formula.has_instruments() { regression.asymptotic() } else { regression };
        regression.report(&mut fit);
        let solution = &regression.solution;
        Spreads::new(&moments).report(
            &mut fit,
            &Series::of(solution.problem.outcome.clone()),
            &Series::of(solution.index()),
        );
        fit.stat("rmse", regression.error_variance().sqrt());
        goodness::report_sizes(&mut fit, &survey.census);
        fit.detail = Some(Box::new(regression.contrast(&estimation)));
        fit.saved = Prediction::of(&fit, model, &survey).map(|it| it.with(Effects::None));
        Ok(fit)
    }
}
