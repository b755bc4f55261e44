//! The efficient step of a dynamic model, and the tests of its instruments.
//!
//! Sargan (1958); Hansen (1982). A difference-in-Hansen test weights the smaller set by its own block of the full
//! set's covariance, so that it cannot be negative: Hayashi (2000), *Econometrics*, §3.6.

use super::instruments::Origin;
use super::model::FEWER_INSTRUMENTS;
use super::problem::Problem;
use super::stack::LEVELS;
use crate::error::{Result, fault};
use crate::estimator::Fit;
use crate::estimator::gmm::efficient::{report_hansen, singular_weight};
use crate::numeric::linear_gmm::Step;
use crate::numeric::{Matrix, factor};
use crate::results::TestResult;

pub fn test_sargan(fit: &mut Fit, problem: &Problem, first: &Step, error_variance: f64) {
    let excess = problem.conditions.instruments.len() - problem.constraints.free();
    if excess > 0 {
        fit.test("sargan", TestResult::chi_squared(first.criterion / error_variance, excess as f64));
    }
}

pub struct SecondStep<'a> {
    problem: &'a Problem,
    meat: &'a Matrix,
    whitener: Matrix,
    pub step: Result<Step>,
}

impl<'a> SecondStep<'a> {
    pub fn new(problem: &'a Problem, meat: &'a Matrix) -> Self {
        let (whitener, free) = (factor::whitener(meat), problem.constraints.free());
        let step = match whitener.rows() {
            rank if rank < free => Err(fault!(
                Model,
                "the covariance of the moments has rank {rank}, too low for a second step with {free} coefficients: the individuals are too few, or the fit is perfect; use `steps: 1`"
            )),
            _ => problem.moments.solve(Some(&whitener), &problem.constraints.centred),
        };
        Self { problem, meat, whitener, step }
    }

    /// `W₂ × moments`.
    pub fn weighted(&self, moments: &[f64]) -> Vec<f64> {
        self.whitener.t_apply(&self.whitener.apply(moments))
    }

    pub fn report(&self, fit: &mut Fit) {
        let rank = self.whitener.rows();
        if let Some(warning) = singular_weight(&self.whitener) {
            fit.warn(format!("{warning}; {FEWER_INSTRUMENTS}"));
        }
        match &self.step {
            Err(cause) => fit.test("hansen", TestResult::unavailable(cause.to_string())),
            Ok(step) => {
                report_hansen(fit, step, rank);
                for (name, remaining) in subsets(&self.problem.conditions.instruments.origins) {
                    if let Some((smaller, smaller_rank)) = self.on(&remaining).filter(|(_, smaller)| *smaller < rank) {
                        let statistic = (step.criterion - smaller.criterion).max(0.0);
                        let test = TestResult::chi_squared(statistic, (rank - smaller_rank) as f64);
                        fit.test(format!("diff_hansen_{name}"), test);
                    }
                }
            }
        }
    }

    /// The step on some of the moments, with the rank of their covariance, if they identify the coefficients.
    fn on(&self, columns: &[usize]) -> Option<(Step, usize)> {
        let whitener = factor::whitener(&self.meat.pick(columns));
        if whitener.rows() < self.problem.constraints.free() {
            return None;
        }
        let step = self.problem.moments.pick(columns).solve(Some(&whitener), &self.problem.constraints.centred);
        step.ok().map(|step| (step, whitener.rows()))
    }
}

/// Each group of instruments by name, with the columns that remain without it.
fn subsets(origins: &[Origin]) -> Vec<(String, Vec<usize>)> {
    let entry_of = |origin: &Origin| if let Origin::Gmm { entry, .. } = origin { Some(*entry) } else { None };
    let without = |name: String, is_removed: &dyn Fn(&Origin) -> bool| {
        (name, (0..origins.len()).filter(|&column| !is_removed(&origins[column])).collect::<Vec<_>>())
    };
    let entries = 0..origins.iter().filter_map(entry_of).max().map_or(0, |last| last + 1);
    let mut subsets: Vec<_> =
        entries.map(|entry| without(format!("gmm_{}", entry + 1), &|origin| entry_of(origin) == Some(entry))).collect();
    subsets.push(without("iv".into(), &|origin| *origin == Origin::Iv));
    subsets.push(without("iv_levels".into(), &|origin| *origin == Origin::IvLevels));
    subsets.push(without("levels".into(), &|origin| matches!(origin, Origin::Gmm { equation: LEVELS, .. })));
    subsets.retain(|(_, remaining)| remaining.len() < origins.len());
    subsets
}
