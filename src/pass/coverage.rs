//! The pass that counts a view's rows in each period.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Chunk, Data, Pass, Survey, View, register, sums};
use crate::error::{Result, bail};

#[derive(Serialize, Deserialize)]
pub struct Coverage(pub View);

sums! {
    pub struct PeriodCounts {
        pub rows: BTreeMap<i64, f64>,
        pub individuals: f64,
    }
}

register!(Coverage);

impl Pass for Coverage {
    type Sum = PeriodCounts;

    fn add(&self, counts: &mut PeriodCounts, chunk: &Chunk) -> Result<()> {
        let rows = self.0.frame(chunk)?.rows;
        counts.individuals += rows.blocks().len() as f64;
        rows.periods.iter().for_each(|&period| *counts.rows.entry(period).or_default() += 1.0);
        Ok(())
    }
}

/// The number of periods of a sample in which all individuals have the same ones. Any other sample is refused,
/// naming `what` needs the balance and an `alternative`.
pub fn balanced_periods(data: &Data, survey: &Survey, what: &str, alternative: &str) -> Result<usize> {
    let census = &survey.census;
    if census.sizes.min < census.periods.max - census.periods.min + 1.0 {
        let counts = data.run(Coverage(survey.view.clone()))?;
        if let Some((&period, rows)) = counts.rows.iter().find(|(_, rows)| **rows < counts.individuals) {
            let period = data.layout.time.as_ref().map_or_else(|| period.to_string(), |time| (time.label)(period));
            bail!(
                Model,
                "{what} needs a balanced panel, but only {rows} of the {} individuals have a usable row in period {period}; balance it with `sample`, or use {alternative}",
                counts.individuals
            );
        }
    }
    Ok(census.sizes.min as usize)
}
