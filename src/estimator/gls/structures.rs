//! The covariances of `fgls`: each is estimated from pooled residuals, and then removed from the rows.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::serial::Combined;
use crate::error::{Result, bail};
use crate::numeric::factor::Cholesky;
use crate::numeric::{Matrix, vector};
use crate::pass::joint::{self, Joint, Jointly};
use crate::pass::moments::CrossProducts;
use crate::pass::transforms::Histories;
use crate::pass::{Chunk, Data, Frame, Layout, Merge, Transform, View, register};

/// A residual variance this far below the others is rounding error.
const NEGLIGIBLE: f64 = 1e-14;
/// A period or an individual with less of its residuals' variance left after the others is determined by them.
const DEPENDENT: f64 = 1e-10;
/// The periods that `structure: correlated` sums at once.
const SLICE: usize = 64;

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

    /// The cross-products with `e_i'e_j / T` removed from each period's rows.
    pub fn correlated(&self, data: &Data, periods: usize) -> Result<Matrix> {
        let (individuals, mend) = (self.individuals, "use `ols` with `vcov: pcse`");
        if periods < individuals {
            bail!(
                Model,
                "`structure: correlated` needs at least as many periods as individuals, and there are {periods} for {individuals}; {mend}"
            );
        }
        let square_bytes = 4 * individuals * individuals * size_of::<f64>();
        let slice_bytes = SLICE * individuals * (self.residual.len() + 1) * size_of::<f64>();
        let what = format!("the covariance of {individuals} individuals");
        data.claim(square_bytes + 4 * slice_bytes, &what, mend)?;
        let window = ((data.state_budget() - square_bytes) / (4 * slice_bytes)) * SLICE;
        let sum = |view: &View, whitener: Option<Arc<Matrix>>| {
            (0..periods).step_by(window).try_fold(Matrix::default(), |total, first| {
                let view = view.then(Window(first..periods.min(first + window)));
                joint::solve(data, Slices { view, individuals, whitener: whitener.clone(), total })
            })
        };
        let covariance = sum(&self.view.then(Combined(self.residual.to_vec())), None)?;
        let whitener = self.whitener(&covariance.scaled(1.0 / periods as f64), "individuals")?.transposed();
        sum(self.view, Some(Arc::new(whitener)))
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

/// Sums over a window of the periods of a balanced panel, which no sum over individuals gives. The slices inside the
/// windows are always the same, so the memory limit does not change a result.
#[derive(Serialize, Deserialize)]
struct Slices {
    view: View,
    individuals: usize,
    /// With it, the sum is of the whitened columns' cross-products; without, of the individuals' in the one column.
    whitener: Option<Arc<Matrix>>,
    /// Over the earlier windows.
    total: Matrix,
}

register!(Jointly<Slices>);

impl Joint for Slices {
    type Answer = Matrix;

    fn view(&self) -> &View {
        &self.view
    }

    fn solve(&self, rows: Matrix, _: &Layout) -> Result<Matrix> {
        let (mut total, length) = (self.total.clone(), rows.rows() / self.individuals);
        for start in (0..length).step_by(SLICE) {
            let own = |individual| (start..length.min(start + SLICE)).map(move |row| individual * length + row);
            total.merge(self.term(rows.pick_rows(&(0..self.individuals).flat_map(own).collect::<Vec<_>>())));
        }
        Ok(total)
    }
}

impl Slices {
    /// Of a few periods' rows, one individual after another.
    fn term(&self, mut slice: Matrix) -> Matrix {
        let by_individual =
            |column: &[f64]| Matrix::from_values(column.len() / self.individuals, self.individuals, column.into());
        let Some(whitener) = &self.whitener else { return by_individual(slice.col(0)).gram() };
        for column in slice.columns_mut() {
            let whitened = by_individual(column).times(whitener);
            column.copy_from_slice(whitened.values());
        }
        slice.gram()
    }
}

/// Keeps these of each individual's rows.
#[derive(Serialize, Deserialize)]
struct Window(Range<usize>);

#[typetag::serde]
impl Transform for Window {
    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        let places = frame.rows.blocks().flat_map(|block| 0..block.len());
        frame.retain(&places.map(|place| self.0.contains(&place)).collect::<Vec<_>>());
        Ok(())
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
