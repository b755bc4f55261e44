//! Measures of fit, from cross-products.

use std::f64::consts::TAU;

use crate::estimator::Fit;
use crate::numeric::{Matrix, vector};
use crate::pass::census::Census;
use crate::pass::moments::PanelMoments;

/// The normal log likelihood at its maximum.
pub fn log_likelihood(ssr: f64, n: f64) -> f64 {
    -0.5 * n * ((TAU * ssr / n).ln() + 1.0)
}

/// `a'Ga` for two combinations of a view's columns.
pub fn product(gram: &Matrix, a: &[f64], b: &[f64]) -> f64 {
    vector::dot(a, &gram.apply(b))
}

/// The covariance of two combinations, given cross-products whose first column is the constant.
pub fn covariance(gram: &Matrix, a: &[f64], b: &[f64]) -> f64 {
    let mean = |combination: &[f64]| vector::dot(gram.col(0), combination) / gram[(0, 0)];
    product(gram, a, b) / gram[(0, 0)] - mean(a) * mean(b)
}

/// The outcome or a linear index, as weights on the design's columns.
pub struct Series {
    /// On deviations from the individual's means.
    pub within: Vec<f64>,
    /// On those means.
    pub between: Vec<f64>,
}

impl Series {
    /// Ignores the constant.
    pub fn of(mut combination: Vec<f64>) -> Self {
        combination[0] = 0.0;
        Self { within: combination.clone(), between: combination }
    }
}

/// Covariances of series within individuals, between them and overall.
pub struct Spreads {
    within: Matrix,
    rows: Matrix,
    individuals: Matrix,
}

impl Spreads {
    pub fn new(moments: &PanelMoments) -> Self {
        Self {
            within: moments.within.clone(),
            rows: moments.between_rows(),
            individuals: moments.between_individuals(),
        }
    }

    pub fn within(&self, a: &Series, b: &Series) -> f64 {
        product(&self.within, &a.within, &b.within) / self.rows[(0, 0)]
    }

    pub fn between(&self, a: &Series, b: &Series) -> f64 {
        covariance(&self.individuals, &a.between, &b.between)
    }

    pub fn overall(&self, a: &Series, b: &Series) -> f64 {
        self.within(a, b) + covariance(&self.rows, &a.between, &b.between)
    }

    /// NaN where a series does not vary in that dimension.
    pub fn correlation(&self, dimension: fn(&Self, &Series, &Series) -> f64, a: &Series, b: &Series) -> f64 {
        let spread = |series: &Series| match dimension(self, series, series) {
            variance if variance > 1e-14 * self.overall(series, series) => variance.sqrt(),
            _ => f64::NAN,
        };
        dimension(self, a, b) / (spread(a) * spread(b))
    }

    /// The three R² of Stata's `xtreg`: squared correlations of the outcome with `x'β`.
    pub fn report(&self, fit: &mut Fit, outcome: &Series, index: &Series) {
        fit.stat("r2_within", self.correlation(Self::within, outcome, index).powi(2));
        fit.stat("r2_between", self.correlation(Self::between, outcome, index).powi(2));
        fit.stat("r2_overall", self.correlation(Self::overall, outcome, index).powi(2));
    }
}

pub fn report_sizes(fit: &mut Fit, census: &Census) {
    fit.count("n_per_group_min", census.sizes.min);
    fit.count("n_per_group_max", census.sizes.max);
}
