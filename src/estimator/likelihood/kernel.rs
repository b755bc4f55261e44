//! Functions of one row's linear indices, with two derivatives: log densities, and the quantities of margins.

use serde::{Deserialize, Serialize};

use crate::numeric::jet::Jet;
use crate::numeric::{elementary, normal};

/// Both arguments have a column for each response or index. Indices past those a kernel knows are ignored.
#[typetag::serde]
pub trait Kernel: Send + Sync {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives;
}

/// Columns with an entry for each row.
#[derive(Clone)]
pub struct Derivatives {
    pub values: Vec<f64>,
    pub first: Vec<Vec<f64>>,
    /// The lower triangle, in the order of [`pairs`].
    pub second: Vec<Vec<f64>>,
}

/// `(0, 0), (1, 0), (1, 1), (2, 0) …`, so that a further index only appends.
pub fn pairs(indices: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..indices).flat_map(|a| (0..=a).map(move |b| (a, b)))
}

/// The place of two indices in [`pairs`].
pub fn pair(a: usize, b: usize) -> usize {
    a.max(b) * (a.max(b) + 1) / 2 + a.min(b)
}

impl Derivatives {
    pub fn zeros(rows: usize, indices: usize) -> Self {
        let columns = |count| vec![vec![0.0; rows]; count];
        Self { values: vec![0.0; rows], first: columns(indices), second: columns(pairs(indices).count()) }
    }

    /// From each row's jet in the first `N` indices.
    #[inline(always)]
    pub fn collect<const N: usize>(rows: usize, mut jet: impl FnMut(usize) -> Jet<N>) -> Self {
        let mut all = Self::zeros(rows, N);
        for row in 0..rows {
            let Jet { value, first, second } = jet(row);
            all.values[row] = value;
            for a in 0..N {
                all.first[a][row] = first[a];
                for (b, second) in second[a][..a + 1].iter().enumerate() {
                    all.second[a * (a + 1) / 2 + b][row] = *second;
                }
            }
        }
        all
    }

    /// Differentiates a formula in a row's first `N` indices.
    #[inline(always)]
    pub fn of<const N: usize>(indices: &[Vec<f64>], mut formula: impl FnMut(usize, [Jet<N>; N]) -> Jet<N>) -> Self {
        Self::collect(indices[0].len(), |row| formula(row, Jet::variables(std::array::from_fn(|a| indices[a][row]))))
    }

    /// For a function of one index.
    pub fn single([values, first, second]: [Vec<f64>; 3]) -> Self {
        Self { values, first: vec![first], second: vec![second] }
    }

    /// Those of the exponential of this function.
    pub fn exp(mut self) -> Self {
        self.values.iter_mut().for_each(|value| *value = value.exp());
        for ((a, b), second) in pairs(self.first.len()).zip(&mut self.second) {
            for (row, second) in second.iter_mut().enumerate() {
                *second = self.values[row] * (*second + self.first[a][row] * self.first[b][row]);
            }
        }
        self.first.iter_mut().for_each(|first| multiply(first, &self.values));
        self
    }

    pub fn columns_mut(&mut self) -> impl Iterator<Item = &mut Vec<f64>> {
        std::iter::once(&mut self.values).chain(&mut self.first).chain(&mut self.second)
    }
}

pub fn multiply(values: &mut [f64], factors: &[f64]) {
    values.iter_mut().zip(factors).for_each(|(value, factor)| *value *= factor);
}

/// `(y − μ)/σ` as a function of `μ` and `ln σ`.
#[inline(always)]
pub fn standardised(y: f64, mean: f64, ln_sigma: f64) -> Jet<2> {
    let precision = (-ln_sigma).exp();
    let z = (y - mean) * precision;
    Jet { value: z, first: [-precision, -z], second: [[0.0, precision], [precision, z]] }
}

/// The log density of `y ~ N(μ, σ²)` as a function of `μ` and `ln σ`.
#[inline(always)]
pub fn ln_normal_density(y: f64, mean: f64, ln_sigma: f64) -> Jet<2> {
    let precision = (-ln_sigma).exp();
    let z = (y - mean) * precision;
    let across = -2.0 * z * precision;
    Jet {
        value: normal::ln_pdf(z) - ln_sigma,
        first: [z * precision, z * z - 1.0],
        second: [[-precision * precision, across], [across, -2.0 * z * z]],
    }
}

/// 1 for the outcome 1 and −1 for the outcome 0.
#[inline(always)]
pub fn sign(outcome: f64) -> f64 {
    2.0 * outcome - 1.0
}

/// The distribution of a latent error. Both are symmetric about zero.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Noise {
    Normal,
    Logistic,
}

impl Noise {
    pub fn variance(self) -> f64 {
        match self {
            Self::Normal => 1.0,
            Self::Logistic => std::f64::consts::PI.powi(2) / 3.0,
        }
    }

    pub fn quantile(self, probability: f64) -> f64 {
        match self {
            Self::Normal => normal::quantile(probability),
            Self::Logistic => (probability / (1.0 - probability)).ln(),
        }
    }

    /// `ln F` at each point, with two derivatives.
    pub fn ln_cdf_all(self, points: &[f64]) -> [Vec<f64>; 3] {
        match self {
            Self::Normal => normal::ln_cdf_all(points),
            Self::Logistic => elementary::ln_logistic_all(points),
        }
    }

    /// `ln P(lower < ε ≤ upper)`, where `None` is an open end.
    #[inline(always)]
    pub fn ln_between<const N: usize>(self, lower: Option<Jet<N>>, upper: Option<Jet<N>>) -> Jet<N> {
        let ln_cdf = |z: Jet<N>| if self == Self::Normal { z.ln_normal_cdf() } else { -(-z).softplus() };
        match (lower, upper) {
            (None, None) => Jet::constant(0.0),
            (None, Some(upper)) => ln_cdf(upper),
            (Some(lower), None) => ln_cdf(-lower),
            // Two probabilities near 1 have no digits left for their difference, so the interval is mirrored.
            (Some(lower), Some(upper)) if lower.value + upper.value > 0.0 => {
                ln_cdf(-lower).ln_exp_minus(ln_cdf(-upper))
            }
            (Some(lower), Some(upper)) => ln_cdf(upper).ln_exp_minus(ln_cdf(lower)),
        }
    }
}
