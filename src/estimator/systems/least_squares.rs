//! `sur`, `system_2sls` and `3sls`, as Stata's `sureg`, `reg3, 2sls` and `reg3`.
//!
//! Step one is two-stage least squares with equal weights, under the constraints; for `sur` the instruments are all
//! the regressors, which makes it least squares. Step two is [GLS](super::gls), and its covariance uses the same `Σ`.
//! Greene (2018), *Econometric Analysis*, 8th ed., ch. 10.

use std::f64::consts::TAU;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::gls::{Feasible, Gls};
use super::model::System;
use super::reduced_form;
use super::stacked::Stacked;
use super::structure::Structure;
use crate::error::{Result, bail};
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, IsText, Needs, Setting};
use crate::inference::meat::clear_cancelled;
use crate::inference::table;
use crate::numeric::linear_gmm::Step;
use crate::numeric::{Matrix, factor, vector};
use crate::pass::Data;
use crate::results::TestResult;
use crate::spec::formula::{Formula, TermList};
use crate::spec::model::{ModelSpec, Supports, Vcov};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Sur {
    /// A formula for each equation, by name.
    equations: IndexMap<String, Formula>,
    /// Repeats the second step, to maximum likelihood.
    #[serde(default)]
    iterate: bool,
}

/// The keys of the estimators for simultaneous equations.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
pub struct Simultaneous {
    /// A formula for each equation, by name.
    pub equations: IndexMap<String, Formula>,
    /// All the exogenous terms. An intercept is added.
    pub instruments: Option<Vec<TermList>>,
    /// Without `instruments`: the endogenous variables other than the left-hand sides.
    #[serde(default)]
    #[schemars(skip_serializing)]
    pub endogenous: Vec<TermList>,
    /// Repeats the last step until the estimates settle.
    #[serde(default)]
    pub iterate: bool,
    /// Adds each endogenous variable in terms of the exogenous ones.
    #[serde(default)]
    pub reduced_form: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct TwoStage(Simultaneous);

#[derive(Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct ThreeStage(Simultaneous);

#[derive(Clone, Copy, PartialEq)]
enum Method {
    Sur,
    TwoStage,
    ThreeStage,
}

struct LeastSquares {
    system: System,
    method: Method,
    iterate: bool,
    reduced_form: bool,
}

impl Simultaneous {
    pub fn structure(&self) -> Result<Structure> {
        Structure::simultaneous(self.equations.clone(), self.instruments.as_deref(), &self.endogenous)
    }

    fn build(self, method: Method, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let system = system(self.structure()?, method, spec, setting)?;
        Ok(Box::new(LeastSquares { system, method, iterate: self.iterate, reduced_form: self.reduced_form }))
    }
}

impl Options for Sur {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let system = system(Structure::unrelated(self.equations)?, Method::Sur, spec, setting)?;
        Ok(Box::new(LeastSquares { system, method: Method::Sur, iterate: self.iterate, reduced_form: false }))
    }
}

impl Options for TwoStage {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        if self.0.iterate {
            bail!(Usage, "`system_2sls` has no step to repeat; remove `iterate`, or use `3sls`");
        }
        self.0.build(Method::TwoStage, spec, setting)
    }
}

impl Options for ThreeStage {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        self.0.build(Method::ThreeStage, spec, setting)
    }
}

fn system(structure: Structure, method: Method, spec: ModelSpec, setting: &Setting) -> Result<System> {
    let vcovs: &[&str] = if method == Method::TwoStage { &["iid"] } else { &["iid", "robust", "cluster"] };
    spec.check(Supports { vcovs, ..Supports::BASIC.weighted(true) })?;
    let vcov = spec.vcov();
    System::new(structure.refuse_instrument_parts()?, spec, vcov, setting)
}

impl Estimator for LeastSquares {
    fn needs(&self) -> Needs {
        self.system.needs()
    }

    fn passes(&self) -> Vec<String> {
        self.system
            .passes((self.system.vcov != Vcov::Iid).then(|| "residuals and scores".to_owned()).into_iter().collect())
    }

    fn identify(&self, is_text: IsText) -> Result<()> {
        if self.method == Method::Sur { Ok(()) } else { self.system.identify(is_text) }
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let mut sampled = self.system.sample(data)?;
        let (stacked, fit) = (&sampled.stacked, &mut sampled.fit);
        let feasible = Feasible { stacked, names: self.system.names().collect() };
        let step = match self.method {
            Method::TwoStage => self.equation_by_equation(&feasible, fit)?,
            Method::Sur | Method::ThreeStage => self.jointly(&feasible, fit)?,
        };
        for (equation, (name, ssr)) in
            feasible.names.iter().zip(stacked.residual_products(&step).diagonal()).enumerate()
        {
            fit.stat(format!("{name}/r2"), 1.0 - ssr / stacked.total_squares(equation));
        }
        if self.reduced_form {
            reduced_form::report(data, &mut sampled, self.system.spec.level())?;
        }
        Ok(self.system.finish(sampled))
    }
}

impl LeastSquares {
    /// `Σ` is diagonal, each equation with its own divisor and t statistics. It matters only under constraints.
    fn equation_by_equation(&self, feasible: &Feasible, fit: &mut Fit) -> Result<Step> {
        let stacked = feasible.stacked;
        let (n, squares) = (stacked.estimation.n, stacked.residual_products(&stacked.first_step()?).diagonal());
        let places: Vec<Vec<usize>> = stacked.equations().map(|(_, places)| places.collect()).collect();
        let free = |places: &[usize]| {
            factor::whitener(&stacked.constraints.reported.basis.pick_rows(places).outer_gram()).rows()
        };
        let dfs: Vec<f64> = places.iter().map(|places| n - free(places) as f64).collect();
        let errors = Matrix::from_fn(dfs.len(), dfs.len(), |row, col| f64::from(row == col) * squares[row] / dfs[row]);
        let step = feasible.solve(errors)?.step;
        stacked.report(fit, &step, &step.bread());
        let rows = |(places, df): (&Vec<usize>, &f64)| {
            let (terms, estimates) = (vector::pick(&fit.terms, places), vector::pick(&fit.estimates, places));
            table::coefficients(&terms, &estimates, &fit.covariance.pick(places), Some(*df), self.system.spec.level())
        };
        fit.coefficients = Some(places.iter().zip(&dfs).flat_map(rows).collect());
        fit.df = dfs.iter().all(|df| *df == dfs[0]).then_some(dfs[0]);
        fit.vcov = "iid".to_owned();
        Ok(step)
    }

    fn jointly(&self, feasible: &Feasible, fit: &mut Fit) -> Result<Step> {
        let stacked = feasible.stacked;
        let second = feasible.solve(feasible.errors(&stacked.first_step()?))?;
        let gls = if self.iterate { feasible.iterate(second)? } else { second };
        self.report(stacked, &gls, fit)?;
        stacked.test_slopes(fit);
        let (n, equations) = (stacked.estimation.n, gls.errors.rows());
        if self.method == Method::Sur && self.iterate {
            let scale = equations as f64 * (1.0 + (TAU * n / stacked.estimation.root.weight).ln());
            let log_determinant = feasible.factorise(&feasible.errors(&gls.step))?.log_determinant();
            fit.stat("log_likelihood", -0.5 * n * (scale + log_determinant));
        } else if self.method == Method::Sur && equations > 1 {
            fit.test("breusch_pagan", test_independence(&gls.errors, n));
        }
        Ok(gls.step)
    }

    /// The covariance is GLS's own, or a sandwich times `G/(G − 1)` for `G` clusters or rows.
    fn report(&self, stacked: &Stacked, Gls { step, whitener, .. }: &Gls, fit: &mut Fit) -> Result<()> {
        stacked.report(fit, step, &step.bread());
        if self.system.vcov == Vcov::Iid {
            fit.vcov = "iid".to_owned();
            return Ok(());
        }
        let moments = stacked.moment_covariance(&stacked.residuals(step).times(&whitener.transposed()))?;
        let groups = moments.meat.as_ref().and_then(|meat| meat.groups).unwrap_or(stacked.estimation.n);
        let factor = if self.system.spec.small_sample == Some(false) { 1.0 } else { groups / (groups - 1.0) };
        let classical = fit.covariance.clone();
        stacked.report(fit, step, &step.sandwich(&moments.matrix).scaled(factor));
        moments.meat.iter().for_each(|meat| meat.report(fit));
        clear_cancelled(fit, &classical);
        fit.vcov = moments.name;
        Ok(())
    }
}

/// `N` times the sum of the squared correlations between equations. Breusch and Pagan (1980).
fn test_independence(errors: &Matrix, n: f64) -> TestResult {
    let pairs = || (0..errors.rows()).flat_map(|row| (0..row).map(move |col| (row, col)));
    let squares = pairs().map(|(row, col)| errors[(row, col)].powi(2) / errors[(row, row)] / errors[(col, col)]);
    TestResult::chi_squared(n * squares.sum::<f64>(), pairs().count() as f64)
}
