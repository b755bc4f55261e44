//! The keys of `diff_gmm` and `system_gmm`.

use std::ops::RangeInclusive;

use schemars::JsonSchema;
use serde::Deserialize;

use super::bounds::Bounds;
use super::model::{Lagged, PanelGmm};
use super::stack::Transformation;
use crate::error::{Result, bail, fault};
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Setting};
use crate::limits;
use crate::spec::formula::{Term, TermList};
use crate::spec::model::{Diagnostic, ModelSpec, Supports, Vcov};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
pub struct Keys<const SYSTEM: bool> {
    /// Variables whose earlier values are instruments.
    #[serde(default)]
    #[schemars(skip_serializing)]
    gmm: Vec<GmmEntry>,
    /// Standard instruments. No regressor is an instrument unless it is listed.
    #[serde(default)]
    #[schemars(skip_serializing)]
    iv: Vec<TermList>,
    /// Standard instruments for the levels equation of `system_gmm` only.
    #[serde(default)]
    #[schemars(skip_serializing)]
    iv_levels: Vec<TermList>,
    /// 1 (the default) or 2.
    steps: Option<u32>,
    /// What removes the individual effect. The default is `fd`.
    transform: Option<Transformation>,
    /// The first-step matrix: 3 (the default) links the two equations, 2 is block-diagonal.
    h: Option<u32>,
}

pub type DiffGmm = Keys<false>;
pub type SystemGmm = Keys<true>;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct GmmEntry {
    terms: Vec<TermList>,
    /// The nearest and the furthest lag: from 2 for the outcome and endogenous terms, from 1 for predetermined ones.
    lags: Vec<u32>,
    /// One column for each lag, not for each lag and period.
    #[serde(default)]
    collapse: bool,
}

impl<const SYSTEM: bool> Options for Keys<SYSTEM> {
    const NAMES_FOLLOW_FORMULA: bool = true;

    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let vcovs = &["iid", "robust", "cluster"];
        spec.check(Supports { vcovs, diagnostics: &[Diagnostic::Bounds], ..Supports::BASIC })?;
        spec.refuse_small_sample()?;
        let formula = spec.formula()?;
        formula.refuse_effects("the transformation removes the individual's, so enter any other as `i(x)`")?;
        let (iv, iv_levels) = (TermList::flatten(&self.iv), TermList::flatten(&self.iv_levels));
        if formula.has_instruments() {
            bail!(Usage, "this estimator takes no instrument part; list the instruments under `gmm` and `iv`");
        } else if spec.vcov().cluster_columns().iter().any(|column| setting.id.as_ref() != Some(column)) {
            bail!(Usage, "`{}` clusters on the individual only; write `vcov: robust`", spec.estimator);
        } else if !matches!(self.steps, None | Some(1 | 2)) {
            bail!(Usage, "`steps` is 1 or 2");
        } else if !matches!(self.h, None | Some(2 | 3)) {
            bail!(Usage, "`h` is 3, the full first-step matrix, or 2, its diagonal blocks");
        } else if !SYSTEM && !iv_levels.is_empty() {
            bail!(Usage, "`diff_gmm` has no levels equation; move `iv_levels` to `iv`, or use `system_gmm`");
        } else if self.gmm.is_empty() && iv.is_empty() && iv_levels.is_empty() {
            let outcome = formula.outcome()?;
            bail!(Usage, "the model has no instruments; add some, as in `gmm: [{{terms: [{outcome}], lags: [2, 4]}}]`");
        }
        Ok(Box::new(PanelGmm {
            outcome: formula.outcome()?.clone(),
            regressors: formula.regressors.clone(),
            has_intercept: SYSTEM && formula.intercept,
            lagged: self.gmm.iter().map(GmmEntry::check).collect::<Result<_>>()?,
            iv,
            iv_levels,
            transformation: self.transform.unwrap_or(Transformation::Fd),
            has_levels: SYSTEM,
            links_equations: SYSTEM && self.h != Some(2),
            is_two_step: self.steps == Some(2),
            is_robust: spec.vcov() != Vcov::Iid,
            bounds: Bounds::wanted_by(&spec, setting)?,
            spec,
        }))
    }
}

impl GmmEntry {
    fn check(&self) -> Result<Lagged> {
        let number = |term: &Term| {
            let refusal = || {
                fault!(Usage, "`gmm` takes numbers, not `{term}`; write a product as `I(a*b)`, and put factors in `iv`")
            };
            term.plain().cloned().ok_or_else(refusal)
        };
        let variables = TermList::flatten(&self.terms).iter().map(number).collect::<Result<Vec<_>>>()?;
        if variables.is_empty() {
            bail!(Usage, "an entry of `gmm` has no `terms`; name a variable, or remove the entry");
        }
        Ok(Lagged { variables, lags: self.lags()?, collapse: self.collapse })
    }

    fn lags(&self) -> Result<RangeInclusive<i64>> {
        match self.lags[..] {
            [first, _] if i64::from(first) > limits::LAG => {
                bail!(Usage, "`lags` starts past the limit of {} periods; shorten it", limits::LAG)
            }
            [first, last] if first <= last => Ok(first.into()..=last.into()),
            _ => bail!(
                Usage,
                "`lags` is the nearest lag and then the furthest, as in `[2, 4]`; `[2, 99]` reaches 99 back"
            ),
        }
    }
}
