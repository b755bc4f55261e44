//! Fixed and random effects with AR(1) errors, `y_it = x_it'β + u_i + e_it` with `e_it = ρ e_{i,t−1} + ε_it`.
//!
//! [`Whiten`] makes the errors independent and turns the constant into a column `g`, which carries the effect.
//! Fixed effects project `g_i` out of each individual's rows; random effects take out the share
//! `θ_i = 1 − σ_e / √(σ_e² + g_i'g_i σ_u²)` of that projection. `ρ` is `1 − d/2`, with `d` the Durbin-Watson statistic
//! of an iterated Prais-Winsten regression on the demeaned data.
//!
//! Baltagi and Wu (1999), *Econometric Theory* 15. It follows Stata's `xtregar`, except that Stata's fixed effects
//! subtract plain means, which leave part of the effect in wherever `g` varies: that is, across gaps.

use super::baltagi_wu::{Projections, Sweep, Whiten, WithoutFirstRows};
use super::serial::{LagProducts, Problem, Serial};
use crate::error::{Result, bail};
use crate::estimator::linear::basis::Root;
use crate::estimator::linear::components::{Components, per_df};
use crate::estimator::linear::goodness::{self, Series, Spreads, product};
use crate::estimator::linear::model::Linear;
use crate::estimator::linear::prediction::{Effects, Prediction};
use crate::estimator::linear::regression::{Absorbed, Estimation};
use crate::estimator::linear::{fe, re};
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::numeric::Matrix;
use crate::pass::design::Column;
use crate::pass::moments::{CrossProducts, SplitProducts};
use crate::pass::transforms::Within;
use crate::pass::{Data, Survey, View};
use crate::spec::model::{ModelSpec, Supports, Vcov};

/// With fewer of the rows following another, as with under ten periods, the estimate of `ρ` is plainly biased.
const PAIRED_SHARE: f64 = 0.9;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Fixed,
    Random,
}

struct EffectsAr1 {
    model: Linear,
    kind: Kind,
    rho: Option<f64>,
}

/// Whether the keys `ar1` and `rho_ar` ask for AR(1) errors.
pub fn is_wanted(ar1: bool, rho: Option<f64>) -> Result<bool> {
    match rho {
        Some(_) if !ar1 => bail!(Usage, "`rho_ar` needs `ar1: true`; add it"),
        Some(rho) if rho.is_nan() || rho.abs() >= 1.0 => bail!(Usage, "`rho_ar` must lie strictly between -1 and 1"),
        _ => Ok(ar1),
    }
}

pub fn build(kind: Kind, rho: Option<f64>, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
    let saves = if kind == Kind::Fixed { Supports::WITH_EFFECTS } else { &[] };
    let model = Linear::new(spec, setting, Supports { saves, ..Supports::BASIC })?.robust_by_individual();
    if !model.formula.effects.is_empty() || model.formula.has_instruments() {
        bail!(Usage, "`ar1: true` takes nothing after a `|` in the formula; enter further effects as `i(x)`");
    }
    Ok(Box::new(EffectsAr1 { model, kind, rho }))
}

impl Estimator for EffectsAr1 {
    fn needs(&self) -> Needs {
        Needs { id: Some("`ar1: true`"), time: Some("`ar1: true`"), ..self.model.needs() }
    }

    fn passes(&self) -> Vec<String> {
        let mut passes = self.model.passes("cross-products of the transformed rows");
        if self.rho.is_none() {
            passes.insert(1, "cross-products of demeaned rows and their predecessors".to_owned());
        }
        if self.kind == Kind::Random {
            passes.insert(passes.len() - 1, "cross-products at the estimated variances".to_owned());
        }
        passes.push("cross-products within and between individuals".to_owned());
        passes
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let survey = self.model.blueprint.survey(data)?;
        if survey.census.sizes.max < if self.kind == Kind::Fixed { 3.0 } else { 2.0 } {
            bail!(
                Model,
                "no individual has enough rows for AR(1) errors, which take three with `fe` and two with `re`; remove `ar1`"
            );
        }
        let mut fit = self.model.start(data, &survey);
        let rho = self.rho.map_or_else(|| self.estimate_rho(data, &survey, &mut fit), Ok)?;
        let whitened = survey.view.then(Whiten { rho, stride: data.layout.stride() });
        match self.kind {
            Kind::Fixed => self.fixed(data, &survey, &whitened, &mut fit)?,
            Kind::Random => self.random(data, &survey, &whitened, &mut fit)?,
        }
        fit.stat("rho_ar", rho);
        Ok(fit)
    }
}

impl EffectsAr1 {
    fn estimate_rho(&self, data: &Data, survey: &Survey, fit: &mut Fit) -> Result<f64> {
        let sums = data.run(LagProducts::new(data, &survey.view.then(Within))?)?;
        let serial = Serial::new(&sums, survey.census.n)?;
        let slopes = self.model.equation(survey).without_intercept();
        let equation = slopes.map(|column| Column { centre: 0.0, ..column.clone() });
        let estimate = |serial: &Serial, residual: &[f64]| 1.0 - 0.5 * serial.durbin_watson(residual);
        fit.stat("durbin_watson", serial.durbin_watson(&equation.solve(&serial.root(0.0), &[])?.residual));
        if serial.pair_count < PAIRED_SHARE * survey.census.n && self.model.vcov == Vcov::Iid {
            fit.warn("`rho_ar` is biased on short panels and on those with many gaps; the slopes stay consistent, but their standard errors need `vcov: cluster`");
        }
        serial.settled_rho(&Problem { equation: &equation, constraints: &[], estimate })
    }

    fn fixed(&self, data: &Data, survey: &Survey, whitened: &View, fit: &mut Fit) -> Result<()> {
        let (model, equation) = (&self.model, self.model.equation(survey));
        let levels = data.run(SplitProducts::new(data, &survey.view.then(WithoutFirstRows), false)?)?;
        let (n, individuals) = (levels.between_rows()[(0, 0)].round(), levels.between_individuals()[(0, 0)]);
        fit.count("n_obs", n);
        fit.count("n_groups", individuals);
        fit.dropped_rows.insert("first_row".to_owned(), survey.census.individuals as u64);

        let view = whitened.then(WithoutFirstRows);
        let split = Split::of(data, &view)?;
        let intercept = f64::from(model.formula.intercept);
        let effects = individuals - intercept;
        let estimation = Estimation {
            absorbed: Absorbed { residual: effects, nested: 1.0 - intercept, crossed: effects },
            ..model.estimation(view.then(Sweep::Fixed), Root::of(&split.within, n)?, n)
        };
        let regression = estimation.regress(data, &fe::demeaned(&equation, &split.between), &model.spec.constraints)?;
        regression.report(fit);

        let (solution, spreads) = (&regression.solution, Spreads::new(&levels));
        spreads.report(fit, &Series::of(solution.problem.outcome.clone()), &Series::of(solution.index()));
        fit.stat("r2_within", 1.0 - solution.ssr / split.within[(equation.outcome.index, equation.outcome.index)]);
        let residual = Series::of(solution.residual.clone());
        let effect = spreads.between(&residual, &residual).max(0.0) * individuals / (individuals - 1.0);
        Components { effect, error: regression.error_variance() }.report(fit);
        if model.vcov == Vcov::Iid && model.formula.intercept && effects > 0.0 {
            fit.test("f_effects", fe::test_effects(model, &equation, &split.total(), &regression, effects)?);
        }
        fit.detail = Some(Box::new(regression.contrast(&estimation)));
        fit.saved = Prediction::of(fit, model, survey).map(|it| it.with(Effects::Fixed));
        Ok(())
    }

    fn random(&self, data: &Data, survey: &Survey, whitened: &View, fit: &mut Fit) -> Result<()> {
        let (model, equation, census) = (&self.model, self.model.equation(survey), &survey.census);
        per_df(0.0, census.individuals - 1.0, "individuals")?;
        let split = Split::of(data, whitened)?;
        let pooled = equation.solve(&Root::of(&split.total(), census.n)?, &[])?;
        let between = product(&split.between, &pooled.residual, &pooled.residual);
        let deviations = Series::of(pooled.residual).within;
        let error = product(&split.within, &deviations, &deviations) / (census.n - census.individuals);
        let effect = (between - census.individuals * error) / split.between[(0, 0)];
        let components = Components { effect, error }.admissible(fit)?;

        let view = whitened.then(Sweep::Random(components.ratio()));
        let (gram, levels) =
            data.run_both(CrossProducts::new(data, &view)?, SplitProducts::new(data, &survey.view, false)?)?;
        let estimation = model.estimation(view, Root::of(&gram, census.n)?, census.n);
        let regression = estimation.regress(data, &equation, &model.spec.constraints)?.asymptotic();
        regression.report(fit);
        re::report_goodness(fit, &levels, &regression);
        components.report(fit);
        goodness::report_sizes(fit, census);
        fit.detail = Some(Box::new(regression.contrast(&estimation)));
        Ok(())
    }
}

/// The cross-products of a whitened view, apart from and along each individual's `g`.
struct Split {
    /// Its first column is `g` itself.
    within: Matrix,
    between: Matrix,
}

impl Split {
    fn of(data: &Data, view: &View) -> Result<Self> {
        let products = |view: View| CrossProducts::new(data, &view);
        let (within, between) = data.run_both(products(view.then(Sweep::Fixed))?, products(view.then(Projections))?)?;
        Ok(Self { within, between })
    }

    fn total(&self) -> Matrix {
        let within = |row: usize, col: usize| if row == 0 || col == 0 { 0.0 } else { self.within[(row, col)] };
        Matrix::from_fn(self.within.rows(), self.within.cols(), |row, col| within(row, col) + self.between[(row, col)])
    }
}
