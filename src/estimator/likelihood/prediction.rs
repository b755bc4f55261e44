//! Row-level results of likelihood models, for `save`.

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

type Formula = Box<dyn Fn(&Position, &Chunk, &Batch) -> Result<Vec<Vec<f64>>> + Send + Sync>;

/// Some named columns that a `save` key asks for.
pub struct Output {
    pub key: Saved,
    names: Vec<String>,
    formula: Formula,
}

impl Output {
    pub fn new(
        key: Saved,
        names: Vec<String>,
        formula: impl Fn(&Batch) -> Vec<Vec<f64>> + Send + Sync + 'static,
    ) -> Self {
        Self { key, names, formula: Box::new(move |_, _, batch| Ok(formula(batch))) }
    }

    /// `residual` and `fitted`, for a first response from which `centre` was subtracted. `mean` is centred too.
    pub fn of_mean(centre: f64, mean: impl Fn(&Batch) -> Vec<f64> + Clone + Send + Sync + 'static) -> [Self; 2] {
        let fitted = mean.clone();
        [
            Self::new(Saved::Residuals, vec!["residual".to_owned()], move |batch| {
                vec![vector::combined(&batch.responses[0], -1.0, &mean(batch))]
            }),
            Self::new(Saved::Fitted, vec!["fitted".to_owned()], move |batch| {
                vec![fitted(batch).iter().map(|value| value + centre).collect()]
            }),
        ]
    }
}

struct Predictions {
    position: Position,
    outputs: Vec<Output>,
}

impl RowValues for Predictions {
    fn names(&self) -> Vec<String> {
        self.outputs.iter().flat_map(|output| output.names.clone()).collect()
    }

    fn values(&self, chunk: &Chunk) -> Result<(Vec<u32>, Matrix)> {
        let batch = self.position.structure.batch(chunk, &self.position.point)?;
        if batch.rows.is_empty() {
            return Ok((Vec::new(), Matrix::zeros(0, self.names().len())));
        }
        let columns = self.outputs.iter().map(|output| (output.formula)(&self.position, chunk, &batch));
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
            let quantity = quantity.clone();
            let formula: Formula = Box::new(move |position, chunk, batch| {
                let fitted = predict(&quantity, &position.structure, &position.point, chunk)?;
                Ok(vec![if key == Saved::Fitted {
                    fitted
                } else {
                    vector::combined(&batch.responses[0], -1.0, &fitted)
                }])
            });
            Output { key, names, formula }
        };
        let residual = quantities.first().map(|quantity| output(Saved::Residuals, "residual", quantity));
        let fitted = quantities.iter().map(|quantity| output(Saved::Fitted, "fitted", quantity));
        self.saves(maximum.problem.at(&maximum.point), residual.into_iter().chain(fitted))
    }
}
