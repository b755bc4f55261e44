//! Newton's method with a line search (Nocedal and Wright 2006, *Numerical Optimization*, §3.4).

use super::factor::{Cholesky, scaled_eigen};
use super::restriction::Restriction;
use super::{Matrix, vector};
use crate::error::Result;

pub const MAX_ITERATIONS: usize = 150;
/// The squared Newton decrement `g'(−H)⁻¹g` bounds every parameter's squared move in standard errors, whatever
/// the units. At this value no estimate moves by 1e-7 of its standard error.
const CONVERGED: f64 = 1e-14;
/// Steps that gain less than this and do not shrink are following an asymptote.
const FLAT: f64 = 1e-8;
/// A decrement below this that no longer falls is the rounding error of the gradient, worth 1e-5 standard errors.
const NOISY: f64 = 1e-10;

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Evaluation {
    pub value: f64,
    pub gradient: Vec<f64>,
    pub hessian: Matrix,
}

impl Evaluation {
    pub fn zeros(size: usize) -> Self {
        Self { value: 0.0, gradient: vec![0.0; size], hessian: Matrix::zeros(size, size) }
    }

    /// As if the objective were multiplied by `factor`.
    pub fn scale(&mut self, factor: f64) {
        self.value *= factor;
        vector::scale(&mut self.gradient, factor);
        vector::scale(self.hessian.values_mut(), factor);
    }

    /// The negated Hessian in the free parameters.
    pub fn information(&self, restriction: &Restriction) -> Matrix {
        restriction.basis.transposed().sandwich(&self.hessian).scaled(-1.0)
    }

    fn is_finite(&self) -> bool {
        self.value.is_finite() && self.gradient.iter().all(|entry| entry.is_finite()) && self.hessian.is_finite()
    }
}

pub trait Objective {
    /// One call is one pass over the data.
    fn evaluate(&self, point: &[f64]) -> Result<Evaluation>;

    /// The length of a step, in units where 1 is a move that plainly matters to the model.
    fn stride(&self, step: &[f64]) -> f64;

    /// The share of a step that may be tried at once.
    fn trusted_share(&self, _point: &[f64], _step: &[f64]) -> f64 {
        1.0
    }

    /// Whether a parameter has come so near the edge of its range that the search should end.
    fn is_at_boundary(&self, _point: &[f64]) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Converged,
    /// The objective keeps rising along the last step without a maximum.
    Unbounded,
    Boundary,
    /// No step improves the objective, yet the point is not a strict maximum.
    Stalled,
    OutOfIterations,
}

#[derive(Clone)]
pub struct Search {
    pub ending: Ending,
    pub point: Vec<f64>,
    pub evaluation: Evaluation,
    /// The step that would come next.
    pub step: Vec<f64>,
    pub iterations: usize,
}

struct Direction {
    step: Vec<f64>,
    decrement: f64,
    is_concave: bool,
}

/// Maximises from `start`, which must meet the restriction. `known` is the evaluation there, if the caller has it.
pub fn maximise(
    objective: &dyn Objective,
    restriction: &Restriction,
    start: Vec<f64>,
    known: Option<Evaluation>,
) -> Result<Search> {
    let evaluation = known.map_or_else(|| objective.evaluate(&start), Ok)?;
    let mut search =
        Search { ending: Ending::Stalled, step: vec![0.0; start.len()], point: start, evaluation, iterations: 0 };
    if !search.evaluation.is_finite() {
        return Ok(search);
    }
    let (mut last_stride, mut long_strides) = (f64::INFINITY, 0);
    let (mut least_decrement, mut idle_steps) = (f64::INFINITY, 0);
    search.ending = loop {
        let direction = direction(&search.evaluation, restriction);
        let stride = objective.stride(&direction.step);
        long_strides = if stride > 0.02 && stride > 0.5 * last_stride { long_strides + 1 } else { 0 };
        last_stride = stride;
        idle_steps = if direction.decrement < least_decrement { 0 } else { idle_steps + 1 };
        least_decrement = least_decrement.min(direction.decrement);
        search.step.clone_from(&direction.step);
        tracing::debug!(iteration = search.iterations, value = search.evaluation.value, direction.decrement, stride);
        if objective.is_at_boundary(&search.point) {
            break Ending::Boundary;
        } else if direction.decrement < FLAT && long_strides >= 3 {
            break Ending::Unbounded;
        } else if direction.decrement < CONVERGED || (direction.decrement < NOISY && idle_steps >= 3) {
            break if direction.is_concave { Ending::Converged } else { Ending::Stalled };
        } else if search.iterations == MAX_ITERATIONS {
            break Ending::OutOfIterations;
        }
        let Some((point, evaluation)) = line_search(objective, restriction, &search, &direction)? else {
            break if long_strides >= 10 { Ending::Unbounded } else { Ending::Stalled };
        };
        (search.point, search.evaluation) = (point, evaluation);
        search.iterations += 1;
    };
    Ok(search)
}

/// The Newton step. Where the Hessian is not negative definite, its eigenvalues are replaced by their sizes.
fn direction(evaluation: &Evaluation, restriction: &Restriction) -> Direction {
    let information = evaluation.information(restriction);
    let gradient = restriction.basis.t_apply(&evaluation.gradient);
    let cholesky = Cholesky::new(&information);
    let step = cholesky.as_ref().map(|cholesky| cholesky.solve(&gradient)).unwrap_or_else(|| {
        let (values, vectors) = scaled_eigen(&information, &information.diagonal());
        let along: Vec<f64> =
            vectors.t_apply(&gradient).iter().zip(values).map(|(g, value)| g / value.abs().max(1e-6)).collect();
        vectors.apply(&along)
    });
    Direction {
        decrement: vector::dot(&step, &gradient),
        step: restriction.basis.apply(&step),
        is_concave: cholesky.is_some(),
    }
}

fn line_search(
    objective: &dyn Objective,
    restriction: &Restriction,
    search: &Search,
    along: &Direction,
) -> Result<Option<(Vec<f64>, Evaluation)>> {
    let value = search.evaluation.value;
    let mut share = objective.trusted_share(&search.point, &along.step);
    for _ in 0..25 {
        let point = vector::combined(&search.point, share, &along.step);
        let trial = objective.evaluate(&point)?;
        if !trial.is_finite() {
            share *= 0.1;
            continue;
        }
        let rises = trial.value > value + 1e-4 * share * along.decrement - 1e-13 * value.abs();
        // Near the maximum, rounding and moving quadrature nodes blur the value more than the gradient.
        let closes_in = || {
            let next = direction(&trial, restriction);
            along.is_concave && next.is_concave && next.decrement < (1.0 - 0.2 * share) * along.decrement
        };
        if rises || (trial.value > value - 1e-4 * value.abs() && closes_in()) {
            return Ok(Some((point, trial)));
        }
        share *= 0.4;
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::jet::Jet;

    struct Surface(fn([Jet<2>; 2]) -> Jet<2>);

    impl Objective for Surface {
        fn evaluate(&self, point: &[f64]) -> Result<Evaluation> {
            let jet = self.0(Jet::variables([point[0], point[1]]));
            Ok(Evaluation {
                value: jet.value,
                gradient: jet.first.to_vec(),
                hessian: Matrix::from_columns(2, jet.second),
            })
        }

        fn stride(&self, step: &[f64]) -> f64 {
            vector::squared_norm(step).sqrt()
        }
    }

    #[test]
    fn climbs_rosenbrock_from_where_it_is_not_concave() {
        let surface = Surface(|[x, y]| -((x - 1.0) * (x - 1.0)) - (y - x * x) * (y - x * x) * 100.0);
        let search = maximise(&surface, &Restriction::none(2), vec![-0.5, 2.0], None).unwrap();
        assert_eq!(search.ending, Ending::Converged);
        assert!(search.point.iter().all(|value| (value - 1.0).abs() < 1e-6));
    }

    #[test]
    fn an_asymptote_is_not_a_maximum() {
        let surface = Surface(|[x, y]| -(x * x) - (-y).softplus());
        let search = maximise(&surface, &Restriction::none(2), vec![1.0, 0.0], None).unwrap();
        assert_eq!(search.ending, Ending::Unbounded);
    }
}
