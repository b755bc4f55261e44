//! What a likelihood model asks of the data, known before any is read.

use std::sync::Arc;

use super::margins::Margins;
use super::outcome::Range;
use super::study::Study;
use crate::error::{Result, bail};
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::inference::meat::{cluster_variables, with_vcov_needs};
use crate::pass::{Blueprint, Data, Layout, Part, Rule, SampleSpec};
use crate::spec::expr::Expr;
use crate::spec::formula::{Formula, Term};
use crate::spec::model::{ModelSpec, Saved, Supports, Vcov};

pub const FITTED: &[Saved] = &[Saved::Fitted];
pub const FITTED_AND_RESIDUALS: &[Saved] = Supports::BASIC.saves;

/// What the likelihood treats as independent.
#[derive(Clone, PartialEq)]
pub enum Units {
    Rows,
    Individuals,
    /// Individuals, each given its total outcome, so that only variation within them counts.
    Conditioned,
    /// The same for the sets of rows that share a value of this column.
    ChoiceSets(String),
}

pub struct Plan {
    pub spec: ModelSpec,
    pub vcov: Vcov,
    pub units: Units,
    pub blueprint: Blueprint,
    pub responses: Vec<(Expr, Range)>,
    /// The parts that hold regressors, whose columns get margins.
    pub regressors: Vec<usize>,
    /// The dependent variables, in words.
    pub outcome: String,
    pub margins: Option<Margins>,
    /// What to try if the search fails, beyond what holds for every model.
    pub advice: &'static str,
}

/// A formula's right-hand side among the blueprint's parts.
#[derive(Clone, Copy)]
pub struct Side {
    pub part: usize,
    pub intercept: bool,
}

pub trait Model: Send + Sync + 'static {
    /// The model's own reason to drop rows, given the slots of its responses.
    fn rule(&self, _responses: &[usize], _layout: &Layout) -> Result<Option<Arc<dyn Rule>>> {
        Ok(None)
    }

    fn estimate(&self, study: Study) -> Result<Fit>;
}

impl Units {
    pub fn is_conditioned(&self) -> bool {
        matches!(self, Self::Conditioned | Self::ChoiceSets(_))
    }
}

impl Plan {
    pub fn new(spec: ModelSpec, setting: &Setting, units: Units, saves: &'static [Saved]) -> Result<Self> {
        // A row of a panel cannot stand for several, since they would share its period; a choice set can.
        let frequency = matches!(units, Units::Rows | Units::ChoiceSets(_));
        let vcovs = &["iid", "opg", "robust", "cluster"];
        spec.check(Supports { weights: true, frequency, vcovs, saves, ..Supports::BASIC })?;
        let is_by_cluster = units != Units::Rows && spec.frequency.is_none();
        let vcov = match (spec.vcov(), &units, &setting.id) {
            // Choice sets take the individuals' place in the scan, so the id has to be named.
            (Vcov::Cluster(columns), Units::ChoiceSets(_), Some(id)) if columns.is_empty() => {
                Vcov::Cluster(vec![id.clone()])
            }
            (vcov, ..) if is_by_cluster => vcov.robust_by_individual(),
            (vcov, ..) => vcov,
        };
        let mut blueprint = Blueprint::new(SampleSpec::of(&spec));
        let id = if let Units::ChoiceSets(group) = &units { Some(group) } else { setting.id.as_ref() };
        blueprint.sample.current = cluster_variables(&vcov, id.map(String::as_str));
        Ok(Self {
            spec,
            vcov,
            units,
            blueprint,
            responses: Vec::new(),
            regressors: Vec::new(),
            outcome: String::new(),
            margins: None,
            advice: "",
        })
    }

    /// Adds the model's `formula` as an [equation](Plan::equation).
    pub fn with_formula(&mut self, range: Range) -> Result<Side> {
        let formula = self.spec.formula()?.clone();
        self.equation(&formula, range)
    }

    /// Adds a formula's outcome as the next response, and its regressors.
    pub fn equation(&mut self, formula: &Formula, range: Range) -> Result<Side> {
        self.dependent(formula.outcome()?, range);
        self.side(formula)
    }

    /// Adds a response that every row must have and the results name as an outcome.
    pub fn dependent(&mut self, expr: &Expr, range: Range) {
        self.blueprint.sample.current.push(expr.clone());
        self.response(expr, range);
        self.outcome = if self.outcome.is_empty() { expr.to_string() } else { format!("{}, {expr}", self.outcome) };
    }

    /// Adds a response that may be missing.
    pub fn response(&mut self, expr: &Expr, range: Range) {
        if range != Range::Level {
            self.blueprint.numeric.push(expr.clone());
        }
        self.responses.push((expr.clone(), range));
    }

    pub fn side(&mut self, formula: &Formula) -> Result<Side> {
        formula.refuse_effects("use `effects` for the individual's where the model has it, and `i(x)` for others")?;
        Ok(Side { part: self.terms(Part::of(&formula.plain()?.regressors)), intercept: formula.intercept })
    }

    /// Adds a part of regressors, and returns its number.
    pub fn terms(&mut self, part: Part) -> usize {
        self.regressors.push(self.blueprint.parts.len());
        self.blueprint.add(part)
    }

    /// Adds the regressors under `key`, whose formula has no outcome.
    pub fn bare_side(&mut self, key: &str, formula: &Formula) -> Result<Side> {
        if formula.outcome.is_some() {
            bail!(Usage, "`{key}` has no outcome here; write it as \"~ x + z\"");
        }
        self.side(formula)
    }

    /// Adds a part that holds a response, for least squares to start from.
    pub fn response_column(&mut self, response: usize) -> usize {
        self.blueprint.add_number(&self.responses[response].0)
    }

    /// Adds a part with one column whose missing values drop no row.
    pub fn optional_number(&mut self, expr: Expr) -> usize {
        self.blueprint.add(Part { optional: true, ..Part::of(&[Term::of(expr)]) })
    }

    pub fn estimator(self, model: impl Model) -> Result<Box<dyn Estimator>> {
        Ok(Box::new(Planned { plan: self, model: Box::new(model) }))
    }

    /// What margins start from in each row.
    fn atoms(&self) -> Vec<Expr> {
        let terms = self.blueprint.parts.iter().filter(|_| self.margins.is_some()).flat_map(|part| &part.terms);
        let numeric = terms.flat_map(|term| &term.0).filter(|factor| !factor.categorical);
        numeric.flat_map(|factor| factor.expr.atoms()).cloned().collect()
    }
}

struct Planned {
    plan: Plan,
    model: Box<dyn Model>,
}

impl Estimator for Planned {
    fn needs(&self) -> Needs {
        let mut needs = Needs::of(&self.plan.blueprint);
        needs.variables.extend(self.plan.atoms());
        match &self.plan.units {
            Units::Rows => {}
            Units::ChoiceSets(group) => needs.group_by = Some(group.clone()),
            Units::Individuals | Units::Conditioned => needs.id = Some("`effects`"),
        }
        with_vcov_needs(needs, &self.plan.vcov)
    }

    fn passes(&self) -> Vec<String> {
        let always = ["rows, levels and centres", "outcomes and cross-products", "one for each Newton step"];
        always.into_iter().chain(self.plan.margins.map(|_| "margins")).map(String::from).collect()
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let slots = self.plan.responses.iter().map(|(expr, _)| data.layout.slot(expr)).collect::<Result<Vec<_>>>()?;
        let rule = self.model.rule(&slots, data.layout)?;
        self.model.estimate(Study::new(data, &self.plan, &slots, rule)?)
    }
}
