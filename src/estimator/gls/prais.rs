//! Pooled regression with AR(1) errors: least squares on `v_t − ρ v_{t−1}`, starting afresh after each gap.
//!
//! Prais and Winsten (1954); Durbin and Watson (1950), *Biometrika* 37. It matches Stata's `prais`.

use schemars::JsonSchema;
use serde::Deserialize;

use super::serial::{Combined, LagProducts, PraisWinsten, Problem, Serial};
use crate::error::{Result, bail};
use crate::estimator::linear::model::Linear;
use crate::estimator::linear::prediction::{Effects, Prediction};
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::pass::Data;
use crate::spec::model::{ModelSpec, Supports};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ar1 {
    /// 2 keeps the autocorrelation of the least-squares residuals. The default is to iterate until it settles.
    steps: Option<u32>,
}

struct Prais {
    model: Linear,
    is_iterated: bool,
}

impl Options for Ar1 {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        if self.steps.is_some_and(|steps| steps != 2) {
            bail!(Usage, "`steps` can only be 2; leave it out to iterate until the autocorrelation settles");
        }
        let model = Linear::new(spec, setting, Supports::BASIC)?;
        model.formula.plain()?;
        Ok(Box::new(Prais { model, is_iterated: self.steps.is_none() }))
    }
}

impl Estimator for Prais {
    fn needs(&self) -> Needs {
        Needs { time: Some("`ar1`"), ..self.model.needs() }
    }

    fn passes(&self) -> Vec<String> {
        let transformed = "autocorrelation of the transformed residuals".to_owned();
        [self.model.passes("cross-products of rows and their predecessors"), vec![transformed]].concat()
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let (model, constraints) = (&self.model, &self.model.spec.constraints);
        let (survey, sums) = model.blueprint.survey_with(data, |view| LagProducts::new(data, view))?;
        let (equation, n) = (model.equation(&survey), survey.census.n);
        let serial = Serial::new(&sums, n)?;
        let problem = Problem { equation: &equation, constraints, estimate: Serial::slope };
        let rho = if self.is_iterated { serial.settled_rho(&problem)? } else { serial.next_rho(&problem, 0.0)? };

        let view = survey.view.then(PraisWinsten { rho, stride: data.layout.stride() });
        let estimation = model.estimation(view, serial.root(rho), n);
        let regression = estimation.regress(data, &equation, constraints)?;
        let mut fit = model.start(data, &survey);
        regression.report(&mut fit);
        fit.stat("rho_ar", rho);
        fit.stat("rmse", regression.error_variance().sqrt());
        fit.stat("durbin_watson", serial.durbin_watson(&equation.solve(&serial.root(0.0), constraints)?.residual));
        let innovations =
            data.run(LagProducts(estimation.view.then(Combined(regression.solution.residual.clone()))))?;
        fit.stat("durbin_watson_transformed", Serial::new(&innovations, n)?.durbin_watson(&[1.0]));
        fit.detail = Some(Box::new(regression.contrast(&estimation)));
        fit.saved = Prediction::of(&fit, model, &survey).map(|it| it.with(Effects::None));
        Ok(fit)
    }
}
