//! A system as its formulas state it: the equations, and which of their terms are exogenous.

use indexmap::IndexMap;

use crate::error::{Result, bail, suggest};
use crate::spec::expr::{Expr, Within};
use crate::spec::formula::{Formula, Term, TermList};

pub struct Structure {
    pub equations: Vec<Structural>,
    /// The shared instruments, apart from the intercept.
    pub instruments: Vec<Term>,
}

pub struct Structural {
    pub name: String,
    pub outcome: Expr,
    pub formula: Formula,
}

impl Structure {
    /// Every regressor is exogenous.
    pub fn unrelated(equations: IndexMap<String, Formula>) -> Result<Self> {
        let equations = read(equations)?;
        let instruments = regressors(&equations);
        Ok(Self { equations, instruments })
    }

    /// Without `instruments`, they are the regressors that involve no left-hand side and nothing `endogenous`.
    pub fn simultaneous(
        equations: IndexMap<String, Formula>,
        instruments: Option<&[TermList]>,
        endogenous: &[TermList],
    ) -> Result<Self> {
        let equations = read(equations)?;
        let is_shared = equations.iter().any(|equation| !equation.formula.has_instruments());
        if !is_shared && (instruments.is_some() || !endogenous.is_empty()) {
            bail!(Usage, "every equation has its own instrument part; remove `instruments` and `endogenous`");
        }
        let declared = declared_variables(&equations, &TermList::flatten(endogenous))?;
        let outcomes = || equations.iter().map(|equation| &equation.outcome);
        if let Some(listed) = instruments.map(TermList::flatten) {
            let jointly_determined: Vec<&Expr> = outcomes().chain(&declared).collect();
            if let Some(term) = listed.iter().find(|term| involves(term, &jointly_determined)) {
                bail!(
                    Usage,
                    "`{term}` is a left-hand side or `endogenous`, so it cannot be under `instruments`; remove it"
                );
            }
            return Ok(Self { equations, instruments: listed });
        }
        let instrumented = equations.iter().flat_map(|equation| &equation.formula.endogenous).filter_map(Term::plain);
        let jointly_determined: Vec<&Expr> = outcomes().map(underlying).chain(&declared).chain(instrumented).collect();
        let mut instruments = regressors(&equations);
        instruments.retain(|term| is_shared && !involves(term, &jointly_determined));
        Ok(Self { equations, instruments })
    }

    pub fn refuse_instrument_parts(self) -> Result<Self> {
        if let Some(Structural { name, .. }) = self.equations.iter().find(|it| it.formula.has_instruments()) {
            bail!(Usage, "equation `{name}` has an instrument part, which only `equations_gmm` takes; remove it");
        }
        Ok(self)
    }
}

impl Structural {
    /// Its exogenous terms, included or not.
    pub fn instruments(&self, shared: &[Term]) -> Vec<Term> {
        match self.formula.has_instruments() {
            true => [self.formula.regressors.as_slice(), &self.formula.instruments].concat(),
            false => shared.to_vec(),
        }
    }
}

fn read(equations: IndexMap<String, Formula>) -> Result<Vec<Structural>> {
    if equations.is_empty() {
        bail!(Usage, "`equations` is empty; give each equation as `name: formula`");
    }
    let read = |(name, formula): (String, Formula)| {
        if name.trim().is_empty() || name.contains('/') {
            bail!(Usage, "`{name}` cannot name an equation, as terms are written `equation/term`; rename it");
        }
        let outcome = formula.refuse_effects("enter them as `i(x)`").and_then(|()| formula.outcome().cloned());
        Ok(Structural { outcome: outcome.map_err(|error| error.within(format!("equation `{name}`")))?, name, formula })
    };
    equations.into_iter().map(read).collect()
}

fn regressors(equations: &[Structural]) -> Vec<Term> {
    TermList::flatten(&equations.iter().map(|it| TermList(it.formula.regressors.clone())).collect::<Vec<_>>())
}

/// A misspelt name would leave its variable among the instruments, so each must occur in the system.
fn declared_variables(equations: &[Structural], endogenous: &[Term]) -> Result<Vec<Expr>> {
    let outcomes = equations.iter().map(|equation| Term::of(equation.outcome.clone()));
    let terms: Vec<Term> = outcomes.chain(equations.iter().flat_map(|it| it.formula.all_regressors())).collect();
    let check = |declared: &Term| {
        let [factor] = declared.0.as_slice() else {
            bail!(Usage, "`endogenous` takes variables, not the product `{declared}`; name the endogenous one");
        };
        if !terms.iter().any(|term| involves(term, &[&factor.expr])) {
            let hint = suggest(&declared.to_string(), terms.iter().flat_map(Term::variables).flat_map(Expr::columns));
            bail!(Usage, "`{declared}` is under `endogenous`, but no equation has its current value; {hint}");
        }
        Ok(factor.expr.clone())
    };
    endogenous.iter().map(check).collect()
}

/// The one variable that an outcome such as `log(y)` is a function of, or else the outcome.
fn underlying(outcome: &Expr) -> &Expr {
    match outcome.atoms()[..] {
        [only] => only,
        _ => outcome,
    }
}

/// Whether the term moves with the current value of any of these. A lag is predetermined, so it does not.
fn involves(term: &Term, variables: &[&Expr]) -> bool {
    fn moves(expr: &Expr, variables: &[&Expr]) -> bool {
        let is_same = |variable: &&Expr| match (*variable, expr) {
            (Expr::Column(a) | Expr::Levels(a), Expr::Column(b) | Expr::Levels(b)) => a == b,
            (a, b) => a == b,
        };
        let is_predetermined = matches!(expr, Expr::Shift(_, 1..) | Expr::Within(Within::First, _));
        variables.iter().any(is_same)
            || (!is_predetermined && expr.children().into_iter().any(|child| moves(child, variables)))
    }
    term.variables().any(|expr| moves(expr, variables))
}
