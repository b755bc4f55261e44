//! A mixture of normal regressions with constant shares, as Stata's `fmm: regress`. With an id, an individual stays
//! in one class: its likelihood is `Σ_c π_c Π_t φ((y_t − x_t'β_c)/σ_c)/σ_c`.
//!
//! McLachlan and Peel (2000), *Finite Mixture Models*, ch. 2 and 5.

use super::frontier::NormalErrors;
use super::latent_starts::Starts;
use super::prelude::*;
use crate::estimator::likelihood::batch::Batch;
use crate::estimator::likelihood::kernel::multiply;
use crate::estimator::likelihood::mixture::{Component, mix};
use crate::estimator::likelihood::objective::{Contributions, Likelihood};
use crate::estimator::likelihood::parameters::shares;
use crate::estimator::likelihood::prediction::{Formula, Output};
use crate::numeric::{Matrix, vector};
use crate::spec::model::Supports;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// The default is 2.
    classes: Option<usize>,
    /// The number of random starting points. The default is 8.
    starts: Option<usize>,
    /// Their seed. The default is 1.
    seed: Option<u64>,
}

struct LatentClass {
    side: Side,
    outcome: usize,
    starts: Starts,
}

/// Each class has the indices `x'β` and `ln σ`. The last parameters are the log odds of the classes against the last.
#[derive(Serialize, Deserialize)]
pub struct Classes;

/// What a batch's rows say about the classes of its units.
pub struct Posterior {
    densities: Vec<Derivatives>,
    priors: Vec<f64>,
    /// For each class, each unit's probability.
    pub shares: Vec<Vec<f64>>,
    values: Vec<f64>,
}

impl Posterior {
    pub fn of(batch: &Batch) -> Self {
        let densities: Vec<_> =
            batch.indices.chunks(2).map(|own| NormalErrors.evaluate(&batch.responses, own)).collect();
        let priors = shares(&batch.point[batch.point.len() + 1 - densities.len()..]);
        let mut shares: Vec<Vec<f64>> = densities.iter().map(|density| batch.by_unit(&density.values)).collect();
        let (ln_priors, mut joint): (Vec<f64>, _) = (priors.iter().map(|prior| prior.ln()).collect(), priors.clone());
        let normalise = |unit: usize| {
            (0..joint.len()).for_each(|class| joint[class] = shares[class][unit] + ln_priors[class]);
            let value = vector::softmax(&mut joint);
            shares.iter_mut().zip(&joint).for_each(|(shares, share)| shares[unit] = *share);
            value
        };
        let values = (0..batch.units().len()).map(normalise).collect();
        Self { densities, priors, shares, values }
    }

    /// The likeliest class, counted from 1, then each class's probability, for every row.
    fn columns(&self, batch: &Batch) -> Vec<Vec<f64>> {
        let likeliest = |unit: usize| {
            let better = |best: usize, class: usize| {
                if self.shares[class][unit] > self.shares[best][unit] { class } else { best }
            };
            (0..self.shares.len()).fold(0, better) as f64 + 1.0
        };
        let classes: Vec<f64> = (0..self.values.len()).map(likeliest).collect();
        [&classes].into_iter().chain(&self.shares).map(|values| batch.by_row(values)).collect()
    }

    /// The classes' means, weighted by these probabilities.
    fn mean(&self, batch: &Batch) -> Vec<f64> {
        let parts = self
            .shares
            .iter()
            .zip(batch.indices.chunks(2))
            .map(|(shares, own)| vector::product(&batch.by_row(shares), &own[0]));
        parts.fold(vec![0.0; batch.rows.len()], |sum, part| vector::combined(&sum, 1.0, &part))
    }
}

#[typetag::serde]
impl Likelihood for Classes {
    fn contributions(&self, batch: &Batch) -> Contributions {
        let Posterior { densities, priors, shares, values } = Posterior::of(batch);
        let (size, odds) = (batch.point.len(), priors.len() - 1);
        let prior_slope = |class: usize, other: usize| f64::from(class == other) - priors[other];
        let mut hessian = Matrix::zeros(size, size);
        let curvature = Matrix::from_fn(odds, odds, |class, other| -priors[class] * prior_slope(class, other));
        hessian.add_block(size - odds, size - odds, batch.units().weight_of(0..values.len()), &curvature);
        let mut components = Vec::new();
        for (class, (mut density, shares)) in densities.into_iter().zip(shares).enumerate() {
            let (mut scores, row_shares) = (batch.scores(2 * class, &density.first), batch.by_row(&shares));
            (0..odds).for_each(|other| scores.col_mut(size - odds + other).fill(prior_slope(class, other)));
            density.second.iter_mut().for_each(|second| multiply(second, &row_shares));
            hessian.add_scaled(1.0, &batch.hessian(2 * class, &density.second));
            components.push(Component { shares, scores });
        }
        mix(batch, values, components, hessian)
    }
}

/// The likeliest class, and the posterior probability of each.
#[derive(Serialize, Deserialize)]
struct Memberships;

#[typetag::serde]
impl Formula for Memberships {
    fn columns(&self, batch: &Batch) -> Vec<Vec<f64>> {
        Posterior::of(batch).columns(batch)
    }
}

/// The classes' means, weighted by those probabilities.
#[derive(Serialize, Deserialize)]
struct PosteriorMean;

#[typetag::serde]
impl Formula for PosteriorMean {
    fn columns(&self, batch: &Batch) -> Vec<Vec<f64>> {
        vec![Posterior::of(batch).mean(batch)]
    }
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let starts = Starts {
            classes: self.classes.unwrap_or(2),
            count: self.starts.unwrap_or(8),
            seed: self.seed.unwrap_or(1),
        };
        if !(2..=20).contains(&starts.classes) {
            bail!(Usage, "`classes` must lie between 2 and 20");
        } else if !(1..=1000).contains(&starts.count) {
            bail!(Usage, "`starts` must lie between 1 and 1000");
        } else if !spec.constraints.is_empty() {
            bail!(
                Usage,
                "`latent_class` takes no `constraints`, as its classes are numbered afterwards; test them with `wald`"
            );
        }
        let units = if setting.id.is_some() { Units::Individuals } else { Units::Rows };
        let mut plan = Plan::new(spec, setting, units, Supports::WITH_EFFECTS)?;
        plan.advice = ". Try fewer `classes`, or more `starts`";
        let (side, outcome) = (plan.with_formula(Range::Number)?, plan.response_column(0));
        plan.estimator(LatentClass { side, outcome, starts })
    }
}

/// The same mixture with its classes in the order of falling share.
fn by_falling_share(point: &[f64], classes: usize) -> Vec<f64> {
    let (own, odds) = point.split_at(point.len() + 1 - classes);
    let (odds, mut order) = ([odds, &[0.0]].concat(), Vec::from_iter(0..classes));
    order.sort_by(|&a, &b| odds[b].total_cmp(&odds[a]));
    let own = vector::pick(&own.chunks(own.len() / classes).collect::<Vec<_>>(), &order).concat();
    own.into_iter().chain(order[..classes - 1].iter().map(|&class| odds[class] - odds[order[classes - 1]])).collect()
}

impl Model for LatentClass {
    fn estimate(&self, mut study: Study) -> Result<Fit> {
        let names: Vec<String> = (1..=self.starts.classes).map(|class| format!("class{class}")).collect();
        let (mut blocks, mut centre) = (Vec::new(), 0.0);
        for name in &names {
            let regression = study.regression(study.equation(name, self.side), self.outcome)?;
            blocks.extend([regression.block, study.scale(&format!("{name}/sigma"), regression.sigma)]);
            centre = regression.centre;
        }
        blocks.push(Block::shares(names.iter().map(|name| format!("{name}/share")).collect()));
        study.responses[0].centre = centre;
        let problem = study.problem(blocks, Arc::new(Classes))?;
        let found = study.maximise_from(&problem, &self.starts.points(&study, &problem)?)?;
        let maximum = study.refine(&problem, &by_falling_share(&found.point, names.len()))?;

        let columns = std::iter::once("class".to_owned()).chain(names.iter().map(|name| format!("posterior_{name}")));
        let classes = Output::effects(columns.collect(), Memberships);
        let means = Output::of_mean(centre, PosteriorMean);
        let saved = study.saves(problem.at(&maximum.point), means.into_iter().chain([classes]));
        Ok(Fit { saved, ..study.report(maximum, &[])? })
    }
}
