//! The standard normal distribution, with a logarithm that is accurate in both tails.

use std::f64::consts::FRAC_1_SQRT_2;
use std::sync::LazyLock;

use super::special::LN_SQRT_2PI;

pub fn cdf(z: f64) -> f64 {
    0.5 * libm::erfc(-z * FRAC_1_SQRT_2)
}

#[inline]
pub fn ln_pdf(z: f64) -> f64 {
    -0.5 * z * z - LN_SQRT_2PI
}

/// The `z` with `Φ(z) = probability`.
pub fn quantile(probability: f64) -> f64 {
    // ln Φ is concave, so Newton's method converges from anywhere.
    (0..50).fold(0.0, |z, _| {
        let [value, slope, _] = ln_cdf(z);
        z + (probability.ln() - value) / slope
    })
}

const REACH: f64 = 8.0;
const KNOTS_PER_UNIT: f64 = 32.0;
const ORDER: usize = 9;

/// `ln Φ` and the Taylor coefficients of its derivative at one point.
struct Knot {
    value: f64,
    slope: [f64; ORDER],
}

/// The ratio `m = φ/Φ` obeys `m' = −m(z + m)`, which gives each of its Taylor coefficients from those before.
static KNOTS: LazyLock<Vec<Knot>> = LazyLock::new(|| {
    let knot = |index: usize| {
        let z = index as f64 / KNOTS_PER_UNIT - REACH;
        let [value, ratio, _] = ln_cdf_direct(z);
        let mut slope = [ratio; ORDER];
        for k in 0..ORDER - 1 {
            let square: f64 = (0..=k).map(|j| slope[j] * slope[k - j]).sum();
            slope[k + 1] = -(z * slope[k] + if k > 0 { slope[k - 1] } else { 0.0 } + square) / (k + 1) as f64;
        }
        Knot { value, slope }
    };
    (0..=(2.0 * REACH * KNOTS_PER_UNIT) as usize).map(knot).collect()
});

/// `ln Φ(z)` with its first and second derivatives.
///
/// Probit models spend most of their time here, and a table of Taylor series needs no `erfc`, `exp` or `ln`.
#[inline]
pub fn ln_cdf(z: f64) -> [f64; 3] {
    if z.abs() < REACH {
        let index = ((z + REACH) * KNOTS_PER_UNIT + 0.5) as i32;
        let (knot, step) = (&KNOTS[index as usize], z - (f64::from(index) / KNOTS_PER_UNIT - REACH));
        let (mut ratio, mut integral) = (0.0, 0.0);
        for k in (0..ORDER).rev() {
            ratio = ratio * step + knot.slope[k];
            integral = integral * step + knot.slope[k] * (1.0 / (k + 1) as f64);
        }
        return [knot.value + integral * step, ratio, -ratio * (z + ratio)];
    }
    ln_cdf_direct(z)
}

/// [`ln_cdf`] at each point, as three columns.
pub fn ln_cdf_all(points: &[f64]) -> [Vec<f64>; 3] {
    let [mut values, mut slopes, mut curvatures] = [(); 3].map(|()| vec![0.0; points.len()]);
    for (((z, value), slope), curvature) in points.iter().zip(&mut values).zip(&mut slopes).zip(&mut curvatures) {
        [*value, *slope, *curvature] = ln_cdf(*z);
    }
    [values, slopes, curvatures]
}

fn ln_cdf_direct(z: f64) -> [f64; 3] {
    if z <= -REACH {
        // Laplace's continued fraction gives z + m itself, which would otherwise cancel.
        let excess = (1..=24).rev().fold(0.0, |tail, k| f64::from(k) / (tail - z));
        let ratio = excess - z;
        return [ln_pdf(z) - ratio.ln(), ratio, -ratio * excess];
    }
    let (lower, upper) = (cdf(z), cdf(-z));
    let ratio = ln_pdf(z).exp() / lower;
    [if z > 0.0 { (-upper).ln_1p() } else { lower.ln() }, ratio, -ratio * (z + ratio)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn far_tails_keep_their_digits() {
        // The asymptotic series Φ(−x) = φ(x)/x · (1 − 1/x² + 3/x⁴ − 15/x⁶ + 105/x⁸ − …).
        let x: f64 = 40.0;
        let series = 1.0 - x.powi(-2) + 3.0 * x.powi(-4) - 15.0 * x.powi(-6) + 105.0 * x.powi(-8);
        assert!((ln_cdf(-x)[0] - (ln_pdf(x) - x.ln() + series.ln())).abs() < 1e-12);
        assert!((ln_cdf(10.0)[0] / -7.619_853_024_160_5e-24 - 1.0).abs() < 1e-12);
        assert!((ln_cdf(-8.0)[0] - cdf(-8.0).ln()).abs() < 1e-13);
    }

    #[test]
    fn the_table_agrees_with_the_direct_formula() {
        for z in (-7990..7990).map(|step| f64::from(step) * 0.001_000_7) {
            for (got, want) in ln_cdf(z).iter().zip(ln_cdf_direct(z)) {
                assert!((got / want - 1.0).abs() < 1e-11, "at {z}: {got} against {want}");
            }
        }
    }
}
