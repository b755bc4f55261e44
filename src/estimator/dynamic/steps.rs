//! One-step and two-step GMM for dynamic panels, with their covariances and tests.
//!
//! `b_j = B_j X'Z W_j Z'y` with `B_j = (X'Z W_j Z'X)⁻¹`, `W₁ = (Σ Z_i'H Z_i)⁻¹` and `W₂ = (Σ Z_i'e_1i e_1i'Z_i)⁻¹`.
//! Arellano and Bond (1991), *Review of Economic Studies* 58; Blundell and Bond (1998), *Journal of Econometrics* 87.
//! The conventions are those of Stata's `xtabond2` without `small`: Roodman (2009), *Stata Journal* 9.

use super::overidentification::{SecondStep, test_sargan};
use super::passes::{AtEstimate, ResidualSums, WeightDerivative};
use super::problem::Problem;
use super::serial::Errors;
use super::stack::Transformation;
use crate::error::Result;
use crate::estimator::Fit;
use crate::inference::wald;
use crate::numeric::Matrix;
use crate::numeric::linear_gmm::Step;
use crate::pass::Data;

/// One-step GMM for independent errors of one variance: `V = σ²B₁`.
pub fn one_step(data: &Data, problem: &Problem, fit: &mut Fit) -> Result<()> {
    let stacking = &problem.conditions.stacking;
    let is_differenced = stacking.transformation == Transformation::Fd;
    let independent = Errors::Independent { links_equations: stacking.links_equations };
    let serial = Some(if is_differenced { independent } else { Errors::Unrestricted });
    let first = first_step(problem)?;
    let sums = data.run(AtEstimate { serial, ..at(problem, &first) })?;
    let variance = error_variance(problem, &sums);
    report(fit, problem, (&first, &first.bread().scaled(variance)), &sums, if is_differenced { variance } else { 1.0 });
    test_sargan(fit, problem, &first, variance);
    Ok(())
}

/// One-step GMM with the sandwich covariance. The second step is taken only for Hansen's test.
pub fn one_step_robust(data: &Data, problem: &Problem, fit: &mut Fit) -> Result<()> {
    let first = first_step(problem)?;
    let sums = data.run(AtEstimate { wants_meat: true, serial: Some(Errors::Unrestricted), ..at(problem, &first) })?;
    report(fit, problem, (&first, &first.sandwich(&sums.meat)), &sums, 1.0);
    test_sargan(fit, problem, &first, error_variance(problem, &sums));
    SecondStep::new(problem, &sums.meat).report(fit);
    Ok(())
}

/// Two-step GMM, with `V = B₂` or Windmeijer's correction of it.
pub fn two_step(data: &Data, problem: &Problem, corrects: bool, fit: &mut Fit) -> Result<()> {
    let first = first_step(problem)?;
    let at_first = data.run(AtEstimate { wants_meat: true, ..at(problem, &first) })?;
    let efficient = SecondStep::new(problem, &at_first.meat);
    let second = efficient.step.as_ref().map_err(Clone::clone)?;
    let correction = corrects.then(|| WeightDerivative {
        first_residual: problem.residual(&first.coefficients),
        weighted_moments: efficient.weighted(&problem.moments.at(&second.coefficients)),
    });
    let sums = data.run(AtEstimate { serial: Some(Errors::Unrestricted), correction, ..at(problem, second) })?;
    let covariance = match corrects {
        true => windmeijer(problem, second, &sums.derivative, &first.sandwich(&at_first.meat)),
        false => second.bread(),
    };
    report(fit, problem, (second, &covariance), &sums, 1.0);
    test_sargan(fit, problem, &first, error_variance(problem, &at_first));
    efficient.report(fit);
    Ok(())
}

fn first_step(problem: &Problem) -> Result<Step> {
    problem.moments.solve(Some(&problem.first_weight), &problem.constraints.centred)
}

fn at(problem: &Problem, step: &Step) -> AtEstimate {
    let (conditions, residual) = (problem.conditions.clone(), problem.residual(&step.coefficients));
    AtEstimate { conditions, residual, wants_meat: false, serial: None, correction: None }
}

fn error_variance(problem: &Problem, sums: &ResidualSums) -> f64 {
    sums.ssr / problem.transformed_rows / problem.conditions.stacking.transformation.variance()
}

/// `B₂ + DB₂ + B₂D' + DV₁D'`, where `D` is the derivative of the second estimate with respect to the first.
/// Windmeijer (2005), *Journal of Econometrics* 126.
fn windmeijer(problem: &Problem, second: &Step, weight_derivative: &Matrix, first_covariance: &Matrix) -> Matrix {
    let derivative = second.influence().times(&weight_derivative.times(&problem.regressors.combinations));
    let mut covariance = second.bread();
    covariance.add_scaled(1.0, &derivative.times(&covariance).plus_transpose());
    covariance.add_scaled(1.0, &derivative.sandwich(first_covariance));
    covariance
}

/// Puts a step's coefficients and the tests of its residuals into `fit`. `scale` is the factor those tests' sums lack.
fn report(fit: &mut Fit, problem: &Problem, (step, covariance): (&Step, &Matrix), sums: &ResidualSums, scale: f64) {
    let Problem { regressors, centring, constraints, .. } = problem;
    (fit.terms, fit.omitted) = (regressors.names(), regressors.omitted.clone());
    (fit.estimates, fit.covariance) =
        constraints.impose(&centring.reported(&step.coefficients), &centring.matrix.sandwich(covariance));
    wald::test_model(fit, &regressors.slopes(), &constraints.reported.basis);
    let influence = step.influence();
    for (order, serial) in (1..).zip(&sums.serial) {
        fit.test(format!("ar{order}"), serial.test(&regressors.combinations, &influence, covariance, scale));
    }
}
