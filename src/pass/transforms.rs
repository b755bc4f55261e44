//! Transformations that work on each individual's rows, and checks of those rows.

use serde::{Deserialize, Serialize};

use super::{Chunk, Frame, Layout, Rows, Transform};
use crate::error::{Result, bail};
use crate::numeric::blocks::spread;
use crate::numeric::{Matrix, vector};
use crate::spec::expr::Expr;
use crate::spec::model::Vcov;

/// Deviations from the individual's means. The constant stays 1, so that grand means can be added back as centres.
#[derive(Serialize, Deserialize)]
pub struct Within;

/// One row for each individual: its means.
#[derive(Serialize, Deserialize)]
pub struct Between;

/// `within × (v − v̄) + between × v̄ / √(1 + T × ratio)`.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Blend {
    pub within: f64,
    pub between: f64,
    /// `σ_u² / σ_e²`.
    pub ratio: f64,
}

/// A copy of all columns for each blend, side by side.
#[derive(Clone, Serialize, Deserialize)]
pub struct Blends(pub Vec<Blend>);

/// Changes nothing, but refuses cluster columns that vary inside an individual, whose rows have one score together.
#[derive(Serialize, Deserialize)]
pub struct WholeIndividuals(Vec<(usize, String)>);

impl WholeIndividuals {
    pub fn in_clusters(layout: &Layout, vcov: &Vcov) -> Result<Self> {
        let others = vcov.cluster_columns().iter().filter(|name| layout.id.as_ref() != Some(name));
        others
            .map(|name| Ok((layout.slot(&Expr::Levels(name.clone()))?, name.clone())))
            .collect::<Result<_>>()
            .map(Self)
    }

    pub fn check(&self, chunk: &Chunk, rows: &Rows) -> Result<()> {
        for (slot, name) in &self.0 {
            let clusters = rows.take(chunk.columns[*slot]);
            if rows.blocks().any(|block| clusters[block].windows(2).any(|pair| pair[0] != pair[1])) {
                bail!(
                    Model,
                    "some individuals lie in several clusters of `{name}`, which this estimator cannot split; cluster on a column that is constant within individuals"
                );
            }
        }
        Ok(())
    }
}

#[typetag::serde]
impl Transform for WholeIndividuals {
    fn copies(&self) -> Option<usize> {
        Some(1)
    }

    fn apply(&self, chunk: &Chunk, frame: &mut Frame) -> Result<()> {
        self.check(chunk, &frame.rows)
    }
}

impl Blend {
    pub const POOLED: Self = Self::quasi_demeaned(0.0);
    pub const DEMEANED: Self = Self { between: 0.0, ..Self::POOLED };
    pub const MEANS: Self = Self { within: 0.0, ..Self::POOLED };

    /// `v − θ v̄`, the random-effects transformation.
    pub const fn quasi_demeaned(ratio: f64) -> Self {
        Self { within: 1.0, between: 1.0, ratio }
    }

    pub fn on_means(self, size: f64) -> f64 {
        self.between / (1.0 + size * self.ratio).sqrt()
    }
}

#[typetag::serde]
impl Transform for Within {
    fn copies(&self) -> Option<usize> {
        Some(1)
    }

    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        frame.demean();
        frame.values.col_mut(0).fill(1.0);
        Ok(())
    }
}

#[typetag::serde]
impl Transform for Between {
    fn copies(&self) -> Option<usize> {
        Some(1)
    }

    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        *frame = Frame { values: frame.means(), rows: frame.rows.collapsed() };
        Ok(())
    }
}

#[typetag::serde]
impl Transform for Blends {
    fn copies(&self) -> Option<usize> {
        Some(self.0.len())
    }

    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        let (means, mut repeated) = (frame.demean(), Vec::new());
        let rows = &frame.rows;
        let mut blend = |blend: &Blend, deviations: Matrix| {
            let shares: Vec<f64> = rows.blocks().map(|block| blend.on_means(rows.weight_of(block))).collect();
            let mut blended = if blend.within == 1.0 { deviations } else { deviations.scaled(blend.within) };
            for (column, parts) in blended.columns_mut().zip(means.scaled_rows(&shares).columns()) {
                spread(&rows.offsets, parts, &mut repeated);
                vector::add_scaled(column, 1.0, &repeated);
            }
            blended
        };
        frame.values = match self.0.as_slice() {
            [only] => blend(only, std::mem::take(&mut frame.values)),
            blends => {
                let copies: Vec<Matrix> = blends.iter().map(|each| blend(each, frame.values.clone())).collect();
                Matrix::beside(rows.len(), &copies)
            }
        };
        Ok(())
    }
}

/// One row for each individual of a balanced panel: column `c` in period `t` becomes column `c × periods + t`.
#[derive(Serialize, Deserialize)]
pub struct Histories {
    pub periods: usize,
}

#[typetag::serde]
impl Transform for Histories {
    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        let (periods, rows) = (self.periods, frame.rows.collapsed());
        let entry = |individual, col| frame.values[(individual * periods + col % periods, col / periods)];
        *frame = Frame { values: Matrix::from_fn(rows.len(), frame.values.cols() * periods, entry), rows };
        Ok(())
    }
}
