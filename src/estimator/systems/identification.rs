//! The order and rank conditions, from the formulas alone.
//!
//! The data cannot show a failure of the rank condition, since sample matrices have full rank by chance.
//! Wooldridge (2010), *Econometric Analysis of Cross Section and Panel Data*, 2nd ed., §9.2.

use super::structure::{Structural, Structure};
use crate::error::{Result, bail, quoted};
use crate::estimator::IsText;
use crate::spec::formula::Term;

pub fn check(structure: &Structure, is_text: IsText) -> Result<()> {
    // A text column is several instruments, so the columns' types can only rescue a system.
    check_given(structure, &|_| false).or_else(|_| check_given(structure, is_text))
}

fn check_given(structure: &Structure, is_text: IsText) -> Result<()> {
    structure.equations.iter().try_for_each(|equation| check_order(equation, &structure.instruments, is_text))?;
    if is_complete(structure, is_text) {
        structure.equations.iter().try_for_each(|equation| check_rank(equation, structure, is_text))?;
    }
    Ok(())
}

/// Whether only the data can tell how many columns the term has.
fn is_factor(term: &Term, is_text: IsText) -> bool {
    term.0.iter().any(|factor| factor.categorical || factor.expr.columns().any(is_text))
}

/// At least as many instruments left out of the equation as it has endogenous regressors.
fn check_order(equation: &Structural, shared: &[Term], is_text: IsText) -> Result<()> {
    let Structural { name, formula, .. } = equation;
    let (regressors, instruments) = (formula.all_regressors(), equation.instruments(shared));
    let endogenous: Vec<String> =
        regressors.iter().filter(|term| !instruments.contains(term)).map(Term::to_string).collect();
    let excluded: Vec<&Term> = instruments.iter().filter(|term| !regressors.contains(term)).collect();
    let count = excluded.len() + usize::from(!formula.intercept && !formula.has_instruments());
    if count < endogenous.len() && !excluded.iter().any(|term| is_factor(term, is_text)) {
        bail!(
            Model,
            "equation `{name}` fails the order condition: it leaves out {count} of the instruments, and needs one for each endogenous regressor ({}); add an instrument, or take an exogenous term out of the equation",
            quoted(&endogenous)
        );
    }
    Ok(())
}

/// The left-hand side and the regressors, with the empty term for the intercept.
fn terms(equation: &Structural) -> Vec<Term> {
    let intercept = equation.formula.intercept.then(|| Term(Vec::new()));
    [Term::of(equation.outcome.clone())].into_iter().chain(intercept).chain(equation.formula.all_regressors()).collect()
}

/// The distinct terms of all equations.
fn variables(structure: &Structure) -> Vec<Term> {
    let mut variables = Vec::new();
    for term in structure.equations.iter().flat_map(terms) {
        if !variables.contains(&term) {
            variables.push(term);
        }
    }
    variables
}

/// Whether the equations share their instruments and are as many as the endogenous variables.
fn is_complete(structure: &Structure, is_text: IsText) -> bool {
    let mut endogenous = variables(structure);
    endogenous.retain(|term| !term.0.is_empty() && !structure.instruments.contains(term));
    endogenous.len() == structure.equations.len()
        && !endogenous.iter().any(|term| is_factor(term, is_text))
        && !structure.equations.iter().any(|equation| equation.formula.has_instruments())
}

/// The other equations' coefficients on what this one leaves out must have rank `M − 1`. For generic values that
/// rank is the most equations that can each be given a left-out variable of their own (Edmonds 1967).
fn check_rank(equation: &Structural, structure: &Structure, is_text: IsText) -> Result<()> {
    let (own, needed) = (terms(equation), structure.equations.len() - 1);
    let left_out = variables(structure).into_iter().filter(|term| !own.contains(term));
    let columns: Vec<Term> =
        left_out.flat_map(|term| vec![term.clone(); if is_factor(&term, is_text) { needed } else { 1 }]).collect();
    let columns_of = |other: &Structural| {
        let terms = terms(other);
        (0..columns.len()).filter(|&column| terms.contains(&columns[column])).collect()
    };
    let rank = largest_matching(&structure.equations.iter().map(columns_of).collect::<Vec<_>>(), columns.len());
    if rank < needed {
        bail!(
            Model,
            "equation `{}` fails the rank condition: the other equations' coefficients on the variables it leaves out have rank {rank}, not {needed}; give another equation an exogenous variable of its own, or take a term out of this one",
            equation.name
        );
    }
    Ok(())
}

/// The most rows that can each take a different one of their columns, by augmenting paths.
fn largest_matching(rows: &[Vec<usize>], columns: usize) -> usize {
    fn seat(row: usize, rows: &[Vec<usize>], holders: &mut [Option<usize>], tried: &mut [bool]) -> bool {
        rows[row].iter().any(|&column| {
            let is_free = !std::mem::replace(&mut tried[column], true)
                && holders[column].is_none_or(|holder| seat(holder, rows, holders, tried));
            if is_free {
                holders[column] = Some(row);
            }
            is_free
        })
    }
    let mut holders = vec![None; columns];
    (0..rows.len()).filter(|&row| seat(row, rows, &mut holders, &mut vec![false; columns])).count()
}
