//! Gamma-function pieces that keep their accuracy for very large arguments.

use std::sync::LazyLock;

pub const LN_SQRT_2PI: f64 = 0.918_938_533_204_672_8;

/// Where Stirling's series reaches full precision.
const ASYMPTOTIC: f64 = 16.0;
/// `B₂ₖ / (2k(2k − 1))`, the coefficients of `x^(1−2k)` in Stirling's series.
const STIRLING: [f64; 6] = [1.0 / 12.0, -1.0 / 360.0, 1.0 / 1260.0, -1.0 / 1680.0, 1.0 / 1188.0, -691.0 / 360_360.0];

/// `ln Γ(x) − [(x − ½) ln x − x + ln √(2π)]`.
pub fn stirling_error(x: f64) -> f64 {
    if x < ASYMPTOTIC {
        return libm::lgamma(x) - (x - 0.5) * x.ln() + x - LN_SQRT_2PI;
    }
    stirling_series(x)[0]
}

/// Stirling's series, with its first and second derivatives times `x` and `x²`.
fn stirling_series(x: f64) -> [f64; 3] {
    let mut power = x.recip();
    let mut sums = [0.0; 3];
    for (index, coefficient) in STIRLING.iter().enumerate() {
        let (order, term) = (2.0 * index as f64 + 1.0, coefficient * power);
        sums = [sums[0] + term, sums[1] - order * term, sums[2] + order * (order + 1.0) * term];
        power /= x * x;
    }
    sums
}

/// `ln y!`, for fractional `y` too.
#[inline]
pub fn ln_factorial(y: f64) -> f64 {
    static SMALL: LazyLock<[f64; 256]> = LazyLock::new(|| std::array::from_fn(|y| libm::lgamma(y as f64 + 1.0)));
    let whole = y as u8;
    if f64::from(whole) == y { SMALL[usize::from(whole)] } else { libm::lgamma(y + 1.0) }
}

/// `ln Γ(m + y) − ln Γ(m) − y ln m`, with its first and second derivatives in `ln m`.
///
/// It tends to zero as `m` grows, where subtracting log-gammas would leave only noise.
pub fn ln_rising_ratio(m: f64, y: f64) -> [f64; 3] {
    // ln Γ(x) = ln Γ(x + 1) − ln x carries both arguments up to where Stirling's series holds.
    let (mut value, mut first, mut second) = (0.0, 0.0, 0.0);
    let mut x = m;
    while x < ASYMPTOTIC {
        value -= (y / x).ln_1p();
        first += y / (x * (x + y));
        second -= y * (2.0 * x + y) / (x * (x + y)).powi(2);
        x += 1.0;
    }
    let (top, log_ratio) = (x + y, (y / x).ln_1p());
    let (high, low) = (stirling_series(top), stirling_series(x));
    value += (top - 0.5) * log_ratio - y + y * (x / m).ln() + high[0] - low[0];
    first += (log_ratio - y / m) + y / (2.0 * x * top) + high[1] / top - low[1] / x;
    second += y * (1.0 / (m * m) - 1.0 / (x * top)) - y * (x + top) / (2.0 * (x * top).powi(2));
    second += high[2] / (top * top) - low[2] / (x * x);
    [value, m * first, m * first + m * m * second]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rising_ratio_matches_its_finite_sum() {
        for (m, y) in [(0.01, 3), (2.5, 0), (2.5, 40), (300.0, 7), (1e7, 5)] {
            let terms = || (0..y).map(|j| f64::from(j) / m);
            let want: [f64; 3] = [
                terms().map(f64::ln_1p).sum(),
                terms().map(|u| -u / (1.0 + u)).sum(),
                terms().map(|u| u / (1.0 + u).powi(2)).sum(),
            ];
            for (got, want) in ln_rising_ratio(m, f64::from(y)).iter().zip(want) {
                assert!((got - want).abs() < 1e-13 * (1.0 + want.abs()), "m {m}, y {y}: {got} against {want}");
            }
        }
    }
}
