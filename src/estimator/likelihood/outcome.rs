//! The pass that checks a model's outcomes against their ranges, counts their kinds and sums the cross-products.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::batch::individuals;
use crate::error::{Result, bail};
use crate::limits::OUTCOME_LEVELS;
use crate::numeric::Matrix;
use crate::pass::census::Spread;
use crate::pass::transforms::WholeIndividuals;
use crate::pass::{Chunk, Merge, Pass, Rows, Sample, View, register, sums};

pub const LEFT_CENSORED: f64 = 0.0;
pub const RIGHT_CENSORED: f64 = 1.0;
pub const UNCENSORED: f64 = 2.0;
const BOUNDED: f64 = 3.0;
/// The class of a count that is not a whole number; the others are 0 and 1.
pub const FRACTIONAL: f64 = 2.0;

/// The values that an outcome may take, and the classes they are counted in.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Range {
    Number,
    Binary,
    Count,
    Duration,
    /// Each value is a class.
    Level,
    /// An open limit is infinite.
    Censored {
        lower: f64,
        upper: f64,
    },
    /// Binary where the outcome before it is 1.
    SelectedBinary,
    /// The outcome before it is the lower bound. Either may be missing.
    UpperBound,
    /// The start of a spell whose end is the outcome before it.
    Entry,
}

impl Range {
    /// The value's class, or what the value should have been.
    #[inline]
    fn class(self, value: f64, before: f64) -> Result<f64, &'static str> {
        match self {
            Self::Number => Ok(0.0),
            Self::Level => Ok(value + 0.0),
            Self::SelectedBinary if before == 0.0 => Ok(-1.0),
            Self::Binary | Self::SelectedBinary if value == 0.0 || value == 1.0 => Ok(value + 0.0),
            Self::Binary | Self::SelectedBinary => Err("must be 0 or 1"),
            Self::Count if value < 0.0 => Err("cannot be negative"),
            Self::Count => Ok(if value == (value as u64) as f64 { value.min(1.0) + 0.0 } else { FRACTIONAL }),
            Self::Duration if value > 0.0 => Ok(0.0),
            Self::Duration => Err("must be positive"),
            Self::Censored { lower, .. } if value <= lower => Ok(LEFT_CENSORED),
            Self::Censored { upper, .. } => Ok(if value >= upper { RIGHT_CENSORED } else { UNCENSORED }),
            Self::UpperBound if before.is_nan() => Ok(LEFT_CENSORED),
            Self::UpperBound if value.is_nan() => Ok(RIGHT_CENSORED),
            Self::UpperBound if value < before => Err("cannot lie below the row's lower bound"),
            Self::UpperBound => Ok(if value == before { UNCENSORED } else { BOUNDED }),
            Self::Entry if (0.0..before).contains(&value) => Ok(0.0),
            Self::Entry => Err("must be zero or more, and before the end of its spell"),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Outcome {
    pub name: String,
    pub slot: usize,
    pub range: Range,
}

#[derive(Serialize, Deserialize)]
pub struct TakeTally {
    pub view: View,
    pub outcomes: Vec<Outcome>,
    /// Present if individuals are the units.
    pub whole: Option<WholeIndividuals>,
    /// The sample before the model's own rules, if its individuals are to be counted.
    pub usable: Option<Sample>,
}

sums! {
    #[derive(Clone, Copy)]
    pub struct Mass {
        /// By frequency.
        pub count: f64,
        pub weight: f64,
    }
}

sums! {
    pub struct Summary {
        /// By the bits of the class.
        classes: BTreeMap<u64, Mass>,
        pub spread: Spread,
    }
}

sums! {
    pub struct Tally {
        pub gram: Matrix,
        pub outcomes: Vec<Summary>,
        pub units: Mass,
        pub usable_individuals: f64,
        /// Whether the first outcome changes within some individual. Known only if individuals are the units.
        pub varies_within: bool,
    }
}

impl Mass {
    fn of(rows: &Rows, span: std::ops::Range<usize>) -> Self {
        Self { count: rows.count_of(span.clone()), weight: rows.weight_of(span) }
    }
}

impl Summary {
    pub fn count(&self, class: f64) -> f64 {
        self.classes.get(&class.to_bits()).map_or(0.0, |mass| mass.count)
    }

    /// Each class with its weight, ascending.
    pub fn classes(&self) -> Vec<(f64, f64)> {
        let mut classes: Vec<_> =
            self.classes.iter().map(|(bits, mass)| (f64::from_bits(*bits), mass.weight)).collect();
        classes.sort_by(|a, b| a.0.total_cmp(&b.0));
        classes
    }
}

impl Outcome {
    fn summarise(&self, rows: &Rows, values: &[f64], before: &[f64]) -> Result<Summary> {
        let mut classes: Vec<(u64, Mass)> = Vec::new();
        for (row, (&value, &before)) in values.iter().zip(before).enumerate() {
            let class = match self.range.class(value, before) {
                Ok(class) => class.to_bits(),
                Err(rule) => bail!(
                    Model,
                    "`{}` holds {value}, which is outside the model's range: it {rule}; recode it under `derive`, or drop such rows with `sample`",
                    self.name
                ),
            };
            // Without an early exit the search has no branch that depends on the data.
            let found = classes.iter().enumerate().fold(
                None,
                |found, (place, (known, _))| {
                    if *known == class { Some(place) } else { found }
                },
            );
            match found {
                Some(place) => classes[place].1.merge(Mass::of(rows, row..row + 1)),
                None if classes.len() > OUTCOME_LEVELS => break,
                None => classes.push((class, Mass::of(rows, row..row + 1))),
            }
        }
        Ok(Summary { classes: classes.into_iter().collect(), spread: Spread::of(&mut values.to_vec()) })
    }
}

fn varies_within(rows: &Rows, values: &[f64]) -> bool {
    rows.blocks().any(|block| values[block].windows(2).any(|pair| pair[0] != pair[1]))
}

register!(TakeTally);

impl Pass for TakeTally {
    type Sum = Tally;

    fn add(&self, tally: &mut Tally, chunk: &Chunk) -> Result<()> {
        let frame = self.view.frame(chunk)?;
        let rows = &frame.rows;
        tally.gram.merge(frame.gram());
        let values: Vec<_> = self.outcomes.iter().map(|outcome| rows.take(chunk.columns[outcome.slot])).collect();
        let summarise = |(place, outcome): (usize, &Outcome)| {
            outcome.summarise(rows, &values[place], &values[place.saturating_sub(1)])
        };
        tally.outcomes.merge(self.outcomes.iter().enumerate().map(summarise).collect::<Result<_>>()?);
        if let Some(usable) = &self.usable {
            tally.usable_individuals += usable.rows(chunk)?.blocks().len() as f64;
        }
        let Some(whole) = &self.whole else {
            tally.units.merge(Mass::of(rows, 0..rows.len()));
            return self.check(tally);
        };
        whole.check(chunk, rows)?;
        if rows.weights.iter().chain(&rows.frequencies).any(|weights| varies_within(rows, weights)) {
            bail!(
                Model,
                "the weights change within an individual or choice set, which this model weighs as a whole; make them constant there"
            );
        }
        tally.units.merge(Mass::of(&individuals(rows), 0..rows.blocks().len()));
        tally.varies_within = tally.varies_within || varies_within(rows, &values[0]);
        self.check(tally)
    }

    fn check(&self, tally: &Tally) -> Result<()> {
        let mut summaries = self.outcomes.iter().zip(&tally.outcomes);
        if let Some((outcome, _)) = summaries.find(|(_, summary)| summary.classes.len() > OUTCOME_LEVELS) {
            bail!(
                Model,
                "`{}` has more values than the limit of {OUTCOME_LEVELS} for a categorical outcome; group them under `derive`",
                outcome.name
            );
        }
        Ok(())
    }
}
