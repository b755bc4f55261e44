//! Shards of files that are ordered by id: read straight from the source, and kept for later passes where that pays.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use arrow::datatypes::SchemaRef;

use super::reader::Reader;
use super::rows::{Group, Shape};
use super::store::{Place, Store};
use super::{Grouping, Plan, encode, group};
use crate::error::Result;
use crate::resources::Resources;
use crate::source::operator::{Batches, Operator, leaf, over};

/// Keeping a shard, in fresh memory or in a spill file, costs more than decoding a local file again. So it waits
/// until the passes prove to be many.
const READS_BEFORE_KEEPING: usize = 6;

pub struct Ordered {
    reader: Arc<Reader>,
    store: Arc<Store>,
    shards: Vec<Arc<Shard>>,
    worker_bytes: usize,
    is_remote: bool,
}

struct Shard {
    rows: Range<usize>,
    reads: AtomicUsize,
    kept: OnceLock<Vec<(Shape, Place)>>,
}

/// The groups of a stretch of rows that holds whole individuals.
pub fn plan(reader: &Arc<Reader>, rows: &Range<usize>, needed: &[bool]) -> Result<Plan> {
    Ok(group::plan(reader, encode::plan(reader, std::slice::from_ref(rows), needed)?, needed))
}

impl Ordered {
    pub fn new(reader: &Arc<Reader>, shards: &[Range<usize>], longest: usize, resources: &Resources) -> Self {
        let worker_bytes = reader.bytes_to_decode() + reader.bytes_to_hold(longest.max(4 * group::CHUNK_ROWS));
        let shard = |rows: &Range<usize>| {
            Arc::new(Shard { rows: rows.clone(), reads: AtomicUsize::new(0), kept: OnceLock::new() })
        };
        let store = Arc::new(Store::new(resources, reader.cache_bytes(worker_bytes)));
        let is_remote = reader.blueprint.selection.is_remote();
        Self { reader: reader.clone(), store, shards: shards.iter().map(shard).collect(), worker_bytes, is_remote }
    }
}

impl Grouping for Ordered {
    fn groups(&self, shard: usize, needed: &[bool]) -> Result<Plan> {
        let shard = self.shards[shard].clone();
        let reads = shard.reads.fetch_add(1, Ordering::Relaxed);
        let (store, schema) = (self.store.clone(), Group::schema(self.reader.survey.id_words, needed));
        if shard.kept.get().is_some() {
            Ok(leaf(Kept { shard, store, schema, needed: needed.to_vec() }, 1))
        } else if reads >= READS_BEFORE_KEEPING || self.is_remote {
            let groups = plan(&self.reader, &shard.rows, &self.reader.blueprint.every_column())?;
            Ok(over(Keep { shard, store, schema: groups.schema() }, groups))
        } else {
            plan(&self.reader, &shard.rows, needed)
        }
    }

    fn worker_bytes(&self) -> usize {
        self.worker_bytes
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
