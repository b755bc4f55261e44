//! Each endogenous variable in terms of the exogenous ones.
//!
//! A complete system `Γy = Bx + ε` implies `y = Πx + Γ⁻¹ε` with `Π = Γ⁻¹B`, whose errors follow by the delta method:
//! Goldberger, Nagar and Odeh (1961), *Econometrica* 29. An incomplete one implies no `Π`, so least squares estimates it.

use super::model::Sampled;
use crate::error::{Result, bail};
use crate::estimator::Fit;
use crate::estimator::linear::equation::Equation;
use crate::estimator::linear::instruments::has;
use crate::inference::table;
use crate::numeric::qr::{COLLINEAR, Qr};
use crate::numeric::{Matrix, vector};
use crate::pass::Data;
use crate::pass::design::Column;
use crate::results::Coefficient;

pub fn report(data: &Data, sampled: &mut Sampled, level: f64) -> Result<()> {
    let variables = Variables::of(sampled);
    let (endogenous, equations) = (variables.endogenous.len(), sampled.equations.len());
    sampled.fit.reduced_form = if endogenous == equations {
        derived(sampled, &variables, level)?
    } else {
        sampled.fit.warn(format!("the system has {equations} equations for {endogenous} endogenous variables, so its reduced form is estimated by least squares, not derived from the coefficients"));
        unrestricted(data, sampled, &variables, level)?
    };
    Ok(())
}

/// Distinct columns under their plain names, the intercept first.
struct Variables {
    endogenous: Vec<Column>,
    /// Those that some equation has.
    exogenous: Vec<Column>,
    instruments: Vec<Column>,
}

impl Variables {
    fn of(Sampled { equations, stacked, .. }: &Sampled) -> Self {
        let instruments = distinct(equations.iter().flat_map(|equation| equation.instruments.clone()).flatten());
        let plain = |column: &Column| {
            let name = column.name.split_once('/').map_or("", |(_, term)| term).to_owned();
            Column { name, ..column.clone() }
        };
        let regressors = stacked.problems.iter().flat_map(|problem| &problem.regressors.columns).map(plain);
        let outcomes: Vec<Column> = equations.iter().map(|equation| equation.outcome.clone()).collect();
        let is_endogenous = |column: &Column| has(&outcomes, column) || !has(&instruments, column);
        let (endogenous, exogenous) =
            distinct(outcomes.iter().cloned().chain(regressors)).into_iter().partition(is_endogenous);
        let instruments = instruments.iter().filter(|column| !has(&outcomes, column)).cloned().collect();
        Self { endogenous, exogenous, instruments }
    }
}

fn distinct(columns: impl Iterator<Item = Column>) -> Vec<Column> {
    let mut found = Vec::new();
    for column in columns {
        if !has(&found, &column) {
            found.push(column);
        }
    }
    found.sort_by_key(|column| !column.is_intercept());
    found
}

fn derived(
    Sampled { fit, equations, stacked }: &Sampled,
    variables: &Variables,
    level: f64,
) -> Result<Vec<Coefficient>> {
    let Variables { endogenous, exogenous, .. } = variables;
    let place = |among: &[Column], column: &Column| among.iter().position(|other| other.index == column.index);
    let terms = stacked.problems.iter().enumerate();
    let terms: Vec<(usize, &Column)> =
        terms.flat_map(|(row, problem)| problem.regressors.columns.iter().map(move |column| (row, column))).collect();
    let size = equations.len();
    let mut gamma =
        Matrix::from_fn(size, size, |row, col| f64::from(equations[row].outcome.index == endogenous[col].index));
    let mut beta = Matrix::zeros(size, exogenous.len());
    for (&(row, column), estimate) in terms.iter().zip(&fit.estimates) {
        place(endogenous, column).into_iter().for_each(|col| gamma[(row, col)] -= estimate);
        place(exogenous, column).into_iter().for_each(|col| beta[(row, col)] += estimate);
    }
    let spread = |column: &Column| vector::squared_norm(stacked.estimation.root.matrix.col(column.index)).sqrt();
    let inverse = inverse(&gamma, &equations.iter().map(|it| spread(&it.outcome).recip()).collect::<Vec<_>>())?;
    let pi = inverse.times(&beta);

    // A coefficient of equation j moves Π by column j of Γ⁻¹, times its variable's own reduced form.
    let moved = |&(_, column): &(usize, &Column)| match place(endogenous, column) {
        Some(variable) => pi.row(variable),
        None => exogenous.iter().map(|other| f64::from(other.index == column.index)).collect(),
    };
    let moves = Matrix::from_columns(exogenous.len(), terms.iter().map(moved));
    let rows = |(variable, outcome): (usize, &Column)| {
        let slope = |col: usize, term: usize| inverse[(variable, terms[term].0)] * moves[(col, term)];
        let covariance = Matrix::from_fn(exogenous.len(), terms.len(), slope).sandwich(&fit.covariance);
        let names: Vec<String> = exogenous.iter().map(|column| format!("{}/{}", outcome.name, column.name)).collect();
        table::coefficients(&names, &pi.row(variable), &covariance, None, level)
    };
    Ok(endogenous.iter().enumerate().flat_map(rows).collect())
}

/// `scales` bring the rows to like sizes, so that the variables' units do not decide the rank.
fn inverse(gamma: &Matrix, scales: &[f64]) -> Result<Matrix> {
    let scaled = gamma.scaled_rows(scales);
    let floors: Vec<f64> = scaled.columns().map(|column| COLLINEAR * vector::squared_norm(column)).collect();
    let qr = Qr::new(&scaled, &floors);
    if qr.kept.len() < gamma.cols() {
        bail!(Model, "the estimated equations cannot be solved for the endogenous variables; remove `reduced_form`");
    }
    Ok(qr.r_inverse().times(&qr.q.scaled_rows(scales).transposed()))
}

fn unrestricted(data: &Data, sampled: &Sampled, variables: &Variables, level: f64) -> Result<Vec<Coefficient>> {
    let estimation = &sampled.stacked.estimation;
    let solve =
        |outcome: &Column| Equation::least_squares(outcome, &variables.instruments).solve(&estimation.root, &[]);
    let solutions = variables.endogenous.iter().map(solve).collect::<Result<_>>()?;
    let mut rows = Vec::new();
    for (outcome, regression) in variables.endogenous.iter().zip(estimation.complete(data, solutions)?) {
        let mut fit = Fit::default();
        regression.report(&mut fit);
        let names: Vec<String> = fit.terms.iter().map(|term| format!("{}/{term}", outcome.name)).collect();
        rows.extend(table::coefficients(&names, &fit.estimates, &fit.covariance, fit.df, level));
    }
    Ok(rows)
}
