//! The passes of difference and system GMM: one for the cross-products, and one at each step's estimate.

use serde::{Deserialize, Serialize};

use super::blocks::SparseInstruments;
use super::instruments::Instruments;
use super::serial::{Errors, SerialSums};
use super::stack::{LEVELS, Stack, Stacking, TRANSFORMED};
use crate::error::Result;
use crate::numeric::{Matrix, vector};
use crate::pass::{Chunk, Merge, Pass, register, sums};

/// The rows and instruments of the moment conditions `E[Z_i'e_i] = 0`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Conditions {
    pub stacking: Stacking,
    pub instruments: Instruments,
}

impl Conditions {
    fn read(&self, chunk: &Chunk) -> Result<(Stack, SparseInstruments)> {
        let stack = self.stacking.stack(chunk)?;
        let instruments = SparseInstruments::new(&self.instruments, chunk, &stack);
        Ok((stack, instruments))
    }
}

#[derive(Serialize, Deserialize)]
pub struct InstrumentProducts(pub Conditions);

sums! {
    /// `V` holds the view's columns in all stacked rows.
    pub struct Products {
        /// `Z'Z` over the transformed rows.
        pub squares: Matrix,
        /// With its transpose, the rest of `Σ Z_i'H Z_i`.
        pub half_rest: Matrix,
        /// `Z'V`.
        pub moments: Matrix,
        /// `V'V`.
        pub gram: Matrix,
        pub transformed_rows: f64,
    }
}

register!(InstrumentProducts);

impl Pass for InstrumentProducts {
    type Sum = Products;

    fn start(&self) -> Products {
        let zeros = || Matrix::zeros(self.0.instruments.len(), self.0.instruments.len());
        Products { squares: zeros(), half_rest: zeros(), ..Products::default() }
    }

    fn add(&self, sum: &mut Products, chunk: &Chunk) -> Result<()> {
        let (stack, instruments) = self.0.read(chunk)?;
        instruments.add_squares(&mut sum.squares, 1.0, TRANSFORMED);
        instruments.add_squares(&mut sum.half_rest, 0.5, LEVELS);
        instruments.add_off_diagonal(&mut sum.half_rest, &self.0.stacking, &stack);
        sum.moments.merge(instruments.t_times(&stack.values));
        stack.values.iter().for_each(|values| sum.gram.merge(values.gram()));
        sum.transformed_rows += stack.present[TRANSFORMED].iter().filter(|present| **present).count() as f64;
        Ok(())
    }
}

/// What depends on one step's residuals. Each optional part is summed only if it is asked for.
#[derive(Serialize, Deserialize)]
pub struct AtEstimate {
    pub conditions: Conditions,
    /// The residual's weights on the view's columns.
    pub residual: Vec<f64>,
    pub wants_meat: bool,
    /// What the tests of serial correlation are to assume.
    pub serial: Option<Errors>,
    pub correction: Option<WeightDerivative>,
}

/// How the second step's weight moves with the first step's estimate (Windmeijer 2005).
#[derive(Serialize, Deserialize)]
pub struct WeightDerivative {
    pub first_residual: Vec<f64>,
    /// `a = W₂Z'e₂`.
    pub weighted_moments: Vec<f64>,
}

sums! {
    pub struct ResidualSums {
        /// Over the transformed rows.
        pub ssr: f64,
        /// `Σ Z_i'e_i e_i'Z_i`.
        pub meat: Matrix,
        /// Of orders 1 and 2.
        pub serial: Vec<SerialSums>,
        /// `Σ Z_i'(v_i e_1i' + e_1i v_i')Z_i a`, for each column `v` of the view.
        pub derivative: Matrix,
    }
}

register!(AtEstimate);

impl Pass for AtEstimate {
    type Sum = ResidualSums;

    fn add(&self, sum: &mut ResidualSums, chunk: &Chunk) -> Result<()> {
        let (stack, instruments) = self.conditions.read(chunk)?;
        let residuals = stack.combine(&self.residual);
        sum.ssr += vector::squared_norm(&residuals[TRANSFORMED]);
        if self.wants_meat {
            sum.meat.merge(instruments.individual_moments(&residuals).gram());
        }
        if let Some(errors) = self.serial {
            let levels = stack.frame.values.apply(&self.residual);
            sum.serial.merge(SerialSums::of(errors, &stack, &instruments, &levels, &residuals));
        }
        if let Some(correction) = &self.correction {
            sum.derivative.merge(correction.of(&stack, &instruments));
        }
        Ok(())
    }
}

impl WeightDerivative {
    /// With `w = Z_i a`, an individual's share is `Z_i'(v_i × e_1i'w + e_1i × v_i'w)`: one product for the chunk.
    fn of(&self, stack: &Stack, instruments: &SparseInstruments) -> Matrix {
        let residuals = stack.combine(&self.first_residual);
        let index = instruments.apply(&self.weighted_moments, residuals.len());
        let index = || index.iter().map(Vec::as_slice);
        let with_residuals = stack.individual_products(residuals.iter().map(Vec::as_slice).zip(index()));
        let mut parts: Vec<Matrix> = stack.values.iter().map(|values| values.scaled_rows(&with_residuals)).collect();
        for column in 0..stack.frame.values.cols() {
            let with_column = stack.individual_products(stack.values.iter().map(|it| it.col(column)).zip(index()));
            for (part, residuals) in parts.iter_mut().zip(&residuals) {
                let terms = residuals.iter().zip(&with_column);
                part.col_mut(column).iter_mut().zip(terms).for_each(|(value, (left, right))| *value += left * right);
            }
        }
        instruments.t_times(&parts)
    }
}
