//! Says why a search found no maximum, and which terms are the cause.
//!
//! Under complete or quasi-complete separation the Newton step settles on the direction in which the likelihood keeps
//! rising. Albert and Anderson (1984), *Biometrika* 71.

use super::parameters::Link;
use super::problem::Problem;
use super::study::Study;
use crate::error::{Error, fault, quoted};
use crate::numeric::newton::{Ending, MAX_ITERATIONS, Search};
use crate::numeric::restriction::Restriction;
use crate::numeric::{factor, vector};

/// How far a logarithm may move from its start, and `atanh` from zero, before it counts as infinite.
const LOG_REACH: f64 = 20.0;
const ATANH_REACH: f64 = 6.0;
/// Information per unit, in whitened parameters, that is rounding error.
const NO_INFORMATION: f64 = 1e-12;
/// An eigenvalue of the information at unit diagonal that marks a ridge.
const RIDGE: f64 = 1e-9;
const TERMS_SHOWN: usize = 6;

impl Problem {
    pub fn past_boundary(&self, point: &[f64]) -> Option<usize> {
        let curved = self.parameters.spans().filter(|(block, _)| block.link != Link::Identity);
        let reach = |link: Link| if link == Link::Tanh { ATANH_REACH } else { LOG_REACH };
        let mut places = curved.flat_map(|(block, span)| span.map(move |place| (place, reach(block.link))));
        places.find(|&(place, reach)| point[place].abs() > reach && self.is_free(place)).map(|(place, _)| place)
    }

    /// A direction in which the likelihood of so many units has no curvature.
    pub fn flat_direction(&self, search: &Search, restriction: &Restriction, units: f64) -> Option<Vec<f64>> {
        let information = search.evaluation.information(restriction);
        let least = |(values, vectors): (Vec<f64>, crate::numeric::Matrix), floor: f64| {
            let place = (0..values.len()).find(|&place| values[place].abs() < floor)?;
            Some(restriction.basis.apply(vectors.col(place)))
        };
        least(factor::eigen(&information), NO_INFORMATION * units)
            .or_else(|| least(factor::scaled_eigen(&information, &information.diagonal()), RIDGE))
    }

    /// The terms that a direction moves most: slopes if it moves any, else intercepts and cut points.
    fn movers(&self, direction: &[f64]) -> String {
        let parameters = &self.parameters;
        let (length, natural) = (vector::squared_norm(direction).sqrt(), parameters.natural.apply(direction));
        let mut sizes: Vec<f64> =
            natural.iter().zip(&parameters.spreads).map(|(step, size)| step.abs() * size).collect();
        if sizes.iter().all(|size| *size < 1e-2 * length) {
            sizes = direction.iter().map(|step| step.abs()).collect();
        }
        let largest = sizes.iter().copied().fold(0.0, f64::max);
        let mut places: Vec<usize> = (0..sizes.len()).filter(|&place| sizes[place] > 0.05 * largest).collect();
        places.sort_by(|&a, &b| sizes[b].total_cmp(&sizes[a]));
        let more = if places.len() > TERMS_SHOWN { " and others" } else { "" };
        quoted(places.iter().take(TERMS_SHOWN).map(|&place| &parameters.names[place])) + more
    }

    /// The bounded parameter that has reached the edge of its range or is running there.
    fn runaway(&self, search: &Search) -> Option<(usize, f64)> {
        let is_running = |&place: &usize| {
            let (value, step) = (search.point[place], search.step[place]);
            self.parameters.link(place) != Link::Identity && value.abs() > 2.5 && step * value.signum() > 0.01
        };
        let place = self.past_boundary(&search.point).or_else(|| (0..search.point.len()).find(is_running))?;
        Some((place, search.point[place]))
    }
}

impl Study<'_> {
    pub fn diagnose(&self, problem: &Problem, search: &Search) -> Error {
        let advice = self.plan.advice;
        let flat = || problem.flat_direction(search, &problem.restriction().ok()?, self.tally.units.count);
        if !search.evaluation.value.is_finite() {
            fault!(
                Model,
                "the likelihood is zero or undefined at the starting values; check the constraints and look for extreme values"
            )
        } else if let Some((place, value)) = problem.runaway(search) {
            let edge = match (problem.parameters.link(place), value > 0.0) {
                (Link::Tanh, true) | (Link::Shares, true) => "1",
                (Link::Tanh, false) => "-1",
                (_, true) => "infinity",
                (_, false) => "0",
            };
            let name = &problem.parameters.names[place];
            fault!(
                Model,
                "`{name}` runs to its boundary at {edge}, so the likelihood has no maximum inside the model's range; use a simpler model or more data{advice}"
            )
        } else if search.ending == Ending::Unbounded {
            let terms = problem.movers(&search.step);
            fault!(
                Model,
                "perfect prediction: the outcome of some rows is perfectly predicted through {terms}, so the likelihood keeps rising as the coefficients run to infinity; drop or merge such terms, or drop those rows with `sample`{advice}"
            )
        } else if let Some(direction) = flat() {
            let terms = problem.movers(&direction);
            fault!(
                Model,
                "the likelihood is flat along {terms}: the data do not identify the coefficients, or some outcomes are perfectly predicted; drop or merge such terms{advice}"
            )
        } else {
            let (terms, iterations) = (problem.movers(&search.step), search.iterations);
            let how = if iterations == MAX_ITERATIONS { "and was still moving" } else { "as no step improves on" };
            fault!(
                Model,
                "the search did not converge in {iterations} iterations, {how} {terms}; simplify the model or look for extreme values{advice}"
            )
        }
    }
}
