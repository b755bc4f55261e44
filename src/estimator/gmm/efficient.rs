//! Two-step and iterated GMM.
//!
//! Each step weights the moments by `W = S⁻¹` at the estimate before it. With `D` their Jacobian, the covariance is
//! `(D'WD)⁻¹ D'W S W D (D'WD)⁻¹`, where `W` is the weight last used and `S` is taken afresh at the final estimate,
//! as in Stata's `ivregress gmm`. Hansen (1982), *Econometrica* 50; Hansen, Heaton and Yaron (1996).

use super::scores::MomentCovariance;
use crate::error::{Result, bail};
use crate::estimator::Fit;
use crate::inference::meat::clear_cancelled;
use crate::numeric::linear_gmm::Step;
use crate::numeric::{Matrix, factor};
use crate::results::TestResult;
use crate::spec::model::{ModelSpec, Supports, Vcov};

const MAX_STEPS: usize = 500;

/// Checks the shared keys, and returns the `vcov` that chooses both the weight and the covariance.
pub fn check_keys(spec: &ModelSpec, supports: Supports) -> Result<Vcov> {
    let vcovs = &["robust", "iid", "cluster", "newey_west", "driscoll_kraay"];
    spec.check(Supports { vcovs, ..supports.weighted(true) })?;
    spec.refuse_small_sample()?;
    Ok(spec.vcov.clone().unwrap_or(Vcov::Robust))
}

/// The passes after the first step, in words.
pub fn passes(vcov: &Vcov, iterate: bool) -> Vec<String> {
    let later = if iterate { "the same at each later step" } else { "the same at the second step" };
    let passes = ["the covariance of the moments at the first step", later].map(String::from);
    if *vcov == Vcov::Iid { Vec::new() } else { passes.into() }
}

/// Moment conditions that can be weighted.
pub trait Weighted {
    /// The minimum under the weight `whitener' × whitener`, sought from an earlier step.
    fn minimise(&self, whitener: &Matrix, earlier: &Step) -> Result<Step>;

    fn covariance(&self, step: &Step) -> Result<MomentCovariance>;
}

pub struct Efficient {
    pub step: Step,
    whitener: Matrix,
    at_estimate: MomentCovariance,
}

impl Efficient {
    /// Goes on from a consistent `first` step, where the moments have the covariance `at_first`.
    pub fn new(moments: &dyn Weighted, first: Step, at_first: &Matrix, iterate: bool) -> Result<Self> {
        let (mut earlier, mut whitener) = (first, factor::whitener(at_first));
        for _ in 0..MAX_STEPS {
            let (rank, free) = (whitener.rows(), earlier.bread_root.cols());
            if rank < free {
                bail!(
                    Model,
                    "the covariance of the moments has rank {rank}, too low to weight {free} coefficients, as with too few clusters or a perfect fit; choose another `vcov`, or use two-stage least squares"
                );
            }
            let step = moments.minimise(&whitener, &earlier)?;
            let at_estimate = moments.covariance(&step)?;
            if !iterate || step.has_settled(&earlier) {
                return Ok(Self { step, whitener, at_estimate });
            }
            (earlier, whitener) = (step, factor::whitener(&at_estimate.matrix));
        }
        bail!(Model, "iterated GMM did not converge in {MAX_STEPS} steps; remove `iterate` for the two-step estimate")
    }

    /// Adds the coefficients, Hansen's test and what is known of the weight. `put` writes the coefficients into the fit,
    /// given the covariance of the step's.
    pub fn report(&self, fit: &mut Fit, put: impl Fn(&mut Fit, Matrix)) {
        let MomentCovariance { matrix, classical, name, meat } = &self.at_estimate;
        put(fit, self.step.sandwich(classical));
        if let Some(meat) = meat {
            let classical = fit.covariance.clone();
            put(fit, self.step.sandwich(matrix));
            meat.report(fit);
            clear_cancelled(fit, &classical);
        }
        fit.vcov.clone_from(name);
        if let Some(warning) = singular_weight(&self.whitener) {
            fit.warn(format!("{warning}; use fewer instruments or more clusters"));
        }
        report_hansen(fit, &self.step, self.whitener.rows());
    }
}

/// A warning, if the whitener stands for a generalised inverse.
pub fn singular_weight(whitener: &Matrix) -> Option<String> {
    let (rank, count) = (whitener.rows(), whitener.cols());
    (rank < count).then(|| {
        format!("the covariance of the {count} moments is singular, so the weight is its generalised inverse and Hansen's test takes its degrees of freedom from the rank, {rank}")
    })
}

/// For a step whose weight is efficient and has this `rank`. An exactly identified model has no test.
pub fn report_hansen(fit: &mut Fit, step: &Step, rank: usize) {
    let free = step.bread_root.cols();
    if rank > free {
        fit.test("hansen", TestResult::chi_squared(step.criterion, (rank - free) as f64));
    }
}
