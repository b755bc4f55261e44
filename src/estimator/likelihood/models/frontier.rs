//! The stochastic frontier `y = x'β + v − u`, or `+ u` for costs, with normal noise `v` and half-normal inefficiency
//! `u`, as Stata's `frontier`.
//!
//! Aigner, Lovell and Schmidt (1977), *Journal of Econometrics* 6. `E[u | ε]` is from Jondrow, Lovell, Materov and
//! Schmidt (1982), and `E[exp(−u) | ε]` from Battese and Coelli (1988), in volumes 19 and 38.

use std::f64::consts::{FRAC_2_PI, LN_2};

use super::prelude::*;
use crate::estimator::likelihood::batch::Batch;
use crate::estimator::likelihood::kernel::ln_normal_density;
use crate::estimator::likelihood::prediction::{Formula, Output};
use crate::estimator::likelihood::problem::Problem;
use crate::estimator::likelihood::search::Tested;
use crate::numeric::normal;
use crate::results::TestResult;
use crate::spec::model::Supports;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// Whether inefficiency raises the outcome.
    #[serde(default)]
    cost: bool,
}

struct Frontier {
    side: Side,
    outcome: usize,
    sign: f64,
}

/// The indices are `x'β`, `ln σ_v` and `ln σ_u`. The number is the sign of `u` in the outcome.
#[derive(Serialize, Deserialize)]
pub struct HalfNormal(pub f64);

#[typetag::serde]
impl Kernel for HalfNormal {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::of(indices, |row, [mean, ln_noise, ln_inefficiency]| {
            let ln_ratio = ln_inefficiency - ln_noise;
            let ln_sigma = ln_noise + (ln_ratio * 2.0).softplus() * 0.5;
            let z = (-mean + responses[0][row]) * (-ln_sigma).exp();
            z.ln_normal_pdf() - ln_sigma + (z * ln_ratio.exp() * self.0).ln_normal_cdf() + LN_2
        })
    }
}

/// The frontier without inefficiency.
#[derive(Serialize, Deserialize)]
pub struct NormalErrors;

#[typetag::serde]
impl Kernel for NormalErrors {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::collect(responses[0].len(), |row| {
            ln_normal_density(responses[0][row], indices[0][row], indices[1][row])
        })
    }
}

/// Functions of a row's residual, whose derivatives are not needed.
#[derive(Clone, Copy, Serialize, Deserialize)]
enum Measure {
    /// The cube of the residual over `σ_v`.
    Skewness,
    Efficiency {
        sign: f64,
    },
    Inefficiency {
        sign: f64,
    },
}

#[typetag::serde]
impl Kernel for Measure {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::collect::<0>(responses[0].len(), |row| {
            let (residual, noise, inefficiency) =
                (responses[0][row] - indices[0][row], indices[1][row].exp(), indices[2][row].exp());
            // Given the residual, `u` is `spread × (z + w)` with `w` standard normal, cut off at zero.
            let share = inefficiency / noise.hypot(inefficiency);
            let (spread, z) = (share * noise, share * residual / noise);
            Jet::constant(match *self {
                Self::Skewness => (residual / noise).powi(3),
                Self::Efficiency { sign } => {
                    let ln_ratio = normal::ln_cdf(sign * z - spread)[0] - normal::ln_cdf(sign * z)[0];
                    (spread * (0.5 * spread - sign * z) + ln_ratio).exp()
                }
                Self::Inefficiency { sign } => spread * (sign * z + normal::ln_cdf(sign * z)[1]),
            })
        })
    }
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let mut plan = Plan::new(spec, setting, Units::Rows, Supports::WITH_EFFECTS)?;
        let (side, outcome) = (plan.with_formula(Range::Number)?, plan.response_column(0));
        plan.estimator(Frontier { side, outcome, sign: if self.cost { 1.0 } else { -1.0 } })
    }
}

impl Frontier {
    /// Starts from the moments of the least-squares residuals. If they are skewed the wrong way, least squares is the
    /// maximum (Waldman 1982, *Journal of Econometrics* 18).
    fn maximise(&self, study: &Study, problem: &Problem) -> Result<Tested> {
        let normal = study.maximise_without_last(&problem.with(pooled(NormalErrors)))?;
        let skewness = self.sign * study.mean_of(problem, &normal.point, Measure::Skewness)?;
        if skewness <= 0.0 && self.side.intercept && problem.constraints.is_empty() {
            return Ok(Tested { maximum: normal, test: Some(TestResult::chi_bar_squared(0.0)) });
        }
        let ratio = (skewness / (FRAC_2_PI.sqrt() * (2.0 * FRAC_2_PI - 1.0))).cbrt().clamp(0.2, 1.5);
        let (mut start, last) = (normal.point.clone(), normal.point.len() - 1);
        if self.side.intercept {
            start[0] -= self.sign * FRAC_2_PI.sqrt() * ratio * start[last - 1].exp();
        }
        start[last] = start[last - 1] + ratio.ln();
        start[last - 1] += 0.5 * (1.0 - (1.0 - FRAC_2_PI) * ratio * ratio).ln();
        study.release_last(problem, normal, start)
    }
}

/// `x'β`.
#[derive(Serialize, Deserialize)]
struct OnTheFrontier;

#[typetag::serde]
impl Formula for OnTheFrontier {
    fn columns(&self, batch: &Batch) -> Vec<Vec<f64>> {
        vec![batch.indices[0].clone()]
    }
}

/// Both measures, for a frontier of this sign.
#[derive(Serialize, Deserialize)]
struct Efficiencies(f64);

#[typetag::serde]
impl Formula for Efficiencies {
    fn columns(&self, batch: &Batch) -> Vec<Vec<f64>> {
        let measures = [Measure::Efficiency { sign: self.0 }, Measure::Inefficiency { sign: self.0 }];
        measures.map(|measure| measure.evaluate(&batch.responses, &batch.indices).values).into()
    }
}

impl Model for Frontier {
    fn estimate(&self, mut study: Study) -> Result<Fit> {
        let (regression, sign) = (study.regression(study.equation("", self.side), self.outcome)?, self.sign);
        study.responses[0].centre = regression.centre;
        let [noise, inefficiency] = ["sigma_v", "sigma_u"].map(|name| study.scale(name, regression.sigma));
        let problem = study.problem(vec![regression.block, noise, inefficiency], pooled(HalfNormal(sign)))?;
        let tested = self.maximise(&study, &problem)?;
        let (point, has_vanished) = (tested.maximum.point.clone(), tested.maximum.has_vanished);

        let mut fit = study.report_tested(tested, "lr_inefficiency", &[])?;
        fit.stat("mean_efficiency", study.mean_of(&problem, &point, Measure::Efficiency { sign })?);
        if has_vanished {
            fit.warn("the least-squares residuals are skewed the wrong way for this frontier; check `cost`");
        }
        let scores = Output::effects(vec!["efficiency".to_owned(), "inefficiency".to_owned()], Efficiencies(sign));
        let means = Output::of_mean(regression.centre, OnTheFrontier);
        Ok(Fit { saved: study.saves(problem.at(&point), means.into_iter().chain([scores])), ..fit })
    }
}
