//! Which rows make each shard. Results depend on it, so it follows from the data alone.

use std::ops::Range;

use arrow::array::BinaryArray;
use arrow::buffer::ScalarBuffer;
use serde::{Deserialize, Serialize};

use super::blueprint::Blueprint;
use super::extent::between;
use super::keys::{Keys, is_bytes, length_first};
use super::order::{MOST_RUNS, Mark, Order, Runs};
use crate::error::Result;

#[derive(Serialize, Deserialize)]
pub enum Arrangement {
    /// Shards that are read in place, and a bound on the rows of one individual.
    InPlace {
        shards: Vec<Share>,
        longest: usize,
    },
    Shuffled {
        buckets: usize,
    },
}

/// The rows of one shard.
#[derive(Clone, Serialize, Deserialize)]
pub struct Share {
    /// Each is ordered by id.
    pub slices: Vec<Range<usize>>,
    /// Present if the slices must be merged. They then hold some rows of other shards too.
    pub ids: Option<IdRange>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct IdRange {
    by_length: bool,
    /// As [`IdRange::comparable`] gives them.
    pub from: Vec<u64>,
    pub below: Option<Vec<u64>>,
}

impl IdRange {
    /// Packed ids in a form whose words rise as the runs do.
    pub fn comparable(&self, packed: &ScalarBuffer<u64>, words: usize) -> ScalarBuffer<u64> {
        if self.by_length { length_first(packed, words).into() } else { packed.clone() }
    }
}

/// The distance between the ids that the survey keeps: a small part of a slice, and some 100,000 of them at most.
pub fn sample_spacing(rows: usize) -> usize {
    (rows >> 17).max(2048)
}

impl Arrangement {
    /// `cuts` lie between individuals if the rows are one run.
    pub fn new(blueprint: &Blueprint, order: Option<Order>, cuts: &[usize], id_words: usize) -> Result<Self> {
        let rows = blueprint.extent.rows();
        let whole = |stretches: Vec<Range<usize>>, longest| Self::InPlace {
            shards: stretches.into_iter().map(|rows| Share { slices: vec![rows], ids: None }).collect(),
            longest,
        };
        Ok(match order {
            None if blueprint.time.is_some() => whole(between(&[0, rows]), rows),
            None => whole(blueprint.extent.stretches(), 1),
            Some(order) if order.run_count() == 1 => whole(between(&[&[0], cuts, &[rows]].concat()), order.longest),
            Some(order) if pays_to_merge(blueprint, order.run_count()) => Self::InPlace {
                longest: rows.min(order.longest * order.run_count()),
                shards: merged_shares(blueprint, order.into_runs(), id_words)?,
            },
            // Past a few thousand buckets their pages would become too small, so the buckets grow first.
            Some(_) => {
                Self::Shuffled { buckets: rows.div_ceil(BUCKET_ROWS).min(1 << 12).max(rows >> 20).next_power_of_two() }
            }
        })
    }

    pub fn shards(&self) -> usize {
        match self {
            Self::InPlace { shards, .. } => shards.len(),
            Self::Shuffled { buckets } => *buckets,
        }
    }

    /// Whether the rows are one run.
    pub fn is_ordered(&self) -> bool {
        matches!(self, Self::InPlace { shards, .. } if shards.iter().all(|share| share.ids.is_none()))
    }
}

const BUCKET_ROWS: usize = 1 << 16;
/// About a Parquet page. The pages at a slice's ends are decoded for its neighbours too, so it should not be shorter.
const SLICE_ROWS: usize = 1 << 17;
/// So that there is work for several threads, though the slices be short.
const FEWEST_SHARDS: usize = 8;

/// Many runs need many rows to make long slices. Seeking in a remote file costs as much as reading it.
fn pays_to_merge(blueprint: &Blueprint, runs: usize) -> bool {
    let rows = blueprint.extent.rows();
    let most = (2 * rows / (FEWEST_SHARDS * SLICE_ROWS)).clamp(16, MOST_RUNS);
    rows > BUCKET_ROWS && runs <= most && !blueprint.selection.is_remote()
}

/// Divides the ids at quantiles of the sampled ones.
fn merged_shares(blueprint: &Blueprint, runs: Runs, id_words: usize) -> Result<Vec<Share>> {
    let all = IdRange { by_length: runs.by_length, from: Vec::new(), below: None };
    let comparable = |marks: &Vec<Mark>| {
        let ids = marks.iter().map(|mark| mark.id.as_slice());
        let keys = match is_bytes(blueprint.id_kind()) {
            true => Keys::Bytes(BinaryArray::from_iter_values(ids)),
            false => Keys::Words(ids.map(|id| u64::from_be_bytes(id.try_into().unwrap_or_default())).collect()),
        };
        Ok(all.comparable(&keys.pack(id_words)?.into(), id_words))
    };
    let packed: Vec<ScalarBuffer<u64>> = runs.marks.iter().map(comparable).collect::<Result<_>>()?;
    let ids: Vec<Vec<&[u64]>> = packed.iter().map(|ids| ids.chunks(id_words).collect()).collect();
    let mut sorted = ids.concat();
    sorted.sort_unstable();

    let rows = blueprint.extent.rows();
    let count = rows.div_ceil(rows.div_ceil(FEWEST_SHARDS).clamp(BUCKET_ROWS, ids.len().max(8) * SLICE_ROWS));
    let mut starts: Vec<&[u64]> = (0..count).map(|shard| sorted[shard * sorted.len() / count]).collect();
    starts.dedup();
    let share = |(shard, from): (usize, &&[u64])| {
        let below = starts.get(shard + 1);
        let slice = |(marks, ids): (&Vec<Mark>, &Vec<&[u64]>)| {
            let first = ids.partition_point(|id| id < from);
            let end = ids.partition_point(|id| below.is_none_or(|below| id < below));
            let start = first.checked_sub(1).map_or(marks[0].position, |before| marks[before].position + 1);
            start..marks.get(end).map_or(marks[marks.len() - 1].position + 1, |after| after.position)
        };
        let slices = runs.marks.iter().zip(&ids).map(slice).filter(|rows| !rows.is_empty()).collect();
        Share { slices, ids: Some(IdRange { from: from.to_vec(), below: below.map(|id| id.to_vec()), ..all }) }
    };
    Ok(starts.iter().enumerate().map(share).collect())
}
