//! The zero-inflated Poisson, as Stata's `zip`: a certain zero with probability `Λ(z'γ)`, else a Poisson count.
//!
//! Lambert (1992), *Technometrics* 34.

use super::poisson::Counts;
use super::prelude::*;
use crate::numeric::special::ln_factorial;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// The regressors of the logit for a certain zero, as `~ z`.
    inflate: Formula,
    /// A column whose logarithm enters the count's equation with the coefficient 1.
    exposure: Option<String>,
    /// Partial effects on the mean.
    margins: Option<Margins>,
}

struct Zip {
    counts: Counts,
    inflate: Side,
}

#[derive(Serialize, Deserialize)]
pub struct Inflated;

#[typetag::serde]
impl Kernel for Inflated {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::of(indices, |row, [ln_mean, log_odds]| {
            let (y, mean) = (responses[0][row], ln_mean.exp());
            // A zero's probability is taken relative to the likelier of its two sources.
            if y > 0.0 {
                ln_mean * y - mean - ln_factorial(y) - log_odds.softplus()
            } else if log_odds.value + mean.value < 0.0 {
                (log_odds + mean).softplus() - mean - log_odds.softplus()
            } else {
                (-log_odds - mean).softplus() - (-log_odds).softplus()
            }
        })
    }
}

#[derive(Serialize, Deserialize)]
pub struct InflatedMean;

#[typetag::serde]
impl Kernel for InflatedMean {
    fn evaluate(&self, _: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::of(indices, |_, [ln_mean, log_odds]| (ln_mean - log_odds.softplus()).exp())
    }
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let mut plan = Plan::new(spec, setting, Units::Rows, FITTED_AND_RESIDUALS)?;
        plan.margins = self.margins;
        plan.advice = ". If `inflate` is the cause, its probability is at the boundary: some rows have no excess zeros";
        let (counts, inflate) = (Counts::new(&mut plan, self.exposure)?, plan.bare_side("inflate", &self.inflate)?);
        plan.estimator(Zip { counts, inflate })
    }
}

impl Model for Zip {
    fn estimate(&self, study: Study) -> Result<Fit> {
        let zeros = study.summary(0).count(0.0);
        if zeros == 0.0 {
            bail!(Model, "`{}` is never zero, so there is nothing to inflate; use `poisson`", study.plan.outcome);
        }
        let share = 0.5 * zeros / study.survey.census.n;
        let inflate = study.equation("inflate", self.inflate).starting_at((share / (1.0 - share)).ln());
        let problem = study.problem(vec![self.counts.equation(&study, "count")?, inflate], pooled(Inflated))?;
        let mut fit = study.report(study.maximise(&problem)?, &Quantity::only(InflatedMean))?;
        fit.count("n_zero", zeros);
        Ok(Counts::warn_of_fractions(&study, fit))
    }
}
