//! Serves a set of passes with one scan, on this machine's threads.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Chunk;
use super::erased::{AnyPass, AnySum};
use crate::error::{Result, contain, internal};
use crate::resources::Resources;

/// The part of the panel that a pass sums over. It depends on the data alone.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Reach {
    /// The shards whose number is a multiple of this.
    Every(usize),
    /// So many chunks of the first shard.
    Head(usize),
}

impl Reach {
    pub const ALL: Self = Self::Every(1);

    /// The most chunks of a shard that it takes.
    pub fn chunks(self, shard: usize) -> usize {
        match self {
            Self::Every(step) if shard.is_multiple_of(step) => usize::MAX,
            Self::Head(chunks) if shard == 0 => chunks,
            _ => 0,
        }
    }
}

#[derive(Clone)]
pub struct Request {
    pub pass: Arc<dyn AnyPass>,
    /// The variables it may read.
    pub slots: Vec<usize>,
    pub reach: Reach,
    /// A bound on the size of one partial sum.
    pub bytes: usize,
}

/// One result for each request. An error here is that request's own; an error of the scan fails them all.
pub type Sums = Vec<Result<AnySum>>;

pub trait Runner: Sync {
    fn run(&self, requests: &[Request]) -> Result<Sums>;
}

/// The grouped panel. Shards and chunks depend on the data alone, never on threads, memory or the slots read.
pub trait Shards: Sync {
    fn count(&self) -> usize;
    /// How many shards can be read at once within the memory limit.
    fn workers(&self) -> usize;
    /// Shows `visit` the shard's first `chunks` chunks.
    fn read(
        &self,
        shard: usize,
        slots: &[usize],
        chunks: usize,
        visit: &mut dyn FnMut(&Chunk) -> Result<()>,
    ) -> Result<()>;
    /// Called after each scan; fails if the input has changed meanwhile.
    fn confirm(&self) -> Result<()>;
}

pub struct LocalRunner<'a> {
    pub shards: &'a dyn Shards,
    pub resources: &'a Resources,
}

impl Runner for LocalRunner<'_> {
    fn run(&self, requests: &[Request]) -> Result<Sums> {
        let mut totals = start(requests);
        let bytes: usize = requests.iter().map(|request| request.bytes).sum();
        let workers = self.shards.workers().min(self.resources.budget.state() / bytes.max(1));
        let outcome = self.resources.in_order(
            "estimating",
            (self.shards.count(), workers),
            |shard| sum_shard(self.shards, shard, requests),
            |later| {
                merge(requests, &mut totals, later);
                Ok(())
            },
        );
        self.shards.confirm().and(outcome).map(|()| totals)
    }
}

pub fn start(requests: &[Request]) -> Sums {
    requests.iter().map(|request| contain(|| Ok(request.pass.start()), internal)).collect()
}

pub fn sum_shard(shards: &dyn Shards, shard: usize, requests: &[Request]) -> Result<Sums> {
    let is_served = |request: &&Request| request.reach.chunks(shard) > 0;
    let mut sums = start(requests);
    let Some(chunks) = requests.iter().filter(is_served).map(|request| request.reach.chunks(shard)).max() else {
        return Ok(sums);
    };
    let mut slots: Vec<usize> = requests.iter().filter(is_served).flat_map(|request| request.slots.clone()).collect();
    slots.sort_unstable();
    slots.dedup();
    let mut done = 0;
    shards.read(shard, &slots, chunks, &mut |chunk| {
        for (request, sum) in requests.iter().zip(&mut sums).filter(|(request, _)| done < request.reach.chunks(shard)) {
            update(sum, |sum| request.pass.add(sum, chunk));
        }
        done += 1;
        Ok(())
    })?;
    Ok(sums)
}

pub fn merge(requests: &[Request], totals: &mut Sums, later: Sums) {
    for ((request, total), later) in requests.iter().zip(totals).zip(later) {
        update(total, |total| request.pass.merge(total, later?));
    }
}

fn update(sum: &mut Result<AnySum>, change: impl FnOnce(&mut AnySum) -> Result<()>) {
    if let Ok(value) = sum
        && let Err(error) = contain(|| change(value), internal)
    {
        *sum = Err(error);
    }
}
