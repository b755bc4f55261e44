//! Shards of files that are ordered by id, wholly or in a few runs: read straight from the source, and kept for later
//! passes where that pays.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use arrow::datatypes::SchemaRef;

use super::arrangement::Share;
use super::merge::Merge;
use super::reader::Reader;
use super::rows::{Group, Shape};
use super::{Grouping, Plan, encode, group};
use crate::error::Result;
use crate::resources::Resources;
use crate::source::BATCH_ROWS;
use crate::source::operator::{Batches, Operator, leaf, over};
use crate::store::{Place, Store};

/// Keeping a shard, in fresh memory or in a spill file, costs more than decoding a local file again. So it waits
/// until the passes prove to be many.
const READS_BEFORE_KEEPING: usize = 6;
/// Merging costs about as much as keeping in memory does.
const MERGES_BEFORE_KEEPING: usize = 2;
/// Half of the usual limit on a process.
const OPEN_FILES: usize = 512;

pub struct Ordered {
    reader: Arc<Reader>,
    store: Arc<Store>,
    shards: Vec<Arc<Shard>>,
    workers: usize,
    /// As [`Merge::parking`].
    parking: Option<usize>,
    reads_before_keeping: usize,
}

struct Shard {
    share: Share,
    reads: AtomicUsize,
    kept: OnceLock<Vec<(Shape, Place)>>,
}

impl Ordered {
    /// For up to `threads` workers.
    pub fn new(
        reader: &Arc<Reader>,
        (shares, longest): (&[Share], usize),
        resources: &Resources,
        threads: usize,
    ) -> Self {
        let (slices, threads) =
            (shares.iter().map(|it| it.slices.len()).fold(1, usize::max), threads.min(shares.len()));
        // Merging borrows the cache's share, as open decoders spare more work than kept rows do.
        let room = reader.budget.workers() + if slices > 1 { reader.cache_bytes(0) } else { 0 };
        let held =
            reader.bytes_to_hold(longest.max(4 * group::CHUNK_ROWS)) + reader.bytes_of_rows((slices - 1) * BATCH_ROWS);
        let is_roomy = (held + slices * reader.bytes_to_decode()) * threads <= room && slices * threads <= OPEN_FILES;
        let worker_bytes = held + if is_roomy { slices } else { 1 } * reader.bytes_to_decode();
        let workers = (room / worker_bytes).clamp(1, threads);
        let largest = shares.iter().map(|share| share.slices.iter().map(Range::len).sum()).fold(0, usize::max);
        let parking =
            (!is_roomy).then(|| (room / workers).saturating_sub(worker_bytes).min(reader.bytes_of_rows(largest)));
        let shard =
            |share: &Share| Arc::new(Shard { share: share.clone(), reads: AtomicUsize::new(0), kept: OnceLock::new() });
        let store =
            Arc::new(Store::new(resources, reader.cache_bytes(workers * (worker_bytes + parking.unwrap_or(0)))));
        let reads_before_keeping = if reader.blueprint.selection.is_remote() {
            0
        } else if slices > 1 && reader.bytes_of_rows(reader.blueprint.extent.rows()) <= store.room() {
            MERGES_BEFORE_KEEPING
        } else {
            READS_BEFORE_KEEPING
        };
        Self {
            reader: reader.clone(),
            store,
            shards: shares.iter().map(shard).collect(),
            workers,
            parking,
            reads_before_keeping,
        }
    }

    /// A shard's groups, from the source.
    pub fn read(&self, shard: usize, needed: &[bool]) -> Result<Plan> {
        let (Share { slices, ids }, id_words) = (&self.shards[shard].share, self.reader.survey.id_words);
        let encoded = encode::plan(&self.reader, slices, needed)?;
        let rows = match ids.clone() {
            Some(ids) => {
                Merge { encoded, slices: slices.len(), ids, id_words, parking: self.parking, store: self.store.annex() }
                    .plan()
            }
            None => encoded,
        };
        Ok(group::plan(&self.reader, rows, needed))
    }
}

impl Grouping for Ordered {
    fn groups(&self, number: usize, needed: &[bool]) -> Result<Plan> {
        let shard = self.shards[number].clone();
        let reads = shard.reads.fetch_add(1, Ordering::Relaxed);
        let (store, schema) = (self.store.clone(), Group::schema(self.reader.survey.id_words, needed));
        if shard.kept.get().is_some() {
            Ok(leaf(Kept { shard, store, schema, needed: needed.to_vec() }, 1))
        } else if reads >= self.reads_before_keeping {
            let groups = self.read(number, &self.reader.blueprint.every_column())?;
            Ok(over(Keep { shard, store, schema: groups.schema() }, groups))
        } else {
            self.read(number, needed)
        }
    }

    fn workers(&self) -> usize {
        self.workers
    }

    fn spilled_bytes(&self) -> u64 {
        self.store.spilled_bytes()
    }
}

/// Passes groups on, and keeps them for the shard once the last has gone by.
struct Keep {
    shard: Arc<Shard>,
    store: Arc<Store>,
    schema: SchemaRef,
}

impl Operator for Keep {
    fn name(&self) -> &'static str {
        "PanelKeep"
    }

    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn run(self: Arc<Self>, _partition: usize, mut input: Batches) -> Result<Batches> {
        let mut kept = Vec::new();
        Ok(Box::new(std::iter::from_fn(move || {
            let Some(batch) = input.next() else {
                self.shard.kept.get_or_init(|| std::mem::take(&mut kept));
                return None;
            };
            Some(batch.and_then(|batch| {
                let group = Group::from_batch(&batch);
                kept.push((group.shape(), self.store.keep(&group.pieces())?));
                Ok(batch)
            }))
        })))
    }
}

struct Kept {
    shard: Arc<Shard>,
    store: Arc<Store>,
    schema: SchemaRef,
    needed: Vec<bool>,
}

impl Operator for Kept {
    fn name(&self) -> &'static str {
        "PanelKept"
    }

    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn run(self: Arc<Self>, _partition: usize, _input: Batches) -> Result<Batches> {
        let schema = self.schema();
        let groups = (0..).map_while(move |index| {
            let (shape, place) = self.shard.kept.get()?.get(index)?;
            Some(shape.restore(&self.needed, |range| self.store.load(place, range)))
        });
        Ok(Group::batches(groups, schema))
    }
}
