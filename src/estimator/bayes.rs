//! Bayesian linear regression under a flat or a conjugate prior, whose posterior has a closed form.
//!
//! With `β | σ² ~ N(m, σ²vI)` and `σ² ~ IG(a, b)`, the posterior is `β | σ² ~ N(β̄, σ²(X'X + I/v)⁻¹)` and
//! `σ² ~ IG(a + N/2, b + S/2)`, where `β̄` attains `S = min ‖y − Xβ‖² + ‖β − m‖²/v`. So each coefficient is Student's
//! t. The flat prior `1/σ²` gives least squares and `σ² ~ IG((N − K)/2, SSR/2)`.
//! Koop (2003), *Bayesian Econometrics*, ch. 3.

use std::f64::consts::TAU;

use schemars::JsonSchema;
use serde::Deserialize;

use super::linear::basis::Root;
use super::linear::equation::Solution;
use super::linear::model::Linear;
use super::linear::prediction::{Effects, Prediction};
use super::registry::Options;
use super::{Estimator, Fit, Needs, Setting};
use crate::error::{Result, bail};
use crate::inference::table::finite;
use crate::numeric::distribution::{chi_squared_quantile, critical_value};
use crate::numeric::qr::Qr;
use crate::numeric::{Matrix, vector};
use crate::pass::Data;
use crate::pass::moments::CrossProducts;
use crate::results::Coefficient;
use crate::spec::model::{ModelSpec, Supports};

const VARIANCE: &str = "sigma2";

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Bayes {
    /// A conjugate prior. The default is flat in the coefficients and in the logarithm of the error variance.
    prior: Option<Prior>,
    /// Accepted from pipelines written for a sampler. The posterior is exact, so it changes nothing.
    draws: Option<u64>,
    /// As `draws`.
    burn_in: Option<u64>,
    /// As `draws`.
    seed: Option<u64>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Prior {
    /// Of every coefficient, the intercept too. The default is 0.
    #[serde(default)]
    mean: f64,
    /// Of every coefficient, as a multiple of the error variance.
    variance: f64,
    /// Of the error variance's inverse gamma distribution.
    shape: f64,
    /// Of the error variance's inverse gamma distribution.
    scale: f64,
}

struct BayesianRegression {
    model: Linear,
    options: Bayes,
}

/// `β | σ² ~ N(mean, σ² spread)` and `σ² ~ IG(shape, scale)`.
struct Posterior {
    mean: Vec<f64>,
    spread: Matrix,
    shape: f64,
    scale: f64,
    log_marginal_likelihood: Option<f64>,
}

impl Options for Bayes {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        if let Some(Prior { mean, variance, shape, scale }) = self.prior
            && !(mean.is_finite() && [variance, shape, scale].iter().all(|value| value.is_finite() && *value > 0.0))
        {
            bail!(Usage, "the `prior` needs a finite `mean` and a positive `variance`, `shape` and `scale`");
        }
        let supports = Supports { frequency: true, saves: Supports::BASIC.saves, ..Supports::PLAIN };
        let model = Linear::new(spec, setting, supports)?;
        model.formula.plain()?.refuse_term(VARIANCE)?;
        Ok(Box::new(BayesianRegression { model, options: self }))
    }
}

impl Estimator for BayesianRegression {
    fn needs(&self) -> Needs {
        self.model.needs()
    }

    fn passes(&self) -> Vec<String> {
        self.model.passes("cross-products")
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let (model, Bayes { prior, draws, burn_in, seed }) = (&self.model, &self.options);
        let (survey, gram) = model.blueprint.survey_with(data, |view| CrossProducts::new(data, view))?;
        let (n, mut fit) = (survey.census.n, model.start(data, &survey));
        let estimation = model.estimation(survey.view.clone(), Root::of(&gram, n)?, n);
        let solution = estimation.regress(data, &model.equation(&survey), &[])?.solution;
        let posterior = match prior {
            None => Posterior::flat(&solution, &estimation.root)?,
            Some(prior) => Posterior::conjugate(&solution, &estimation.root, prior)?,
        };
        (fit.terms, fit.omitted) = (solution.problem.regressors.names(), solution.problem.regressors.omitted);
        posterior.report(&mut fit, model.spec.level())?;
        if draws.or(*burn_in).or(*seed).is_some() {
            fit.warn("the posterior is computed exactly, so `draws`, `burn_in` and `seed` change nothing");
        }
        fit.saved = Prediction::of(&fit, model, &survey).map(|it| it.with(Effects::None));
        Ok(fit)
    }
}

impl Posterior {
    fn flat(least_squares: &Solution, root: &Root) -> Result<Self> {
        least_squares.refuse_perfect_fit(root)?;
        Ok(Self {
            mean: least_squares.estimates(),
            spread: least_squares.bread(),
            shape: 0.5 * (root.weight - least_squares.free()),
            scale: 0.5 * least_squares.ssr,
            log_marginal_likelihood: None,
        })
    }

    /// The prior enters as one more row for each coefficient, in a regression for the move from least squares.
    fn conjugate(least_squares: &Solution, root: &Root, prior: &Prior) -> Result<Self> {
        let (problem, estimates) = (&least_squares.problem, least_squares.estimates());
        let (size, n, weight) = (estimates.len(), root.weight, prior.variance.sqrt().recip());
        let to_reported = &problem.centring.matrix;
        let rows = [root.matrix.times(&problem.regressors.combinations), to_reported.clone().scaled(weight)];
        let mut target = vec![0.0; root.matrix.rows()];
        target.extend(estimates.iter().map(|estimate| weight * (prior.mean - estimate)));
        let qr = Qr::new(&Matrix::stacked(size, &rows), &vec![0.0; size]);
        if qr.kept.len() < size {
            bail!(Model, "the regressors' means are too large for a prior on the intercept; centre them in `derive`");
        }
        let spread_root = to_reported.times(&qr.r_inverse());
        let shape = prior.shape + 0.5 * n;
        let scale = prior.scale + 0.5 * (least_squares.ssr + vector::squared_norm(&qr.remainder(&target)));
        let narrowing: f64 = qr.r.diagonal().iter().map(|pivot| (weight / pivot).ln()).sum();
        let normaliser = |shape: f64, scale: f64| libm::lgamma(shape) - shape * scale.ln();
        let evidence = narrowing - 0.5 * n * TAU.ln() + normaliser(shape, scale) - normaliser(prior.shape, prior.scale);
        Ok(Self {
            mean: vector::combined(&estimates, 1.0, &spread_root.apply(&qr.q.t_apply(&target))),
            spread: spread_root.outer_gram(),
            shape,
            scale,
            log_marginal_likelihood: Some(evidence),
        })
    }

    /// Means, standard deviations and equal-tailed intervals. A posterior has no statistics or p-values.
    fn report(&self, fit: &mut Fit, level: f64) -> Result<()> {
        let Self { shape, scale, .. } = *self;
        if shape <= 2.0 {
            bail!(
                Model,
                "with so few rows the posterior of `{VARIANCE}` has no standard deviation; use more rows, fewer terms or a `prior` with a larger `shape`"
            );
        }
        let variance = scale / (shape - 1.0);
        fit.terms.push(VARIANCE.to_owned());
        fit.estimates = [self.mean.as_slice(), &[variance]].concat();
        let of_variance = Matrix::identity(1).scaled(variance * variance / (shape - 2.0));
        fit.covariance = Matrix::block_diagonal(&[self.spread.clone().scaled(variance), of_variance]);
        fit.vcov = "posterior".to_owned();

        let critical = critical_value(level, Some(2.0 * shape));
        let reaches = self.spread.diagonal().into_iter().map(|spread| critical * (spread * scale / shape).sqrt());
        let quantile = |share: f64| 2.0 * scale / chi_squared_quantile(share, 2.0 * shape);
        let intervals = (self.mean.iter().zip(reaches).map(|(mean, reach)| (mean - reach, mean + reach)))
            .chain([(quantile(0.5 + 0.5 * level), quantile(0.5 - 0.5 * level))]);
        let row = |(index, (low, high)): (usize, (f64, f64))| Coefficient {
            term: fit.terms[index].clone(),
            estimate: finite(fit.estimates[index]),
            std_error: finite(fit.covariance[(index, index)].sqrt()),
            conf_low: finite(low),
            conf_high: finite(high),
            ..Coefficient::default()
        };
        fit.coefficients = Some(intervals.enumerate().map(row).collect());
        self.log_marginal_likelihood.into_iter().for_each(|value| fit.stat("log_marginal_likelihood", value));
        Ok(())
    }
}
