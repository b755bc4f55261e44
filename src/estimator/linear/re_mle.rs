//! Random effects by maximum likelihood, as Stata's `xtreg, mle`.
//!
//! With `τ_i = σ_e² + T_i σ_u²`, individual `i` adds `−½ [T_i ln 2π + (T_i − 1) ln σ_e² + ln τ_i + Σ_t ë_it²/σ_e² +
//! T_i ē_i²/τ_i]`, which the split cross-products give without another pass. `β` and `σ_e²` are concentrated out,
//! leaving a search over `σ_u²/σ_e²`. Breusch (1987), *Journal of Econometrics* 36.

use serde::{Deserialize, Serialize};

use super::basis::Root;
use super::components::{Components, sum_over_sizes};
use super::equation::{Equation, Solution};
use super::goodness::{self, product};
use super::model::Linear;
use crate::error::{Result, bail, fault};
use crate::estimator::Fit;
use crate::inference::meat::{MeatSum, Scheme, clear_cancelled};
use crate::inference::wald;
use crate::numeric::factor::Cholesky;
use crate::numeric::{Matrix, vector};
use crate::pass::moments::PanelMoments;
use crate::pass::transforms::{Blend, WholeIndividuals};
use crate::pass::{Chunk, Data, Pass, Survey, View, register, totals};
use crate::results::TestResult;
use crate::spec::model::Vcov;

/// The range of `ln(σ_u²/σ_e²)` that is searched, on a grid first, since the profile can have two peaks.
const GRID: std::ops::RangeInclusive<i32> = -24..=40;

struct Profile<'a> {
    equation: &'a Equation,
    moments: &'a PanelMoments,
    constraints: &'a [String],
}

struct Point {
    ratio: f64,
    solution: Solution,
    log_likelihood: f64,
    /// Of the log likelihood in the ratio.
    slope: f64,
}

impl Profile<'_> {
    fn at(&self, ratio: f64) -> Result<Point> {
        let n = sum_over_sizes(self.moments, |size| size);
        let root = Root { matrix: self.moments.blended_root(&[Blend::quasi_demeaned(ratio)]), weight: n };
        let solution = self.equation.solve(&root, self.constraints)?;
        let determinant = sum_over_sizes(self.moments, |size| (size * ratio).ln_1p());
        let share = |size: f64| size / (1.0 + size * ratio);
        let pull = product(&self.moments.between(|size| share(size).powi(2)), &solution.residual, &solution.residual);
        let slope = 0.5 * (n * pull / solution.ssr - sum_over_sizes(self.moments, share));
        Ok(Point {
            ratio,
            log_likelihood: goodness::log_likelihood(solution.ssr, n) - 0.5 * determinant,
            slope,
            solution,
        })
    }

    fn maximum(&self) -> Result<Point> {
        let mut best = self.at(0.0)?;
        let mut rising = (best.slope > 0.0).then_some(0.0);
        for power in GRID.step_by(2) {
            let point = self.at(f64::from(power).exp())?;
            if let Some(low) = rising.filter(|_| point.slope <= 0.0) {
                let peak = self.peak(low, point.ratio)?;
                best = if peak.log_likelihood > best.log_likelihood { peak } else { best };
            }
            rising = (point.slope > 0.0).then_some(point.ratio);
        }
        if rising.is_some() || !best.log_likelihood.is_finite() {
            bail!(
                Model,
                "the likelihood has no maximum, as the regressors fit the outcome exactly within individuals; check the formula"
            );
        }
        Ok(best)
    }

    fn peak(&self, mut low: f64, mut high: f64) -> Result<Point> {
        for _ in 0..45 {
            let middle = 0.5 * (low + high);
            *(if self.at(middle)?.slope > 0.0 { &mut low } else { &mut high }) = middle;
        }
        self.at(high)
    }
}

/// Puts the coefficients, the likelihood and its tests into `fit`.
pub fn estimate(
    model: &Linear,
    data: &Data,
    survey: &Survey,
    moments: &PanelMoments,
    fit: &mut Fit,
) -> Result<Components> {
    if survey.census.sizes.max == 1.0 {
        bail!(
            Model,
            "no individual has two rows, so the two variances cannot be told apart; check `data.id` and the sample"
        );
    }
    let equation = model.equation(survey);
    let profile = Profile { equation: &equation, moments, constraints: &model.spec.constraints };
    let Point { ratio, solution, log_likelihood, .. } = profile.maximum()?;
    let error = solution.ssr / survey.census.n;
    let components = Components { effect: ratio * error, error };
    if ratio == 0.0 {
        fit.warn("the likelihood is highest at sigma_u = 0, so the estimates are the pooled ones");
    }
    report_coefficients(model, data, &survey.view, Information::new(&solution, moments, components)?, fit)?;
    fit.stat("log_likelihood", log_likelihood);
    let slopes = solution.problem.regressors.slopes();
    if model.vcov == Vcov::Iid && model.formula.intercept && model.spec.constraints.is_empty() && !slopes.is_empty() {
        let constant = Equation::least_squares(&equation.outcome, &equation.regressors[..1]);
        let null = Profile { equation: &constant, ..profile }.maximum()?.log_likelihood;
        fit.test("lr_model", TestResult::chi_squared(2.0 * (log_likelihood - null), slopes.len() as f64));
    }
    wald::test_model(fit, &slopes, &solution.constraints.reported.basis);
    if model.vcov == Vcov::Iid {
        fit.test("lr_effects", TestResult::chi_bar_squared(2.0 * (log_likelihood - profile.at(0.0)?.log_likelihood)));
    }
    Ok(components)
}

/// The observed information in the free coefficients, whitened, and the variances that are off their boundary.
struct Information<'a> {
    solution: &'a Solution,
    components: Components,
    /// The whitened coefficients' weights on the design's columns.
    directions: Matrix,
    /// The rows of the inverse that belong to the reported coefficients.
    influence: Matrix,
    covariance: Matrix,
}

impl<'a> Information<'a> {
    fn new(solution: &'a Solution, moments: &PanelMoments, components: Components) -> Result<Self> {
        let Components { effect, error } = components;
        let (residual, root) = (&solution.residual, &solution.step.bread_root);
        let directions = solution.problem.regressors.combinations.times(root);
        let (free, tau) = (root.cols(), |size: f64| error + size * effect);
        let mut information = Matrix::zeros(free + 2, free + 2);
        information.add_block(0, 0, error.recip(), &Matrix::identity(free));
        // τ moves by 1 with σ_e² and by T with σ_u².
        for power in 0..2 {
            let mut cross = moments.between(|size| size.powi(power + 1) / tau(size).powi(2));
            cross.add_scaled(f64::from(1 - power) / (error * error), &moments.within);
            let column = Matrix::from_columns(free, [directions.t_apply(&cross.apply(residual))]);
            information.add_block(0, free + power as usize, 1.0, &column);
            information.add_block(free + power as usize, 0, 1.0, &column.transposed());
            for other in 0..2 {
                let squares = product(
                    &moments.between(|size| size.powi(power + other + 1) / tau(size).powi(3)),
                    residual,
                    residual,
                );
                let expected = sum_over_sizes(moments, |size| size.powi(power + other) / tau(size).powi(2));
                information[(free + power as usize, free + other as usize)] = squares - 0.5 * expected;
            }
        }
        let deviations = sum_over_sizes(moments, |size| size - 1.0);
        information[(free, free)] +=
            (product(&moments.within, residual, residual) / error - 0.5 * deviations) / (error * error);
        let inside: Vec<usize> = (0..free + 1 + usize::from(effect > 0.0)).collect();
        let flat = || fault!(Model, "the likelihood is flat at its maximum; use `method: swamy_arora`");
        let inverse = Cholesky::new(&information.pick(&inside)).ok_or_else(flat)?.inverse();
        let (reported, coefficients) = (solution.problem.centring.matrix.times(root), &inside[..free]);
        let (influence, covariance) =
            (reported.times(&inverse.pick_rows(coefficients)), reported.sandwich(&inverse.pick(coefficients)));
        Ok(Self { solution, components, directions, influence, covariance })
    }
}

fn report_coefficients(
    model: &Linear,
    data: &Data,
    view: &View,
    information: Information,
    fit: &mut Fit,
) -> Result<()> {
    let Information { solution, components: Components { effect, error }, directions, influence, covariance } =
        information;
    let scheme = Scheme::new(&model.vcov, data, view, influence.cols())?;
    (fit.estimates, fit.covariance) = solution.constraints.impose(&solution.estimates(), &covariance);
    (fit.terms, fit.omitted) = (solution.problem.regressors.names(), solution.problem.regressors.omitted.clone());
    if model.vcov != Vcov::Iid {
        let view = view.then(WholeIndividuals::in_clusters(data.layout, &model.vcov)?);
        let sum = data.run(Scores {
            view,
            residual: solution.residual.clone(),
            directions,
            effect,
            error,
            scheme: scheme.clone(),
        })?;
        let meat = scheme.finish(sum)?;
        let factor = meat.group_factor().filter(|_| model.spec.small_sample != Some(false));
        let sandwich = influence.sandwich(&meat.matrix).scaled(factor.unwrap_or(1.0));
        let classical = std::mem::replace(&mut fit.covariance, solution.constraints.impose_on(&sandwich));
        meat.report(fit);
        clear_cancelled(fit, &classical);
    }
    fit.vcov = scheme.name;
    Ok(())
}

/// Each individual's score in the parameters of [`Information`].
#[derive(Serialize, Deserialize)]
struct Scores {
    view: View,
    residual: Vec<f64>,
    directions: Matrix,
    effect: f64,
    error: f64,
    scheme: Scheme,
}

register!(Scores);

impl Pass for Scores {
    type Sum = MeatSum;

    fn add(&self, sum: &mut MeatSum, chunk: &Chunk) -> Result<()> {
        let mut frame = self.view.frame(chunk)?;
        let means = frame.demean();
        let (deviations, mean_residuals) = (frame.values.apply(&self.residual), means.apply(&self.residual));
        let (mut pulls, mut on_error, mut on_effect) = (Vec::new(), Vec::new(), Vec::new());
        for (block, mean) in frame.rows.blocks().zip(mean_residuals) {
            let size = block.len() as f64;
            let tau = self.error + size * self.effect;
            let on_tau = 0.5 * (size * mean * mean / tau - 1.0) / tau;
            pulls.push(size * mean / tau);
            on_error.push(
                on_tau + 0.5 * (vector::squared_norm(&deviations[block]) / self.error - (size - 1.0)) / self.error,
            );
            on_effect.push(size * on_tau);
        }
        let mut on_columns = means.scaled_rows(&pulls);
        on_columns.add_scaled(self.error.recip(), &totals(&frame.rows.offsets, &frame.values, Some(&deviations)));
        let mut scores = on_columns.times(&self.directions);
        scores.push_column(&on_error);
        if self.effect > 0.0 {
            scores.push_column(&on_effect);
        }
        self.scheme.add(sum, chunk, &frame.rows.collapsed(), &scores, &vec![1.0; scores.rows()])
    }

    fn check(&self, sum: &MeatSum) -> Result<()> {
        self.scheme.check(sum)
    }
}
