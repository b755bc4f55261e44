//! Linear constraints `Rβ = r`, solved into `β = offset + basis × γ` with `γ` free.

use super::{Matrix, vector};
use crate::error::{Result, bail};

/// One constraint: `weights'β = value`.
#[derive(Clone, Debug)]
pub struct LinearEquation {
    pub weights: Vec<f64>,
    pub value: f64,
}

#[derive(Clone, Debug)]
pub struct Restriction {
    pub offset: Vec<f64>,
    pub basis: Matrix,
    /// The elements of `β` that make up `γ`.
    pub free: Vec<usize>,
}

impl Restriction {
    /// Gauss-Jordan elimination. A constraint that the others imply is ignored; one they contradict is an error.
    pub fn new(size: usize, equations: &[LinearEquation]) -> Result<Self> {
        let mut solved: Vec<(usize, Vec<f64>)> = Vec::new();
        for equation in equations {
            let mut row = [equation.weights.as_slice(), &[equation.value]].concat();
            let mut magnitudes: Vec<f64> = row.iter().map(|entry| entry.abs()).collect();
            for (pivot, earlier) in &solved {
                let factor = row[*pivot];
                vector::add_scaled(&mut row, -factor, earlier);
                magnitudes.iter_mut().zip(earlier).for_each(|(magnitude, entry)| *magnitude += (factor * entry).abs());
            }
            row.iter_mut()
                .zip(&magnitudes)
                .filter(|(entry, size)| entry.abs() <= 1e-11 * **size)
                .for_each(|(entry, _)| *entry = 0.0);
            let pivot =
                (0..size).filter(|&index| row[index] != 0.0).max_by(|&a, &b| row[a].abs().total_cmp(&row[b].abs()));
            match pivot {
                None if row[size] != 0.0 => bail!(Model, "the constraints contradict each other; remove one of them"),
                None => {}
                Some(pivot) => {
                    let leading = row[pivot];
                    row.iter_mut().for_each(|entry| *entry /= leading);
                    for (_, earlier) in &mut solved {
                        let factor = earlier[pivot];
                        vector::add_scaled(earlier, -factor, &row);
                    }
                    solved.push((pivot, row));
                }
            }
        }
        let free: Vec<usize> = (0..size).filter(|index| solved.iter().all(|(pivot, _)| pivot != index)).collect();
        let mut basis = Matrix::from_fn(size, free.len(), |row, col| f64::from(row == free[col]));
        let mut offset = vec![0.0; size];
        for (pivot, row) in &solved {
            offset[*pivot] = row[size];
            free.iter().enumerate().for_each(|(col, &index)| basis[(*pivot, col)] = -row[index]);
        }
        Ok(Self { offset, basis, free })
    }

    pub fn none(size: usize) -> Self {
        Self { offset: vec![0.0; size], basis: Matrix::identity(size), free: (0..size).collect() }
    }

    pub fn expand(&self, free: &[f64]) -> Vec<f64> {
        vector::combined(&self.offset, 1.0, &self.basis.apply(free))
    }
}
