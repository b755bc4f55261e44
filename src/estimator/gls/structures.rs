//! The covariances of `fgls`: each is estimated from pooled residuals, and then removed from the rows.

use serde::{Deserialize, Serialize};

use super::serial::Combined;
use crate::error::{Result, bail};
use crate::numeric::factor::Cholesky;
use crate::numeric::{Matrix, vector};
use crate::pass::collect::collect;
use crate::pass::moments::CrossProducts;
use crate::pass::transforms::Histories;
use crate::pass::{Chunk, Data, Frame, Transform, View};

/// A residual variance this far below the others is rounding error.
const NEGLIGIBLE: f64 = 1e-14;
/// A period or an individual with less of its residuals' variance left after the others is determined by them.
const DEPENDENT: f64 = 1e-10;

/// The pooled regression whose residuals estimate the covariance.
pub struct Pooled<'a> {
    pub view: &'a View,
    pub residual: &'a [f64],
    pub mean_square: f64,
    pub individuals: usize,
}

impl Pooled<'_> {
    /// The view with each individual's rows divided by the root of its own `e_i'e_i / T_i`.
    pub fn heteroskedastic(&self) -> View {
        self.view.then(Standardise { residual: self.residual.to_vec(), floor: NEGLIGIBLE * self.mean_square })
    }

    /// The view with `Σ e_i e_i' / G` removed from each individual's rows.
    pub fn unrestricted(&self, data: &Data, periods: usize) -> Result<View> {
        let (individuals, mend) = (self.individuals, "use `structure: heteroskedastic` or `correlated`");
        if individuals < periods {
            bail!(
                Model,
                "`structure: unrestricted` needs at least as many individuals as periods, and there are {individuals} for {periods}; {mend}"
            );
        }
        data.claim_sum(periods * periods, &format!("the covariance of {periods} periods"), mend)?;
        let wide = self.view.then(Combined(self.residual.to_vec())).then(Histories { periods });
        let covariance = data.run(CrossProducts(wide))?.scaled(1.0 / individuals as f64);
        Ok(self.view.then(AcrossPeriods(self.whitener(&covariance, "periods")?)))
    }

    /// The cross-products with `e_i'e_j / T` removed from each period's rows. No sum over individuals gives them, so
    /// the rows are held in memory.
    pub fn correlated(&self, data: &Data, periods: usize) -> Result<Matrix> {
        let (individuals, mend) = (self.individuals, "use `ols` with `vcov: pcse`");
        if periods < individuals {
            bail!(
                Model,
                "`structure: correlated` needs at least as many periods as individuals, and there are {periods} for {individuals}; {mend}"
            );
        }
        let numbers = individuals * (2 * periods * (self.residual.len() + 1) + 4 * individuals);
        data.claim(numbers * size_of::<f64>(), "the rows that `structure: correlated` holds", mend)?;
        let mut values = collect(data, self.view)?;
        let by_individual = |column: Vec<f64>| Matrix::from_values(periods, individuals, column);
        let covariance = by_individual(values.apply(self.residual)).gram().scaled(1.0 / periods as f64);
        let whitener = self.whitener(&covariance, "individuals")?.transposed();
        for column in values.columns_mut() {
            let whitened = by_individual(column.to_vec()).times(&whitener);
            column.copy_from_slice(whitened.values());
        }
        Ok(values.gram())
    }

    fn whitener(&self, covariance: &Matrix, between: &str) -> Result<Matrix> {
        let floor = |index: usize| DEPENDENT * covariance[(index, index)] + NEGLIGIBLE * self.mean_square;
        let cholesky = Cholesky::skipping(covariance, floor);
        if cholesky.kept.len() < covariance.rows() {
            bail!(
                Model,
                "the residuals' covariance between {between} is singular, as when indicators make them sum to zero; remove the indicators, or choose another `structure`"
            );
        }
        Ok(cholesky.whitener())
    }
}

/// Multiplies each row by the root of its analytic weight, so that the structure is that of the weighted errors.
#[derive(Serialize, Deserialize)]
pub struct Weighted;

#[typetag::serde]
impl Transform for Weighted {
    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        if let Some(weights) = frame.rows.weights.take() {
            frame.values = frame.values.scaled_rows(&weights.into_iter().map(f64::sqrt).collect::<Vec<_>>());
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
struct Standardise {
    residual: Vec<f64>,
    floor: f64,
}

#[typetag::serde]
impl Transform for Standardise {
    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        let mut scales = frame.values.apply(&self.residual);
        for block in frame.rows.blocks() {
            let variance = vector::squared_norm(&scales[block.clone()]) / block.len() as f64;
            if variance <= self.floor {
                bail!(
                    Model,
                    "the pooled regression fits an individual exactly, so it would get infinite weight; leave out individuals with very few rows, or use `ols` with `vcov: cluster`"
                );
            }
            scales[block].fill(variance.sqrt().recip());
        }
        frame.values = frame.values.scaled_rows(&scales);
        Ok(())
    }
}

/// Multiplies each individual's rows of a balanced panel by a matrix.
#[derive(Serialize, Deserialize)]
struct AcrossPeriods(Matrix);

#[typetag::serde]
impl Transform for AcrossPeriods {
    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        let series = frame.rows.blocks().len() * frame.values.cols();
        let whitened = self.0.times(&Matrix::from_values(self.0.cols(), series, frame.values.values().to_vec()));
        frame.values.values_mut().copy_from_slice(whitened.values());
        Ok(())
    }
}
