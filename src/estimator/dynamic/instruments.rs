//! The columns of a dynamic model's instrument matrix, and which of them a row of each period can fill.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::stack::{LEVELS, TRANSFORMED};

/// Where a row finds an instrument's value. Distances count back along the time axis from the row.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Source {
    /// A column of the view, as the row's equation has it.
    Standard(usize),
    Level {
        slot: usize,
        distance: i64,
    },
    /// The level less that of one period before.
    Change {
        slot: usize,
        distance: i64,
        earlier_distance: i64,
    },
}

/// The key of the model that a column comes from.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Origin {
    Intercept,
    Iv,
    IvLevels,
    Gmm { entry: usize, equation: usize },
}

/// One entry of `gmm`, with its terms as slots.
pub struct LaggedSet {
    pub slots: Vec<usize>,
    pub lags: RangeInclusive<i64>,
    pub collapse: bool,
}

/// What the model asks for, before any column is laid out.
pub struct Request {
    pub sets: Vec<LaggedSet>,
    pub has_levels: bool,
    /// The periods at which rows may lie.
    pub periods: RangeInclusive<i64>,
    pub stride: i64,
    /// How much later than its row a transformed row's instruments are dated.
    pub filed_later: i64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Instruments {
    /// For each equation and each class of rows, the sources and the columns they fill.
    pub classes: Vec<Vec<Vec<(Source, usize)>>>,
    /// With a class for each period, the first of them. If everything is collapsed, all rows are of one class.
    first_period: Option<i64>,
    /// Of each column.
    pub origins: Vec<Origin>,
}

impl Request {
    /// The lags of a set that reach no further back than the data, from a transformed row at `period`.
    fn lags(&self, set: &LaggedSet, period: i64) -> RangeInclusive<i64> {
        *set.lags.start()..=*set.lags.end().min(&((period + self.filed_later) / self.stride))
    }

    /// How many columns the sets may have, or some millions if there are more.
    pub fn count(&self) -> usize {
        const ENOUGH: usize = 1 << 22;
        let of_period = |set: &LaggedSet, period: i64| {
            let lags = self.lags(set, period);
            // Even a period without instruments has a class.
            ((lags.end() - lags.start() + 1).max(0) as usize + usize::from(self.has_levels)).max(1)
        };
        let of_set = |set: &LaggedSet| match set.collapse {
            true => of_period(set, *self.periods.end()),
            false => self.periods.clone().take(ENOUGH).map(|period| of_period(set, period)).sum(),
        };
        self.sets.iter().map(|set| set.slots.len() * of_set(set)).sum()
    }

    /// `standard` holds columns of the view. They come first, so that of collinear columns they are the ones kept.
    pub fn lay_out(&self, standard: &[(Origin, usize)]) -> Instruments {
        let by_period = self.sets.iter().any(|set| !set.collapse);
        let periods: Vec<i64> = if by_period { self.periods.clone().collect() } else { vec![*self.periods.end()] };
        let mut instruments = Instruments {
            classes: vec![vec![Vec::new(); periods.len()]; 1 + usize::from(self.has_levels)],
            first_period: by_period.then_some(periods[0]),
            origins: Vec::new(),
        };
        for &(origin, index) in standard {
            let first = if origin == Origin::Iv { TRANSFORMED } else { LEVELS };
            let column = instruments.new_column(origin);
            let classes = instruments.classes[first..].iter_mut().flatten();
            classes.for_each(|class| class.push((Source::Standard(index), column)));
        }
        for equation in 0..instruments.classes.len() {
            for (entry, set) in self.sets.iter().enumerate() {
                for (source, first_period) in self.sources(set, equation) {
                    let origin = Origin::Gmm { entry, equation };
                    let shared = set.collapse.then(|| instruments.new_column(origin));
                    for class in periods.partition_point(|period| *period < first_period)..periods.len() {
                        let column = shared.unwrap_or_else(|| instruments.new_column(origin));
                        instruments.classes[equation][class].push((source, column));
                    }
                }
            }
        }
        instruments
    }

    /// A set's sources in one equation, each with the first period from which it lies within the data.
    fn sources(&self, set: &LaggedSet, equation: usize) -> Vec<(Source, i64)> {
        let mut sources = Vec::new();
        for &slot in &set.slots {
            if equation == LEVELS {
                let distance = (set.lags.start() - 1) * self.stride;
                let earlier_distance = distance + self.stride;
                sources.push((Source::Change { slot, distance, earlier_distance }, earlier_distance));
            } else {
                let distances = self.lags(set, *self.periods.end()).map(|lag| lag * self.stride - self.filed_later);
                sources.extend(distances.map(|distance| (Source::Level { slot, distance }, distance)));
            }
        }
        sources
    }
}

impl Instruments {
    pub fn len(&self) -> usize {
        self.origins.len()
    }

    #[inline]
    pub fn class_of(&self, period: i64) -> usize {
        self.first_period.map_or(0, |first| (period - first) as usize)
    }

    /// Keeps only these columns, given in ascending order.
    pub fn retain(&mut self, kept: &[usize]) {
        for class in self.classes.iter_mut().flatten() {
            class.retain_mut(|(_, column)| kept.binary_search(column).map(|place| *column = place).is_ok());
        }
        self.origins = crate::numeric::vector::pick(&self.origins, kept);
    }

    fn new_column(&mut self, origin: Origin) -> usize {
        self.origins.push(origin);
        self.origins.len() - 1
    }
}
