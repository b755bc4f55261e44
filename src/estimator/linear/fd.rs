//! The first-difference estimator: least squares on `Δy_it = δ + Δx_it'β + Δε_it`, for rows one period apart.
//!
//! The intercept is not differenced, so it is a drift. It matches Stata's `regress D.(y x)` and `xtivreg, fd`.
//! Wooldridge (2010), *Econometric Analysis of Cross Section and Panel Data*, 2nd ed., §10.6.

use schemars::JsonSchema;
use serde::Deserialize;

use super::model::Linear;
use super::{diagnostics, ols};
use crate::error::Result;
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::pass::Data;
use crate::spec::model::{ModelSpec, Supports};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Fd {}

struct FirstDifferences(Linear);

impl Options for Fd {
    const NAMES_FOLLOW_FORMULA: bool = true;

    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let supports =
            Supports { diagnostics: diagnostics::supported(&spec)?, ..Supports::LEAST_SQUARES.weighted(true) };
        let mut model = Linear::new(spec, setting, supports)?;
        model.formula.refuse_effects("differencing removes the individual's, so enter any other as `i(x)`")?;
        model.blueprint.sample.differenced = true;
        Ok(Box::new(FirstDifferences(model)))
    }
}

impl Estimator for FirstDifferences {
    fn needs(&self) -> Needs {
        Needs { time: Some("`fd`"), ..self.0.needs() }
    }

    fn passes(&self) -> Vec<String> {
        [self.0.passes("cross-products of differences"), diagnostics::passes(&self.0)].concat()
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let estimate = |model: &Linear| ols::estimate(model, data, model.formula.has_instruments());
        diagnostics::add(&self.0, data, estimate(&self.0)?, &estimate)
    }
}
