//! An outcome seen only in the rows that a probit selects, as Stata's `heckman` and `heckprobit`.
//!
//! `d = 1[z'γ + u > 0]`, and `y = x'β + e` or its sign is seen where `d = 1`; the errors are normal with correlation
//! `ρ`. Heckman (1979), *Econometrica* 47; Van de Ven and Van Praag (1981), *Journal of Econometrics* 17.

use super::binary::binary_equation;
use super::biprobit::ln_joint_probability;
use super::prelude::*;
use super::treatment::{CORRELATION_STARTS, ln_joint_density};
use super::two_step;
use crate::estimator::likelihood::kernel::Noise;
use crate::estimator::likelihood::study::Regression;
use crate::estimator::linear::basis::Root;
use crate::pass::moments::CrossProducts;
use crate::pass::{Chunk, Frame, Layout, Rule, Transform};
use crate::spec::model::Supports;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// The probit for being seen, as `d ~ z`.
    selection: Formula,
    /// The default is `mle`.
    method: Option<HeckmanMethod>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ProbitKeys {
    /// The probit for being seen, as `d ~ z`.
    selection: Formula,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum HeckmanMethod {
    Mle,
    TwoStep,
}

struct Selection {
    outcome: Side,
    selection: Side,
    /// What a selected row must have.
    required: Vec<Expr>,
    /// The part that holds a continuous outcome, and how it is estimated.
    continuous: Option<(usize, HeckmanMethod)>,
}

/// The responses are `d` and `y`.
#[derive(Serialize, Deserialize)]
pub struct SelectedNormal;

#[typetag::serde]
impl Kernel for SelectedNormal {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::of(indices, |row, [mean, probit, atanh_rho, ln_sigma]| match responses[0][row] {
            0.0 => (-probit).ln_normal_cdf(),
            _ => ln_joint_density([1.0, responses[1][row]], [probit, mean, atanh_rho, ln_sigma]),
        })
    }
}

#[derive(Serialize, Deserialize)]
pub struct SelectedBinary;

#[typetag::serde]
impl Kernel for SelectedBinary {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::of(indices, |row, indices: [Jet<3>; 3]| match responses[0][row] {
            0.0 => (-indices[1]).ln_normal_cdf(),
            _ => ln_joint_probability([responses[1][row], 1.0], indices),
        })
    }
}

/// Drops the selected rows that lack a variable of the outcome's equation.
#[derive(Serialize, Deserialize)]
struct CompleteIfSelected {
    selected: usize,
    required: Vec<usize>,
}

#[typetag::serde]
impl Rule for CompleteIfSelected {
    fn reason(&self) -> &'static str {
        "missing"
    }

    fn apply(&self, chunk: &Chunk, _: Option<&[f64]>, keep: &mut [bool]) -> Result<()> {
        for &slot in &self.required {
            let rows = keep.iter_mut().zip(chunk.columns[self.selected]).zip(chunk.columns[slot]);
            rows.for_each(|((keep, selected), value)| *keep &= *selected != 1.0 || !value.is_nan());
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
struct SelectedRows(usize);

#[typetag::serde]
impl Transform for SelectedRows {
    fn apply(&self, chunk: &Chunk, frame: &mut Frame) -> Result<()> {
        let keep: Vec<bool> = frame.rows.take(chunk.columns[self.0]).iter().map(|selected| *selected == 1.0).collect();
        frame.retain(&keep);
        Ok(())
    }
}

fn plan(spec: ModelSpec, setting: &Setting, selection: &Formula, range: Range) -> Result<(Plan, Selection)> {
    let (formula, mut plan) = (spec.formula()?.clone(), Plan::new(spec, setting, Units::Rows, &[])?);
    let (selection, outcome, y) = (plan.equation(selection, Range::Binary)?, plan.side(&formula)?, formula.outcome()?);
    plan.blueprint.parts[outcome.part].optional = true;
    plan.response(y, range);
    plan.outcome = format!("{y}, {}", plan.outcome);
    let required = formula.regressors.iter().flat_map(|term| term.variables()).chain([y]).cloned().collect();
    Ok((plan, Selection { outcome, selection, required, continuous: None }))
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let method = self.method.unwrap_or(HeckmanMethod::Mle);
        if method == HeckmanMethod::TwoStep {
            spec.check(Supports { frequency: true, constraints: false, vcovs: &["iid"], ..Supports::BASIC })?;
        }
        let (mut plan, model) = plan(spec, setting, &self.selection, Range::Number)?;
        let continuous = Some((plan.optional_number(plan.responses[1].0.clone()), method));
        plan.estimator(Selection { continuous, ..model })
    }
}

impl Options for ProbitKeys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let (plan, model) = plan(spec, setting, &self.selection, Range::SelectedBinary)?;
        plan.estimator(model)
    }
}

impl Model for Selection {
    fn rule(&self, responses: &[usize], layout: &Layout) -> Result<Option<Arc<dyn Rule>>> {
        Ok(Some(Arc::new(CompleteIfSelected { selected: responses[0], required: layout.slots(&self.required)? })))
    }

    fn estimate(&self, mut study: Study) -> Result<Fit> {
        let selection = binary_equation(&study, "selection", self.selection, 0, Noise::Normal)?;
        // The outcome's regressors must be independent among the rows where it is seen.
        let gram = study.data.run(CrossProducts(study.survey.view.then(SelectedRows(study.responses[0].slot))))?;
        let (root, intercept) = (Root::of(&gram, gram[(0, 0)])?, Intercept::of(self.outcome.intercept));
        let outcome = Block::equation("outcome", &root, &study.columns(&[self.outcome.part]), intercept);
        let mut fit = match self.continuous {
            None => binary(&study, outcome, selection)?,
            Some((part, method)) => {
                let regression = Regression::new(outcome, &root, &study.survey.parts[part][0])?;
                study.responses[1].centre = regression.centre;
                match method {
                    HeckmanMethod::Mle => continuous(&study, regression, selection)?,
                    HeckmanMethod::TwoStep => two_step::estimate(&study, regression.block, selection)?,
                }
            }
        };
        fit.count("n_selected", study.summary(0).count(1.0));
        Ok(fit)
    }
}

fn binary(study: &Study, outcome: Block, selection: Block) -> Result<Fit> {
    let outcome = outcome.starting_at(Noise::Normal.quantile(study.shares(1)?[1]));
    let problem = study.problem(vec![outcome, selection, study.correlation()], pooled(SelectedBinary))?;
    let rho = problem.parameters.len() - 1;
    study.report_tested(study.maximise_releasing(&problem, rho..rho + 1, &[0.0])?, "independence", &[])
}

fn continuous(study: &Study, outcome: Regression, selection: Block) -> Result<Fit> {
    let blocks = vec![outcome.block, selection, study.correlation(), study.scale("sigma", outcome.sigma)];
    let problem = study.problem(blocks, pooled(SelectedNormal))?;
    let rho = problem.parameters.len() - 2;
    study.report_tested(study.maximise_releasing(&problem, rho..rho + 1, CORRELATION_STARTS)?, "independence", &[])
}
