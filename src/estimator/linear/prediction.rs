//! Residuals, fitted values and individual effects of a linear model, for `save`.

use serde::{Deserialize, Serialize};

use super::model::Linear;
use crate::error::Result;
use crate::estimator::{Fit, RowValues};
use crate::numeric::{Matrix, vector};
use crate::pass::design::Column;
use crate::pass::{Chunk, Frame, Survey, View};
use crate::spec::model::Saved;

/// How much of an individual's mean residual is its effect.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Effects {
    None,
    Fixed,
    /// The best linear unbiased predictor at this `σ_u²/σ_e²`: the share is `T·ratio / (1 + T·ratio)`.
    Random(f64),
}

/// The outcome is always the fitted value plus the residual, so a fitted value includes the effect.
#[derive(Serialize, Deserialize)]
pub struct Prediction {
    pub view: View,
    outcome: Vec<f64>,
    /// `y − x'β`.
    pub remainder: Vec<f64>,
    effects: Effects,
    pub wanted: Vec<Saved>,
}

impl Prediction {
    /// `columns` are in terms of `view`, which is `width` wide; they include all of the fit's terms.
    pub fn new(
        fit: &Fit,
        wanted: &[Saved],
        (view, width): (&View, usize),
        outcome: &Column,
        columns: &[Column],
    ) -> Option<Self> {
        let outcome = outcome.combination(width, false);
        let mut remainder = outcome.clone();
        for (term, estimate) in fit.terms.iter().zip(&fit.estimates) {
            if let Some(column) = columns.iter().find(|column| column.name == *term) {
                vector::add_scaled(&mut remainder, -estimate, &column.combination(width, false));
            }
        }
        let wanted: Vec<Saved> =
            [Saved::Residuals, Saved::Fitted, Saved::Effects].into_iter().filter(|it| wanted.contains(it)).collect();
        (!wanted.is_empty()).then(|| Self { view: view.clone(), outcome, remainder, effects: Effects::None, wanted })
    }

    /// For a fit on the model's own columns.
    pub fn of(fit: &Fit, model: &Linear, survey: &Survey) -> Option<Self> {
        let (view, equation) = ((&survey.view, survey.view.design.width()), model.equation(survey));
        Self::new(fit, &model.spec.save, view, &equation.outcome, &equation.regressors)
    }

    pub fn with(self, effects: Effects) -> Box<dyn RowValues> {
        Box::new(Self { effects, ..self })
    }

    /// The wanted columns, given the rows' residuals and effects.
    pub fn columns(&self, frame: &Frame, residuals: &[f64], effects: &[Vec<f64>]) -> Matrix {
        let mut columns = Matrix::zeros(residuals.len(), 0);
        for saved in &self.wanted {
            match saved {
                Saved::Residuals => columns.push_column(residuals),
                Saved::Fitted => {
                    columns.push_column(&vector::combined(&frame.values.apply(&self.outcome), -1.0, residuals))
                }
                Saved::Effects => effects.iter().for_each(|effect| columns.push_column(effect)),
            }
        }
        columns
    }

    pub fn column_names(&self, effects: &[String]) -> Vec<String> {
        let names = |saved: &Saved| match saved {
            Saved::Residuals => vec!["residual".to_owned()],
            Saved::Fitted => vec!["fitted".to_owned()],
            Saved::Effects => effects.to_vec(),
        };
        self.wanted.iter().flat_map(names).collect()
    }
}

#[typetag::serde]
impl RowValues for Prediction {
    fn names(&self) -> Vec<String> {
        self.column_names(&["effect".to_owned()])
    }

    fn values(&self, chunk: &Chunk) -> Result<(Vec<u32>, Matrix)> {
        let frame = self.view.frame(chunk)?;
        let remainder = frame.values.apply(&self.remainder);
        let (weighted, mut effects) = (frame.rows.weighted(&remainder), vec![0.0; remainder.len()]);
        for block in frame.rows.blocks() {
            let size = frame.rows.weight_of(block.clone());
            let per_row = match self.effects {
                Effects::None => 0.0,
                Effects::Fixed => size.recip(),
                Effects::Random(ratio) => ratio / (1.0 + size * ratio),
            };
            effects[block.clone()].fill(per_row * weighted[block].iter().sum::<f64>());
        }
        let columns = self.columns(&frame, &vector::combined(&remainder, -1.0, &effects), &[effects]);
        Ok((frame.rows.index, columns))
    }
}

/// The values of several equations on one sample, as `equation/name`.
#[derive(Serialize, Deserialize)]
pub struct SideBySide(Vec<(String, Box<dyn RowValues>)>);

impl SideBySide {
    pub fn of(equations: Vec<(String, Box<dyn RowValues>)>) -> Option<Box<dyn RowValues>> {
        if equations.is_empty() { None } else { Some(Box::new(Self(equations))) }
    }
}

#[typetag::serde]
impl RowValues for SideBySide {
    fn names(&self) -> Vec<String> {
        let equations = self.0.iter();
        equations
            .flat_map(|(name, own)| own.names().into_iter().map(move |column| format!("{name}/{column}")))
            .collect()
    }

    fn values(&self, chunk: &Chunk) -> Result<(Vec<u32>, Matrix)> {
        let mut parts = self.0.iter().map(|(_, own)| own.values(chunk)).collect::<Result<Vec<_>>>()?;
        let columns = Matrix::beside(parts[0].0.len(), parts.iter().map(|(_, columns)| columns));
        Ok((parts.swap_remove(0).0, columns))
    }
}
