//! The normal regression of an outcome censored at known limits, as Stata's `tobit` and `xttobit`.
//!
//! Tobin (1958), *Econometrica* 26.

use super::effects::{Effects, Error, RandomEffects, Treatment};
use super::prelude::*;
use crate::estimator::likelihood::kernel::{ln_normal_density, standardised};
use crate::estimator::likelihood::outcome::{LEFT_CENSORED, RIGHT_CENSORED, Summary, UNCENSORED};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// Values at or below it are censored.
    lower: Option<f64>,
    /// Values at or above it are censored.
    upper: Option<f64>,
    /// `random` gives each individual a normal effect.
    effects: Option<Effects>,
    /// Quadrature nodes for that effect. The default is 12.
    points: Option<usize>,
    /// Partial effects on the mean of the censored outcome.
    margins: Option<Margins>,
}

/// An open end is infinite.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Limits {
    pub lower: f64,
    pub upper: f64,
}

impl Limits {
    pub fn new(lower: Option<f64>, upper: Option<f64>) -> Result<Self> {
        let limits = Self { lower: lower.unwrap_or(f64::NEG_INFINITY), upper: upper.unwrap_or(f64::INFINITY) };
        if lower.is_none() && upper.is_none() {
            bail!(Usage, "this model needs a limit; add `lower`, `upper` or both");
        } else if limits.lower.partial_cmp(&limits.upper) != Some(std::cmp::Ordering::Less) {
            bail!(Usage, "`lower` must be below `upper`");
        }
        Ok(limits)
    }

    pub fn less(self, centre: f64) -> Self {
        Self { lower: self.lower - centre, upper: self.upper - centre }
    }
}

struct Tobit {
    limits: Limits,
    side: Side,
    outcome: usize,
    treatment: Treatment,
}

#[derive(Serialize, Deserialize)]
pub struct Censored(pub Limits);

#[typetag::serde]
impl Kernel for Censored {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        let Limits { lower, upper } = self.0;
        Derivatives::collect(responses[0].len(), |row| {
            let (y, mean, ln_sigma) = (responses[0][row], indices[0][row], indices[1][row]);
            if y <= lower {
                standardised(lower, mean, ln_sigma).ln_normal_cdf()
            } else if y >= upper {
                (-standardised(upper, mean, ln_sigma)).ln_normal_cdf()
            } else {
                ln_normal_density(y, mean, ln_sigma)
            }
        })
    }
}

/// `μ + σ g((lower − μ)/σ) − σ g((μ − upper)/σ)`, with `g(z) = zΦ(z) + φ(z)`.
#[derive(Serialize, Deserialize)]
pub struct CensoredMean {
    pub limits: Limits,
    pub centre: f64,
}

#[typetag::serde]
impl Kernel for CensoredMean {
    fn evaluate(&self, _: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::of(indices, |_, [mean, ln_sigma]| {
            let overshoot = |gap: Jet<2>| {
                let z = gap * (-ln_sigma).exp();
                (z * z.ln_normal_cdf().exp() + z.ln_normal_pdf().exp()) * ln_sigma.exp()
            };
            let gaps = [(-mean + self.limits.lower, 1.0), (mean - self.limits.upper, -1.0)];
            let closed = gaps.into_iter().filter(|(gap, _)| gap.value.is_finite());
            closed.fold(mean + self.centre, |mean, (gap, sign)| mean + overshoot(gap) * sign)
        })
    }
}

pub fn count_censored(fit: &mut Fit, summary: &Summary) {
    fit.count("n_left_censored", summary.count(LEFT_CENSORED));
    fit.count("n_right_censored", summary.count(RIGHT_CENSORED));
    fit.count("n_uncensored", summary.count(UNCENSORED));
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let limits @ Limits { lower, upper } = Limits::new(self.lower, self.upper)?;
        let treatment = Treatment::new(self.effects, self.points)?.never_fixed()?;
        let mut plan = treatment.plan(spec, setting, self.margins, FITTED)?;
        let side = plan.with_formula(Range::Censored { lower, upper })?;
        let outcome = plan.response_column(0);
        plan.estimator(Tobit { limits, side, outcome, treatment })
    }
}

impl Model for Tobit {
    fn estimate(&self, mut study: Study) -> Result<Fit> {
        if study.summary(0).count(UNCENSORED) == 0.0 {
            bail!(
                Model,
                "every row is censored, so nothing gives the outcome a scale; check the limits, or use `probit`"
            );
        }
        let regression = study.regression(study.equation("", self.side), self.outcome)?;
        study.responses[0].centre = regression.centre;
        let limits = self.limits.less(regression.centre);
        let quantities = Quantity::only(CensoredMean { limits, centre: regression.centre });
        let mut fit = if let Treatment::Normal { points } = self.treatment {
            let blocks = vec![regression.block, study.scale("sigma_e", regression.sigma)];
            let (density, error) = (Arc::new(Censored(limits)), Error::Estimated(regression.sigma));
            RandomEffects { blocks, density, quantities, error }.estimate(&study, points)?
        } else {
            let blocks = vec![regression.block, study.scale("sigma", regression.sigma)];
            let problem = study.problem(blocks, pooled(Censored(limits)))?;
            let mut fit = study.report(study.maximise(&problem)?, &quantities)?;
            study.report_null(&mut fit, study.null_log_likelihood(&problem)?);
            fit
        };
        count_censored(&mut fit, study.summary(0));
        Ok(fit)
    }
}
