//! Least squares with any number of absorbed effects, as Stata's `reghdfe` and `ivreghdfe`.
//!
//! By Frisch-Waugh-Lovell, `β` is the regression on what the effects leave of each column. The individual's own
//! effects (the inner ones) are removed exactly inside its block. One pass builds the sparse normal equations of the
//! others (the outer ones), which are solved in memory, so no sweep over the rows is repeated.
//! Abowd, Creecy and Kramarz (2002); Correia (2016), *Linear Models with High-Dimensional Fixed Effects*.

mod degrees;
mod levels;
mod normal;
mod projection;
mod saved;

use std::sync::Arc;

use super::linear::basis::Root;
use super::linear::goodness::covariance;
use super::linear::instruments;
use super::linear::model::Linear;
use super::linear::ols::{self, Estimated};
use super::linear::prediction::Prediction;
use super::linear::regression::Estimation;
use super::{Estimator, Fit, Needs, Setting};
use crate::error::Result;
use crate::inference::meat::cluster_columns;
use crate::numeric::{Matrix, vector};
use crate::pass::design::Column;
use crate::pass::moments::CrossProducts;
use crate::pass::{Data, View};
use crate::spec::expr::Expr;
use crate::spec::formula::Effect;
use normal::NormalEquations;
use projection::Projection;

/// A column with less than this share of its variation left has lost too many digits to the subtraction.
const CANCELLED: f64 = 1e-3;

pub struct Absorbing {
    pub model: Linear,
    effects: Vec<Effect>,
    /// As `fe`: singletons stay, `sigma_e` is reported, and instruments bring z statistics.
    is_within: bool,
}

impl Absorbing {
    pub fn dropping_singletons(model: Linear, setting: &Setting) -> Self {
        Self::new(model.formula.effects.clone(), model, setting, false)
    }

    /// With the individual as the first effect.
    pub fn after_individuals(model: Linear, setting: &Setting) -> Self {
        let own = Effect { keys: setting.id.iter().cloned().collect(), slopes: Vec::new() };
        let others = model.formula.effects.iter().filter(|effect| **effect != own).cloned();
        Self::new([own.clone()].into_iter().chain(others).collect(), model, setting, true)
    }

    fn new(effects: Vec<Effect>, mut model: Linear, setting: &Setting, is_within: bool) -> Self {
        for effect in &effects {
            let keys = effect.keys.iter().filter(|_| effect.keys != setting.id.as_slice()).cloned().map(Expr::Levels);
            model.blueprint.sample.complete.extend(keys.chain(effect.slopes.iter().cloned()));
            model.blueprint.numeric.extend_from_slice(&effect.slopes);
        }
        Self { model, effects, is_within }
    }

    /// `model` is this one's own, or that with more regressors.
    pub fn estimate(&self, model: &Linear, data: &Data) -> Result<Estimated> {
        let mut blueprint = model.blueprint.clone();
        let effects = Arc::new(levels::find(data, &self.effects, &mut blueprint, !self.is_within)?);
        let clusters = cluster_columns(&model.vcov, data.layout)?;
        let (survey, mut sums) =
            blueprint.survey_with(data, |view| NormalEquations::new(data, view, &effects, clusters))?;
        let absorbed = sums.degrees.absorbed(&effects, &sums.scales, survey.census.individuals);
        let projection = Projection { solution: Arc::new(data.on_threads(|| sums.solve(&effects))?), effects };
        let view = survey.view.then(projection.clone());
        let root = Root::of(
            &cross_products(data, &view, &sums.within, sums.explained(&projection.solution))?,
            survey.census.weight,
        )?;
        let estimation = Estimation { absorbed, ..model.estimation(view, root, survey.census.n) };

        let (equation, mut fit) = (model.equation(&survey).without_intercept(), model.start(data, &survey));
        let projected = equation.map(|column| Column { centre: 0.0, ..column.clone() });
        let regression = instruments::regress(data, &estimation, &projected, &model.spec.constraints, &mut fit)?;
        let regression =
            if self.is_within && model.formula.has_instruments() { regression.asymptotic() } else { regression };
        regression.report(&mut fit);
        fit.count("df_absorbed", absorbed.residual);
        let outcome = &regression.solution.problem.outcome;
        let total = survey.census.weight * covariance(&sums.raw_products(), outcome, outcome);
        ols::report_goodness(&mut fit, &survey, &regression, total, 1.0);
        fit.stat("r2_within", 1.0 - regression.solution.ssr / estimation.root.squares(outcome));
        if self.is_within {
            fit.stat("sigma_e", (survey.census.weight_scale() * regression.error_variance()).sqrt());
        }
        fit.detail = Some(Box::new(regression.contrast(&estimation)));
        let prediction = Prediction::new(
            &fit,
            &model.spec.save,
            (&survey.view, outcome.len()),
            &equation.outcome,
            &equation.regressors,
        );
        fit.saved = prediction.map(|prediction| saved::values(prediction, &projection));
        Ok(Estimated { fit, survey, estimation, regression })
    }
}

/// What the inner effects leave less what the outer ones explain; summed afresh where that would cancel.
fn cross_products(data: &Data, view: &View, within: &Matrix, explained: Matrix) -> Result<Matrix> {
    let left = vector::combined(&within.diagonal(), -1.0, &explained.diagonal());
    if left.iter().zip(within.diagonal()).any(|(left, before)| *left < CANCELLED * before) {
        return data.run(CrossProducts(view.clone()));
    }
    let mut gram = within.clone();
    gram.add_scaled(-1.0, &explained);
    Ok(gram)
}

impl Estimator for Absorbing {
    fn needs(&self) -> Needs {
        self.model.needs()
    }

    fn passes(&self) -> Vec<String> {
        let levels = if self.is_within {
            "levels of the effects"
        } else {
            "levels of the effects, again while singletons remain"
        };
        [vec![levels.to_owned()], self.model.passes("cross-products and the effects' normal equations")].concat()
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        Ok(self.estimate(&self.model, data)?.fit)
    }
}
