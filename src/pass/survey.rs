//! From a model's terms to its sample and design.

use std::sync::Arc;

use super::census::{Census, Spread, TakeCensus};
use super::design::{Column, Design, Recipe};
use super::expand::{expand, is_category, numeric_part};
use super::runner::Reach;
use super::{Data, Layout, Pass, Rule, Sample, SampleSpec, View};
use crate::error::Result;
use crate::spec::expr::Expr;
use crate::spec::formula::Term;

/// Rows that are enough to place the centres.
const PROBE_ROWS: f64 = 1000.0;
/// Where they are sought first. One thread reads these while the others wait, so they are few.
const PROBE: Reach = Reach::Head(8);

/// Terms that are expanded together, such as one equation's regressors.
#[derive(Clone, Default)]
pub struct Part {
    pub terms: Vec<Term>,
    /// Other terms of the same equation, which decide whether a factor in an interaction keeps its base level.
    pub beside: Vec<Term>,
    /// Stays in levels when the sample is differenced.
    pub undifferenced: bool,
    /// A missing value does not drop the row.
    pub optional: bool,
}

/// What a model wants of the data.
#[derive(Clone, Default)]
pub struct Blueprint {
    pub sample: SampleSpec,
    pub parts: Vec<Part>,
    /// Variables whose distinct values in the sample are wanted, such as an ordered outcome. None may be missing.
    pub categories: Vec<Expr>,
    /// Variables that must be numbers.
    pub numeric: Vec<Expr>,
    /// Rules hold slots, so they are added once the layout is known.
    pub rules: Vec<Arc<dyn Rule>>,
}

pub struct Survey {
    /// The sample and design, untransformed.
    pub view: View,
    pub census: Census,
    /// The columns of each part. Parts share a design column where they have the same one.
    pub parts: Vec<Vec<Column>>,
    /// The values of each of the blueprint's categories, ascending.
    pub categories: Vec<Vec<f64>>,
}

impl Part {
    pub fn of(terms: &[Term]) -> Self {
        Self { terms: terms.to_vec(), ..Self::default() }
    }

    pub fn beside(self, terms: &[Term]) -> Self {
        Self { beside: terms.to_vec(), ..self }
    }
}

impl Blueprint {
    pub fn new(sample: SampleSpec) -> Self {
        Self { sample, ..Self::default() }
    }

    /// Returns the part's number.
    pub fn add(&mut self, part: Part) -> usize {
        self.parts.push(part);
        self.parts.len() - 1
    }

    /// Adds a part with one column, such as an outcome.
    pub fn add_number(&mut self, expr: &Expr) -> usize {
        self.numeric.push(expr.clone());
        self.add(Part::of(&[Term::of(expr.clone())]))
    }

    pub fn variables(&self) -> Vec<Expr> {
        let terms = self.terms().flat_map(|(_, term)| term.variables());
        terms.chain(&self.categories).chain(&self.numeric).cloned().chain(self.sample.variables()).collect()
    }

    fn terms(&self) -> impl Iterator<Item = (&Part, &Term)> {
        self.parts.iter().flat_map(|part| part.terms.iter().map(move |term| (part, term)))
    }

    pub fn survey(&self, data: &Data) -> Result<Survey> {
        let plan = self.plan(data.layout)?;
        let census = data.run(plan.clone())?;
        let centres = census.spreads.clone();
        self.finish(data.layout, &plan, census, &centres)
    }

    /// The survey together with the first pass over its design. Without factors the design needs only centres,
    /// which a few rows give, so the census shares a scan with that pass.
    pub fn survey_with<P: Pass>(
        &self,
        data: &Data,
        first: impl FnOnce(&View) -> Result<P>,
    ) -> Result<(Survey, P::Sum)> {
        self.survey_then(data, |survey| first(&survey.view))
    }

    /// As [`Blueprint::survey_with`], for a pass that needs the parts' columns. Its census may be of a few rows only.
    pub fn survey_then<P: Pass>(
        &self,
        data: &Data,
        first: impl FnOnce(&Survey) -> Result<P>,
    ) -> Result<(Survey, P::Sum)> {
        let plan = self.plan(data.layout)?;
        let reaches = [PROBE, Reach::Every(data.layout.shards)];
        for reach in reaches.into_iter().filter(|_| plan.factors.is_empty() && data.layout.shards > 1) {
            let probe = data.run_on(reach, plan.clone())?;
            if probe.spreads.iter().all(|spread| spread.count >= PROBE_ROWS) && probe.n > 0.0 {
                // A column that is constant so far has not shown its scale, by which its rounding noise is judged.
                let lacks_scale = probe.spreads.iter().any(|spread| spread.variance() <= rounding_noise(*spread));
                let measured = if lacks_scale { plan.measured.clone() } else { Vec::new() };
                let centres = probe.spreads.clone();
                let survey = self.finish(data.layout, &plan, probe, &centres)?;
                let (mut census, sum) = data.run_both(TakeCensus { measured, ..plan.clone() }, first(&survey)?)?;
                if !lacks_scale {
                    census.spreads.clone_from(&centres);
                }
                return Ok((self.finish(data.layout, &plan, census, &centres)?, sum));
            }
        }
        let survey = self.survey(data)?;
        let sum = data.run(first(&survey)?)?;
        Ok((survey, sum))
    }

    /// The sample: rows with every term present that pass the rules.
    pub fn resolve(&self, layout: &Layout) -> Result<Sample> {
        let mut spec = self.sample.clone();
        spec.current.extend(self.categories.iter().cloned());
        for (part, term) in self.terms().filter(|(part, _)| !part.optional) {
            let required = if part.undifferenced { &mut spec.current } else { &mut spec.complete };
            required.extend(term.variables().cloned());
        }
        let mut sample = spec.resolve(layout)?;
        sample.rules.clone_from(&self.rules);
        Ok(sample)
    }

    fn plan(&self, layout: &Layout) -> Result<TakeCensus> {
        let (mut factors, mut measured) = (self.categories.clone(), Vec::new());
        for (part, term) in self.terms() {
            for factor in &term.0 {
                if is_category(factor, layout)? && !factors.contains(&factor.expr) {
                    factors.push(factor.expr.clone());
                }
            }
            let levels = numeric_part(term, layout)?;
            for recipe in [Recipe { differenced: self.is_differenced(part), ..levels.clone() }, levels] {
                if !measured.contains(&recipe) {
                    measured.push(recipe);
                }
            }
        }
        let factors = layout.slots(&factors)?.into_iter().zip(factors.iter().map(Expr::to_string)).collect();
        Ok(TakeCensus { sample: self.resolve(layout)?, factors, measured })
    }

    fn is_differenced(&self, part: &Part) -> bool {
        self.sample.differenced && !part.undifferenced
    }

    /// Columns are centred at the means of `centres`.
    fn finish(&self, layout: &Layout, plan: &TakeCensus, census: Census, centres: &[Spread]) -> Result<Survey> {
        census.refuse_empty()?;
        let levels = |slot: usize| {
            let found = plan.factors.iter().zip(&census.levels).find(|((factor, _), _)| *factor == slot);
            found.map(|(_, levels)| levels.sorted()).unwrap_or_default()
        };
        let spread = |spreads: &[Spread], numeric: &[usize], differenced: bool| -> Spread {
            let is_it = |recipe: &Recipe| recipe.numeric == numeric && recipe.differenced == differenced;
            plan.measured.iter().position(is_it).map(|index| spreads[index]).unwrap_or_default()
        };
        let mut recipes = vec![Recipe::default()];
        let mut parts = vec![Vec::new(); self.parts.len()];
        for (part, columns) in self.parts.iter().zip(&mut parts) {
            let (context, differenced) = ([part.terms.as_slice(), &part.beside].concat(), self.is_differenced(part));
            for (place, term) in part.terms.iter().enumerate() {
                for (name, recipe) in expand(term, &context, layout, &levels)? {
                    let is_level = !recipe.indicators.is_empty();
                    let centre = if is_level { 0.0 } else { spread(centres, &recipe.numeric, differenced).mean };
                    let noise = rounding_noise(spread(&census.spreads, &recipe.numeric, false));
                    let recipe = Recipe { differenced, centre, ..recipe };
                    let index = recipes.iter().position(|known| *known == recipe).unwrap_or_else(|| {
                        recipes.push(recipe);
                        recipes.len() - 1
                    });
                    columns.push(Column { name, index, centre, less: Vec::new(), noise, term: place, is_level });
                }
            }
        }
        let categories = layout.slots(&self.categories)?.into_iter().map(levels).collect();
        let view = View { sample: plan.sample.clone(), design: Arc::new(Design { recipes }), transforms: Vec::new() };
        Ok(Survey { view, census, parts, categories })
    }
}

/// Single precision in the variation, and double precision in the level.
fn rounding_noise(spread: Spread) -> f64 {
    1e-14 * spread.variance() + 1e-26 * spread.mean.powi(2)
}
