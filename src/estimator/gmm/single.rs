//! Efficient GMM for one linear equation, from two-stage least squares as the first step. It matches Stata's
//! `ivregress gmm`. Hayashi (2000), *Econometrics*, ch. 3.

use schemars::JsonSchema;
use serde::Deserialize;

use super::efficient;
use crate::error::Result;
use crate::estimator::linear::basis::Root;
use crate::estimator::linear::instruments;
use crate::estimator::linear::model::Linear;
use crate::estimator::linear::prediction::{Effects, Prediction};
use crate::estimator::registry::Options;
use crate::estimator::systems::stacked::Stacked;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::pass::Data;
use crate::pass::moments::CrossProducts;
use crate::spec::model::{ModelSpec, Supports};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Gmm {
    /// Repeats the second step until the estimates settle.
    #[serde(default)]
    iterate: bool,
}

struct OneEquation {
    model: Linear,
    iterate: bool,
}

impl Options for Gmm {
    const NAMES_FOLLOW_FORMULA: bool = true;

    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let vcov = Some(efficient::check_keys(&spec, Supports::BASIC)?);
        spec.formula()?.refuse_effects("enter them as `i(x)`")?;
        // The first-stage tests are least-squares regressions, with their own factors.
        let spec = ModelSpec { vcov, small_sample: None, ..spec };
        let model = Linear::new(spec, setting, Supports::LEAST_SQUARES.weighted(true))?;
        Ok(Box::new(OneEquation { model, iterate: self.iterate }))
    }
}

impl Estimator for OneEquation {
    fn needs(&self) -> Needs {
        self.model.needs()
    }

    fn passes(&self) -> Vec<String> {
        let later = efficient::passes(&self.model.vcov, self.iterate).into_iter().skip(1);
        self.model.passes("cross-products").into_iter().chain(later).collect()
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let Self { model, iterate } = self;
        let (survey, gram) = model.blueprint.survey_with(data, |view| CrossProducts::new(data, view))?;
        let (census, equation) = (&survey.census, model.equation(&survey));
        let estimation = model.estimation(survey.view.clone(), Root::of(&gram, census.weight)?, census.n);
        let mut fit = model.start(data, &survey);
        let first = instruments::regress(data, &estimation, &equation, &model.spec.constraints, &mut fit)?;
        fit.tests.retain(|name, _| name != "sargan" && name != "hansen");
        fit.count("n_instruments", first.solution.problem.instruments.len() as f64);

        let to_instruments = first.solution.problem.instruments.orthonormal.transposed();
        let at_first = first.meat.map(|meat| to_instruments.sandwich(&meat.matrix));
        let stacked = Stacked::new(data, estimation, vec![first.solution.problem], &model.spec.constraints)?;
        let step = stacked.efficient_gmm(at_first, *iterate, &mut fit)?;
        let ssr = stacked.residual_products(&step)[(0, 0)];
        fit.stat("r2", 1.0 - ssr / stacked.total_squares(0));
        fit.stat("rmse", (ssr / census.weight).sqrt());
        fit.saved = Prediction::of(&fit, model, &survey).map(|prediction| prediction.with(Effects::None));
        Ok(fit)
    }
}
