//! Difference and system GMM from the data to the fit: the sample, the instruments, the steps and the guidance.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::bounds::Bounds;
use super::instruments::{LaggedSet, Origin, Request};
use super::passes::{Conditions, InstrumentProducts, Products};
use super::problem::Problem;
use super::stack::{HasLaterRow, Stacking, Transformation};
use super::{lag_of, steps};
use crate::error::{Result, bail};
use crate::estimator::linear::prediction::{Effects, Prediction};
use crate::estimator::{Estimator, Fit, Needs};
use crate::inference::meat::report_clusters;
use crate::pass::design::{Column, Design, Recipe};
use crate::pass::{Blueprint, Data, Layout, Part, Rule, SampleSpec, Survey, View};
use crate::spec::expr::Expr;
use crate::spec::formula::Term;
use crate::spec::model::ModelSpec;

pub const FEWER_INSTRUMENTS: &str = "use `collapse: true` or shorter `lags`";
/// Up to so many columns, it is cheaper to lay them out for every period than to find the sample's periods first.
const FEW_COLUMNS: usize = 400;

/// The blueprint's parts.
const OUTCOME: usize = 0;
const REGRESSORS: usize = 1;
const IV: usize = 2;
const IV_LEVELS: usize = 3;

pub struct PanelGmm {
    pub spec: ModelSpec,
    pub outcome: Expr,
    pub regressors: Vec<Term>,
    pub has_intercept: bool,
    pub lagged: Vec<Lagged>,
    pub iv: Vec<Term>,
    pub iv_levels: Vec<Term>,
    pub transformation: Transformation,
    pub has_levels: bool,
    pub links_equations: bool,
    pub is_two_step: bool,
    pub is_robust: bool,
    pub bounds: Option<Bounds>,
}

/// One entry of `gmm`.
pub struct Lagged {
    pub variables: Vec<Expr>,
    pub lags: RangeInclusive<i64>,
    pub collapse: bool,
}

impl Estimator for PanelGmm {
    fn needs(&self) -> Needs {
        Needs { id: Some("a dynamic panel model"), time: Some("a dynamic panel model"), ..Needs::of(&self.blueprint()) }
    }

    fn passes(&self) -> Vec<String> {
        let own = ["rows, levels and centres", "cross-products with the instruments", "first-step residuals"];
        let own = own.into_iter().chain(self.is_two_step.then_some("second-step residuals")).map(String::from);
        own.chain(self.bounds.iter().flat_map(Bounds::passes)).collect()
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let (survey, conditions, products) = self.survey(data)?;
        if self.is_robust && survey.census.individuals < 2.0 {
            bail!(
                Model,
                "robust standard errors need at least two individuals, and the sample has one; check `data.id`"
            );
        }
        let (outcome, regressors) = self.columns(&survey);
        let problem = Problem::new(conditions, products, (&outcome, &regressors), &self.spec.constraints)?;
        let mut fit = self.start(data, &survey, &problem);
        match (self.is_two_step, self.is_robust) {
            (false, false) => steps::one_step(data, &problem, &mut fit)?,
            (false, true) => steps::one_step_robust(data, &problem, &mut fit)?,
            (true, corrects) => steps::two_step(data, &problem, corrects, &mut fit)?,
        }
        problem.first_stages.iter().for_each(|stages| stages.report(&mut fit));
        self.advise(&mut fit, survey.census.individuals, &problem);
        self.bounds.iter().try_for_each(|bounds| bounds.report(data, &mut fit))?;
        let view = View { design: self.design(&survey), ..survey.view };
        fit.saved = Prediction::new(&fit, &self.spec.save, (&view, view.design.width()), &outcome, &regressors)
            .map(|prediction| prediction.with(Effects::None));
        Ok(fit)
    }
}

impl PanelGmm {
    /// Its sample is the rows that `n_obs` counts, and under `fod` each individual's last.
    fn blueprint(&self) -> Blueprint {
        let mut blueprint = Blueprint::new(SampleSpec::of(&self.spec));
        blueprint.add_number(&self.outcome);
        blueprint.add(Part::of(&self.regressors));
        blueprint.add(Part::of(&self.iv));
        blueprint.add(Part::of(&self.iv_levels));
        blueprint.numeric.extend(self.lagged.iter().flat_map(|lagged| lagged.variables.clone()));
        match (self.transformation, self.has_levels) {
            (Transformation::Fd, false) => blueprint.sample.differenced = true,
            (Transformation::Fd, true) => blueprint.sample.with_predecessors = self.spec.sample.is_some(),
            (Transformation::Fod, false) => blueprint.rules.push(Arc::new(HasLaterRow)),
            (Transformation::Fod, true) => {}
        }
        blueprint
    }

    fn survey(&self, data: &Data) -> Result<(Survey, Conditions, Products)> {
        let every_period = 0..=data.layout.time.as_ref().map_or(0, |time| time.span - 1);
        let request = self.request(data.layout, every_period)?;
        if request.count() <= FEW_COLUMNS {
            let first = |survey: &Survey| self.conditions(data, survey, &request).map(InstrumentProducts);
            let (survey, products) = self.blueprint().survey_then(data, first)?;
            let conditions = self.conditions(data, &survey, &request)?;
            return Ok((survey, conditions, products));
        }
        let survey = self.blueprint().survey(data)?;
        let periods = survey.census.periods.min as i64..=survey.census.periods.max as i64;
        let conditions = self.conditions(data, &survey, &Request { periods, ..request })?;
        let products = data.run(InstrumentProducts(conditions.clone()))?;
        Ok((survey, conditions, products))
    }

    fn request(&self, layout: &Layout, periods: RangeInclusive<i64>) -> Result<Request> {
        let set = |Lagged { variables, lags, collapse }: &Lagged| {
            Ok(LaggedSet { slots: layout.slots(variables)?, lags: lags.clone(), collapse: *collapse })
        };
        let (sets, stride) = (self.lagged.iter().map(set).collect::<Result<_>>()?, layout.stride());
        let filed_later = if self.transformation == Transformation::Fod { stride } else { 0 };
        Ok(Request { sets, has_levels: self.has_levels, periods, stride, filed_later })
    }

    fn conditions(&self, data: &Data, survey: &Survey, request: &Request) -> Result<Conditions> {
        let of_part = |part: usize, origin: Origin| survey.parts[part].iter().map(move |column| (origin, column.index));
        let standard: Vec<(Origin, usize)> = (self.has_intercept.then_some((Origin::Intercept, 0)).into_iter())
            .chain(of_part(IV, Origin::Iv))
            .chain(of_part(IV_LEVELS, Origin::IvLevels))
            .collect();
        let count = request.count() + standard.len();
        let size = count + survey.view.design.width();
        let what = format!("the cross-products of up to {count} instruments");
        data.claim_sum(size.saturating_mul(size).saturating_mul(3), &what, FEWER_INSTRUMENTS)?;

        let (mut complete, mut condition) = (self.blueprint(), None);
        if self.transformation == Transformation::Fd {
            condition = complete.sample.condition.map(|condition| data.layout.slot(&condition)).transpose()?;
            complete.sample = SampleSpec::default();
        }
        let view = View { sample: complete.resolve(data.layout)?, design: self.design(survey), transforms: Vec::new() };
        let Self { transformation, has_levels, links_equations, .. } = *self;
        let stacking = Stacking { view, condition, transformation, has_levels, links_equations };
        Ok(Conditions { stacking, instruments: request.lay_out(&standard) })
    }

    /// Centring an instrument changes nothing only if the intercept is one too.
    fn centre(&self, centre: f64) -> f64 {
        if self.has_intercept { centre } else { 0.0 }
    }

    /// The survey's design in levels.
    fn design(&self, survey: &Survey) -> Arc<Design> {
        let level =
            |recipe: &Recipe| Recipe { differenced: false, centre: self.centre(recipe.centre), ..recipe.clone() };
        Arc::new(Design { recipes: survey.view.design.recipes.iter().map(level).collect() })
    }

    /// The outcome and the regressors, in terms of [`PanelGmm::design`].
    fn columns(&self, survey: &Survey) -> (Column, Vec<Column>) {
        let level = |column: &Column| Column { centre: self.centre(column.centre), ..column.clone() };
        let intercept = self.has_intercept.then(Column::intercept);
        (
            level(&survey.parts[OUTCOME][0]),
            intercept.into_iter().chain(survey.parts[REGRESSORS].iter().map(level)).collect(),
        )
    }

    fn start(&self, data: &Data, survey: &Survey, problem: &Problem) -> Fit {
        let (mut fit, individuals) =
            (Fit::on(data, &survey.census, &self.outcome.to_string()), survey.census.individuals);
        if self.transformation == Transformation::Fod && !self.has_levels {
            fit.count("n_obs", problem.transformed_rows);
            *fit.dropped_rows.entry(HasLaterRow.reason().to_owned()).or_default() += individuals as u64;
        }
        fit.count("n_instruments", problem.conditions.instruments.len() as f64);
        if self.is_robust {
            report_clusters(&mut fit, individuals);
        }
        fit.vcov = match (self.is_two_step, self.is_robust) {
            (false, false) => "iid",
            (false, true) => "robust",
            (true, false) => "two-step",
            (true, true) => "Windmeijer",
        }
        .to_owned();
        fit
    }

    /// Warns of the usual ways to get these models wrong. Roodman (2009), *Oxford Bulletin of Economics and
    /// Statistics* 71.
    fn advise(&self, fit: &mut Fit, individuals: f64, problem: &Problem) {
        let instruments = problem.conditions.instruments.len();
        if instruments as f64 > individuals {
            fit.warn(format!("there are more instruments ({instruments}) than individuals ({individuals}), which biases the estimates toward least squares and weakens Hansen's test; {FEWER_INSTRUMENTS}"));
        }
        if problem.redundant > 0 {
            fit.warn(format!("{} of the instruments from `gmm` are collinear with the others and were left out, as when a period has few individuals, or a variable hardly moves beside its level", problem.redundant));
        }
        let is_too_near = |lagged: &Lagged| *lagged.lags.start() < 2 && lagged.variables.contains(&self.outcome);
        if self.lagged.iter().any(is_too_near) || self.iv.iter().any(|term| lag_of(&self.outcome, term) == Some(1)) {
            fit.warn(format!("`{}` less than two periods back is correlated with the transformed error, so it is no valid instrument; list it under `gmm` with `lags` from 2", self.outcome));
        }
        if self.is_two_step && !self.is_robust {
            fit.warn("uncorrected two-step standard errors tend to be too small; `vcov: robust` adds Windmeijer's correction");
        }
    }
}
