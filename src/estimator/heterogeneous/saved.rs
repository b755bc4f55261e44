//! Each individual's coefficients, and the residuals and fitted values at them, for `save`.

use serde::{Deserialize, Serialize};

use super::Regressions;
use super::individual::Individuals;
use super::swamy::{Shrinkage, Weight};
use crate::error::Result;
use crate::estimator::RowValues;
use crate::estimator::linear::basis::Centring;
use crate::estimator::linear::model::Linear;
use crate::estimator::linear::prediction::Prediction;
use crate::numeric::{Matrix, vector};
use crate::pass::Chunk;

#[derive(Serialize, Deserialize)]
struct OwnCoefficients {
    prediction: Prediction,
    individuals: Individuals,
    centring: Centring,
    terms: Vec<String>,
    /// Without it, the coefficients are each individual's least squares.
    shrinkage: Option<Shrinkage>,
}

pub(super) fn coefficients(
    model: &Linear,
    regressions: &Regressions,
    shrinkage: Option<Shrinkage>,
) -> Option<Box<dyn RowValues>> {
    let Regressions { survey, individuals, centring, fit, .. } = regressions;
    Some(Box::new(OwnCoefficients {
        prediction: Prediction::of(fit, model, survey)?,
        individuals: individuals.clone(),
        centring: centring.clone(),
        terms: fit.terms.clone(),
        shrinkage,
    }))
}

#[typetag::serde]
impl RowValues for OwnCoefficients {
    fn names(&self) -> Vec<String> {
        self.prediction.column_names(&self.terms.iter().map(|term| format!("effect_{term}")).collect::<Vec<_>>())
    }

    fn values(&self, chunk: &Chunk) -> Result<(Vec<u32>, Matrix)> {
        let (size, mut frame) = (self.terms.len(), self.individuals.view.frame(chunk)?);
        let mut shrinking = self.shrinkage.as_ref().map(|shrinkage| (shrinkage, Weight::new(&shrinkage.spread)));
        let (mut keep, mut coefficients, mut by_row) = (vec![false; frame.rows.len()], vec![0.0; size], Vec::new());
        self.individuals.each(&frame, |block, outcome| {
            let Ok(own) = outcome else { return Ok(()) };
            match &mut shrinking {
                Some((shrinkage, weight)) => shrinkage.predict(own, weight, &mut coefficients)?,
                None => coefficients.copy_from_slice(&own.coefficients),
            }
            keep[block.clone()].fill(true);
            block.for_each(|_| by_row.extend_from_slice(&coefficients));
            Ok(())
        })?;
        frame.retain(&keep);

        let centred = Matrix::from_values(size, frame.rows.len(), by_row).transposed();
        let variables = frame.values.times(&self.individuals.combinations);
        let mut residuals = variables.col(size).to_vec();
        for (regressor, coefficients) in variables.columns().zip(centred.columns()) {
            vector::add_scaled(&mut residuals, -1.0, &vector::product(regressor, coefficients));
        }
        let reported = |(term, shift): (usize, &f64)| {
            centred.apply(&self.centring.matrix.row(term)).into_iter().map(|value| value + shift).collect()
        };
        let effects: Vec<Vec<f64>> = self.centring.shift.iter().enumerate().map(reported).collect();
        let columns = self.prediction.columns(&frame, &residuals, &effects);
        Ok((frame.rows.index, columns))
    }
}
