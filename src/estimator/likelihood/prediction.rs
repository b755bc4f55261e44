//! Row-level results of likelihood models, for `save`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::batch::{Batch, Structure};
use super::margins::Quantity;
use super::objective::Position;
use super::search::Maximum;
use super::study::Study;
use crate::error::Result;
use crate::estimator::RowValues;
use crate::numeric::{Matrix, vector};
use crate::pass::Chunk;
use crate::spec::model::Saved;

/// Columns that a model computes from a batch at the estimate.
#[typetag::serde]
pub trait Formula: Send + Sync {
    fn columns(&self, batch: &Batch) -> Vec<Vec<f64>>;
}

#[derive(Clone, Serialize, Deserialize)]
enum Origin {
    Formula(Arc<dyn Formula>),
    Quantity(Quantity),
}

/// Some named columns that a `save` key asks for. A residual is the first response less the origin's column.
#[derive(Serialize, Deserialize)]
pub struct Output {
    key: Saved,
    names: Vec<String>,
    origin: Origin,
    /// Added to a fitted value.
    centre: f64,
}

impl Output {
    pub fn effects(names: Vec<String>, formula: impl Formula + 'static) -> Self {
        Self { key: Saved::Effects, names, origin: Origin::Formula(Arc::new(formula)), centre: 0.0 }
    }

    /// `residual` and `fitted`, for a first response from which `centre` was subtracted. `mean` is centred too.
    pub fn of_mean(centre: f64, mean: impl Formula + 'static) -> [Self; 2] {
        let origin = Origin::Formula(Arc::new(mean));
        [(Saved::Residuals, "residual"), (Saved::Fitted, "fitted")].map(|(key, name)| Self {
            key,
            names: vec![name.to_owned()],
            origin: origin.clone(),
            centre,
        })
    }

    fn columns(&self, position: &Position, chunk: &Chunk, batch: &Batch) -> Result<Vec<Vec<f64>>> {
        let columns = match &self.origin {
            Origin::Formula(formula) => formula.columns(batch),
            Origin::Quantity(quantity) => vec![predict(quantity, &position.structure, &position.point, chunk)?],
        };
        Ok(match self.key {
            Saved::Residuals => vec![vector::combined(&batch.responses[0], -1.0, &columns[0])],
            Saved::Fitted => vec![columns[0].iter().map(|value| value + self.centre).collect()],
            Saved::Effects => columns,
        })
    }
}

#[derive(Serialize, Deserialize)]
struct Predictions {
    position: Position,
    outputs: Vec<Output>,
}

#[typetag::serde]
impl RowValues for Predictions {
    fn names(&self) -> Vec<String> {
        self.outputs.iter().flat_map(|output| output.names.clone()).collect()
    }

    fn values(&self, chunk: &Chunk) -> Result<(Vec<u32>, Matrix)> {
        let batch = self.position.structure.batch(chunk, &self.position.point)?;
        if batch.rows.is_empty() {
            return Ok((Vec::new(), Matrix::zeros(0, self.names().len())));
        }
        let columns = self.outputs.iter().map(|output| output.columns(&self.position, chunk, &batch));
        let values = Matrix::from_columns(batch.rows.len(), columns.collect::<Result<Vec<_>>>()?.concat());
        Ok((batch.rows.index, values))
    }
}

fn predict(quantity: &Quantity, structure: &Structure, point: &[f64], chunk: &Chunk) -> Result<Vec<f64>> {
    let frame = structure.view.frame(chunk)?;
    let batch = quantity.batch(structure, &frame.rows, frame.values, point);
    Ok(quantity.kernel.evaluate(&batch.responses, &batch.indices).values)
}

impl Study<'_> {
    /// Those of the outputs that the model's `save` asks for.
    pub fn saves(&self, position: Position, outputs: impl IntoIterator<Item = Output>) -> Option<Box<dyn RowValues>> {
        let outputs: Vec<Output> =
            outputs.into_iter().filter(|output| self.plan.spec.save.contains(&output.key)).collect();
        (!outputs.is_empty()).then(|| Box::new(Predictions { position, outputs }) as Box<dyn RowValues>)
    }

    /// The quantities as fitted values, and the outcome less the first of them as the residual.
    pub fn predictions(&self, maximum: &Maximum, quantities: &[Quantity]) -> Option<Box<dyn RowValues>> {
        let output = |key: Saved, name: &str, quantity: &Quantity| {
            let names =
                vec![if quantity.label.is_empty() { name.to_owned() } else { format!("{name}_{}", quantity.label) }];
            Output { key, names, origin: Origin::Quantity(quantity.clone()), centre: 0.0 }
        };
        let residual = quantities.first().map(|quantity| output(Saved::Residuals, "residual", quantity));
        let fitted = quantities.iter().map(|quantity| output(Saved::Fitted, "fitted", quantity));
        self.saves(maximum.problem.at(&maximum.point), residual.into_iter().chain(fitted))
    }
}
