//! The normal regression on a sample cut off at known limits, as Stata's `truncreg`.
//!
//! Hausman and Wise (1977), *Econometrica* 45.

use super::prelude::*;
use super::tobit::Limits;
use crate::estimator::likelihood::kernel::{Noise, ln_normal_density, standardised};
use crate::pass::{Chunk, Layout, Rule};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// Rows at or below it are dropped.
    lower: Option<f64>,
    /// Rows at or above it are dropped.
    upper: Option<f64>,
}

struct Truncreg {
    limits: Limits,
    side: Side,
    outcome: usize,
}

#[derive(Serialize, Deserialize)]
pub struct Truncated(pub Limits);

#[typetag::serde]
impl Kernel for Truncated {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::collect(responses[0].len(), |row| {
            let (mean, ln_sigma) = (indices[0][row], indices[1][row]);
            let end = |limit: f64| limit.is_finite().then(|| standardised(limit, mean, ln_sigma));
            ln_normal_density(responses[0][row], mean, ln_sigma)
                - Noise::Normal.ln_between(end(self.0.lower), end(self.0.upper))
        })
    }
}

#[derive(Serialize, Deserialize)]
struct InsideLimits(usize, Limits);

#[typetag::serde]
impl Rule for InsideLimits {
    fn reason(&self) -> &'static str {
        "truncated"
    }

    fn apply(&self, chunk: &Chunk, _: Option<&[f64]>, keep: &mut [bool]) -> Result<()> {
        let Limits { lower, upper } = self.1;
        keep.iter_mut().zip(chunk.columns[self.0]).for_each(|(keep, y)| *keep &= lower < *y && *y < upper);
        Ok(())
    }
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let (limits, mut plan) = (Limits::new(self.lower, self.upper)?, Plan::new(spec, setting, Units::Rows, &[])?);
        let (side, outcome) = (plan.with_formula(Range::Number)?, plan.response_column(0));
        plan.estimator(Truncreg { limits, side, outcome })
    }
}

impl Model for Truncreg {
    fn rule(&self, responses: &[usize], _: &Layout) -> Result<Option<Arc<dyn Rule>>> {
        Ok(Some(Arc::new(InsideLimits(responses[0], self.limits))))
    }

    fn estimate(&self, mut study: Study) -> Result<Fit> {
        let regression = study.regression(study.equation("", self.side), self.outcome)?;
        study.responses[0].centre = regression.centre;
        let blocks = vec![regression.block, study.scale("sigma", regression.sigma)];
        let problem = study.problem(blocks, pooled(Truncated(self.limits.less(regression.centre))))?;
        study.report(study.maximise(&problem)?, &[])
    }
}
