//! Tail probabilities of the t, F and chi-squared distributions, accurate at any degrees of freedom.
//!
//! The densities use Loader's (2000) saddle-point form, and the incomplete beta function the continued fraction of
//! DiDonato and Morris (1992), so nothing large is subtracted from anything large.

use std::f64::consts::TAU;

use super::normal;
use super::special::stirling_error;

const MAX_TERMS: u32 = 10_000_000;

/// `P(|T| > |t|)`; `None` degrees of freedom is the normal.
pub fn two_sided(statistic: f64, df: Option<f64>) -> f64 {
    match df {
        Some(df) => f_tail(statistic * statistic, 1.0, df),
        None => 2.0 * normal::cdf(-statistic.abs()),
    }
}

/// The `c` with `P(|T| ≤ c) = level`.
pub fn critical_value(level: f64, df: Option<f64>) -> f64 {
    bisect(|value| two_sided(value, df) > 1.0 - level)
}

/// The `c` with `P(χ² ≤ c) = share`.
pub fn chi_squared_quantile(share: f64, df: f64) -> f64 {
    bisect(|value| chi_squared_tail(value, df) > 1.0 - share)
}

/// The least positive value that is not `too_small`.
fn bisect(too_small: impl Fn(f64) -> bool) -> f64 {
    let (mut low, mut high) = (0.0, 1.0);
    while too_small(high) {
        (low, high) = (high, 2.0 * high);
    }
    for _ in 0..60 {
        let middle = 0.5 * (low + high);
        if too_small(middle) { low = middle } else { high = middle }
    }
    high
}

/// `P(F > f)`.
pub fn f_tail(f: f64, numerator_df: f64, denominator_df: f64) -> f64 {
    if f.is_nan() || numerator_df <= 0.0 || denominator_df <= 0.0 {
        return f64::NAN;
    }
    let total = denominator_df + numerator_df * f;
    if f <= 0.0 || total.is_infinite() {
        return f64::from(f <= 0.0);
    }
    let (a, b, x, y) = (denominator_df / 2.0, numerator_df / 2.0, denominator_df / total, numerator_df * f / total);
    if f >= 1.0 { beta_lower_tail(a, b, x, y) } else { 1.0 - beta_lower_tail(b, a, y, x) }
}

/// `P(χ² > statistic)`.
pub fn chi_squared_tail(statistic: f64, df: f64) -> f64 {
    if statistic.is_nan() || df <= 0.0 {
        return f64::NAN;
    }
    if statistic <= 0.0 || statistic.is_infinite() {
        return f64::from(statistic <= 0.0);
    }
    let (a, x) = (df / 2.0, statistic / 2.0);
    let density = (a / TAU).sqrt() * (-stirling_error(a) - deviance(a, x, x - a)).exp();
    if x >= a + 1.0 {
        return density / continued_fraction(x + 1.0 - a, |m| (m * (a - m), x + 1.0 - a + 2.0 * m));
    }
    let (mut term, mut series) = (1.0 / a, 1.0 / a);
    for m in 1..MAX_TERMS {
        term *= x / (a + f64::from(m));
        series += term;
        if term < 1e-17 * series {
            break;
        }
    }
    1.0 - density * series
}

/// `I_x(a, b)` for `x` at or below the mean, with `y = 1 − x` given separately.
fn beta_lower_tail(a: f64, b: f64, x: f64, y: f64) -> f64 {
    let (n, lambda) = (a + b, a * y - b * x);
    let exponent = stirling_error(n) - stirling_error(a) - stirling_error(b);
    let density =
        (a * b / (TAU * n)).sqrt() * (exponent - deviance(a, n * x, -lambda) - deviance(b, n * y, lambda)).exp();
    density
        / continued_fraction(a * (lambda + 1.0) / (a + 1.0), |m| {
            let middle = a + 2.0 * m - 1.0;
            let shared = m * (b - m) * x / middle;
            let numerator = (a + m - 1.0) * (n + m - 1.0) * shared * x / middle;
            (numerator, m + shared + (a + m) * (lambda + 1.0 + m * (1.0 + y)) / (middle + 2.0))
        })
}

/// `a ln(a/m) + m − a`, with `excess = m − a` computed by the caller without cancellation.
fn deviance(a: f64, m: f64, excess: f64) -> f64 {
    let ratio = excess / a;
    excess - a * if ratio.abs() < 0.5 { ratio.ln_1p() } else { (m / a).ln() }
}

/// `b₀ + a₁/(b₁ + a₂/(b₂ + …))` by Lentz's method.
fn continued_fraction(first: f64, term: impl Fn(f64) -> (f64, f64)) -> f64 {
    let (mut value, mut forward, mut backward) = (first, first, 0.0);
    for m in 1..MAX_TERMS {
        let (numerator, denominator) = term(f64::from(m));
        backward = 1.0 / (denominator + numerator * backward);
        forward = denominator + numerator / forward;
        value *= forward * backward;
        if (forward * backward - 1.0).abs() < 4e-16 {
            break;
        }
    }
    value
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_close(got: f64, want: f64, tolerance: f64) {
        assert!((got / want - 1.0).abs() < tolerance, "{got} against {want}");
    }

    #[test]
    fn tails_match_closed_forms() {
        for value in [0.01, 0.7, 1.0, 3.0, 50.0, 900.0] {
            assert_close(chi_squared_tail(value, 2.0), (-value / 2.0).exp(), 1e-12);
            assert_close(chi_squared_tail(value, 1.0), two_sided(value.sqrt(), None), 1e-12);
            assert_close(two_sided(value, Some(1.0)), (1.0 / value).atan() * 4.0 / TAU, 1e-12);
            for df in [3.0, 1e4, 1e9, 1e12] {
                assert_close(f_tail(value / 10.0, 2.0, df), (-df / 2.0 * (value / 5.0 / df).ln_1p()).exp(), 1e-11);
            }
        }
    }

    #[test]
    fn huge_degrees_of_freedom_reach_their_limits() {
        for t in [0.3, 1.0, 1.96, 6.0] {
            assert_close(two_sided(t, Some(1e9)), two_sided(t, None), 1e-6);
        }
        assert_close(f_tail(1.0, 1e9, 1e9), 0.5, 1e-9);
        // Fisher's z is normal here, up to a skewness of order 1e-4.
        let spread = (2.0 / 1e8 + 2.0 / 1e9f64).sqrt();
        assert_close(f_tail((2.0 * spread).exp(), 1e8, 1e9), normal::cdf(-2.0), 1e-3);
        assert_close(chi_squared_tail(1e9, 1e9), 0.5, 1e-4);
        assert_close(critical_value(0.95, Some(1e9)), 1.959_963_986_912, 1e-10);
    }
}
