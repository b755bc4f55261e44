//! Nonlinear least squares: the minimum of `Σ e_i(θ)²`, as Stata's `nl`.
//!
//! At the minimum, the regression of `e + Xθ` on `X = −∂e/∂θ'` returns `θ` with the residuals `e`, so its covariances
//! are the estimator's. Davidson and MacKinnon (2004), *Econometric Theory and Methods*, §6.5.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::model::{Nonlinear, Surveyed};
use super::search::{Position, Searcher};
use crate::error::{Result, bail};
use crate::estimator::linear::basis::Root;
use crate::estimator::linear::equation::Equation;
use crate::estimator::linear::prediction::{Effects, Prediction};
use crate::estimator::linear::regression::{Absorbed, Estimation};
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::numeric::Matrix;
use crate::numeric::least_squares::Linearised;
use crate::pass::Data;
use crate::pass::design::Column;
use crate::spec::model::{ModelSpec, Saved, Supports};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Nls {
    /// Starting values, by name.
    parameters: IndexMap<String, f64>,
    /// One SQL expression in columns and parameters.
    residuals: Vec<String>,
}

struct LeastSquares(Nonlinear);

impl Options for Nls {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        spec.check(Supports { saves: &[Saved::Residuals], ..Supports::LEAST_SQUARES.weighted(true) })?;
        if self.residuals.len() != 1 {
            bail!(Usage, "`nls` takes one expression under `residuals`; use `nonlinear_gmm` for several");
        }
        let vcov = spec.vcov();
        Ok(Box::new(LeastSquares(Nonlinear::new(self.parameters, self.residuals, (spec, vcov), setting)?)))
    }
}

impl Estimator for LeastSquares {
    fn needs(&self) -> Needs {
        self.0.needs()
    }

    fn passes(&self) -> Vec<String> {
        self.0.passes(vec!["residuals and scores".to_owned()])
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let Nonlinear { spec, vcov, start, .. } = &self.0;
        let surveyed = self.0.survey(data)?;
        let (census, residual) = (&surveyed.survey.census, surveyed.residual(0));
        let places: Vec<usize> = (residual.index..surveyed.width()).collect();
        let criterion = |gram: &Matrix| Linearised {
            products: gram.pick(&places),
            variance: gram[(residual.index, residual.index)] / census.n,
        };
        let Position { point, gram } = Searcher::new(&surveyed)?.minimise(&criterion, start)?;

        let (view, root) = (surveyed.view(&point), Root::of(&gram, census.weight)?);
        let (absorbed, small_sample) = (Absorbed::default(), spec.small_sample.unwrap_or(true));
        let estimation =
            Estimation { view, root, n: census.n, absorbed, vcov: vcov.clone(), small_sample, scores: None };
        let equation = linearised(&surveyed, &point);
        let regression = estimation.regress(data, &equation, &spec.constraints)?;
        if let Some(name) = regression.solution.problem.regressors.omitted.first() {
            bail!(
                Model,
                "`{name}` moves the residuals almost only as other parameters do; remove it, or centre the columns"
            );
        }
        let mut fit = Fit::on(data, census, &residual.name);
        regression.report(&mut fit);
        // That all parameters are zero means nothing in general.
        fit.tests.clear();
        fit.stat("rss", census.weight_scale() * regression.solution.ssr);
        fit.stat("rmse", (census.weight_scale() * regression.error_variance()).sqrt());
        fit.saved = Prediction::new(&fit, &spec.save, (&estimation.view, surveyed.width()), &residual, &[])
            .map(|prediction| prediction.with(Effects::None));
        Ok(fit)
    }
}

/// The regression of `e + Xθ` on `X`.
fn linearised(surveyed: &Surveyed, point: &[f64]) -> Equation {
    let (places, mut less) = (surveyed.slope_places(0), vec![0.0; surveyed.width()]);
    places.iter().zip(point).for_each(|(&place, value)| less[place] = -value);
    let column = |(&index, name): (&usize, &String)| Column { name: name.clone(), index, ..Column::default() };
    let regressors: Vec<Column> = places.iter().zip(&surveyed.model.names).map(column).collect();
    Equation::least_squares(&Column { less, ..surveyed.residual(0) }, &regressors)
}
