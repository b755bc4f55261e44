//! Each row's absorbed effects, for `save`.
//!
//! Effects are identified only up to constants that cancel. All have a weighted mean of zero but one, which carries
//! the level: the individual's if it is absorbed, else the first.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::projection::Projection;
use crate::error::Result;
use crate::estimator::RowValues;
use crate::estimator::linear::prediction::Prediction;
use crate::numeric::{Matrix, vector};
use crate::pass::{Chunk, Frame};

#[derive(Serialize, Deserialize)]
struct AbsorbedValues {
    prediction: Prediction,
    /// For the one column `y − x'β`, less its constant.
    projection: Projection,
    /// Each effect's name, with its place among the outer ones and its mean unless it carries the level.
    effects: Vec<(String, Option<(usize, f64)>)>,
}

pub fn values(prediction: Prediction, projection: &Projection) -> Box<dyn RowValues> {
    let (coefficients, all) = (projection.solution.t_apply(&prediction.remainder), &projection.effects);
    let with_mean = |place: usize| {
        let outer = &all.outer[place];
        let total: f64 = outer
            .weights
            .iter()
            .enumerate()
            .map(|(level, weight)| weight * coefficients[outer.unknown(level, 0)])
            .sum();
        (place, total / vector::sum(&outer.weights))
    };
    let carrier = all.written.iter().position(|(_, place)| place.is_none()).unwrap_or(0);
    let distinct =
        all.written.iter().enumerate().filter(|(position, (_, place))| *position == carrier || place.is_some());
    let effects = distinct
        .map(|(position, (name, place))| {
            (format!("effect_{name}"), place.filter(|_| position != carrier).map(with_mean))
        })
        .collect();
    let solution = Arc::new(Matrix::from_values(1, coefficients.len(), coefficients));
    Box::new(AbsorbedValues { prediction, projection: Projection { effects: Arc::clone(all), solution }, effects })
}

impl AbsorbedValues {
    fn outer_effect(&self, chunk: &Chunk, frame: &Frame, (place, mean): (usize, f64)) -> Vec<f64> {
        let (outer, rows) = (&self.projection.effects.outer[place], &frame.rows);
        let mut negated = Matrix::zeros(rows.len(), 1);
        self.projection.subtract(&outer.entries(chunk, rows, &outer.levels_of(chunk, rows)), &mut negated);
        negated.values().iter().map(|value| -value - mean).collect()
    }
}

#[typetag::serde]
impl RowValues for AbsorbedValues {
    fn names(&self) -> Vec<String> {
        self.prediction.column_names(&self.effects.iter().map(|(name, _)| name.clone()).collect::<Vec<_>>())
    }

    fn values(&self, chunk: &Chunk) -> Result<(Vec<u32>, Matrix)> {
        let frame = self.prediction.view.frame(chunk)?;
        let remainder = frame.values.apply(&self.prediction.remainder);
        let centred = remainder.iter().map(|value| value - self.prediction.remainder[0]).collect();
        let mut residuals =
            Frame { rows: frame.rows.clone(), values: Matrix::from_values(remainder.len(), 1, centred) };
        self.projection.remove(chunk, &mut residuals);
        let outer: Vec<Option<Vec<f64>>> =
            self.effects.iter().map(|(_, outer)| outer.map(|outer| self.outer_effect(chunk, &frame, outer))).collect();
        let mut carried = vector::combined(&remainder, -1.0, residuals.values.values());
        outer.iter().flatten().for_each(|effect| vector::add_scaled(&mut carried, -1.0, effect));
        let effects: Vec<Vec<f64>> =
            outer.into_iter().map(|effect| effect.unwrap_or_else(|| carried.clone())).collect();
        let columns = self.prediction.columns(&frame, residuals.values.values(), &effects);
        Ok((frame.rows.index, columns))
    }
}
