//! The negative binomial regression with variance `μ + αμ²`, as Stata's `nbreg`.
//!
//! Cameron and Trivedi (2013), *Regression Analysis of Count Data*, 2nd ed., §3.3.

use super::poisson::{CountMean, Counts, Poisson};
use super::prelude::*;
use crate::numeric::special::{ln_factorial, ln_rising_ratio};

/// Counts below this have their gamma functions computed once for each batch.
const REMEMBERED: usize = 64;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// A column whose logarithm enters with the coefficient 1.
    exposure: Option<String>,
    /// Partial effects on the mean.
    margins: Option<Margins>,
}

struct Negbin(Counts);

/// The indices are `ln μ` and `ln α`, which is the same in every row.
#[derive(Serialize, Deserialize)]
pub struct NegativeBinomial;

#[typetag::serde]
impl Kernel for NegativeBinomial {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        let mut known = [None; REMEMBERED];
        Derivatives::of(indices, |row, [ln_mean, ln_alpha]| {
            let (y, shape) = (responses[0][row], (-ln_alpha).exp());
            let rising = || ln_rising_ratio(shape.value, y);
            let rising = match known.get_mut(y as usize).filter(|_| y == (y as usize) as f64) {
                Some(known) => *known.get_or_insert_with(rising),
                None => rising(),
            };
            // Written in `ln(1 + 1/αμ)` where αμ is large, so that terms of the size of `y` do not cancel.
            let odds = ln_mean + ln_alpha;
            let rest = match odds.value > 0.0 {
                true => -((-odds).softplus() + ln_alpha) * y - shape * odds.softplus(),
                false => ln_mean * y - (shape + y) * odds.softplus(),
            };
            (-ln_alpha).chain(rising) + rest - ln_factorial(y)
        })
    }
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let mut plan = Plan { margins: self.margins, ..Plan::new(spec, setting, Units::Rows, FITTED_AND_RESIDUALS)? };
        let counts = Counts::new(&mut plan, self.exposure)?;
        plan.estimator(Negbin(counts))
    }
}

impl Model for Negbin {
    fn estimate(&self, study: Study) -> Result<Fit> {
        let blocks = vec![self.0.equation(&study, "")?, study.scale("alpha", 0.5)];
        let problem = study.problem(blocks, pooled(NegativeBinomial))?;
        let tested =
            study.maximise_dispersed(&Counts::free_of_units(&study, problem.with(pooled(Poisson))), &problem)?;
        let mut fit = study.report_tested(tested, "overdispersion", &Quantity::only(CountMean))?;
        study.report_null(&mut fit, study.null_log_likelihood(&problem)?);
        Ok(Counts::warn_of_fractions(&study, fit))
    }
}
