//! Moran's `I = (N / ΣW) e'We / e'e` of least-squares residuals, with its exact mean and variance under normality.
//!
//! With `Q` an orthonormal basis of the regressors, `M = I − QQ'` and `U = (W + W')/2`, the ratio `e'We / e'e` has the
//! mean `tr(MU)/d` and the mean square `(2 tr(MUMU) + tr(MU)²) / (d(d + 2))`, where `d = N − K`. The traces need only
//! `UQ`. Cliff and Ord (1972), *Geographical Analysis* 4.

use super::Units;
use crate::numeric::{Matrix, vector};
use crate::results::TestResult;

pub(super) fn test(units: &Units) -> TestResult {
    let (weights, solution) = (&units.weights.matrix, &units.least_squares);
    let residuals = units.values.apply(&solution.residual);
    let ratio = vector::dot(&residuals, &weights.apply(&residuals)) / vector::squared_norm(&residuals);

    let basis = units.values.times(&solution.problem.regressors.orthonormal);
    let both_ways = |column| vector::combined(&weights.apply(column), 1.0, &weights.t_apply(column));
    let lagged = Matrix::from_columns(basis.rows(), basis.columns().map(both_ways)).scaled(0.5);
    let projected = basis.t_times(&lagged);
    let trace = -vector::sum(&projected.diagonal());
    let square = 0.5 * (vector::squared_norm(weights.values()) + weights.trace_of_square())
        - 2.0 * vector::squared_norm(lagged.values())
        + vector::squared_norm(projected.values());

    let df = units.count() - solution.free();
    let (mean, mean_square) = (trace / df, (2.0 * square + trace * trace) / (df * (df + 2.0)));
    let z = (ratio - mean) / (mean_square - mean * mean).sqrt();
    TestResult::z(z).with_figure("moran_i", units.count() / vector::sum(weights.values()) * ratio)
}
