//! The pass behind `describe`: the individuals' rows and gaps, and each column's spread between and within them.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::panel::mean;
use crate::pass::{Chunk, Extremes, Merge, Pass, blocks, register, sums};

#[derive(Serialize, Deserialize)]
pub struct Profile {
    /// The periods in one step.
    pub stride: i64,
}

sums! {
    pub struct Profiled {
        pub shape: Shape,
        /// By slot.
        pub columns: Vec<Variation>,
    }
}

sums! {
    pub struct Shape {
        pub rows: u64,
        pub individuals: u64,
        pub sizes: Extremes,
        pub periods: PeriodRange,
        pub gaps: u64,
        pub individuals_with_gaps: u64,
        pub periods_in_gaps: u64,
        pub duplicates: u64,
    }
}

sums! {
    pub struct Variation {
        pub overall: Dispersion,
        pub between: Dispersion,
        /// Of the deviations from each individual's mean.
        pub within: Dispersion,
    }
}

/// The first and the last period, which a double might round.
#[derive(Default, Serialize, Deserialize)]
pub struct PeriodRange(pub Option<(i64, i64)>);

impl Merge for PeriodRange {
    fn merge(&mut self, later: Self) {
        self.0 = self.0.into_iter().chain(later.0).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Dispersion {
    pub n: f64,
    pub mean: f64,
    /// About the mean.
    pub squares: f64,
    pub extremes: Extremes,
}

impl Dispersion {
    /// Of the values that are not missing.
    fn of(values: &[f64]) -> Self {
        let mut found = Self { mean: mean(values), ..Self::default() };
        for &value in values.iter().filter(|value| !value.is_nan()) {
            found.n += 1.0;
            found.squares += (value - found.mean) * (value - found.mean);
            found.extremes.add(value);
        }
        found
    }
}

/// The update of Chan, Golub and LeVeque (1983), which keeps the digits of a small spread about a large mean.
impl Merge for Dispersion {
    fn merge(&mut self, later: Self) {
        if self.n == 0.0 {
            *self = later;
        } else if later.n > 0.0 {
            let (distance, share) = (later.mean - self.mean, later.n / (self.n + later.n));
            self.squares += later.squares + distance * distance * self.n * share;
            (self.n, self.mean) = (self.n + later.n, self.mean + distance * share);
            self.extremes.merge(later.extremes);
        }
    }
}

register!(Profile);

impl Pass for Profile {
    type Sum = Profiled;

    fn add(&self, sum: &mut Profiled, chunk: &Chunk) -> Result<()> {
        blocks(chunk.offsets).for_each(|rows| self.add_individual(&mut sum.shape, &chunk.periods[rows]));
        sum.columns.merge(chunk.columns.iter().map(|column| variation(column, chunk.offsets)).collect());
        Ok(())
    }
}

impl Profile {
    fn add_individual(&self, shape: &mut Shape, periods: &[i64]) {
        let gaps_before = shape.gaps;
        for distance in periods.windows(2).map(|pair| pair[1] - pair[0]) {
            shape.duplicates += u64::from(distance == 0);
            if distance > self.stride {
                shape.gaps += 1;
                shape.periods_in_gaps = shape.periods_in_gaps.saturating_add(((distance - 1) / self.stride) as u64);
            }
        }
        shape.individuals_with_gaps += u64::from(shape.gaps > gaps_before);
        shape.individuals += 1;
        shape.rows += periods.len() as u64;
        shape.sizes.add(periods.len() as f64);
        shape.periods.merge(PeriodRange(periods.first().copied().zip(periods.last().copied())));
    }
}

fn variation(values: &[f64], offsets: &[usize]) -> Variation {
    let means: Vec<f64> = blocks(offsets).map(|rows| mean(&values[rows])).collect();
    let mut deviations = values.to_vec();
    for (rows, mean) in blocks(offsets).zip(&means) {
        deviations[rows].iter_mut().for_each(|value| *value -= mean);
    }
    Variation { overall: Dispersion::of(values), between: Dispersion::of(&means), within: Dispersion::of(&deviations) }
}
