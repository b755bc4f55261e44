//! `diagnostics: [bounds]`. Pooled least squares overstates the coefficient of the lagged outcome and the within
//! estimator understates it, so a sound estimate lies between them. Bond (2002), *Portuguese Economic Journal* 1.

use super::lag_of;
use crate::error::{Result, bail};
use crate::estimator::linear::model::Linear;
use crate::estimator::linear::{fe, ols};
use crate::estimator::{Fit, Needs, Setting};
use crate::pass::Data;
use crate::results::TestResult;
use crate::spec::formula::Formula;
use crate::spec::model::{Diagnostic, ModelSpec, Supports};

pub struct Bounds {
    model: Linear,
    term: String,
}

impl Bounds {
    pub fn wanted_by(spec: &ModelSpec, setting: &Setting) -> Result<Option<Self>> {
        if !spec.wants(Diagnostic::Bounds) {
            return Ok(None);
        }
        let formula = spec.formula()?.plain()?;
        let outcome = formula.outcome()?;
        let Some(term) = formula.regressors.iter().find(|term| lag_of(outcome, term) == Some(1)) else {
            bail!(Usage, "the diagnostic `bounds` is about `lag({outcome})`, which is not in the formula; remove it");
        };
        let plain = ModelSpec {
            formula: Some(Formula { intercept: true, ..formula.clone() }),
            vcov: None,
            constraints: Vec::new(),
            diagnostics: Vec::new(),
            save: Vec::new(),
            ..spec.clone()
        };
        let model = Linear::new(plain, setting, Supports::LEAST_SQUARES.weighted(true))?;
        Ok(Some(Self { model, term: term.to_string() }))
    }

    pub fn with_needs(bounds: &Option<Self>, needs: Needs) -> Needs {
        Needs { id: needs.id.or(bounds.as_ref().map(|_| "the diagnostic `bounds`")), ..needs }
    }

    pub fn passes(&self) -> Vec<String> {
        ["pooled cross-products, for the upper bound", "cross-products within individuals, for the lower bound"]
            .map(String::from)
            .into()
    }

    pub fn report(&self, data: &Data, fit: &mut Fit) -> Result<()> {
        let term = &self.term;
        let coefficient = |fit: &Fit| fit.terms.iter().position(|own| own == term).map(|place| fit.estimates[place]);
        let pooled = coefficient(&ols::estimate(&self.model, data, false)?.fit);
        let within = coefficient(&fe::estimate(&self.model, data)?.fit);
        let (Some(estimate), Some(within), Some(pooled)) = (coefficient(fit), within, pooled) else {
            fit.test("bounds", TestResult::unavailable(format!("`{term}` is collinear with the other regressors")));
            return Ok(());
        };
        let is_inside = (within.min(pooled)..=within.max(pooled)).contains(&estimate);
        let place = if is_inside { "between" } else { "outside" };
        if !is_inside {
            fit.warn(format!("`{term}` is {estimate:.3}, outside the within estimate {within:.3} and the pooled estimate {pooled:.3}: the instruments may be weak or invalid"));
        }
        let figures = [("estimate", estimate), ("within", within), ("pooled", pooled), ("inside", is_inside.into())];
        let test = TestResult::default().with_note(format!("`{term}` lies {place} the within and pooled estimates"));
        fit.test("bounds", figures.into_iter().fold(test, |test, (name, value)| test.with_figure(name, value)));
        Ok(())
    }
}
