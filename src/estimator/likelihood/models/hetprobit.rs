//! The heteroskedastic probit, `P(y = 1) = Φ(x'β / exp(z'γ))`, as Stata's `hetprobit`.
//!
//! Harvey (1976), *Econometrica* 44.

use super::binary::binary_equation;
use super::prelude::*;
use crate::estimator::likelihood::kernel::{Noise, sign};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// The regressors of the error's log standard deviation, as `~ z`.
    scale: Formula,
    /// Partial effects on the probability.
    margins: Option<Margins>,
}

struct Hetprobit {
    outcome: Side,
    scale: Side,
}

#[derive(Serialize, Deserialize)]
pub struct Heteroskedastic;

#[typetag::serde]
impl Kernel for Heteroskedastic {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::of(indices, |row, [mean, ln_scale]| {
            (mean * (-ln_scale).exp() * sign(responses[0][row])).ln_normal_cdf()
        })
    }
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let mut plan = Plan::new(spec, setting, Units::Rows, FITTED_AND_RESIDUALS)?;
        (plan.margins, plan.advice) = (self.margins, ". Centre the columns of `scale` if they lie far from zero");
        let (outcome, scale) = (plan.with_formula(Range::Binary)?, plan.bare_side("scale", &self.scale)?);
        plan.estimator(Hetprobit { outcome, scale })
    }
}

impl Hetprobit {
    /// A constant would only rescale `β`, so terms that add up to one are omitted.
    fn scale(&self, study: &Study) -> Block {
        let omitted = study.equation_with("scale", self.scale, Intercept::Implied).omitted;
        let mut columns = study.columns(&[self.scale.part]);
        columns.retain(|column| !omitted.contains(&format!("scale/{}", column.name)));
        Block { omitted, ..Block::equation("scale", &study.root, &columns, Intercept::Absent) }
    }
}

impl Model for Hetprobit {
    fn estimate(&self, study: Study) -> Result<Fit> {
        let outcome = binary_equation(&study, "outcome", self.outcome, 0, Noise::Normal)?;
        let first_scale = outcome.start.len();
        let problem = study.problem(vec![outcome, self.scale(&study)], pooled(Heteroskedastic))?;
        let tested = study.maximise_releasing(&problem, first_scale..problem.parameters.len(), &[0.0])?;
        study.report_tested(tested, "homoskedasticity", &[Quantity::probability("", Arc::new(Heteroskedastic), 1.0)])
    }
}
