//! What the system estimators share: one sample, each equation's columns, the first stages and the saved rows.

use super::identification;
use super::stacked::Stacked;
use super::structure::{Structural, Structure};
use crate::error::{Result, bail};
use crate::estimator::linear::basis::Root;
use crate::estimator::linear::equation::{Equation, Solution};
use crate::estimator::linear::instruments::{has, report_first_stage};
use crate::estimator::linear::prediction::{Effects, Prediction, SideBySide};
use crate::estimator::linear::regression::{Absorbed, Estimation};
use crate::estimator::{Fit, IsText, Needs, Setting};
use crate::inference::meat::{cluster_variables, with_vcov_needs};
use crate::pass::design::Column;
use crate::pass::moments::CrossProducts;
use crate::pass::{Blueprint, Data, Part, SampleSpec, Survey};
use crate::spec::model::{ModelSpec, Vcov};

pub struct System {
    pub spec: ModelSpec,
    pub vcov: Vcov,
    structure: Structure,
    blueprint: Blueprint,
    /// Parts of the blueprint: the shared instruments, and each equation's own.
    shared: usize,
    parts: Vec<Parts>,
}

struct Parts {
    outcome: usize,
    regressors: usize,
    endogenous: usize,
    excluded: usize,
}

/// A system on its sample.
pub struct Sampled<'a> {
    pub fit: Fit,
    /// Their regressors are named `equation/term`.
    pub equations: Vec<Equation>,
    pub stacked: Stacked<'a>,
}

impl System {
    pub fn new(structure: Structure, spec: ModelSpec, vcov: Vcov, setting: &Setting) -> Result<Self> {
        if spec.formula.is_some() {
            bail!(Usage, "`{}` takes `equations` in place of `formula`; remove `formula`", spec.estimator);
        }
        let mut blueprint = Blueprint::new(SampleSpec::of(&spec));
        blueprint.sample.current = cluster_variables(&vcov, setting.id.as_deref());
        let add = |Structural { outcome, formula, .. }: &Structural| Parts {
            outcome: blueprint.add_number(outcome),
            regressors: blueprint.add(Part::of(&formula.regressors).beside(&formula.endogenous)),
            endogenous: blueprint.add(Part::of(&formula.endogenous).beside(&formula.regressors)),
            excluded: blueprint.add(Part::of(&formula.instruments).beside(&formula.regressors)),
        };
        let parts = structure.equations.iter().map(add).collect();
        let shared = blueprint.add(Part::of(&structure.instruments));
        Ok(Self { spec, vcov, structure, blueprint, shared, parts })
    }

    pub fn needs(&self) -> Needs {
        with_vcov_needs(Needs::of(&self.blueprint), &self.vcov)
    }

    pub fn passes(&self, later: Vec<String>) -> Vec<String> {
        ["rows, levels and centres", "cross-products"].map(String::from).into_iter().chain(later).collect()
    }

    pub fn identify(&self, is_text: IsText) -> Result<()> {
        identification::check(&self.structure, is_text)
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.structure.equations.iter().map(|equation| &equation.name)
    }

    /// Sums the cross-products, and tests the first stage of every endogenous regressor.
    pub fn sample<'a>(&self, data: &'a Data<'a>) -> Result<Sampled<'a>> {
        let (survey, gram) = self.blueprint.survey_with(data, |view| CrossProducts::new(data, view))?;
        let (root, n, vcov) = (Root::of(&gram, survey.census.weight)?, survey.census.n, self.vcov.clone());
        let (view, absorbed) = (survey.view.clone(), Absorbed::default());
        let estimation = Estimation { view, root, n, absorbed, vcov, small_sample: true, scores: None };
        let equations: Vec<Equation> = (0..self.parts.len()).map(|number| self.equation(&survey, number)).collect();
        let problem = |(equation, name): (&Equation, &String)| {
            let problem = equation.problem(&estimation.root).and_then(|problem| match problem.regressors.len() {
                size if size as f64 >= n => bail!(Model, "{n} rows are too few for {size} coefficients; use more rows"),
                _ => Ok(problem),
            });
            problem.map_err(|error| error.within(format!("equation `{name}`")))
        };
        let problems = equations.iter().zip(self.names()).map(problem).collect::<Result<_>>()?;
        let stacked = Stacked::new(data, estimation, problems, &self.spec.constraints)?;
        let outcomes: Vec<&str> = equations.iter().map(|equation| equation.outcome.name.as_str()).collect();
        let mut fit = Fit::on(data, &survey.census, &outcomes.join(", "));
        test_first_stages(data, &stacked, &equations, &mut fit)?;
        Ok(Sampled { fit, equations, stacked })
    }

    fn equation(&self, survey: &Survey, number: usize) -> Equation {
        let (Structural { name, formula, .. }, parts) = (&self.structure.equations[number], &self.parts[number]);
        let columns = |has_intercept: bool, parts: &[usize]| -> Vec<Column> {
            let slopes = parts.iter().flat_map(|&part| survey.parts[part].clone());
            has_intercept.then(Column::intercept).into_iter().chain(slopes).collect()
        };
        let instruments = match formula.has_instruments() {
            true => columns(formula.intercept, &[parts.regressors, parts.excluded]),
            false => columns(true, &[self.shared]),
        };
        let mut regressors = columns(formula.intercept, &[parts.regressors, parts.endogenous]);
        regressors.iter_mut().for_each(|column| column.name = format!("{name}/{}", column.name));
        Equation { outcome: survey.parts[parts.outcome][0].clone(), regressors, instruments: Some(instruments) }
    }

    /// The fit, with each equation's residuals and fitted values if they are to be saved.
    pub fn finish(&self, Sampled { mut fit, equations, stacked }: Sampled) -> Fit {
        let view = (&stacked.estimation.view, stacked.estimation.root.width());
        let predict = |(equation, name): (&Equation, &String)| {
            let prediction = Prediction::new(&fit, &self.spec.save, view, &equation.outcome, &equation.regressors)?;
            Some((name.clone(), prediction.with(Effects::None)))
        };
        fit.saved = SideBySide::of(equations.iter().zip(self.names()).filter_map(predict).collect());
        fit
    }
}

/// Tests the instruments that an equation leaves out, in the regression of each of its endogenous terms on them all.
fn test_first_stages(data: &Data, stacked: &Stacked, equations: &[Equation], fit: &mut Fit) -> Result<()> {
    let (mut stages, mut solutions): (Vec<(&Column, Vec<Column>)>, Vec<Solution>) = (Vec::new(), Vec::new());
    for (equation, problem) in equations.iter().zip(&stacked.problems) {
        let regressors = &problem.regressors.columns;
        // The included ones go first, so that of collinear instruments an excluded one is left out.
        let mut instruments = equation.instruments.clone().unwrap_or_default();
        instruments.sort_by_key(|column| !column.is_intercept() && !has(regressors, column));
        for column in regressors.iter().filter(|column| !has(&instruments, column)) {
            let stage = Equation::least_squares(column, &instruments).solve(&stacked.estimation.root, &[])?;
            // An indicator that the instruments span, under another base level, is exogenous too.
            if stage.ssr > 1e-12 * stacked.estimation.root.squares(&stage.problem.outcome) {
                stages.push((column, regressors.clone()));
                solutions.push(stage);
            }
        }
    }
    if !solutions.is_empty() {
        for ((column, regressors), stage) in stages.iter().zip(stacked.estimation.complete(data, solutions)?) {
            report_first_stage(fit, &column.name, stage.test_zero(|_, instrument| !has(regressors, instrument)));
        }
    }
    Ok(())
}
