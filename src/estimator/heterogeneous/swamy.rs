//! Swamy's random-coefficient estimator: the mean of the `b_i` weighted by `W_i = (Γ + V_i)⁻¹`, with covariance
//! `(Σ W_i)⁻¹`. An individual's coefficients are predicted by `β + Γ W_i (b_i − β)`.
//!
//! Swamy (1970), *Econometrica* 38. It matches Stata's `xtrc`, which never subtracts the mean `V_i` from `Γ`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::individual::{Individuals, Own};
use super::{PASSES, Regressions, Summary, saved};
use crate::error::{Result, bail, fault};
use crate::estimator::linear::model::Linear;
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::numeric::factor::{self, Cholesky};
use crate::numeric::{Matrix, vector};
use crate::pass::{Chunk, Data, Merge, Pass, register};
use crate::results::TestResult;
use crate::spec::model::ModelSpec;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Swamy {}

struct RandomCoefficients(Linear);

impl Options for Swamy {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        Ok(Box::new(RandomCoefficients(super::model(spec, setting)?)))
    }
}

impl Estimator for RandomCoefficients {
    fn needs(&self) -> Needs {
        Needs { id: Some("`swamy`"), ..self.0.needs() }
    }

    fn passes(&self) -> Vec<String> {
        PASSES.into_iter().chain(["each individual's weight"]).map(String::from).collect()
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let regressions = Regressions::run(&self.0, data, true)?;
        let (spread, constancy) = (regressions.summary.spread(), test_constancy(&regressions.summary));
        let sums = data.run(Weigh { individuals: regressions.individuals.clone(), spread: spread.clone() })?;
        let mean = WeightedMean::of(&sums)?;
        let shrinkage = Shrinkage { spread, mean: mean.estimates.clone() };
        let saved = saved::coefficients(&self.0, &regressions, Some(shrinkage));
        let mut fit =
            Fit { saved, ..regressions.finish(&mean.estimates, &mean.covariance, "GLS, random coefficients") };
        fit.test("parameter_constancy", constancy);
        Ok(fit)
    }
}

struct WeightedMean {
    estimates: Vec<f64>,
    covariance: Matrix,
    /// `Σ (b_i − b)'W_i (b_i − b)`.
    distance: f64,
}

impl WeightedMean {
    /// From `Σ W_i`, bordered by `Σ W_i b_i` and `Σ b_i'W_i b_i`.
    fn of(sums: &Matrix) -> Result<Self> {
        let size = sums.rows() - 1;
        let weight = Cholesky::new(&sums.pick(&Vec::from_iter(0..size)))
            .ok_or_else(|| fault!(Model, "the individuals' weights are singular; use fewer terms, or `mean_group`"))?;
        let (weighted, estimates) = (&sums.col(size)[..size], weight.solve(&sums.col(size)[..size]));
        let distance = sums[(size, size)] - vector::dot(weighted, &estimates);
        Ok(Self { estimates, covariance: weight.inverse(), distance })
    }
}

/// That all individuals have the same coefficients: the distance under the weights `V_i⁻¹`.
fn test_constancy(summary: &Summary) -> TestResult {
    match WeightedMean::of(&summary.precisions).ok().filter(|_| !summary.has_exact_fit) {
        Some(mean) => TestResult::chi_squared(mean.distance, mean.estimates.len() as f64 * (summary.count() - 1.0)),
        None => TestResult::unavailable("some individual is fitted exactly, so its coefficients have no variance"),
    }
}

/// An individual's weight, `W = (Γ + s²(R'R)⁻¹)⁻¹ = R'(RΓR' + s²I)⁻¹R`. This form inverts neither `Γ` nor `V_i`.
pub struct Weight {
    /// `F` with `FF' = Γ`.
    spread_root: Matrix,
    /// `F'R'`.
    loadings: Matrix,
    /// With `LL' = RΓR' + s²I`, each column is a row of `L`.
    lower: Matrix,
    /// Each column is a row of `L⁻¹[R  Q'y]`, so their outer products sum to `W` bordered by `Wb`.
    rows: Matrix,
}

impl Weight {
    pub fn new(spread: &Matrix) -> Self {
        let (size, spread_root) = (spread.rows(), factor::root(spread).transposed());
        let loadings = Matrix::zeros(spread_root.cols(), size);
        Self { spread_root, loadings, lower: Matrix::zeros(size, size), rows: Matrix::zeros(size + 1, size) }
    }

    fn set(&mut self, own: &Own) -> Result<()> {
        let size = self.lower.rows();
        self.rows.values_mut().copy_from_slice(own.rows.values());
        for row in 0..size {
            for (loading, direction) in self.loadings.col_mut(row).iter_mut().zip(self.spread_root.columns()) {
                *loading = vector::dot(direction, &own.rows.col(row)[..size]);
            }
            let (done, open) = self.rows.values_mut().split_at_mut(row * (size + 1));
            let current = &mut open[..=size];
            for (col, earlier) in done.chunks_exact(size + 1).enumerate() {
                let known = vector::dot(&self.lower.col(row)[..col], &self.lower.col(col)[..col]);
                let entry = vector::dot(self.loadings.col(row), self.loadings.col(col));
                self.lower[(col, row)] = (entry - known) / self.lower[(col, col)];
                vector::add_scaled(current, -self.lower[(col, row)], earlier);
            }
            let diagonal = vector::squared_norm(self.loadings.col(row)) + own.variance;
            let pivot = diagonal - vector::squared_norm(&self.lower.col(row)[..row]);
            if pivot <= 1e-13 * diagonal {
                bail!(
                    Model,
                    "an individual is fitted exactly and the coefficients' spread is singular, so its weight is infinite; use `mean_group`"
                );
            }
            self.lower[(row, row)] = pivot.sqrt();
            vector::scale(current, pivot.sqrt().recip());
        }
        Ok(())
    }
}

/// What the prediction of an individual's coefficients needs.
#[derive(Serialize, Deserialize)]
pub struct Shrinkage {
    pub spread: Matrix,
    mean: Vec<f64>,
}

impl Shrinkage {
    pub fn predict(&self, own: &Own, weight: &mut Weight, predicted: &mut [f64]) -> Result<()> {
        weight.set(own)?;
        predicted.copy_from_slice(&self.mean);
        for row in weight.rows.columns() {
            let (root, outcome) = row.split_at(self.mean.len());
            let surprise = outcome[0] - vector::dot(root, &self.mean);
            for (value, spread) in predicted.iter_mut().zip(self.spread.columns()) {
                *value += surprise * vector::dot(spread, root);
            }
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
struct Weigh {
    individuals: Individuals,
    spread: Matrix,
}

register!(Weigh);

impl Pass for Weigh {
    type Sum = Matrix;

    fn add(&self, sum: &mut Matrix, chunk: &Chunk) -> Result<()> {
        let (mut weight, mut rows) = (Weight::new(&self.spread), Vec::new());
        self.individuals.each(&self.individuals.view.frame(chunk)?, |_, outcome| {
            outcome.map_or(Ok(()), |own| weight.set(own).map(|()| rows.extend_from_slice(weight.rows.values())))
        })?;
        sum.merge(self.individuals.outer_products(rows));
        Ok(())
    }
}
