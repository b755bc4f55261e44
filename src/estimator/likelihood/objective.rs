//! The pass that sums a log likelihood with its gradient, its Hessian and, if asked, its scores' products.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::batch::{Batch, Structure};
use super::kernel::Kernel;
use crate::error::Result;
use crate::inference::meat::{MeatSum, Scheme};
use crate::numeric::newton::Evaluation;
use crate::numeric::{Matrix, vector};
use crate::pass::{Chunk, Merge, Pass, Rows, register, sums};

/// A log likelihood that is a sum over a batch's units.
#[typetag::serde]
pub trait Likelihood: Send + Sync {
    fn contributions(&self, batch: &Batch) -> Contributions;

    /// The numbers it holds at once beyond the batch, given the batch's units, the longest's rows and the parameters.
    fn scratch(&self, _units: usize, _longest: usize, _size: usize) -> usize {
        0
    }
}

pub struct Contributions {
    /// Each unit's log likelihood, unweighted.
    pub values: Vec<f64>,
    /// Each unit's gradient, unweighted.
    pub scores: Matrix,
    /// Summed with the weights.
    pub hessian: Matrix,
}

/// Independent rows, each with this log density.
#[derive(Serialize, Deserialize)]
pub struct Pooled(pub Arc<dyn Kernel>);

pub fn pooled(density: impl Kernel + 'static) -> Arc<dyn Likelihood> {
    Arc::new(Pooled(Arc::new(density)))
}

#[typetag::serde]
impl Likelihood for Pooled {
    fn contributions(&self, batch: &Batch) -> Contributions {
        let density = self.0.evaluate(&batch.responses, &batch.indices);
        Contributions {
            values: batch.by_unit(&density.values),
            scores: batch.scores(0, &density.first),
            hessian: batch.hessian(0, &density.second),
        }
    }
}

/// A likelihood at one point.
#[derive(Clone, Serialize, Deserialize)]
pub struct Position {
    pub structure: Arc<Structure>,
    pub likelihood: Arc<dyn Likelihood>,
    pub point: Vec<f64>,
}

/// Which products of the scores to sum.
#[derive(Clone, Serialize, Deserialize)]
pub struct Products {
    pub scheme: Scheme,
    /// As an estimate of the information they carry the weights once; in a sandwich, twice.
    pub is_information: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Evaluate {
    pub position: Position,
    pub products: Option<Products>,
}

sums! {
    pub struct Evaluated {
        pub evaluation: Evaluation,
        pub products: MeatSum,
    }
}

register!(Evaluate);

impl Pass for Evaluate {
    type Sum = Evaluated;

    fn start(&self) -> Evaluated {
        Evaluated { evaluation: Evaluation::zeros(self.position.point.len()), products: MeatSum::default() }
    }

    fn add(&self, sum: &mut Evaluated, chunk: &Chunk) -> Result<()> {
        let batch = self.position.structure.batch(chunk, &self.position.point)?;
        if batch.rows.is_empty() {
            return Ok(());
        }
        let Contributions { values, scores, hessian } = self.position.likelihood.contributions(&batch);
        let (units, ones) = (batch.units(), vec![1.0; values.len()]);
        let weights = units.weighted(&ones);
        let (value, gradient) = (vector::dot(&values, &weights), scores.t_apply(&weights));
        sum.evaluation.merge(Evaluation { value, gradient, hessian });
        let Some(products) = &self.products else { return Ok(()) };
        let factors = if products.is_information { inverse_root_weights(units) } else { ones };
        products.scheme.add(&mut sum.products, chunk, units, &scores, &factors)
    }

    fn check(&self, total: &Evaluated) -> Result<()> {
        self.products.as_ref().map_or(Ok(()), |products| products.scheme.check(&total.products))
    }
}

fn inverse_root_weights(units: &Rows) -> Vec<f64> {
    (0..units.len()).map(|unit| (units.count_of(unit..unit + 1) / units.weight(unit)).sqrt()).collect()
}
