//! Starting points for a mixture of regressions: seeded moves away from least squares, improved by EM.
//!
//! Dempster, Laird and Rubin (1977), *Journal of the Royal Statistical Society B* 39. The draws are of parameters and
//! not of rows, so the order of the rows does not matter.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::latent_class::Posterior;
use super::prelude::*;
use crate::estimator::likelihood::batch::Structure;
use crate::estimator::likelihood::problem::Problem;
use crate::numeric::factor::Cholesky;
use crate::numeric::{Matrix, vector};
use crate::pass::runner::Reach;
use crate::pass::{Chunk, Merge, Pass, register, sums};

/// Enough to reach the slopes of a peak, from where Newton's method is faster.
const EM_STEPS: usize = 12;

pub struct Starts {
    pub classes: usize,
    pub count: usize,
    pub seed: u64,
}

/// The expectation step, for every start at once.
#[derive(Serialize, Deserialize)]
struct Expect {
    structure: Arc<Structure>,
    points: Vec<Vec<f64>>,
}

sums! {
    /// One class's part of the data.
    struct Portion {
        /// Of the regressors and then the outcome.
        gram: Matrix,
        rows: f64,
        units: f64,
    }
}

register!(Expect);

impl Pass for Expect {
    type Sum = Vec<Vec<Portion>>;

    fn add(&self, sum: &mut Self::Sum, chunk: &Chunk) -> Result<()> {
        let portions = |point: &Vec<f64>| {
            let batch = self.structure.batch(chunk, point)?;
            let mut columns = batch.regressors[0].values.clone();
            columns.push_column(&batch.responses[0]);
            let portion = |shares: &Vec<f64>| {
                let weights = batch.rows.weighted(&batch.by_row(shares)).into_owned();
                let (rows, units) = (vector::sum(&weights), vector::sum(&batch.units().weighted(shares)));
                Portion { gram: columns.scaled_rows(&weights).t_times(&columns), rows, units }
            };
            Ok(Posterior::of(&batch).shares.iter().map(portion).collect())
        };
        sum.merge(self.points.iter().map(portions).collect::<Result<_>>()?);
        Ok(())
    }
}

/// The maximisation step: weighted least squares in each class. `ln_unit` is the origin of `ln σ`.
fn best_for(portions: &[Portion], ln_unit: f64) -> Vec<f64> {
    let mut point = Vec::new();
    for Portion { gram, rows, .. } in portions {
        let outcome = gram.cols() - 1;
        let (regressors, target) = (gram.pick(&Vec::from_iter(0..outcome)), &gram.col(outcome)[..outcome]);
        let slopes = Cholesky::skipping(&regressors, |col| 1e-10 * regressors[(col, col)]).solve(target);
        let variance = (gram[(outcome, outcome)] - vector::dot(&slopes, target)) / rows;
        point.extend(slopes.into_iter().chain([0.5 * variance.ln() - ln_unit]));
    }
    let (last, others) = (&portions[portions.len() - 1], &portions[..portions.len() - 1]);
    point.into_iter().chain(others.iter().map(|portion| (portion.units / last.units).ln())).collect()
}

impl Starts {
    pub fn points(&self, study: &Study, problem: &Problem) -> Result<Vec<Vec<f64>>> {
        let (parameters, mut random) = (&problem.parameters, ChaCha8Rng::seed_from_u64(self.seed));
        let slopes = parameters.blocks[0].start.len();
        study.data.claim_sum(
            self.count * self.classes * (slopes + 1).pow(2),
            "the sums of all starts",
            "use fewer `starts`",
        )?;
        // Each class's mean moves by about one residual standard deviation, however many regressors there are.
        let mut draw = |place: usize| {
            let is_slope = place < self.classes * (slopes + 1) && place % (slopes + 1) < slopes;
            let spread = if is_slope { (slopes as f64).sqrt().recip() } else { 0.3 };
            parameters.start[place] + spread * random.sample::<f64, _>(StandardNormal)
        };
        let mut points: Vec<Vec<f64>> =
            (0..self.count).map(|_| (0..parameters.len()).map(&mut draw).collect()).collect();
        for _ in 0..EM_STEPS {
            let expect = Expect { structure: problem.structure.clone(), points: points.clone() };
            for (point, portions) in points.iter_mut().zip(study.data.run_on(Reach::Every(study.sparseness()), expect)?)
            {
                let next = best_for(&portions, parameters.blocks[1].shift[0]);
                if next.iter().all(|value| value.is_finite()) {
                    *point = next;
                }
            }
        }
        Ok(points)
    }
}
