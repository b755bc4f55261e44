//! The regression on an endogenous binary treatment by full maximum likelihood, as Stata's `etregress`.
//!
//! `y = x'β + δd + e` and `d = 1[z'γ + u > 0]`, with `Var e = σ²`, `Var u = 1` and correlation `ρ`. Maddala (1983),
//! *Limited-Dependent and Qualitative Variables in Econometrics*, §5.7.

use super::binary::binary_equation;
use super::prelude::*;
use crate::estimator::likelihood::kernel::{Noise, sign};
use crate::spec::formula::Term;

/// Starts for `atanh ρ`, since the likelihood can have a peak on either side of zero.
pub const CORRELATION_STARTS: &[f64] = &[0.0, 1.0, -1.0];

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// The treatment's probit, as `d ~ z`.
    treatment: Formula,
}

struct Treatment {
    outcome: Side,
    treatment: Side,
    column: usize,
}

/// The log density of a binary outcome and a continuous one whose normal errors are correlated:
/// `φ(z)/σ × Φ(±(w + ρz)/√(1 − ρ²))`.
#[inline(always)]
pub fn ln_joint_density([binary, y]: [f64; 2], [probit, mean, atanh_rho, ln_sigma]: [Jet<4>; 4]) -> Jet<4> {
    let z = (-mean + y) * (-ln_sigma).exp();
    z.ln_normal_pdf() - ln_sigma + ((probit * atanh_rho.cosh() + z * atanh_rho.sinh()) * sign(binary)).ln_normal_cdf()
}

#[derive(Serialize, Deserialize)]
pub struct Treated;

#[typetag::serde]
impl Kernel for Treated {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::of(indices, |row, [mean, probit, atanh_rho, ln_sigma]| {
            ln_joint_density([responses[1][row], responses[0][row]], [probit, mean, atanh_rho, ln_sigma])
        })
    }
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let (mut formula, treated) = (spec.formula()?.clone(), Term::of(self.treatment.outcome()?.clone()));
        if !formula.regressors.contains(&treated) {
            formula.regressors.push(treated);
        }
        let mut plan = Plan::new(spec, setting, Units::Rows, &[])?;
        let (outcome, treatment) =
            (plan.equation(&formula, Range::Number)?, plan.equation(&self.treatment, Range::Binary)?);
        let column = plan.response_column(0);
        plan.estimator(Treatment { outcome, treatment, column })
    }
}

impl Model for Treatment {
    fn estimate(&self, mut study: Study) -> Result<Fit> {
        let treatment = binary_equation(&study, "treatment", self.treatment, 1, Noise::Normal)?;
        let regression = study.regression(study.equation("outcome", self.outcome), self.column)?;
        study.responses[0].centre = regression.centre;
        let blocks = vec![regression.block, treatment, study.correlation(), study.scale("sigma", regression.sigma)];
        let problem = study.problem(blocks, pooled(Treated))?;
        let rho = problem.parameters.len() - 2;
        study.report_tested(study.maximise_releasing(&problem, rho..rho + 1, CORRELATION_STARTS)?, "independence", &[])
    }
}
