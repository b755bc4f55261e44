//! The normal regression of an outcome known to lie in an interval, as Stata's `intreg`.
//!
//! Stewart (1983), *Review of Economic Studies* 50.

use super::prelude::*;
use super::tobit::count_censored;
use crate::estimator::likelihood::kernel::{Noise, ln_normal_density, standardised};
use crate::pass::{Chunk, Layout, Merge, Rule};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// The columns of the lower and the upper bound. A missing bound is open.
    #[schemars(length(equal = 2))]
    interval: Vec<String>,
}

struct Intreg(Side);

#[derive(Serialize, Deserialize)]
pub struct Interval;

#[typetag::serde]
impl Kernel for Interval {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::collect(responses[0].len(), |row| {
            let (low, high, mean, ln_sigma) = (responses[0][row], responses[1][row], indices[0][row], indices[1][row]);
            let end = |bound: f64| (!bound.is_nan()).then(|| standardised(bound, mean, ln_sigma));
            if low == high {
                ln_normal_density(low, mean, ln_sigma)
            } else {
                Noise::Normal.ln_between(end(low), end(high))
            }
        })
    }
}

#[derive(Serialize, Deserialize)]
struct EitherBound([usize; 2]);

#[typetag::serde]
impl Rule for EitherBound {
    fn reason(&self) -> &'static str {
        "missing"
    }

    fn apply(&self, chunk: &Chunk, _: Option<&[f64]>, keep: &mut [bool]) -> Result<()> {
        let [low, high] = self.0.map(|slot| chunk.columns[slot]);
        keep.iter_mut().enumerate().for_each(|(row, keep)| *keep &= !(low[row].is_nan() && high[row].is_nan()));
        Ok(())
    }
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let [low, high] = self.interval.as_slice() else {
            bail!(Usage, "`interval` takes two columns, as in `[low, high]`");
        };
        let formula = spec.formula()?.clone();
        let mut plan = Plan { outcome: format!("{low}, {high}"), ..Plan::new(spec, setting, Units::Rows, &[])? };
        plan.response(&Expr::Column(low.clone()), Range::Number);
        plan.response(&Expr::Column(high.clone()), Range::UpperBound);
        let side = plan.bare_side("formula", &formula)?;
        plan.estimator(Intreg(side))
    }
}

impl Model for Intreg {
    fn rule(&self, responses: &[usize], _: &Layout) -> Result<Option<Arc<dyn Rule>>> {
        Ok(Some(Arc::new(EitherBound([responses[0], responses[1]]))))
    }

    fn estimate(&self, mut study: Study) -> Result<Fit> {
        let mut bounds = study.summary(0).spread;
        bounds.merge(study.summary(1).spread);
        let (centre, sigma) = (if self.0.intercept { bounds.mean } else { 0.0 }, bounds.variance().sqrt());
        if sigma <= 1e-14 * bounds.mean.abs() {
            bail!(Model, "all bounds are the same number, so nothing gives the outcome a scale; use `probit`");
        }
        study.responses.iter_mut().for_each(|bound| bound.centre = centre);
        let blocks = vec![study.equation("", self.0).located(centre, sigma), study.scale("sigma", sigma)];
        let problem = study.problem(blocks, pooled(Interval))?;
        let mut fit = study.report(study.maximise(&problem)?, &[])?;
        count_censored(&mut fit, study.summary(1));
        Ok(fit)
    }
}
