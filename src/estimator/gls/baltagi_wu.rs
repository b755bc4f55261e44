//! The transformations for individual effects with AR(1) errors on unequally spaced panels. `g` is what the first
//! of them makes of the constant.
//!
//! Baltagi and Wu (1999), *Econometric Theory* 15.

use serde::{Deserialize, Serialize};

use crate::error::{Result, bail};
use crate::numeric::{Matrix, vector};
use crate::pass::{Chunk, Frame, Transform, totals};

/// `(v_t − ρᵈ v_{t−d}) √((1 − ρ²)/(1 − ρ²ᵈ))` for a row `d` periods after the last; a first row has `ρᵈ = 0`.
#[derive(Serialize, Deserialize)]
pub struct Whiten {
    pub rho: f64,
    pub stride: i64,
}

#[typetag::serde]
impl Transform for Whiten {
    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        let (periods, mut carried) = (&frame.rows.periods, vec![0.0; frame.rows.len()]);
        for row in frame.rows.blocks().flat_map(|block| block.skip(1)) {
            let distance = periods[row] - periods[row - 1];
            if distance % self.stride != 0 {
                bail!(
                    Model,
                    "AR(1) errors need rows a whole number of steps apart, and some are not; remove `data.step`"
                );
            }
            carried[row] =
                if distance == self.stride { self.rho } else { self.rho.powf((distance / self.stride) as f64) };
        }
        let scale = |carried: &f64| ((1.0 - self.rho * self.rho) / (1.0 - carried * carried)).sqrt();
        for column in frame.values.columns_mut() {
            (1..column.len()).rev().for_each(|row| column[row] -= carried[row] * column[row - 1]);
        }
        frame.values = frame.values.scaled_rows(&carried.iter().map(scale).collect::<Vec<_>>());
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub struct WithoutFirstRows;

#[typetag::serde]
impl Transform for WithoutFirstRows {
    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        let mut keep = vec![true; frame.rows.len()];
        frame.rows.blocks().for_each(|block| keep[block.start] = false);
        frame.retain(&keep);
        Ok(())
    }
}

/// A row for each individual: `g'v` for each column, and so `g'g` first.
fn products_with_constant(frame: &Frame) -> Matrix {
    totals(&frame.rows.offsets, &frame.values, Some(frame.values.col(0)))
}

/// A row for each individual: `g'v / √(g'g)`.
#[derive(Serialize, Deserialize)]
pub struct Projections;

#[typetag::serde]
impl Transform for Projections {
    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        let products = products_with_constant(frame);
        let scales: Vec<f64> = products.col(0).iter().map(|squares| squares.sqrt().recip()).collect();
        *frame = Frame { values: products.scaled_rows(&scales), rows: frame.rows.collapsed() };
        Ok(())
    }
}

/// `v − θ g (g'v)/(g'g)`.
#[derive(Serialize, Deserialize)]
pub enum Sweep {
    /// `θ = 1`, but `g` stays, so that grand means can be added back as centres.
    Fixed,
    /// At this `σ_u²/σ_e²`.
    Random(f64),
}

#[typetag::serde]
impl Transform for Sweep {
    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        let (products, constant) = (products_with_constant(frame), frame.values.col(0).to_vec());
        let theta = |squares: f64| match self {
            Self::Fixed => 1.0,
            Self::Random(ratio) => 1.0 - (1.0 + squares * ratio).sqrt().recip(),
        };
        let shares: Vec<f64> = products.col(0).iter().map(|&squares| theta(squares) / squares).collect();
        let columns = frame.values.columns_mut().zip(products.columns());
        for (column, products) in columns.skip(usize::from(matches!(self, Self::Fixed))) {
            for ((block, product), share) in frame.rows.blocks().zip(products).zip(&shares) {
                vector::add_scaled(&mut column[block.clone()], -share * product, &constant[block]);
            }
        }
        Ok(())
    }
}
