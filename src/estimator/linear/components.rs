//! The variances of the individual effect and of the idiosyncratic error, from the split cross-products.

use super::basis::Root;
use super::equation::{Equation, Solution};
use super::goodness::product;
use crate::error::{Result, bail};
use crate::estimator::Fit;
use crate::numeric::Matrix;
use crate::pass::design::Column;
use crate::pass::moments::PanelMoments;

#[derive(Clone, Copy)]
pub struct Components {
    /// `σ_u²`.
    pub effect: f64,
    /// `σ_e²`.
    pub error: f64,
}

/// The root of the [`Within`](crate::pass::transforms::Within) view.
pub fn within_root(moments: &PanelMoments) -> Result<Root> {
    let (width, weight) = (moments.within.cols(), moments.between_rows()[(0, 0)]);
    let entry = |row: usize, col: usize| match (row, col) {
        (0, 0) => weight,
        (0, _) | (_, 0) => 0.0,
        _ => moments.within[(row, col)],
    };
    Root::of(&Matrix::from_fn(width, width, entry), weight)
}

/// The regression on deviations from the individuals' means, without an intercept.
pub fn within_fit(equation: &Equation, moments: &PanelMoments) -> Result<Solution> {
    let deviations = equation.without_intercept().map(|column| Column { centre: 0.0, ..column.clone() });
    deviations
        .solve(&within_root(moments)?, &[])
        .map_err(|error| error.within("in the within regression for the variance components"))
}

pub fn pooled_fit(equation: &Equation, moments: &PanelMoments) -> Result<Solution> {
    let total = moments.total();
    equation.solve(&Root::of(&total, total[(0, 0)])?, &[])
}

fn between_fit(equation: &Equation, moments: &PanelMoments) -> Result<Solution> {
    let means = moments.between_individuals();
    equation
        .solve(&Root::of(&means, means[(0, 0)])?, &[])
        .map_err(|error| error.within("in the between regression for the variance components"))
}

/// `Σ f(T_i)` over individuals.
pub fn sum_over_sizes(moments: &PanelMoments, f: impl Fn(f64) -> f64) -> f64 {
    moments.by_size.iter().map(|(&size, gram)| f(size as f64) * gram[(0, 0)]).sum()
}

pub fn per_df(squares: f64, df: f64, lacking: &str) -> Result<f64> {
    if df <= 0.0 {
        bail!(Model, "there are too few {lacking} to estimate the variance components; use more data or fewer terms");
    }
    Ok(squares / df)
}

impl Components {
    /// Swamy and Arora (1972), *Econometrica* 40, with the harmonic mean of the panel lengths as in Stata:
    /// `σ_e² = SSR_within / (N − G − k)` and `σ_u² = SSR_between / (G − K) − σ_e² mean(1/T_i)`.
    pub fn swamy_arora(equation: &Equation, moments: &PanelMoments) -> Result<Self> {
        let (n, individuals) = (sum_over_sizes(moments, |size| size), sum_over_sizes(moments, |_| 1.0));
        let (within, between) = (within_fit(equation, moments)?, between_fit(equation, moments)?);
        let error = per_df(within.ssr, n - individuals - within.free(), "rows for each individual")?;
        let means = per_df(between.ssr, individuals - between.free(), "individuals")?;
        Ok(Self { effect: means - error * sum_over_sizes(moments, f64::recip) / individuals, error })
    }

    /// Swamy-Arora with instruments: Baltagi and Chang (2000), *Econometric Theory* 16, as Stata's `xtivreg, re`.
    pub fn instrumented(equation: &Equation, moments: &PanelMoments) -> Result<Self> {
        let (n, individuals) = (sum_over_sizes(moments, |size| size), sum_over_sizes(moments, |_| 1.0));
        let (within, between) = (within_fit(equation, moments)?, between_fit(equation, moments)?);
        let slopes = pooled_fit(equation, moments)?.problem.regressors.slopes().len() as f64;
        let error = per_df(within.ssr, n - individuals - slopes, "rows for each individual")?;
        let rows = moments.between_rows();
        let orthonormal = Root::of(&rows, n)?.basis(&between.problem.regressors.columns).orthonormal;
        let trace: f64 =
            orthonormal.transposed().sandwich(&moments.between(|size| size * size)).diagonal().iter().sum();
        let excess = product(&rows, &between.residual, &between.residual) - (individuals - between.free()) * error;
        per_df(0.0, individuals - between.free(), "individuals")?;
        Ok(Self { effect: excess / (n - trace), error })
    }

    /// From the products of pooled residuals: Wooldridge (2010), *Econometric Analysis of Cross Section and Panel
    /// Data*, 2nd ed., §10.4.1.
    pub fn wooldridge(equation: &Equation, moments: &PanelMoments) -> Result<Self> {
        let pooled = pooled_fit(equation, moments)?;
        let pairs = sum_over_sizes(moments, |size| size * (size - 1.0) / 2.0);
        let across = 0.5 * (squared_totals(&pooled, moments) - pooled.ssr);
        let effect = per_df(across, pairs - pooled.free(), "rows for each individual")?;
        let total = per_df(pooled.ssr, sum_over_sizes(moments, |size| size) - pooled.free(), "rows")?;
        Ok(Self { effect, error: total - effect.max(0.0) })
    }

    /// Sets a negative `σ_u²` to zero, with a warning, and refuses a `σ_e²` that is not positive.
    pub fn admissible(self, fit: &mut Fit) -> Result<Self> {
        if self.error.is_nan() || self.error <= 1e-24 * self.effect.abs() {
            bail!(
                Model,
                "the estimated variance of the idiosyncratic error is not positive, as when the outcome never varies within individuals; use `be` or another `method`"
            );
        } else if self.effect < 0.0 {
            fit.warn("the estimated variance of the individual effect was negative and is set to zero, so the estimates are the pooled ones");
        }
        Ok(Self { effect: self.effect.max(0.0), ..self })
    }

    pub fn ratio(self) -> f64 {
        self.effect / self.error
    }

    pub fn report(self, fit: &mut Fit) {
        fit.stat("sigma_u", self.effect.sqrt());
        fit.stat("sigma_e", self.error.sqrt());
        fit.stat("rho", self.effect / (self.effect + self.error));
    }
}

/// `Σ_i (Σ_t e_it)²`.
pub fn squared_totals(solution: &Solution, moments: &PanelMoments) -> f64 {
    product(&moments.between(|size| size * size), &solution.residual, &solution.residual)
}
