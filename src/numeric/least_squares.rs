//! Minimises a sum of squares `r(θ)'r(θ)` from first derivatives alone, in few evaluations, since each is a pass.
//!
//! Full Gauss-Newton steps come first, and a few may go uphill, which cuts across a curved valley (Chamberlain and
//! others 1982). Where they fail, the steps are damped: Levenberg (1944), Marquardt (1963), Nielsen (1999).

use super::factor::Cholesky;
use super::restriction::Restriction;
use super::{Matrix, vector};
use crate::error::Result;

const MAX_TRIALS: usize = 500;
/// Squared distances from the minimum, in standard errors. At this one no estimate moves by 1e-7 of its own.
const CONVERGED: f64 = 1e-14;
/// A search that stalls as near as this has met rounding error.
const AS_GOOD_AS_CONVERGED: f64 = 1e-8;
/// From here on, rounding blurs the sum of squares more than its gradient.
const NEAR: f64 = 1e-4;
const FULL_STEPS: usize = 4;
const LIGHT_DAMPING: f64 = 1e-3;
const HEAVY_DAMPING: f64 = 10.0;
/// A parameter with no more than this share of its derivative's sum of squares to itself is not moved.
const FLAT: f64 = 1e-13;

/// The criterion at one point.
pub struct Linearised {
    /// The cross-products of `r` and the columns of `−∂r/∂θ'`, in that order.
    pub products: Matrix,
    /// The variance of an element of `r`, which puts a step in standard errors.
    pub variance: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Converged,
    /// This parameter moves `r` not at all, or only as those before it do.
    Flat(usize),
    Unfinished,
}

/// A point with its criterion, in terms of the free parameters.
#[derive(Clone)]
struct Trial {
    point: Vec<f64>,
    squares: f64,
    descent: Vec<f64>,
    curvature: Matrix,
    variance: f64,
}

impl Trial {
    /// `damping` is added to the diagonal of the curvature.
    fn factorise(&self, damping: &[f64]) -> Cholesky {
        let mut matrix = self.curvature.clone();
        damping.iter().enumerate().for_each(|(index, damping)| matrix[(index, index)] += damping);
        Cholesky::skipping(&matrix, |index| FLAT * matrix[(index, index)])
    }

    fn full_step(&self) -> Vec<f64> {
        self.factorise(&[]).solve(&self.descent)
    }

    /// How much the step would lower the sum of squares, were `r` linear.
    fn promise(&self, step: &[f64]) -> f64 {
        2.0 * vector::dot(&self.descent, step) - vector::dot(step, &self.curvature.apply(step))
    }

    fn distance(&self) -> f64 {
        vector::dot(&self.descent, &self.full_step()) / self.variance
    }

    fn ending(&self, restriction: &Restriction) -> Ending {
        let kept = self.factorise(&[]).kept;
        match (0..restriction.free.len()).find(|index| !kept.contains(index)) {
            Some(lost) => Ending::Flat(restriction.free[lost]),
            None if self.distance() < AS_GOOD_AS_CONVERGED => Ending::Converged,
            None => Ending::Unfinished,
        }
    }

    /// The share of its promise that the step to `next` keeps.
    fn yield_of(&self, step: &[f64], next: &Trial) -> f64 {
        let gain = self.squares - next.squares;
        let is_blurred = self.distance() < NEAR && gain.abs() < NEAR * self.variance;
        let by_gradients = vector::dot(&self.descent, step) + vector::dot(&next.descent, step);
        (if is_blurred { by_gradients } else { gain }) / self.promise(step)
    }
}

struct Search<'a> {
    criterion: &'a dyn Fn(&[f64]) -> Result<Linearised>,
    restriction: &'a Restriction,
    trials: usize,
}

impl Search<'_> {
    /// `None` where the criterion is not finite.
    fn visit(&mut self, point: Vec<f64>) -> Result<Option<Trial>> {
        self.trials += 1;
        let (Linearised { products, variance }, basis) = ((self.criterion)(&point)?, &self.restriction.basis);
        let curvature = products.pick(&(1..products.rows()).collect::<Vec<_>>());
        // In a perfect fit, a step below the parameters' own rounding error must not count.
        let rounding = 1e-16 * vector::dot(&curvature.diagonal(), &vector::product(&point, &point));
        Ok(products.is_finite().then(|| Trial {
            squares: products[(0, 0)],
            descent: basis.t_apply(&products.col(0)[1..]),
            curvature: basis.transposed().sandwich(&curvature),
            variance: variance.max(rounding).max(f64::MIN_POSITIVE),
            point,
        }))
    }

    fn step(&mut self, from: &Trial, step: &[f64]) -> Result<Option<Trial>> {
        self.visit(vector::combined(&from.point, 1.0, &self.restriction.basis.apply(step)))
    }

    /// The first of a few full steps in a row that ends well below `best`.
    fn leap(&mut self, best: &Trial) -> Result<Option<Trial>> {
        let (first, mut last) = (best.full_step(), best.clone());
        for _ in 0..if best.distance() < NEAR { 1 } else { FULL_STEPS } {
            match self.step(&last, &last.full_step())? {
                Some(next) if best.yield_of(&first, &next) > 0.25 => return Ok(Some(next)),
                Some(next) => last = next,
                None => break,
            }
        }
        Ok(None)
    }

    fn is_over(&self, best: &Trial) -> bool {
        best.distance() < CONVERGED || self.trials >= MAX_TRIALS
    }

    /// Damped steps, each parameter by the greatest curvature it has had, until the search is over or stalls.
    fn creep(&mut self, mut best: Trial, mut damping: f64) -> Result<Trial> {
        let (mut growth, mut scales) = (2.0, best.curvature.diagonal());
        while !self.is_over(&best) && damping < 1e20 {
            scales.iter_mut().zip(best.curvature.diagonal()).for_each(|(scale, own)| *scale = scale.max(own));
            let step =
                best.factorise(&scales.iter().map(|scale| damping * scale).collect::<Vec<_>>()).solve(&best.descent);
            match self.step(&best, &step)?.map(|next| (best.yield_of(&step, &next), next)) {
                Some((share, next)) if share > 0.0 => {
                    damping *= (1.0 - (2.0 * share - 1.0).powi(3)).max(0.2);
                    (best, growth) = (next, 2.0);
                }
                _ => (damping, growth) = (damping * growth, 2.0 * growth),
            }
        }
        Ok(best)
    }
}

/// Searches from `start`, which must meet the restriction, and returns the best point found.
pub fn minimise(
    criterion: &dyn Fn(&[f64]) -> Result<Linearised>,
    restriction: &Restriction,
    start: &[f64],
) -> Result<(Vec<f64>, Ending)> {
    let mut search = Search { criterion, restriction, trials: 0 };
    let Some(first) = search.visit(start.to_vec())? else { return Ok((start.to_vec(), Ending::Unfinished)) };
    let mut best = first.clone();
    while !search.is_over(&best) {
        let Some(next) = search.leap(&best)? else { break };
        best = next;
    }
    best = search.creep(best, LIGHT_DAMPING)?;
    // A long step may land on a plateau that short ones would pass by.
    if best.ending(restriction) != Ending::Converged {
        search.trials = 0;
        let cautious = search.creep(first, HEAVY_DAMPING)?;
        if cautious.squares <= best.squares {
            best = cautious;
        }
    }
    let ending = best.ending(restriction);
    Ok((best.point, ending))
}
