//! Wald statistics, and functions of coefficients by the delta method or by simulation.

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use rand_distr::{Distribution, StandardNormal};

use super::table;
use crate::error::{Result, bail};
use crate::estimator::Fit;
use crate::numeric::{Matrix, factor, vector};
use crate::results::TestResult;
use crate::spec::hypothesis::{Function, Names};
use crate::spec::test::{Method, TestSpec};

const TOO_FEW_CLUSTERS: &str = "the covariance of the tested coefficients is singular, as with fewer clusters than \
    coefficients or an indicator for a single row or cluster; test fewer of them";

/// `q'V⁻q`, and the rank of `V`.
pub fn quadratic_form(values: &[f64], covariance: &Matrix) -> (f64, usize) {
    let whitener = factor::whitener(covariance);
    (vector::squared_norm(&whitener.apply(values)), whitener.rows())
}

/// That the coefficients at `tested` are all zero: F if `df` is given, else chi-squared. `free` is how many of
/// them constraints leave free.
pub fn all_zero(estimates: &[f64], covariance: &Matrix, tested: &[usize], free: usize, df: Option<f64>) -> TestResult {
    let (statistic, rank) = quadratic_form(&vector::pick(estimates, tested), &covariance.pick(tested));
    let (statistic, free) = (if rank < free { f64::NAN } else { statistic }, free as f64);
    let test =
        df.map_or_else(|| TestResult::chi_squared(statistic, free), |df| TestResult::f(statistic / free, free, df));
    if statistic.is_nan() { test.with_note(TOO_FEW_CLUSTERS) } else { test }
}

/// Adds `f_model` or `wald_model`, on the coefficients at `tested`. `basis` spans what the constraints leave free.
pub fn test_model(fit: &mut Fit, tested: &[usize], basis: &Matrix) {
    let free = if basis.rows() == basis.cols() {
        tested.len()
    } else {
        factor::whitener(&basis.pick_rows(tested).outer_gram()).rows()
    };
    if free > 0 {
        let test = all_zero(&fit.estimates, &fit.covariance, tested, free, fit.df);
        fit.test(if fit.df.is_some() { "f_model" } else { "wald_model" }, test);
    }
}

fn names(fit: &Fit) -> Names<'_> {
    Names { kept: &fit.terms, omitted: &fit.omitted }
}

/// The top-level `wald`.
pub fn test(spec: &TestSpec, fit: &Fit) -> Result<TestResult> {
    let functions = names(fit).equations(&spec.hypothesis)?;
    let (values, gradients) = linearise(&functions, fit)?;
    let covariance = match spec.method {
        Some(Method::KrinskyRobb) => covariance_of(&draws(spec, &functions, fit)?),
        _ => delta_covariance(&gradients, fit),
    };
    let (statistic, rank) = quadratic_form(&values, &covariance);
    if rank == 0 {
        bail!(
            Model,
            "the hypothesis has no sampling variance, as when the model's constraints already impose it; remove it"
        );
    }
    let test = TestResult::chi_squared(statistic, rank as f64);
    if rank == functions.len() {
        return Ok(test);
    }
    // An equation without variance may be left out only if the others imply it.
    let implied = covariance.apply(&factor::whitener(&covariance).gram().apply(&values));
    let scales = covariance.diagonal().into_iter().zip(&values).map(|(variance, value)| variance.sqrt() + value.abs());
    if implied
        .iter()
        .zip(&values)
        .zip(scales)
        .any(|((implied, value), scale)| (implied - value).abs() > 1e-5 * scale + 1e-12)
    {
        bail!(Model, "the equations contradict each other or the model's constraints, or {TOO_FEW_CLUSTERS}");
    }
    Ok(test.with_note(format!("{} of the equations follow from the others and were left out", functions.len() - rank)))
}

/// The top-level `nlcom`. Krinsky and Robb (1986) take the spread and the percentiles of the function over normal
/// draws of the coefficients.
pub fn function(spec: &TestSpec, fit: &Fit, level: f64) -> Result<TestResult> {
    let functions = [names(fit).expression(spec.expression.as_deref().unwrap_or_default())?];
    let (values, gradients) = linearise(&functions, fit)?;
    let simulated = (spec.method == Some(Method::KrinskyRobb)).then(|| draws(spec, &functions, fit)).transpose()?;
    let covariance = simulated.as_ref().map_or_else(|| delta_covariance(&gradients, fit), covariance_of);
    let level = spec.level.unwrap_or(level);
    let row = table::coefficients(&[String::new()], &values, &covariance, None, level).remove(0);
    let (mut low, mut high, mut p_value) = (row.conf_low, row.conf_high, row.p_value);
    if let Some(mut draws) = simulated.map(|draws| draws.values().to_vec()) {
        draws.sort_by(f64::total_cmp);
        let percentile = |share: f64| Some(draws[(share * (draws.len() - 1) as f64).round() as usize]);
        let below = draws.partition_point(|draw| *draw < 0.0) as f64 / draws.len() as f64;
        (low, high, p_value) =
            (percentile(0.5 - 0.5 * level), percentile(0.5 + 0.5 * level), Some(2.0 * below.min(1.0 - below)));
    }
    let figures = [("estimate", row.estimate), ("std_error", row.std_error), ("conf_low", low), ("conf_high", high)];
    let figures = figures.into_iter().map(|(name, figure)| (name.to_owned(), figure)).collect();
    Ok(TestResult { statistic: row.statistic, p_value, figures, ..TestResult::default() })
}

/// The functions' values, and their gradients as rows.
fn linearise(functions: &[Function], fit: &Fit) -> Result<(Vec<f64>, Matrix)> {
    let values: Vec<f64> = functions.iter().map(|function| function.value(&fit.estimates)).collect();
    let gradients =
        Matrix::from_columns(fit.terms.len(), functions.iter().map(|function| function.gradient(&fit.estimates)));
    if !gradients.is_finite() || values.iter().any(|value| !value.is_finite()) {
        bail!(
            Model,
            "the expression has no finite value or derivative at the estimates; check for a division by zero or a logarithm of a negative"
        );
    }
    Ok((values, gradients.transposed()))
}

/// `G V G'`, with what is only the rounding error of cancelling terms set to zero.
fn delta_covariance(gradients: &Matrix, fit: &Fit) -> Matrix {
    let (covariance, variances) = (gradients.sandwich(&fit.covariance), fit.covariance.diagonal());
    let uncancelled = |row: usize| {
        gradients.row(row).iter().zip(&variances).map(|(slope, variance)| slope * slope * variance).sum::<f64>()
    };
    let keep: Vec<f64> =
        (0..gradients.rows()).map(|row| f64::from(covariance[(row, row)] > 1e-14 * uncancelled(row))).collect();
    covariance.scaled_rows(&keep).transposed().scaled_rows(&keep)
}

/// A row for each draw and a column for each function.
fn draws(spec: &TestSpec, functions: &[Function], fit: &Fit) -> Result<Matrix> {
    let (root, count) = (factor::root(&fit.covariance), spec.draws.unwrap_or(10_000));
    let mut random = ChaCha8Rng::seed_from_u64(spec.seed.unwrap_or(1));
    let mut values = Vec::with_capacity(count * functions.len());
    for _ in 0..count {
        let normals: Vec<f64> = StandardNormal.sample_iter(&mut random).take(root.rows()).collect();
        let drawn = vector::combined(&fit.estimates, 1.0, &root.t_apply(&normals));
        values.extend(functions.iter().map(|function| function.value(&drawn)));
    }
    if values.iter().any(|value| !value.is_finite()) {
        bail!(Model, "the expression is undefined at some draws of the coefficients; use `method: delta`");
    }
    Ok(Matrix::from_values(functions.len(), count, values).transposed())
}

fn covariance_of(draws: &Matrix) -> Matrix {
    let count = draws.rows() as f64;
    let means: Vec<f64> = draws.columns().map(|column| vector::sum(column) / count).collect();
    Matrix::from_fn(draws.rows(), draws.cols(), |row, col| draws[(row, col)] - means[col])
        .gram()
        .scaled(1.0 / (count - 1.0))
}
