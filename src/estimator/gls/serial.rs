//! First-order autoregressive errors, `e_t = ρ e_{t−1} + ε_t`: the transformation that removes them, and the estimate
//! of `ρ`.
//!
//! Prais and Winsten (1954); Greene (2018), *Econometric Analysis*, 8th ed., ch. 20.

use serde::{Deserialize, Serialize};

use crate::error::{Result, bail};
use crate::estimator::linear::basis::Root;
use crate::estimator::linear::equation::Equation;
use crate::numeric::{Matrix, vector};
use crate::pass::moments::claim_products;
use crate::pass::{Chunk, Data, Frame, Merge, Pass, Transform, View, earlier_rows, register, sums};

const SETTLED: f64 = 1e-10;
const MAX_ITERATIONS: usize = 2_000;

/// `v_t − ρ v_{t−1}`, or `√(1 − ρ²) v_t` for a row with none a period earlier.
#[derive(Serialize, Deserialize)]
pub struct PraisWinsten {
    pub rho: f64,
    pub stride: i64,
}

#[typetag::serde]
impl Transform for PraisWinsten {
    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        let earlier = earlier_rows(&frame.rows.offsets, &frame.rows.periods, self.stride);
        let afresh = (1.0 - self.rho * self.rho).sqrt();
        for column in frame.values.columns_mut() {
            for (row, earlier) in earlier.iter().enumerate().rev() {
                column[row] =
                    earlier.map_or(afresh * column[row], |earlier| column[row] - self.rho * column[earlier as usize]);
            }
        }
        Ok(())
    }
}

/// Leaves one column: a combination of the view's, such as a residual.
#[derive(Serialize, Deserialize)]
pub struct Combined(pub Vec<f64>);

#[typetag::serde]
impl Transform for Combined {
    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        frame.values = Matrix::from_values(frame.rows.len(), 1, frame.values.apply(&self.0));
        Ok(())
    }
}

/// The cross-products from which those after [`PraisWinsten`] follow for any `ρ`.
#[derive(Serialize, Deserialize)]
pub struct LagProducts(pub View);

sums! {
    pub struct LagSums {
        /// Of the rows with none a period earlier.
        starts: Matrix,
        /// Of `v_{t−1}` beside `v_t − v_{t−1}`, which keeps its digits when `ρ` is near 1.
        pairs: Matrix,
        pair_count: f64,
    }
}

register!(LagProducts);

impl LagProducts {
    pub fn new(data: &Data, view: &View) -> Result<Self> {
        claim_products(data, view.design.width(), 5).map(|()| Self(view.clone()))
    }
}

impl Pass for LagProducts {
    type Sum = LagSums;

    fn add(&self, sum: &mut LagSums, chunk: &Chunk) -> Result<()> {
        let Frame { rows, values } = self.0.frame(chunk)?;
        let found = earlier_rows(&rows.offsets, &rows.periods, self.0.sample.stride);
        let (later, starts): (Vec<usize>, Vec<usize>) = (0..rows.len()).partition(|&row| found[row].is_some());
        let earlier = values.pick_rows(&found.iter().flatten().map(|&row| row as usize).collect::<Vec<_>>());
        let mut changes = values.pick_rows(&later);
        changes.add_scaled(-1.0, &earlier);
        sum.merge(LagSums {
            starts: values.pick_rows(&starts).gram(),
            pairs: Matrix::beside(later.len(), [&earlier, &changes]).gram(),
            pair_count: later.len() as f64,
        });
        Ok(())
    }
}

/// Roots of the [`LagSums`], so that `ρ` is iterated without further passes.
pub struct Serial {
    starts: Matrix,
    earlier: Matrix,
    changes: Matrix,
    rows: f64,
    pub pair_count: f64,
}

impl Serial {
    pub fn new(sums: &LagSums, rows: f64) -> Result<Self> {
        if sums.pair_count == 0.0 {
            return Err(no_pairs());
        }
        let (starts, pairs) = (Root::of(&sums.starts, rows)?.matrix, Root::of(&sums.pairs, rows)?.matrix);
        let half = |first: usize| pairs.pick_columns(&(first..first + starts.cols()).collect::<Vec<_>>());
        Ok(Self { earlier: half(0), changes: half(starts.cols()), starts, rows, pair_count: sums.pair_count })
    }

    /// Of the view after [`PraisWinsten`].
    pub fn root(&self, rho: f64) -> Root {
        let mut pairs = self.changes.clone();
        pairs.add_scaled(1.0 - rho, &self.earlier);
        let starts = self.starts.clone().scaled((1.0 - rho * rho).sqrt());
        Root { matrix: Matrix::stacked(pairs.cols(), &[starts, pairs]), weight: self.rows }
    }

    /// `Σ e_t e_{t−1} / Σ e_{t−1}²`.
    pub fn slope(&self, residual: &[f64]) -> f64 {
        let earlier = self.earlier.apply(residual);
        1.0 + vector::dot(&self.changes.apply(residual), &earlier) / vector::squared_norm(&earlier)
    }

    /// `Σ (e_t − e_{t−1})² / Σ e_t²`, the numerator over rows one period apart.
    pub fn durbin_watson(&self, residual: &[f64]) -> f64 {
        vector::squared_norm(&self.changes.apply(residual)) / self.root(0.0).squares(residual)
    }

    /// One round: `estimate` on the untransformed residuals of the regression transformed with `rho`.
    pub fn next_rho(&self, problem: &Problem, rho: f64) -> Result<f64> {
        let root = self.root(rho);
        let solution = problem.equation.solve(&root, problem.constraints)?;
        solution.refuse_perfect_fit(&root)?;
        stationary((problem.estimate)(self, &solution.residual))
    }

    /// Goes round from least squares until `ρ` settles.
    pub fn settled_rho(&self, problem: &Problem) -> Result<f64> {
        let mut rho = 0.0;
        for _ in 0..MAX_ITERATIONS {
            let next = self.next_rho(problem, rho)?;
            if (next - rho).abs() < SETTLED {
                return Ok(next);
            }
            rho = next;
        }
        bail!(
            Model,
            "the autocorrelation of the errors did not converge in {MAX_ITERATIONS} rounds (it reached {rho:.6}); use `fd` if it is near 1"
        )
    }
}

/// A regression with autoregressive errors.
pub struct Problem<'a> {
    pub equation: &'a Equation,
    pub constraints: &'a [String],
    /// `ρ` from a residual's weights.
    pub estimate: fn(&Serial, &[f64]) -> f64,
}

pub fn no_pairs() -> crate::Error {
    crate::error::fault!(
        Model,
        "no individual has usable rows one period apart, so the autocorrelation cannot be estimated; check `data.time` and `data.step`"
    )
}

pub fn stationary(rho: f64) -> Result<f64> {
    if rho.is_nan() {
        bail!(Model, "the lagged residuals are all zero, so their autocorrelation is undefined; use fewer terms");
    } else if rho.abs() >= 1.0 {
        bail!(
            Model,
            "the estimated autocorrelation of the errors is {rho:.4}, and a stationary AR(1) needs one between -1 and 1; use `fd`, or add a trend or a lag of the outcome"
        );
    }
    Ok(rho)
}
