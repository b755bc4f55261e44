//! Tests between two likelihood models: likelihood ratio, score, and Vuong's.
//!
//! Rao (1948), *Proceedings of the Cambridge Philosophical Society* 44; Vuong (1989), *Econometrica* 57.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::batch::Structure;
use super::objective::{Evaluate, Position};
use super::parameters::Link;
use super::problem::Problem;
use super::search::Maximum;
use super::study::Study;
use crate::error::{Result, bail};
use crate::estimator::Fit;
use crate::numeric::factor::Cholesky;
use crate::numeric::vector;
use crate::pass::{Chunk, Data, Pass, Sample, register, sums};
use crate::results::TestResult;

/// What a fit keeps for tests between models.
pub struct Maximised {
    pub problem: Problem,
    pub point: Vec<f64>,
    pub log_likelihood: f64,
    /// The number of parameters that the constraints leave free.
    free: f64,
    weight_scale: f64,
    is_conditioned: bool,
    is_trusted: bool,
}

impl Maximised {
    pub(super) fn new(study: &Study, maximum: Maximum, free: f64) -> Self {
        Self {
            problem: maximum.problem,
            point: maximum.point,
            log_likelihood: maximum.evaluation.value,
            free,
            weight_scale: study.weight_scale(),
            is_conditioned: study.plan.units.is_conditioned(),
            is_trusted: study.trusts_likelihood(),
        }
    }

    /// What rounding and quadrature may leave of a difference between log likelihoods.
    fn slack(&self) -> f64 {
        1e-6 + 1e-9 * self.log_likelihood.abs()
    }
}

/// Finds out whether two samples differ in a row or a weight.
#[derive(Serialize, Deserialize)]
struct CompareRows([Sample; 2]);

register!(CompareRows);

impl Pass for CompareRows {
    type Sum = bool;

    fn add(&self, differ: &mut bool, chunk: &Chunk) -> Result<()> {
        let (a, b) = (self.0[0].rows(chunk)?, self.0[1].rows(chunk)?);
        *differ |= a.index != b.index || a.weights != b.weights || a.frequencies != b.frequencies;
        Ok(())
    }
}

/// The two maxima, if they are likelihoods of the same observations.
fn comparable<'a>(fits: [&'a Fit; 2], data: &Data) -> Result<[&'a Maximised; 2]> {
    let [Some(a), Some(b)] = fits.map(Fit::detail::<Maximised>) else {
        bail!(Usage, "this test compares two likelihood models, such as `probit` or `poisson`; use `wald` for others");
    };
    if fits[0].outcome != fits[1].outcome {
        let [first, second] = fits.map(|fit| &fit.outcome);
        bail!(Model, "one model explains `{first}` and the other `{second}`; compare models of the same outcome");
    } else if a.is_conditioned != b.is_conditioned {
        bail!(Model, "a conditional likelihood cannot be compared with a full one; use `hausman`");
    } else if data.run(CompareRows([a, b].map(|model| model.problem.structure.view.sample.clone())))? {
        bail!(
            Model,
            "the models were fitted to different rows or with different weights; give both the same `sample`, one that leaves out the rows where either has a missing value"
        );
    }
    Ok([a, b])
}

/// A chi-squared test of a model against a larger one, with notes on what would make it inexact.
fn nested_test(statistic: f64, [restricted, unrestricted]: [&Maximised; 2]) -> TestResult {
    let test = TestResult::chi_squared(statistic.max(0.0), unrestricted.free - restricted.free);
    let variances =
        |model: &Maximised| model.problem.parameters.blocks.iter().filter(|it| it.link == Link::Exp).count();
    if !restricted.is_trusted || !unrestricted.is_trusted {
        test.with_note("this test takes the likelihood as correct and ignores the models' robust or clustered `vcov`")
    } else if variances(unrestricted) > variances(restricted) {
        test.with_note("if the restriction sets a variance to zero, the edge of its range, the p-value is too large")
    } else {
        test
    }
}

fn nested<'a>(fits: [&'a Fit; 2], data: &Data) -> Result<[&'a Maximised; 2]> {
    let [restricted, unrestricted] = comparable(fits, data)?;
    if restricted.free >= unrestricted.free {
        bail!(Model, "the unrestricted model has no more parameters than the restricted; swap them, or use `vuong`");
    } else if restricted.log_likelihood > unrestricted.log_likelihood + unrestricted.slack() {
        bail!(Model, "the restricted model fits better, so it is not nested in the other; use `vuong`");
    }
    Ok([restricted, unrestricted])
}

/// `2(ℓ_unrestricted − ℓ_restricted)`.
pub fn likelihood_ratio(fits: [&Fit; 2], data: &Data) -> Result<TestResult> {
    let models = nested(fits, data)?;
    Ok(nested_test(2.0 * (models[1].log_likelihood - models[0].log_likelihood), models))
}

/// `g'(−H)⁻¹g` of the unrestricted likelihood at the restricted estimates, with the terms these lack at zero.
pub fn score(fits: [&Fit; 2], data: &Data) -> Result<TestResult> {
    let models @ [restricted, unrestricted] = nested(fits, data)?;
    let estimate = |term: &String| {
        let bare = term.strip_prefix("outcome/").unwrap_or(term);
        let place = fits[0].terms.iter().position(|known| known == term || known == bare);
        place.map_or(0.0, |place| fits[0].estimates[place])
    };
    let point = unrestricted.problem.parameters.point(&fits[1].terms.iter().map(estimate).collect::<Vec<_>>());
    if point.iter().any(|value| !value.is_finite()) {
        bail!(Model, "the restricted model lies on the boundary of the other, where it has no score test; use `lr`");
    }
    let mut evaluation = data.run(Evaluate { position: unrestricted.problem.at(&point), products: None })?.evaluation;
    evaluation.scale(unrestricted.weight_scale);
    if (evaluation.value - restricted.log_likelihood).abs() > 100.0 * restricted.slack() {
        bail!(
            Model,
            "the restricted model is not the other with some terms left out or constrained; use `lr` or `vuong`"
        );
    }
    let restriction = unrestricted.problem.restriction()?;
    let Some(information) = Cholesky::new(&evaluation.information(&restriction)) else {
        bail!(Model, "the likelihood is not concave at the restricted estimates, so it has no score test; use `lr`");
    };
    let gradient = restriction.basis.t_apply(&evaluation.gradient);
    Ok(nested_test(vector::dot(&gradient, &information.solve(&gradient)), models))
}

#[derive(Serialize, Deserialize)]
struct SumDifferences([Position; 2]);

sums! {
    struct Differences {
        count: f64,
        sum: f64,
        squares: f64,
    }
}

register!(SumDifferences);

impl Pass for SumDifferences {
    type Sum = Differences;

    fn add(&self, differences: &mut Differences, chunk: &Chunk) -> Result<()> {
        let [a, b] = &self.0;
        let (first, second) = (a.structure.batch(chunk, &a.point)?, b.structure.batch(chunk, &b.point)?);
        if first.rows.is_empty() {
            return Ok(());
        }
        let (ours, theirs) = (a.likelihood.contributions(&first).values, b.likelihood.contributions(&second).values);
        let units = first.units();
        for (unit, gap) in vector::combined(&ours, -1.0, &theirs).into_iter().enumerate() {
            let (count, weighted) = (units.count_of(unit..unit + 1), gap * units.weight(unit));
            differences.count += count;
            differences.sum += weighted;
            differences.squares += weighted * weighted / count;
        }
        Ok(())
    }
}

/// `√N × mean / sd` of the units' differences in log likelihood; positive in favour of the first model.
pub fn vuong(fits: [&Fit; 2], data: &Data) -> Result<TestResult> {
    let models = comparable(fits, data)?;
    let by_individual = models.iter().any(|model| model.problem.structure.by_individual);
    let position = |model: &Maximised| {
        let structure = Arc::new(Structure { by_individual, ..Structure::clone(&model.problem.structure) });
        Position { structure, ..model.problem.at(&model.point) }
    };
    if by_individual && models.iter().any(|model| model.weight_scale != models[0].weight_scale) {
        bail!(
            Model,
            "a weighted pooled model and a weighted panel model count their weights differently; remove `weights`"
        );
    }
    let Differences { count, sum, squares } = data.run(SumDifferences(models.map(position)))?;
    let spread = ((squares - sum * sum / count) / (count - 1.0)).sqrt();
    if spread.is_nan() || spread * models[0].weight_scale < 1e-7 {
        bail!(Model, "the two models give every row the same likelihood, so nothing tells them apart");
    }
    Ok(TestResult::z(sum / count.sqrt() / spread))
}
