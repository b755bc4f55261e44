//! Formulas in fixest's layout: `y ~ regressors | absorbed effects | endogenous ~ instruments`.

use std::fmt::{self, Display};

use super::decode::from_text;
use super::expr::Expr;
use crate::error::{Result, bail};

pub const INTERCEPT: &str = "(Intercept)";

/// One multiplicand of a term.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Factor {
    pub expr: Expr,
    /// Written in `i()`. A text column is a category without it.
    pub categorical: bool,
    pub base: Option<String>,
}

#[derive(Clone, Debug, Eq)]
pub struct Term(pub Vec<Factor>);

/// An absorbed effect: a level for each combination of `keys`, with a slope on each of `slopes`.
#[derive(Clone, Debug, PartialEq)]
pub struct Effect {
    pub keys: Vec<String>,
    pub slopes: Vec<Expr>,
}

#[derive(Clone, Debug, Default)]
pub struct Formula {
    pub outcome: Option<Expr>,
    pub intercept: bool,
    pub regressors: Vec<Term>,
    pub effects: Vec<Effect>,
    pub endogenous: Vec<Term>,
    pub instruments: Vec<Term>,
}

/// Terms outside a formula, joined by `+` or commas.
#[derive(Clone, Debug, Default)]
pub struct TermList(pub Vec<Term>);

from_text!(Formula, "a formula");
from_text!(TermList, "formula terms");

impl Term {
    pub fn of(expr: Expr) -> Self {
        Self(vec![Factor { expr, categorical: false, base: None }])
    }

    pub fn variables(&self) -> impl Iterator<Item = &Expr> {
        self.0.iter().map(|factor| &factor.expr)
    }

    /// The term's expression, if it is neither an interaction nor in `i()`.
    pub fn plain(&self) -> Option<&Expr> {
        match self.0.as_slice() {
            [only] if !only.categorical => Some(&only.expr),
            _ => None,
        }
    }

    pub fn shifted(&self, periods: i64) -> Self {
        Self(
            self.0
                .iter()
                .map(|factor| Factor { expr: factor.expr.clone().shifted(periods), ..factor.clone() })
                .collect(),
        )
    }
}

/// `a:b` and `b:a` are one term.
impl PartialEq for Term {
    fn eq(&self, other: &Self) -> bool {
        self.0.len() == other.0.len() && self.0.iter().all(|factor| other.0.contains(factor))
    }
}

impl Display for Term {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name =
            |factor: &Factor| if factor.categorical { format!("i({})", factor.expr) } else { factor.expr.to_string() };
        out.write_str(&self.0.iter().map(name).collect::<Vec<_>>().join(":"))
    }
}

impl Display for Effect {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slopes: Vec<String> = self.slopes.iter().map(Expr::to_string).collect();
        out.write_str(&self.keys.join("^"))?;
        if slopes.is_empty() { Ok(()) } else { write!(out, "[{}]", slopes.join(",")) }
    }
}

impl TermList {
    pub fn flatten(lists: &[TermList]) -> Vec<Term> {
        let mut terms = Vec::new();
        add_new(&mut terms, lists.iter().flat_map(|list| list.0.clone()));
        terms
    }
}

impl Formula {
    pub fn outcome(&self) -> Result<&Expr> {
        let Some(outcome) = &self.outcome else { bail!(Usage, "the formula needs an outcome before `~`") };
        Ok(outcome)
    }

    /// The regressors followed by the endogenous ones.
    pub fn all_regressors(&self) -> Vec<Term> {
        [self.regressors.as_slice(), &self.endogenous].concat()
    }

    pub fn has_instruments(&self) -> bool {
        !self.endogenous.is_empty()
    }

    pub fn refuse_effects(&self, mend: &str) -> Result<()> {
        if !self.effects.is_empty() {
            bail!(Usage, "this estimator cannot absorb effects; {mend}");
        }
        Ok(())
    }

    /// Checks that there is nothing after a `|`.
    pub fn plain(&self) -> Result<&Self> {
        self.refuse_effects("enter them as `i(x)`")?;
        if self.has_instruments() {
            bail!(Usage, "this estimator takes no instrument part; remove it from the formula");
        }
        Ok(self)
    }

    /// Checks that no regressor has the name of one of the estimator's own parameters.
    pub fn refuse_term(&self, name: &str) -> Result<()> {
        if self.regressors.iter().any(|term| term.to_string() == name) {
            bail!(Usage, "`{name}` is also the name of a parameter of this model; write the regressor as `I({name})`");
        }
        Ok(())
    }

    pub(super) fn validate(self) -> Result<Self> {
        let outcome = self.outcome.clone().map(Term::of);
        if let Some(term) =
            self.endogenous.iter().find(|term| self.regressors.contains(term) || self.instruments.contains(term))
        {
            bail!(
                Usage,
                "`{term}` is endogenous, so it cannot also be an exogenous regressor or an instrument; list it once"
            );
        } else if let Some(term) =
            outcome.filter(|term| self.all_regressors().contains(term) || self.instruments.contains(term))
        {
            bail!(Usage, "the outcome `{term}` is also on the right of the formula; remove it, or write `lag({term})`");
        }
        Ok(self)
    }
}

pub(super) fn add_new(terms: &mut Vec<Term>, more: impl IntoIterator<Item = Term>) {
    for term in more {
        if !terms.contains(&term) {
            terms.push(term);
        }
    }
}
