//! The logarithm of the bivariate normal distribution function.

use std::f64::consts::TAU;
use std::sync::LazyLock;

use super::jet::Jet;
use super::normal::{cdf, ln_cdf, ln_pdf};
use super::quadrature::{Node, legendre};

static RULE: LazyLock<Vec<Node>> = LazyLock::new(|| legendre(20));

/// `ln Φ₂(a, b; ρ)` with derivatives (Greene 2018, *Econometric Analysis*, 8th ed., §17.9).
pub fn ln_cdf2<const N: usize>(a: Jet<N>, b: Jet<N>, rho: Jet<N>) -> Jet<N> {
    let (x, y, r) = (a.value, b.value, rho.value);
    let variance = (1.0 - r) * (1.0 + r);
    let spread = variance.sqrt();
    let value = ln_probability(x, y, r);
    let (u, v) = ((x - r * y) / spread, (y - r * x) / spread);
    let first = [
        (ln_pdf(x) + ln_cdf(v)[0] - value).exp(),
        (ln_pdf(y) + ln_cdf(u)[0] - value).exp(),
        (ln_pdf(x) + ln_pdf(v) - value).exp() / spread,
    ];
    let density = first[2];
    let (with_a, with_b) = (-density * u / spread, -density * v / spread);
    let curvature = [
        [-x * first[0] - r * density, density, with_a],
        [density, -y * first[1] - r * density, with_b],
        [with_a, with_b, density * (r + u * v) / variance],
    ];
    let second = std::array::from_fn(|i| std::array::from_fn(|j| curvature[i][j] - first[i] * first[j]));
    Jet::compose([a, b, rho], value, first, second)
}

fn integrate(from: f64, to: f64, integrand: impl Fn(f64) -> f64) -> f64 {
    let (middle, half) = (0.5 * (from + to), 0.5 * (to - from));
    (to - from) * RULE.iter().map(|node| node.weight * integrand(middle + half * node.position)).sum::<f64>()
}

fn ln_probability(a: f64, b: f64, rho: f64) -> f64 {
    // Drezner and Wesolowsky's (1990) integral over the correlation has a small absolute error only.
    if rho.abs() < 0.9 {
        let integrand = |angle: f64| {
            let sine = angle.sin();
            ((sine * a * b - 0.5 * (a * a + b * b)) / (1.0 - sine * sine)).exp()
        };
        let probability = cdf(a) * cdf(b) + integrate(0.0, rho.asin(), integrand) / TAU;
        if probability > 1e-4 {
            return probability.ln();
        }
    }
    ln_probability_by_conditioning(a.min(b), a.max(b), rho)
}

/// `ln ∫ φ(t) Φ((b − ρt)/√(1 − ρ²)) dt` up to `a`, on panels that widen away from the peak and from the edge at `b/ρ`.
fn ln_probability_by_conditioning(a: f64, b: f64, rho: f64) -> f64 {
    const REACH: f64 = 9.0;
    let spread = ((1.0 - rho) * (1.0 + rho)).sqrt();
    let log_integrand = |t: f64| ln_pdf(t) + ln_cdf((b - rho * t) / spread)[0];
    let slope = |t: f64| -t - rho / spread * ln_cdf((b - rho * t) / spread)[1];
    // The log integrand's curvature is at most −1, which bounds the distance to its peak.
    let (mut low, mut peak) = (a + slope(a).min(0.0), a);
    for _ in 0..100 {
        if peak - low < 0.1 * spread {
            break;
        }
        let middle = 0.5 * (low + peak);
        if slope(middle) > 0.0 { low = middle } else { peak = middle }
    }
    let (start, end) = (peak - REACH, a.min(peak + REACH));
    let mut cuts = vec![start, end];
    for (centre, width) in [(peak, 1.0 / (slope(peak).abs() + 1.0 / spread)), (b / rho, spread)] {
        let distances = (0..20).map(|power| 2.0 * width * 3f64.powi(power)).take_while(|distance| *distance < REACH);
        cuts.extend(
            distances
                .flat_map(|distance| [centre - distance, centre + distance])
                .filter(|cut| (start..end).contains(cut)),
        );
    }
    cuts.sort_by(f64::total_cmp);
    let top = log_integrand(peak);
    top + cuts
        .windows(2)
        .map(|panel| integrate(panel[0], panel[1], |t| (log_integrand(t) - top).exp()))
        .sum::<f64>()
        .ln()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_orthant_probability_is_exact_at_any_correlation() {
        for rho in [-0.999_99, -0.95, -0.3, 0.0, 0.6, 0.95, 0.999_99] {
            let want = (0.25 + f64::asin(rho) / TAU).ln();
            assert!((ln_probability(0.0, 0.0, rho) - want).abs() < 1e-11, "at {rho}");
        }
    }

    #[test]
    fn the_two_integrals_agree_and_tails_stay_finite() {
        for (a, b, rho) in [(-1.0, 0.5, 0.8), (1.5, 2.0, -0.85), (-2.0, -1.0, 0.2), (4.0, 6.0, 0.5)] {
            assert!((ln_probability(a, b, rho) - ln_probability_by_conditioning(a, b, rho)).abs() < 1e-11);
        }
        assert!((ln_probability(-30.0, -20.0, 0.0) - ln_cdf(-30.0)[0] - ln_cdf(-20.0)[0]).abs() < 1e-10);
    }
}
