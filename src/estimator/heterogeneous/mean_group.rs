//! The mean-group estimator: the plain mean of the individuals' coefficients, with covariance `Γ/G`.
//!
//! Pesaran and Smith (1995), *Journal of Econometrics* 68. It matches `xtmg` and plm's `pmg`.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{PASSES, Regressions, saved};
use crate::error::Result;
use crate::estimator::linear::model::Linear;
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::pass::Data;
use crate::spec::model::ModelSpec;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MeanGroup {}

struct MeanCoefficients(Linear);

impl Options for MeanGroup {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        Ok(Box::new(MeanCoefficients(super::model(spec, setting)?)))
    }
}

impl Estimator for MeanCoefficients {
    fn needs(&self) -> Needs {
        Needs { id: Some("`mean_group`"), ..self.0.needs() }
    }

    fn passes(&self) -> Vec<String> {
        PASSES.map(String::from).into()
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let regressions = Regressions::run(&self.0, data, false)?;
        let summary = &regressions.summary;
        let (mean, covariance) = (summary.mean(), summary.spread().scaled(1.0 / summary.count()));
        let saved = saved::coefficients(&self.0, &regressions, None);
        Ok(Fit { saved, ..regressions.finish(&mean, &covariance, "spread of the individuals' coefficients") })
    }
}
