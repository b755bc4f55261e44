//! The pass that counts a view's rows in each period.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Chunk, Pass, View, register, sums};
use crate::error::Result;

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
