//! Two-stage least squares on the first differences of `y_it = Σ_j ρ_j y_i,t−j + x_it'β + α_i + ε_it`.
//!
//! With `p` lags, `Δy_i,t−1` is instrumented by `y_i,t−p−1` or by its difference. Anderson and Hsiao (1981), *Journal
//! of the American Statistical Association* 76; Arellano (1989), *Economics Letters* 31.

use schemars::JsonSchema;
use serde::Deserialize;

use super::bounds::Bounds;
use super::lag_of;
use crate::error::{Result, bail};
use crate::estimator::linear::model::{EXCLUDED, Linear};
use crate::estimator::linear::ols;
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::pass::Data;
use crate::spec::expr::Expr;
use crate::spec::formula::{Formula, Term};
use crate::spec::model::{Diagnostic, ModelSpec, Supports};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AndersonHsiao {
    /// Whether the earlier outcome instruments as a level (the default) or as a difference.
    instrument: Option<Instrument>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(inline)]
enum Instrument {
    Level,
    Difference,
}

struct InstrumentedDifferences {
    model: Linear,
    bounds: Option<Bounds>,
}

impl Options for AndersonHsiao {
    const NAMES_FOLLOW_FORMULA: bool = true;

    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let bounds = Bounds::wanted_by(&spec, setting)?;
        let formula = Some(instrumented(spec.formula()?.plain()?)?);
        let supports = Supports { diagnostics: &[Diagnostic::Bounds], ..Supports::LEAST_SQUARES.weighted(true) };
        let mut model = Linear::new(ModelSpec { formula, ..spec }, setting, supports)?;
        model.endogenous_first = true;
        model.blueprint.sample.differenced = true;
        model.blueprint.parts[EXCLUDED].undifferenced = self.instrument != Some(Instrument::Difference);
        Ok(Box::new(InstrumentedDifferences { model, bounds }))
    }
}

/// The formula with the outcome's first lag moved to an instrument part.
fn instrumented(formula: &Formula) -> Result<Formula> {
    let outcome = formula.outcome()?;
    let lag = |periods: i64| outcome.clone().shifted(periods);
    let (endogenous, regressors): (Vec<Term>, Vec<Term>) =
        formula.regressors.iter().cloned().partition(|term| lag_of(outcome, term) == Some(1));
    let holds_first_lag = |term: &&Term| term.variables().flat_map(Expr::parts).any(|part| *part == lag(1));
    if endogenous.is_empty() {
        bail!(Usage, "`anderson_hsiao` instruments the outcome's first lag; add `{}` to the formula", lag(1));
    } else if let Some(term) = regressors.iter().find(holds_first_lag) {
        bail!(Usage, "`{term}` is endogenous like `{}`, but has no instrument here; use `diff_gmm`", lag(1));
    }
    let longest = regressors.iter().filter_map(|term| lag_of(outcome, term)).fold(1, i64::max);
    Ok(Formula { regressors, endogenous, instruments: vec![Term::of(lag(longest + 1))], ..formula.clone() })
}

impl Estimator for InstrumentedDifferences {
    fn needs(&self) -> Needs {
        Needs { time: Some("`anderson_hsiao`"), ..Bounds::with_needs(&self.bounds, self.model.needs()) }
    }

    fn passes(&self) -> Vec<String> {
        let own = self.model.passes("cross-products of differences");
        own.into_iter().chain(self.bounds.iter().flat_map(Bounds::passes)).collect()
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let ols::Estimated { mut fit, regression, .. } = ols::estimate(&self.model, data, true)?;
        fit.count("n_instruments", regression.solution.problem.instruments.len() as f64);
        self.bounds.iter().try_for_each(|bounds| bounds.report(data, &mut fit))?;
        Ok(fit)
    }
}
