//! A regression together with the tests that its instruments call for.
//!
//! Sargan (1958); Hansen (1982); Durbin (1954), Wu (1973) and Hausman (1978), in the regression form of Wooldridge
//! (2010), *Econometric Analysis of Cross Section and Panel Data*, 2nd ed., §6.3.

use super::equation::{Equation, Solution};
use super::regression::{Estimation, Regression};
use crate::error::Result;
use crate::estimator::Fit;
use crate::numeric::{factor, vector};
use crate::pass::Data;
use crate::pass::design::Column;
use crate::results::TestResult;
use crate::spec::model::Vcov;

/// The rule of thumb of Staiger and Stock (1997).
const WEAK: f64 = 10.0;

/// Estimates the equation. If it has instruments, their tests and warnings go into `fit`; all share one pass.
pub fn regress(
    data: &Data,
    estimation: &Estimation,
    equation: &Equation,
    constraints: &[String],
    fit: &mut Fit,
) -> Result<Regression> {
    let main = equation.solve(&estimation.root, constraints)?;
    let stages = first_stages(estimation, &main)?;
    if stages.is_empty() {
        let main = estimation.complete(data, vec![main])?.remove(0);
        warn_of_exact_fit(estimation, equation, &main.solution, fit);
        return Ok(main);
    }
    let control = control_function(estimation, equation, &main, &stages).ok().filter(|_| constraints.is_empty());
    let names: Vec<String> = stages.iter().map(|(column, _)| column.name.clone()).collect();
    let solutions = [main].into_iter().chain(stages.into_iter().map(|(_, stage)| stage)).chain(control).collect();
    let mut auxiliary = estimation.complete(data, solutions)?;
    let main = auxiliary.remove(0);
    warn_of_exact_fit(estimation, equation, &main.solution, fit);
    let regressors = &main.solution.problem.regressors.columns;
    for (name, stage) in names.iter().zip(&auxiliary) {
        report_first_stage(fit, name, stage.test_zero(|_, column| !has(regressors, column)));
    }
    if let Some(control) = auxiliary.get(names.len()) {
        fit.test("wu_hausman", control.test_zero(|_, column| !column.less.is_empty()));
        if estimation.vcov == Vcov::Iid {
            let plain = Equation::least_squares(&equation.outcome, regressors).solve(&estimation.root, &[])?;
            let statistic = observations(estimation) * (1.0 - control.solution.ssr / plain.ssr);
            fit.test("durbin", TestResult::chi_squared(statistic, control.solution.free() - plain.free()));
        }
    }
    test_overidentification(estimation, &main, fit);
    Ok(main)
}

fn warn_of_exact_fit(estimation: &Estimation, equation: &Equation, solution: &Solution, fit: &mut Fit) {
    let root = &estimation.root;
    if solution.ssr <= 1e-24 * root.squares(&solution.problem.outcome) || !root.keeps(&equation.outcome) {
        fit.warn("the model fits the outcome exactly, so its standard errors and tests are rounding error; check that the outcome varies and that no term repeats it");
    }
}

/// Each endogenous regressor with its regression on the instruments.
pub fn first_stages(estimation: &Estimation, main: &Solution) -> Result<Vec<(Column, Solution)>> {
    let instruments = &main.problem.instruments.columns;
    let endogenous = main.problem.regressors.columns.iter().filter(|column| !has(instruments, column));
    endogenous
        .map(|column| Ok((column.clone(), Equation::least_squares(column, instruments).solve(&estimation.root, &[])?)))
        .collect()
}

pub fn report_first_stage(fit: &mut Fit, term: &str, test: TestResult) {
    let per_instrument = |statistic: f64| if test.df.len() == 1 { statistic / test.df[0] as f64 } else { statistic };
    if let Some(f) = test.statistic.map(per_instrument).filter(|f| *f < WEAK) {
        fit.warn(format!("the instruments for `{term}` are weak (first-stage F = {f:.2}, below {WEAK}): the estimate is biased toward least squares and its interval too narrow"));
    }
    fit.test(format!("first_stage_f/{term}"), test);
}

pub fn has(columns: &[Column], column: &Column) -> bool {
    columns.iter().any(|other| other.index == column.index)
}

/// Least squares with the first stages' residuals added.
fn control_function(
    estimation: &Estimation,
    equation: &Equation,
    main: &Solution,
    stages: &[(Column, Solution)],
) -> Result<Solution> {
    let residual = |(column, stage): &(Column, Solution)| {
        let less = vector::combined(&vector::unit(stage.residual.len(), column.index), -1.0, &stage.residual);
        Column { less, centre: 0.0, ..column.clone() }
    };
    let regressors: Vec<Column> =
        main.problem.regressors.columns.iter().cloned().chain(stages.iter().map(residual)).collect();
    let solution = Equation::least_squares(&equation.outcome, &regressors).solve(&estimation.root, &[])?;
    estimation.residual_df(&solution).map(|_| solution)
}

fn observations(estimation: &Estimation) -> f64 {
    estimation.n - estimation.absorbed.residual
}

fn test_overidentification(estimation: &Estimation, main: &Regression, fit: &mut Fit) {
    let Solution { problem, constraints, step, ssr, .. } = &main.solution;
    let excess = problem.instruments.len() as f64 - main.solution.free();
    match &main.meat {
        _ if excess == 0.0 => {}
        None => fit.test("sargan", TestResult::chi_squared(observations(estimation) * step.criterion / ssr, excess)),
        Some(meat) => {
            let whitener = factor::whitener(&problem.instruments.orthonormal.transposed().sandwich(&meat.matrix));
            let efficient = (whitener.rows() == whitener.cols())
                .then(|| problem.moments.solve(Some(&whitener), &constraints.centred));
            let test = match efficient {
                Some(Ok(step)) => TestResult::chi_squared(step.criterion, excess),
                _ => TestResult::unavailable(
                    "the covariance of the moments is singular, as with fewer clusters than instruments",
                ),
            };
            fit.test("hansen", test);
        }
    }
}
