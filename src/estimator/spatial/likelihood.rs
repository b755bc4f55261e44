//! What the two spatial likelihoods share: `ln L = ln|S| − (N/2)(ln(2π SSR(ρ)/N) + 1)` with `S = I − ρW`, and the
//! traces of `A = WS⁻¹` in their information.
//!
//! `ln|S|` is exact, from a sparse Cholesky factor (Pace and Barry 1997, *Geographical Analysis* 29). The traces are
//! derivatives of such determinants, taken by central differences: `tr A` and `tr A²` are minus the first and second
//! of `ln|S|` in `ρ`, and `tr A'A` is that of `ln|S'S + εW'W|` in `ε`. Nothing is simulated or dense.

use super::Units;
use crate::error::{Result, bail, fault};
use crate::estimator::Fit;
use crate::estimator::linear::equation::Solution;
use crate::estimator::linear::goodness::log_likelihood;
use crate::numeric::compressed::Compressed;
use crate::numeric::newton::{self, Ending, Evaluation, Objective};
use crate::numeric::pencil::{Factor, Pencil};
use crate::numeric::restriction::Restriction;
use crate::numeric::{Matrix, vector};
use crate::results::TestResult;

/// The step of a difference, as a share of the distance to where the determinant vanishes. Truncation and rounding
/// then each stay near 1e-7 of the derivative.
const STEP: f64 = 3e-4;
/// `atanh ρ` beyond which `ρ` is within 1e-4 of the end of its range.
const EDGE: f64 = 5.0;

/// The regression of the filtered outcome at a value of `ρ`.
pub type Filtered<'a> = &'a dyn Fn(f64) -> Result<Solution>;

pub struct Maximum {
    /// For the scaled weights.
    pub rho: f64,
    pub solution: Solution,
    /// `SSR/N`.
    pub variance: f64,
    /// `tr A² + tr A'A − 2(tr A)²/N`: what the errors alone say of `ρ`, net of `σ²`.
    pub information: f64,
    log_likelihood: f64,
}

/// `ln|I − ρW|`.
struct Determinant {
    pencil: Pencil,
    /// Whether the pencil is of a symmetric matrix similar to `W`, which is far cheaper than going through `S'S`.
    is_similar: bool,
}

impl Determinant {
    fn at(&self, rho: f64) -> f64 {
        let (a, b, share) = if self.is_similar { (-0.5 * rho, 0.0, 1.0) } else { (-rho, rho * rho, 0.5) };
        self.pencil.factorise(a, b).map_or(f64::NAN, |factor| share * factor.log_determinant())
    }
}

/// The value and the first two derivatives, from the values a step below, at the point and a step above.
fn differences([below, at, above]: [f64; 3], step: f64) -> [f64; 3] {
    [at, (above - below) / (2.0 * step), ((above - at) - (at - below)) / (step * step)]
}

/// The concentrated likelihood in `atanh ρ`, which has no bounds.
struct Concentrated<'a> {
    determinant: &'a Determinant,
    filtered: Filtered<'a>,
    n: f64,
    /// Sums of squares are taken as shares of this, so that their logarithms are small and keep their digits.
    reference: f64,
}

impl Concentrated<'_> {
    fn fit_at(&self, rho: f64) -> Result<f64> {
        Ok(-0.5 * self.n * ((self.filtered)(rho)?.ssr / self.reference).ln())
    }

    /// The best of a grid, with `ln|S|` taken as `tr(W²) ln(1 − ρ²)/2`, which is right to second order.
    fn start(&self, weights: &Compressed) -> Result<f64> {
        let (trace, mut best) = (weights.trace_of_square(), (f64::NEG_INFINITY, 0.0));
        for point in (-40..=40).map(|place| f64::from(place) / 20.0) {
            let value = self.fit_at(point.tanh())? - trace * point.cosh().ln();
            best = if value > best.0 { (value, point) } else { best };
        }
        Ok(best.1)
    }
}

impl Objective for Concentrated<'_> {
    fn evaluate(&self, point: &[f64]) -> Result<Evaluation> {
        let at = |steps: f64| {
            let rho = (point[0] + steps * 0.5 * STEP).tanh();
            self.fit_at(rho).map(|fit| fit + self.determinant.at(rho))
        };
        let [value, slope, curvature] = differences([at(-1.0)?, at(0.0)?, at(1.0)?], 0.5 * STEP);
        Ok(Evaluation { value, gradient: vec![slope], hessian: Matrix::from_values(1, 1, vec![curvature]) })
    }

    fn stride(&self, step: &[f64]) -> f64 {
        step[0].abs()
    }

    fn trusted_share(&self, _: &[f64], step: &[f64]) -> f64 {
        step[0].abs().recip().min(1.0)
    }

    fn is_at_boundary(&self, point: &[f64]) -> bool {
        point[0].abs() > EDGE
    }
}

pub(super) struct Likelihood<'a> {
    units: &'a Units,
    /// Of `W` itself, with `W'W`.
    squared: Pencil,
}

impl<'a> Likelihood<'a> {
    /// `parameter` names `ρ` in messages, and `mend` is what to do if the factor does not fit in memory.
    pub fn maximise(units: &'a Units, filtered: Filtered, (parameter, mend): (&str, &str)) -> Result<(Self, Maximum)> {
        let claim = |bytes: usize| units.budget.admit(units.bytes + bytes, "the sparse factor of the weights", mend);
        let (weights, is_similar) = (&units.weights.matrix, units.weights.is_symmetrisable);
        let pencil = if is_similar {
            Pencil::new(&weights.map(|row, col, value| (value * weights.get(col, row)).sqrt()), false, &claim)?
        } else {
            Pencil::new(weights, true, &claim)?
        };
        let determinant = Determinant { pencil, is_similar };
        let rho = search(units, &determinant, filtered, parameter)?;
        let step = 3.0 * STEP * (1.0 - rho.abs());
        let [log_determinant, slope, curvature] =
            differences([-step, 0.0, step].map(|step| determinant.at(rho + step)), step);

        let squared = if is_similar {
            drop(determinant);
            Pencil::new(weights, true, &claim)?
        } else {
            determinant.pencil
        };
        let (likelihood, solution, n) = (Self { units, squared }, filtered(rho)?, units.count());
        let maximum = Maximum {
            rho,
            variance: solution.ssr / n,
            information: likelihood.trace_of_gram(rho)? - curvature - 2.0 * slope * slope / n,
            log_likelihood: log_determinant + log_likelihood(solution.ssr, n),
            solution,
        };
        Ok((likelihood, maximum))
    }

    /// Of `S'S + εW'W`.
    fn factorise(&self, rho: f64, epsilon: f64) -> Result<Factor<'_>> {
        let singular = || fault!(Model, "the spatial filter is singular at the estimate; check the weights");
        self.squared.factorise(-rho, rho * rho + epsilon).ok_or_else(singular)
    }

    /// `tr A'A`. The step follows `‖A‖²`, which a few rounds of power iteration give closely enough.
    fn trace_of_gram(&self, rho: f64) -> Result<f64> {
        let (weights, mut largest) = (&self.units.weights.matrix, 0.0);
        {
            let factor = self.factorise(rho, 0.0)?;
            let mut direction: Vec<f64> = (0..weights.size()).map(|unit| 0.5 + (unit as f64).powi(2).sin()).collect();
            for _ in 0..8 {
                let length = vector::squared_norm(&direction).sqrt();
                vector::scale(&mut direction, length.recip());
                direction = factor.solve(&weights.t_apply(&weights.apply(&direction)));
                largest = vector::squared_norm(&direction).sqrt();
            }
        }
        let step = STEP / largest;
        let at = |epsilon: f64| self.factorise(rho, epsilon).map(|factor| factor.log_determinant());
        Ok((at(step)? - at(-step)?) / (2.0 * step))
    }

    /// `A × values`, through the normal equations of `S` with one step of refinement.
    pub fn spread(&self, rho: f64, values: &[f64]) -> Result<Vec<f64>> {
        let (weights, factor) = (&self.units.weights.matrix, self.factorise(rho, 0.0)?);
        let solve = |target: &[f64]| factor.solve(&vector::combined(target, -rho, &weights.t_apply(target)));
        let first = solve(values);
        let missed = vector::combined(values, -1.0, &vector::combined(&first, -rho, &weights.apply(&first)));
        Ok(weights.apply(&vector::combined(&first, 1.0, &solve(&missed))))
    }
}

fn search(units: &Units, determinant: &Determinant, filtered: Filtered, parameter: &str) -> Result<f64> {
    let objective = Concentrated { determinant, filtered, n: units.count(), reference: units.least_squares.ssr };
    let start = vec![objective.start(&units.weights.matrix)?];
    let search = newton::maximise(&objective, &Restriction::none(1), start, None)?;
    let Evaluation { gradient, hessian, .. } = &search.evaluation;
    let rho = search.point[0].tanh();
    match search.ending {
        Ending::Boundary | Ending::Unbounded => bail!(
            Model,
            "`{parameter}` runs to {:.4}, the end of the range in which the model is stable; check the weights, and whether a trend across the map is missing from the formula",
            rho.signum() / units.weights.scale
        ),
        // Near the ends of the range, rounding in the differences can stop the search a hair short.
        _ if gradient[0] * gradient[0] < -1e-9 * hessian[(0, 0)] => Ok(rho),
        _ => bail!(Model, "the search for `{parameter}` did not converge; check that the weights tell the units apart"),
    }
}

impl Maximum {
    /// The estimates, and all else but their covariance.
    pub(super) fn report(&self, units: &Units, fit: &mut Fit) {
        fit.estimates = [self.solution.estimates(), vec![self.rho]].concat();
        fit.vcov = "expected information".to_owned();
        fit.stat("sigma", self.variance.sqrt());
        fit.stat("log_likelihood", self.log_likelihood);
        let gain = self.log_likelihood - log_likelihood(units.least_squares.ssr, units.count());
        fit.test("lr_spatial", TestResult::chi_squared(2.0 * gain.max(0.0), 1.0));
    }
}
