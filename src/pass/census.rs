//! The pass that counts a model's rows and finds its factors' levels and its columns' centres.

use foldhash::HashSet;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::design::Recipe;
use super::{Chunk, Extremes, Merge, Pass, Rows, Sample, register, sums};
use crate::error::{Result, bail};
use crate::limits::FACTOR_LEVELS;
use crate::numeric::vector;

#[derive(Clone, Serialize, Deserialize)]
pub struct TakeCensus {
    pub sample: Sample,
    /// Slots whose distinct values are wanted, with their names.
    pub factors: Vec<(usize, String)>,
    pub measured: Vec<Recipe>,
}

sums! {
    #[derive(Clone)]
    pub struct Census {
        /// Rows, each counted by its frequency.
        pub n: f64,
        /// The sum of weights times frequencies.
        pub weight: f64,
        pub individuals: f64,
        /// Observations of one individual.
        pub sizes: Extremes,
        pub periods: Extremes,
        /// Neighbouring rows of one individual that are not one period apart.
        pub gaps: u64,
        pub dropped: Dropped,
        /// Of `TakeCensus::factors`.
        pub levels: Vec<Distinct>,
        /// Of `TakeCensus::measured`.
        pub spreads: Vec<Spread>,
    }
}

/// Rows by the first reason that applies to them.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Dropped(pub IndexMap<String, u64>);

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Distinct(HashSet<u64>);

/// A mean and a sum of squared deviations, merged as in Chan, Golub and LeVeque (1983).
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Spread {
    pub count: f64,
    pub mean: f64,
    pub squares: f64,
}

register!(TakeCensus);

impl Pass for TakeCensus {
    type Sum = Census;

    fn add(&self, census: &mut Census, chunk: &Chunk) -> Result<()> {
        let mut left = chunk.rows();
        let rows = self.sample.sift(chunk, |reason, keep| {
            let kept = keep.iter().filter(|keep| **keep).count();
            *census.dropped.0.entry(reason.to_owned()).or_default() += (left - kept) as u64;
            left = kept;
        })?;
        census.count(&rows, self.sample.stride);
        census.levels.resize_with(self.factors.len(), Distinct::default);
        for (levels, (slot, _)) in census.levels.iter_mut().zip(&self.factors) {
            levels.extend(rows.index.iter().chain(&rows.earlier).map(|&row| chunk.columns[*slot][row as usize]));
        }
        census.spreads.resize_with(self.measured.len(), Spread::default);
        let mut values = Vec::with_capacity(rows.len());
        for (spread, recipe) in census.spreads.iter_mut().zip(&self.measured) {
            values.clear();
            recipe.gather(chunk, &rows, &mut values);
            spread.merge(Spread::of(&mut values));
        }
        self.check(census)
    }

    fn check(&self, census: &Census) -> Result<()> {
        if let Some((_, (_, name))) =
            census.levels.iter().zip(&self.factors).find(|(levels, _)| levels.0.len() > FACTOR_LEVELS)
        {
            bail!(
                Usage,
                "`{name}` has more levels than the limit of {FACTOR_LEVELS} for a factor; absorb it instead, as in `y ~ x | {name}`"
            );
        }
        Ok(())
    }
}

impl Census {
    fn count(&mut self, rows: &Rows, stride: i64) {
        self.n += rows.count_of(0..rows.len());
        self.weight += rows.weight_of(0..rows.len());
        self.individuals += rows.blocks().len() as f64;
        let is_gap = |pair: &[i64]| u64::from(pair[1] - pair[0] != stride);
        self.gaps += rows.periods.windows(2).map(is_gap).sum::<u64>();
        for block in rows.blocks() {
            let (first, last) = (rows.periods[block.start], rows.periods[block.end - 1]);
            self.gaps -= rows.periods.get(block.end - 1..=block.end).map_or(0, is_gap);
            self.sizes.add(rows.count_of(block));
            self.periods.merge(Extremes { min: first as f64, max: last as f64 });
        }
    }

    /// The factor that gives analytic weights a mean of 1.
    pub fn weight_scale(&self) -> f64 {
        self.n / self.weight
    }

    pub fn refuse_empty(&self) -> Result<()> {
        if self.n == 0.0 {
            let counts =
                self.dropped.0.iter().filter(|(_, rows)| **rows > 0).map(|(reason, rows)| format!("{reason}: {rows}"));
            let counts = counts.collect::<Vec<_>>().join(", ");
            bail!(
                Model,
                "the sample is empty, as every row is dropped ({counts}); check `sample`, the lags and the missing values"
            );
        }
        Ok(())
    }
}

impl Distinct {
    fn extend(&mut self, values: impl Iterator<Item = f64>) {
        let mut last = f64::NAN;
        for value in values.filter(|value| !value.is_nan()) {
            if value != last {
                self.0.insert((value + 0.0).to_bits());
                last = value;
            }
        }
    }

    pub fn sorted(&self) -> Vec<f64> {
        let mut values: Vec<f64> = self.0.iter().map(|&bits| f64::from_bits(bits)).collect();
        values.sort_by(f64::total_cmp);
        values
    }
}

impl Spread {
    /// Of the values that are present. Overwrites them.
    pub fn of(values: &mut Vec<f64>) -> Self {
        if vector::sum(values).is_nan() {
            values.retain(|value| !value.is_nan());
        }
        let count = values.len() as f64;
        let mean = vector::sum(values) / count.max(1.0);
        values.iter_mut().for_each(|value| *value -= mean);
        Self { count, mean, squares: vector::squared_norm(values) }
    }

    pub fn variance(&self) -> f64 {
        self.squares / self.count.max(1.0)
    }
}

impl Merge for Spread {
    fn merge(&mut self, later: Self) {
        let (count, gap) = (self.count + later.count, later.mean - self.mean);
        let share = later.count / count.max(1.0);
        *self = Self {
            count,
            mean: self.mean + share * gap,
            squares: self.squares + later.squares + self.count * share * gap * gap,
        };
    }
}

impl Merge for Distinct {
    fn merge(&mut self, later: Self) {
        self.0.extend(later.0);
    }
}

impl Merge for Dropped {
    fn merge(&mut self, later: Self) {
        later.0.into_iter().for_each(|(reason, rows)| *self.0.entry(reason).or_default() += rows);
    }
}
