//! Gaussian quadrature rules from the recurrence of their orthonormal polynomials (Golub and Welsch 1969).

use super::{Matrix, factor};

#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct Node {
    pub position: f64,
    pub weight: f64,
}

/// For expectations over a standard normal.
pub fn hermite(points: usize) -> Vec<Node> {
    rule(points, f64::sqrt)
}

/// For means over [−1, 1].
pub fn legendre(points: usize) -> Vec<Node> {
    rule(points, |k| k / (4.0 * k * k - 1.0).sqrt())
}

fn rule(points: usize, coupling: fn(f64) -> f64) -> Vec<Node> {
    let entry = |row: usize, col: usize| if row.abs_diff(col) == 1 { coupling(row.max(col) as f64) } else { 0.0 };
    let (positions, _) = factor::eigen(&Matrix::from_fn(points, points, entry));
    // Eigenvectors lose the tiny outer weights, which adaptive quadrature multiplies back up; this sum keeps them.
    let node = |position: f64| {
        let (mut before, mut current, mut squares) = (0.0, 1.0, 1.0);
        for k in (1..points).map(|k| k as f64) {
            let earlier = if k > 1.0 { coupling(k - 1.0) * before } else { 0.0 };
            (before, current) = (current, (position * current - earlier) / coupling(k));
            squares += current * current;
        }
        Node { position, weight: 1.0 / squares }
    };
    positions.into_iter().map(node).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rules_integrate_powers_exactly() {
        let moment = |rule: Vec<Node>| rule.iter().map(|node| node.weight * node.position.powi(6)).sum::<f64>();
        assert!((moment(hermite(4)) - 15.0).abs() < 1e-12);
        assert!((moment(hermite(200)) - 15.0).abs() < 1e-10);
        assert!((moment(legendre(20)) - 1.0 / 7.0).abs() < 1e-14);
    }
}
