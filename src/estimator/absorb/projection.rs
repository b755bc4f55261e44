//! Removes the effects from a frame.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::levels::{Effects, Entries};
use crate::error::Result;
use crate::numeric::{Matrix, vector};
use crate::pass::{Chunk, Frame, Rows, Transform};

/// A slope whose spread in a level is this small beside its size, both squared, does not vary there.
pub const CONSTANT: f64 = 1e-24;

#[derive(Clone, Serialize, Deserialize)]
pub struct Projection {
    pub effects: Arc<Effects>,
    /// The outer effects in each of the frame's columns: a row for each column, a column for each unknown.
    pub solution: Arc<Matrix>,
}

#[typetag::serde]
impl Transform for Projection {
    fn apply(&self, chunk: &Chunk, frame: &mut Frame) -> Result<()> {
        frame.values.col_mut(0).fill(0.0);
        self.remove(chunk, frame);
        Ok(())
    }
}

impl Projection {
    pub fn remove(&self, chunk: &Chunk, frame: &mut Frame) {
        self.subtract(&self.effects.entries(chunk, &frame.rows), &mut frame.values);
        remove_inner(&self.effects, chunk, frame);
    }

    pub fn subtract(&self, entries: &[Entries], values: &mut Matrix) {
        // Row by row, since a level's effects in all columns lie together in memory.
        let mut by_row = Matrix::zeros(values.cols(), values.rows());
        entries.last().iter().for_each(|largest| largest.prefetch(&self.solution));
        for entries in entries {
            for (row, (sums, &unknown)) in by_row.columns_mut().zip(&entries.unknowns).enumerate() {
                vector::add_scaled(sums, entries.value(row), self.solution.col(unknown as usize));
            }
        }
        for (col, column) in values.columns_mut().enumerate() {
            let rows = by_row.values().chunks_exact(by_row.rows());
            column.iter_mut().zip(rows).for_each(|(value, effects)| *value -= effects[col]);
        }
    }
}

/// Removes each individual's effect and slopes. Returns the slopes, orthonormal inside each individual and zero
/// where they do not vary.
pub fn remove_inner(effects: &Effects, chunk: &Chunk, frame: &mut Frame) -> Vec<Vec<f64>> {
    let Some(slots) = &effects.inner else { return Vec::new() };
    frame.demean();
    let mut basis: Vec<Vec<f64>> = Vec::new();
    for &slot in slots {
        let slope = orthonormal(&frame.rows, &frame.rows.take(chunk.columns[slot]), &basis);
        frame.values.columns_mut().for_each(|column| sweep(&frame.rows, column, &slope));
        basis.push(slope);
    }
    basis
}

fn orthonormal(rows: &Rows, raw: &[f64], earlier: &[Vec<f64>]) -> Vec<f64> {
    let mut centred = Frame { rows: rows.clone(), values: Matrix::from_columns(raw.len(), [raw]) };
    centred.demean();
    let mut slope = centred.values.col(0).to_vec();
    earlier.iter().for_each(|earlier| sweep(rows, &mut slope, earlier));
    for block in rows.blocks() {
        let squares =
            |values: &[f64]| block.clone().map(|row| rows.weight(row) * values[row] * values[row]).sum::<f64>();
        let left = squares(&slope);
        let varies = left > CONSTANT * squares(raw) + 1e-14 * squares(centred.values.col(0));
        vector::scale(&mut slope[block], if varies { left.sqrt().recip() } else { 0.0 });
    }
    slope
}

/// Subtracts each individual's projection on a column of unit length.
fn sweep(rows: &Rows, column: &mut [f64], unit: &[f64]) {
    for block in rows.blocks() {
        let loading: f64 = block.clone().map(|row| rows.weight(row) * column[row] * unit[row]).sum();
        vector::add_scaled(&mut column[block.clone()], -loading, &unit[block]);
    }
}
