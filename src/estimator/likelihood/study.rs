//! A likelihood model's sample, and the blocks of parameters that its formulas give.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::batch::Response;
use super::outcome::{Outcome, Range, Summary, TakeTally, Tally};
use super::parameters::{Block, Intercept, Link};
use super::plan::{Plan, Side, Units};
use crate::error::{Result, bail};
use crate::estimator::linear::basis::Root;
use crate::numeric::vector;
use crate::pass::design::Column;
use crate::pass::expand::is_category;
use crate::pass::moments::claim_products;
use crate::pass::transforms::{WholeIndividuals, Within};
use crate::pass::{Blueprint, Chunk, Data, Frame, Rule, Sample, Survey, Transform, View};

pub struct Study<'a> {
    pub data: &'a Data<'a>,
    pub plan: &'a Plan,
    /// Its view has no missing values.
    pub survey: Survey,
    /// The slots of the survey's categories.
    pub categories: Vec<usize>,
    pub tally: Tally,
    /// Within individuals if the likelihood conditions on their totals.
    pub root: Root,
    pub responses: Vec<Response>,
}

/// An equation that starts at least squares, in units of its residuals' standard deviation.
pub struct Regression {
    pub block: Block,
    pub sigma: f64,
    /// What is subtracted from the outcome.
    pub centre: f64,
}

/// Replaces the missing values of optional parts, which the likelihood does not use, by their columns' centres.
#[derive(Serialize, Deserialize)]
struct FillMissing;

#[typetag::serde]
impl Transform for FillMissing {
    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        frame.values.values_mut().iter_mut().filter(|value| value.is_nan()).for_each(|value| *value = 0.0);
        Ok(())
    }
}

/// Margins compare each level of a category with its base, so they need all levels.
fn list_categories(blueprint: &mut Blueprint, data: &Data) -> Result<()> {
    for factor in blueprint.parts.iter().flat_map(|part| &part.terms).flat_map(|term| &term.0) {
        if is_category(factor, data.layout)? && !blueprint.categories.contains(&factor.expr) {
            blueprint.categories.push(factor.expr.clone());
        }
    }
    Ok(())
}

impl<'a> Study<'a> {
    pub fn new(data: &'a Data<'a>, plan: &'a Plan, slots: &[usize], rule: Option<Arc<dyn Rule>>) -> Result<Self> {
        let mut blueprint = Blueprint { rules: rule.into_iter().collect(), ..plan.blueprint.clone() };
        if plan.margins.is_some() {
            list_categories(&mut blueprint, data)?;
        }
        let is_gappy = blueprint.parts.iter().any(|part| part.optional);
        let filled = |view: &View| if is_gappy { view.then(FillMissing) } else { view.clone() };
        let (mut survey, tally) = blueprint.survey_with(data, |view| take_tally(data, plan, slots, filled(view)))?;
        survey.view = filled(&survey.view);
        let response = |((&slot, (_, range)), summary): ((&usize, &(_, Range)), &Summary)| {
            let levels = summary.classes().into_iter().filter(|_| *range == Range::Level);
            Response { slot, centre: 0.0, levels: levels.map(|(level, _)| level).collect() }
        };
        let study = Self {
            responses: slots.iter().zip(&plan.responses).zip(&tally.outcomes).map(response).collect(),
            root: Root::of(&tally.gram, survey.census.weight)?,
            categories: data.layout.slots(&blueprint.categories)?,
            data,
            plan,
            survey,
            tally,
        };
        Ok(study)
    }

    /// The factor that gives the units' analytic weights a mean of 1.
    pub fn weight_scale(&self) -> f64 {
        self.tally.units.count / self.tally.units.weight
    }

    pub fn summary(&self, response: usize) -> &Summary {
        &self.tally.outcomes[response]
    }

    /// The weighted shares of a discrete response's values, of which it must have at least two.
    pub fn shares(&self, response: usize) -> Result<Vec<f64>> {
        let (name, range) = &self.plan.responses[response];
        let mut classes = self.summary(response).classes();
        classes.retain(|(class, _)| *range != Range::SelectedBinary || *class >= 0.0);
        if classes.len() < 2 {
            bail!(
                Model,
                "`{name}` has the same value in every row used, so it is perfectly predicted; check the sample"
            );
        }
        let total: f64 = classes.iter().map(|(_, weight)| weight).sum();
        Ok(classes.iter().map(|(_, weight)| weight / total).collect())
    }

    /// The log likelihood of the first response's shares alone.
    pub fn shares_log_likelihood(&self) -> Result<f64> {
        let entropy: f64 = self.shares(0)?.iter().map(|share| share * share.ln()).sum();
        Ok(entropy * self.survey.census.weight * self.weight_scale())
    }

    /// The first response's levels as the results name them.
    pub fn labels(&self) -> Vec<String> {
        let Response { slot, levels, .. } = &self.responses[0];
        levels.iter().map(|level| self.data.layout.label(*slot, *level)).collect()
    }

    pub fn columns(&self, parts: &[usize]) -> Vec<Column> {
        parts.iter().flat_map(|&part| &self.survey.parts[part]).cloned().collect()
    }

    pub fn equation(&self, prefix: &str, side: Side) -> Block {
        self.equation_with(prefix, side, Intercept::of(side.intercept))
    }

    pub fn equation_with(&self, prefix: &str, side: Side, intercept: Intercept) -> Block {
        Block::equation(prefix, &self.root, &self.survey.parts[side.part], intercept)
    }

    /// A positive parameter.
    pub fn scale(&self, name: &str, start: f64) -> Block {
        Block::constant(name, Link::Exp, start.ln(), &self.root)
    }

    pub fn correlation(&self) -> Block {
        Block::constant("rho", Link::Tanh, 0.0, &self.root)
    }

    /// The regression of the one column of the part `outcome` on an equation.
    pub fn regression(&self, block: Block, outcome: usize) -> Result<Regression> {
        Regression::new(block, &self.root, &self.survey.parts[outcome][0])
    }
}

fn take_tally(data: &Data, plan: &Plan, slots: &[usize], view: View) -> Result<TakeTally> {
    claim_products(data, view.design.width(), 2)?;
    let outcome =
        |((expr, range), &slot): (&(_, Range), &usize)| Outcome { name: format!("{expr}"), slot, range: *range };
    let without_rules = |mut sample: Sample| {
        sample.rules.clear();
        sample
    };
    let whole = (plan.units != Units::Rows).then(|| WholeIndividuals::in_clusters(data.layout, &plan.vcov));
    Ok(TakeTally {
        outcomes: plan.responses.iter().zip(slots).map(outcome).collect(),
        whole: whole.transpose()?,
        usable: plan.units.is_conditioned().then(|| without_rules(view.sample.clone())),
        view: if plan.units.is_conditioned() { view.then(Within) } else { view },
    })
}

impl Regression {
    /// `block` must be whitened on `root`.
    pub fn new(mut block: Block, root: &Root, outcome: &Column) -> Result<Self> {
        let target = root.matrix.apply(&outcome.combination(root.width(), block.has_intercept));
        let regressors = root.matrix.times(&block.weights);
        block.start = regressors.t_apply(&target).iter().map(|product| product / root.weight).collect();
        let squares = vector::squared_norm(&vector::combined(&target, -1.0, &regressors.apply(&block.start)));
        if squares <= 1e-13 * vector::squared_norm(&target) + outcome.noise * root.weight {
            bail!(
                Model,
                "`{}` is constant or the regressors fit it exactly, so its error has no variance; check the formula and the sample",
                outcome.name
            );
        }
        let (sigma, centre) = ((squares / root.weight).sqrt(), if block.has_intercept { outcome.centre } else { 0.0 });
        Ok(Self { block: block.located(centre, sigma), sigma, centre })
    }
}
