//! Maximises a problem in few passes: on a subsample first, then on all rows from there.

use std::cell::RefCell;
use std::ops::Range;

use super::objective::Products;
use super::parameters::Link;
use super::problem::{Problem, nearest};
use super::study::Study;
use crate::error::{Result, internal};
use crate::inference::meat::{MeatSum, Scheme};
use crate::numeric::newton::{self, Ending, Evaluation, Objective, Search};
use crate::numeric::restriction::{LinearEquation, Restriction};
use crate::numeric::vector;
use crate::results::TestResult;
use crate::spec::model::Vcov;

/// Rows that are enough to bring the search within reach of its last steps.
const SUBSAMPLE_ROWS: f64 = 100_000.0;
/// After a step that should gain less than this, the next evaluation is likely to be the last.
const NEARLY_THERE: f64 = 1e-5;
/// A logarithm whose exponential is zero.
const VANISHED: f64 = -1000.0;

pub struct Maximum {
    pub problem: Problem,
    pub point: Vec<f64>,
    pub evaluation: Evaluation,
    /// The scores' products there, if the last pass summed them.
    pub products: Option<MeatSum>,
    /// Whether the last parameter is zero, the edge of its range.
    pub has_vanished: bool,
}

/// The likelihood over every so-many-th shard.
struct Surface<'a> {
    study: &'a Study<'a>,
    problem: &'a Problem,
    every: usize,
    products: Option<Products>,
    latest: RefCell<Option<Visit>>,
}

struct Visit {
    point: Vec<f64>,
    gradient: Vec<f64>,
    products: Option<MeatSum>,
}

impl Objective for Surface<'_> {
    fn evaluate(&self, point: &[f64]) -> Result<Evaluation> {
        let gain = |visit: Visit| vector::dot(&visit.gradient, &vector::combined(point, -1.0, &visit.point));
        let is_last = self.latest.take().is_some_and(|visit| gain(visit).abs() < NEARLY_THERE);
        let wanted = self.products.clone().filter(|_| is_last);
        let is_summed = wanted.is_some();
        let mut sum = self.study.evaluate(self.problem.at(point), self.every, wanted)?;
        sum.evaluation.scale(self.problem.magnifier);
        let (gradient, products) = (sum.evaluation.gradient.clone(), is_summed.then_some(sum.products));
        self.latest.replace(Some(Visit { point: point.to_vec(), gradient, products }));
        Ok(sum.evaluation)
    }

    /// Whitened parameters move an index by their norm in root mean square, so this bounds its move in any one row.
    fn stride(&self, step: &[f64]) -> f64 {
        (vector::squared_norm(step) * self.study.survey.census.n).sqrt()
    }

    /// A logarithm or `atanh` moves by at most 1, and the rest may at most double once it is large.
    fn trusted_share(&self, point: &[f64], step: &[f64]) -> f64 {
        let curved = self.problem.parameters.spans().filter(|(block, _)| block.link != Link::Identity);
        let longest = curved.flat_map(|(_, span)| &step[span]).fold(1.0, |longest, step| step.abs().max(longest));
        longest.recip().min((vector::squared_norm(point).max(25.0) / vector::squared_norm(step)).sqrt())
    }

    fn is_at_boundary(&self, point: &[f64]) -> bool {
        self.problem.past_boundary(point).is_some()
    }
}

impl Study<'_> {
    /// The share of the shards, as one in so many, that the first steps use. 1 if the data is small.
    pub fn sparseness(&self) -> usize {
        let every = self.data.layout.shards.min((self.survey.census.n / SUBSAMPLE_ROWS) as usize).min(32);
        if every < 4 { 1 } else { every }
    }

    /// The products of scores that the model's covariance needs.
    pub fn products(&self, problem: &Problem) -> Result<Option<Products>> {
        let vcov = &self.plan.vcov;
        let scheme = Scheme::new(vcov, self.data, &self.survey.view, problem.parameters.len())?;
        Ok((*vcov != Vcov::Iid).then(|| Products { scheme, is_information: *vcov == Vcov::Opg }))
    }

    fn climb(&self, problem: &Problem, restriction: &Restriction, start: &[f64], every: usize) -> Result<Climb> {
        let products = self.products(problem)?.filter(|_| every == 1);
        let surface = Surface { study: self, problem, every, products, latest: RefCell::default() };
        let mut search = newton::maximise(&surface, restriction, nearest(restriction, start), None)?;
        let units = self.tally.units.count / every as f64;
        if search.ending == Ending::Converged && problem.flat_direction(&search, restriction, units).is_some() {
            search.ending = Ending::Stalled;
        }
        search.evaluation.scale(problem.magnifier.recip());
        let products = surface.latest.take().filter(|visit| visit.point == search.point);
        Ok(Climb { search, products: products.and_then(|visit| visit.products) })
    }

    /// The highest maximum that the starts lead to, or failing any, the highest point reached.
    fn best_climb(&self, problem: &Problem, starts: &[Vec<f64>]) -> Result<Climb> {
        let (restriction, every) = (problem.restriction()?, self.sparseness());
        let best_on = |every: usize| {
            let mut best: Option<Climb> = None;
            for start in starts {
                let climb = self.climb(problem, &restriction, start, every)?;
                best = best.filter(|best| !climb.is_better_than(best)).or(Some(climb));
            }
            best.ok_or_else(|| internal("a search without a start"))
        };
        let rough = best_on(every)?;
        match (every, rough.search.ending) {
            (1, _) => Ok(rough),
            (_, Ending::Converged) => self.climb(problem, &restriction, &rough.search.point, 1),
            // A rare level may be missing from the subsample, or be perfectly predicted there.
            _ => best_on(1),
        }
    }

    fn accept(&self, problem: &Problem, Climb { search, products }: Climb) -> Result<Maximum> {
        if search.ending != Ending::Converged {
            return Err(self.diagnose(problem, &search));
        }
        let Search { point, evaluation, .. } = search;
        Ok(Maximum { problem: problem.clone(), point, evaluation, products, has_vanished: false })
    }

    pub fn maximise(&self, problem: &Problem) -> Result<Maximum> {
        self.maximise_from(problem, std::slice::from_ref(&problem.parameters.start))
    }

    pub fn maximise_from(&self, problem: &Problem, starts: &[Vec<f64>]) -> Result<Maximum> {
        self.accept(problem, self.best_climb(problem, starts)?)
    }

    /// From a point that is known to be near the maximum.
    pub fn refine(&self, problem: &Problem, start: &[f64]) -> Result<Maximum> {
        self.accept(problem, self.climb(problem, &problem.restriction()?, start, 1)?)
    }

    /// The greatest log likelihood without slopes or constraints, which may lie on a boundary. A model without an
    /// intercept has none to compare with.
    pub fn null_log_likelihood(&self, problem: &Problem) -> Result<Option<f64>> {
        let (size, slopes) = (problem.parameters.len(), problem.parameters.slopes());
        if !problem.parameters.blocks[0].has_intercept {
            return Ok(None);
        }
        let zero = |&place: &usize| LinearEquation { weights: vector::unit(size, place), value: 0.0 };
        let null = Problem { constraints: slopes.iter().map(zero).collect(), ..problem.clone() };
        let search = self.best_climb(&null, std::slice::from_ref(&problem.parameters.start))?.search;
        Ok(matches!(search.ending, Ending::Converged | Ending::Boundary | Ending::Unbounded)
            .then_some(search.evaluation.value))
    }

    /// Frees some parameters after a fit with them at zero, from each of `guesses`, and tests that they are zero.
    pub fn maximise_releasing(&self, problem: &Problem, places: Range<usize>, guesses: &[f64]) -> Result<Tested> {
        let held = self.maximise(&problem.holding(&Vec::from_iter(places.clone())))?;
        let start = |guess: &f64| {
            let mut start = held.point.clone();
            start[places.clone()].fill(*guess);
            start
        };
        let maximum = self.maximise_from(problem, &guesses.iter().map(start).collect::<Vec<_>>())?;
        let is_testable = !places.is_empty() && places.clone().all(|place| problem.is_free(place));
        let test = is_testable.then(|| TestResult::chi_squared(maximum.ratio(&held), places.len() as f64));
        Ok(Tested { maximum, test })
    }

    /// The maximum of a `simpler` problem, whose likelihood is what remains when the last parameter is zero.
    pub fn maximise_without_last(&self, simpler: &Problem) -> Result<Maximum> {
        let last = simpler.parameters.len() - 1;
        let mut maximum = self.maximise(&simpler.holding(&[last]))?;
        (maximum.point[last], maximum.has_vanished) = (VANISHED, true);
        Ok(maximum)
    }

    /// Frees the last parameter from `start`, and tests that it is zero. If it returns there, `simpler` is the maximum.
    pub fn release_last(&self, problem: &Problem, simpler: Maximum, start: Vec<f64>) -> Result<Tested> {
        let last = problem.parameters.len() - 1;
        let climb = self.best_climb(problem, std::slice::from_ref(&start))?;
        let (floor, reached) = (simpler.evaluation.value, climb.search.evaluation.value);
        let has_returned = climb.search.ending == Ending::Converged || climb.search.point[last] < start[last] - 2.0;
        if problem.is_free(last) && has_returned && reached < floor + 1e-6 + 1e-12 * floor.abs() {
            return Ok(Tested { maximum: simpler, test: Some(TestResult::chi_bar_squared(0.0)) });
        }
        let maximum = self.accept(problem, climb)?;
        let test = problem.is_free(last).then(|| TestResult::chi_bar_squared(maximum.ratio(&simpler)));
        Ok(Tested { maximum, test })
    }

    /// The two steps above, with the last parameter at its own start.
    pub fn maximise_dispersed(&self, simpler: &Problem, problem: &Problem) -> Result<Tested> {
        let simpler = self.maximise_without_last(simpler)?;
        let last = problem.parameters.len() - 1;
        let start = [&simpler.point[..last], &problem.parameters.start[last..]].concat();
        self.release_last(problem, simpler, start)
    }
}

/// A maximum with the likelihood-ratio test against the simpler model that it started from.
pub struct Tested {
    pub maximum: Maximum,
    /// Absent if a constraint sets the parameter.
    pub test: Option<TestResult>,
}

impl Maximum {
    fn ratio(&self, restricted: &Maximum) -> f64 {
        2.0 * (self.evaluation.value - restricted.evaluation.value).max(0.0)
    }
}

struct Climb {
    search: Search,
    products: Option<MeatSum>,
}

impl Climb {
    /// Of two climbs to the same peak the earlier stays, so that rounding does not choose.
    fn is_better_than(&self, other: &Self) -> bool {
        let rank = |climb: &Self, margin: f64| {
            let value = climb.search.evaluation.value;
            (climb.search.ending == Ending::Converged, if value.is_nan() { f64::NEG_INFINITY } else { value + margin })
        };
        rank(self, 0.0) > rank(other, 1e-6)
    }
}
