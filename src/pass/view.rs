//! A model's transformed columns, chunk by chunk.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::design::Design;
use super::{Chunk, Rows, Sample};
use crate::error::Result;
use crate::numeric::blocks::{spread, totals};
use crate::numeric::{Matrix, vector};

/// The sample's rows of one chunk, with a column for each of the view's.
pub struct Frame {
    pub rows: Rows,
    pub values: Matrix,
}

/// A change to a frame that needs nothing beyond its chunk. It may drop rows and add columns.
#[typetag::serde]
pub trait Transform: Send + Sync {
    fn apply(&self, chunk: &Chunk, frame: &mut Frame) -> Result<()>;

    /// How many copies of the columns it leaves, if it treats all but the constant alike and keeps zeros zero.
    fn copies(&self) -> Option<usize> {
        None
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct View {
    pub sample: Sample,
    pub design: Arc<Design>,
    pub transforms: Vec<Arc<dyn Transform>>,
}

impl View {
    pub fn then(&self, transform: impl Transform + 'static) -> Self {
        let mut view = self.clone();
        view.transforms.push(Arc::new(transform));
        view
    }

    pub fn frame(&self, chunk: &Chunk) -> Result<Frame> {
        let rows = self.sample.rows(chunk)?;
        self.transformed(chunk, Frame { values: self.design.gather(chunk, &rows), rows })
    }

    pub(super) fn transformed(&self, chunk: &Chunk, mut frame: Frame) -> Result<Frame> {
        self.transforms.iter().try_for_each(|transform| transform.apply(chunk, &mut frame))?;
        Ok(frame)
    }
}

impl Frame {
    /// `Σ w v v'` over the rows.
    pub fn gram(&self) -> Matrix {
        match &self.rows.weights {
            None => self.values.gram(),
            Some(weights) => {
                self.values.scaled_rows(&weights.iter().map(|weight| weight.sqrt()).collect::<Vec<_>>()).gram()
            }
        }
    }

    /// Each individual's weighted means, as one row.
    pub fn means(&self) -> Matrix {
        let inverses: Vec<f64> = self.rows.blocks().map(|block| self.rows.weight_of(block).recip()).collect();
        totals(&self.rows.offsets, &self.values, self.rows.weights.as_deref()).scaled_rows(&inverses)
    }

    /// Subtracts each individual's means, and returns them.
    pub fn demean(&mut self) -> Matrix {
        let means = self.means();
        let mut repeated = Vec::new();
        for (column, means) in self.values.columns_mut().zip(means.columns()) {
            spread(&self.rows.offsets, means, &mut repeated);
            vector::add_scaled(column, -1.0, &repeated);
        }
        means
    }

    pub fn retain(&mut self, keep: &[bool]) {
        let (rows, places) = self.rows.retain(keep);
        *self = Self { rows, values: self.values.pick_rows(&places) };
    }
}
