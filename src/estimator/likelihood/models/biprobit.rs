//! Two probits with correlated errors, as Stata's `biprobit`: `Φ₂(q₁x₁'β₁, q₂x₂'β₂; q₁q₂ρ)` with `q = 2y − 1`.
//!
//! Greene (2018), *Econometric Analysis*, 8th ed., §17.9.

use indexmap::IndexMap;

use super::binary::{NormalProbability, binary_equation};
use super::prelude::*;
use crate::estimator::likelihood::kernel::{Noise, sign};
use crate::numeric::bivariate::ln_cdf2;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// Two named formulas.
    equations: IndexMap<String, Formula>,
    /// Partial effects on each equation's probability.
    margins: Option<Margins>,
}

struct Biprobit(Vec<(String, Side)>);

pub fn ln_joint_probability(outcomes: [f64; 2], [first, second, atanh_rho]: [Jet<3>; 3]) -> Jet<3> {
    let [a, b] = outcomes.map(sign);
    ln_cdf2(first * a, second * b, atanh_rho.tanh() * (a * b))
}

#[derive(Serialize, Deserialize)]
pub struct Bivariate;

#[typetag::serde]
impl Kernel for Bivariate {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::of(indices, |row, indices| ln_joint_probability([responses[0][row], responses[1][row]], indices))
    }
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        if self.equations.len() != 2 || spec.formula.is_some() {
            bail!(Usage, "`biprobit` takes two `equations` and no `formula`");
        }
        let mut plan = Plan { margins: self.margins, ..Plan::new(spec, setting, Units::Rows, FITTED)? };
        let add = |(name, formula): (String, Formula)| Ok((name, plan.equation(&formula, Range::Binary)?));
        let equations = self.equations.into_iter().map(add).collect::<Result<_>>()?;
        plan.estimator(Biprobit(equations))
    }
}

impl Model for Biprobit {
    fn estimate(&self, study: Study) -> Result<Fit> {
        let (mut blocks, mut quantities) = (Vec::new(), Vec::new());
        for (place, (name, side)) in self.0.iter().enumerate() {
            blocks.push(binary_equation(&study, name, *side, place, Noise::Normal)?);
            quantities.push(Quantity {
                label: name.clone(),
                kernel: Arc::new(NormalProbability(place)),
                response: 0.0,
            });
        }
        blocks.push(study.correlation());
        let problem = study.problem(blocks, pooled(Bivariate))?;
        let rho = problem.parameters.len() - 1;
        study.report_tested(study.maximise_releasing(&problem, rho..rho + 1, &[0.0])?, "independence", &quantities)
    }
}
