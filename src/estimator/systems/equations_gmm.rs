//! Efficient GMM on the stacked moments `z_j e_j` of several linear equations, from two-stage least squares as the
//! first step. Wooldridge (2010), *Econometric Analysis of Cross Section and Panel Data*, 2nd ed., §8.3.

use schemars::JsonSchema;
use serde::Deserialize;

use super::least_squares::Simultaneous;
use super::model::System;
use super::reduced_form;
use crate::error::Result;
use crate::estimator::gmm::efficient;
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, IsText, Needs, Setting};
use crate::pass::Data;
use crate::spec::model::{ModelSpec, Supports};

#[derive(Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct EquationsGmm(Simultaneous);

struct StackedGmm {
    system: System,
    iterate: bool,
    reduced_form: bool,
}

impl Options for EquationsGmm {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let vcov = efficient::check_keys(&spec, Supports::BASIC)?;
        let system = System::new(self.0.structure()?, spec, vcov, setting)?;
        Ok(Box::new(StackedGmm { system, iterate: self.0.iterate, reduced_form: self.0.reduced_form }))
    }
}

impl Estimator for StackedGmm {
    fn needs(&self) -> Needs {
        self.system.needs()
    }

    fn passes(&self) -> Vec<String> {
        let later = efficient::passes(&self.system.vcov, self.iterate);
        let first_stages = (!later.is_empty()).then(|| "the first stages' residuals and scores".to_owned());
        self.system.passes(first_stages.into_iter().chain(later).collect())
    }

    fn identify(&self, is_text: IsText) -> Result<()> {
        self.system.identify(is_text)
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let mut sampled = self.system.sample(data)?;
        sampled.stacked.efficient_gmm(None, self.iterate, &mut sampled.fit)?;
        if self.reduced_form {
            reduced_form::report(data, &mut sampled, self.system.spec.level())?;
        }
        Ok(self.system.finish(sampled))
    }
}
