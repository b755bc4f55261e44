//! Counts of the rows that models see, taken the first time that each shard is read.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Summary;
use super::reader::Reader;
use super::rows::Group;
use crate::error::{Result, bail};
use crate::pass::Merge;

/// On a longer time axis the rows of each period are not counted, and with more periods in use they are not listed.
const COUNTED_PERIODS: i64 = 1 << 20;
const LISTED_PERIODS: usize = 1 << 17;

#[derive(Default, Serialize, Deserialize)]
pub struct Census {
    shards: BTreeSet<usize>,
    rows: u64,
    individuals: u64,
    by_period: Vec<u64>,
}

impl Census {
    pub fn of_shard(reader: &Reader, shard: usize) -> Self {
        let periods = reader.survey.axis.as_ref().map(|axis| axis.span).filter(|span| *span <= COUNTED_PERIODS);
        Self { shards: BTreeSet::from([shard]), by_period: vec![0; periods.unwrap_or(0) as usize], ..Self::default() }
    }

    pub fn has(&self, shard: usize) -> bool {
        self.shards.contains(&shard)
    }

    pub fn add(&mut self, group: &Group) {
        self.rows += group.rows.len() as u64;
        self.individuals += group.individuals() as u64;
        if !self.by_period.is_empty() {
            group.rows.periods.iter().for_each(|period| self.by_period[*period as usize] += 1);
        }
    }

    pub fn merge(&mut self, other: Self) {
        if self.shards.is_disjoint(&other.shards) {
            self.shards.extend(other.shards);
            self.rows += other.rows;
            self.individuals += other.individuals;
            self.by_period.merge(other.by_period);
        }
    }

    #[cfg(feature = "cluster")]
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// Takes the shards that nobody has counted to be empty.
    #[cfg(feature = "cluster")]
    pub fn complete(&mut self, reader: &Reader) {
        self.shards.extend(0..reader.survey.shards());
    }

    fn is_complete(&self, reader: &Reader) -> bool {
        self.shards.len() == reader.survey.shards()
    }

    pub fn require_rows(&self, reader: &Reader) -> Result<()> {
        if self.is_complete(reader) && self.rows == 0 {
            let rows = reader.blueprint.extent.rows();
            bail!(Data, "no rows are left: `data.where` keeps none of the {rows} rows; loosen or remove it");
        }
        Ok(())
    }

    pub fn summary(&self, reader: &Reader, spilled_bytes: u64) -> Summary {
        let (survey, rows_read) = (&reader.survey, reader.blueprint.extent.rows() as u64);
        let filtered =
            if self.is_complete(reader) { rows_read.saturating_sub(survey.without_keys + self.rows) } else { 0 };
        let dropped = [("where", filtered), ("missing_id_or_time", survey.without_keys)];
        let periods = || (0..).zip(&self.by_period).filter(|(_, rows)| **rows > 0);
        let axis = survey.axis.iter().filter(|_| periods().count() <= LISTED_PERIODS);
        Summary {
            rows_read,
            dropped_rows: dropped
                .into_iter()
                .filter(|(_, rows)| *rows > 0)
                .map(|(why, rows)| (why.to_owned(), rows))
                .collect(),
            individuals: self.individuals,
            coverage: axis.flat_map(|axis| periods().map(|(period, rows)| (axis.label(period), *rows))).collect(),
            ordered: survey.arrangement.is_ordered(),
            spilled_bytes,
        }
    }
}
