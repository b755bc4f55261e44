//! The probit with one continuous endogenous regressor by full maximum likelihood, as Stata's `ivprobit`.
//!
//! `y = 1[x'β + γw + u > 0]` and `w = z'π + v`, with `Var u = 1`, `Var v = σ²` and correlation `ρ`. Wooldridge (2010),
//! *Econometric Analysis of Cross Section and Panel Data*, 2nd ed., §15.7.2.

use super::binary::NormalProbability;
use super::prelude::*;
use super::treatment::ln_joint_density;
use crate::estimator::likelihood::kernel::Noise;
use crate::pass::Part;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// Partial effects on the probability `Φ(x'β + γw)`.
    margins: Option<Margins>,
}

struct Ivprobit {
    exogenous: usize,
    endogenous: usize,
    instruments: usize,
    intercept: Intercept,
}

#[derive(Serialize, Deserialize)]
pub struct Instrumented;

#[typetag::serde]
impl Kernel for Instrumented {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::of(indices, |row, [probit, mean, atanh_rho, ln_sigma]| {
            ln_joint_density([responses[0][row], responses[1][row]], [probit, mean, atanh_rho, ln_sigma])
        })
    }
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let formula = spec.formula()?.clone();
        formula.refuse_effects("enter them as `i(x)`")?;
        let [Some(endogenous)] = formula.endogenous.iter().map(|term| term.plain()).collect::<Vec<_>>()[..] else {
            bail!(Usage, "`ivprobit` takes one continuous endogenous regressor, as in `y ~ x | w ~ z`");
        };
        let mut plan = Plan { margins: self.margins, ..Plan::new(spec, setting, Units::Rows, FITTED)? };
        plan.dependent(formula.outcome()?, Range::Binary);
        plan.dependent(endogenous, Range::Number);
        let model = Ivprobit {
            exogenous: plan.terms(Part::of(&formula.regressors).beside(&formula.endogenous)),
            endogenous: plan.terms(Part::of(&formula.endogenous)),
            instruments: plan.blueprint.add(Part::of(&formula.instruments).beside(&formula.regressors)),
            intercept: Intercept::of(formula.intercept),
        };
        plan.estimator(model)
    }
}

impl Model for Ivprobit {
    fn estimate(&self, mut study: Study) -> Result<Fit> {
        let equation = |prefix, last| {
            Block::equation(prefix, &study.root, &study.columns(&[self.exogenous, last]), self.intercept)
        };
        let outcome = equation("outcome", self.endogenous).starting_at(Noise::Normal.quantile(study.shares(0)?[1]));
        let first = study.regression(equation("first_stage", self.instruments), self.endogenous)?;
        if first.block.start.len() < outcome.start.len() {
            bail!(Model, "the order condition fails: no instrument varies apart from the regressors; add one");
        }
        study.responses[1].centre = first.centre;
        let blocks = vec![outcome, first.block, study.correlation(), study.scale("sigma", first.sigma)];
        let problem = study.problem(blocks, pooled(Instrumented))?;
        let rho = problem.parameters.len() - 2;
        let tested = study.maximise_releasing(&problem, rho..rho + 1, &[0.0])?;
        study.report_tested(tested, "exogeneity", &Quantity::only(NormalProbability(0)))
    }
}
