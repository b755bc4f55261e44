//! Shards of rows in any order: one scan deals them out to buckets, and each pass reads a bucket in sorted order.

use std::sync::{Arc, Mutex, OnceLock};

use arrow::buffer::ScalarBuffer;
use arrow::datatypes::SchemaRef;

use super::group::{individuals_in_chunk, settle};
use super::reader::Reader;
use super::rows::{Group, Rows, WORD};
use super::scatter::{Paging, Scatter};
use super::sort::Records;
use super::{Grouping, Plan, encode};
use crate::error::Result;
use crate::ordered::lock;
use crate::pass::blocks;
use crate::resources::Resources;
use crate::source::operator::{Batches, Operator, batches, leaf};
use crate::store::{Pages, Place, Store};

/// What sorting takes for each row, beside its record.
const SORT_BYTES: usize = 40;

pub struct Buckets {
    reader: Arc<Reader>,
    store: Arc<Store>,
    buckets: Vec<Arc<Bucket>>,
    worker_bytes: usize,
}

struct Bucket {
    paging: Paging,
    pages: Pages,
    /// The records' order and the individuals' offsets, from the first read.
    sorted: OnceLock<[Place; 2]>,
}

impl Buckets {
    pub fn fill(reader: &Arc<Reader>, count: usize, resources: &Resources) -> Result<Self> {
        let stretches = reader.blueprint.extent.stretches();
        let encoded = encode::plan(reader, &stretches, &reader.blueprint.every_column())?;
        let worker_bytes = reader.bytes_to_decode() + count * (8 << 10);
        let workers = (reader.budget.workers() / worker_bytes).clamp(1, resources.threads.current_num_threads());
        let paging = Paging::within(reader.budget.workers() / 2 / workers, reader);
        let store = Store::new(resources, reader.cache_bytes(worker_bytes));
        let pages: Vec<Mutex<Pages>> = std::iter::repeat_with(Mutex::default).take(count).collect();
        let keep = |bucket: usize, page: &[u8]| store.add_page(&mut lock(&pages[bucket]), page);
        let idle = Mutex::new(Vec::new());
        let deal = |stretch| {
            let mut scatter = lock(&idle).pop().unwrap_or_else(|| Scatter::new(paging, count));
            for batch in batches(&encoded, stretch)? {
                scatter.add(&Rows::from_batch(&batch?), &mut &keep)?;
            }
            lock(&idle).push(scatter);
            Ok(())
        };
        resources.in_order("grouping", (stretches.len(), workers), deal, Ok)?;
        lock(&idle).drain(..).try_for_each(|scatter| scatter.finish(&mut &keep))?;
        Self::new(reader, store, paging, pages.iter().map(|pages| std::mem::take(&mut *lock(pages))).collect())
    }

    pub fn new(reader: &Arc<Reader>, store: Store, paging: Paging, mut pages: Vec<Pages>) -> Result<Self> {
        let record_bytes = paging.row_words * WORD;
        let largest = pages.iter().map(|pages| pages.bytes / record_bytes).max().unwrap_or(0);
        // What a bucket has beyond twice the usual is taken to be one individual.
        let longest = largest.saturating_sub(2 * reader.blueprint.extent.rows() / reader.survey.shards());
        reader.check_individual(longest)?;
        let usual = (largest - longest) * (record_bytes + SORT_BYTES);
        let worker_bytes = usual + reader.bytes_to_hold(longest.max(super::group::CHUNK_ROWS));
        if reader.cache_bytes(worker_bytes) < reader.cache_bytes(0) - store.room().min(reader.cache_bytes(0)) {
            store.evict(&mut pages)?;
        }
        let buckets =
            pages.into_iter().map(|pages| Arc::new(Bucket { paging, pages, sorted: OnceLock::new() })).collect();
        Ok(Self { reader: reader.clone(), store: Arc::new(store), buckets, worker_bytes })
    }
}

impl Grouping for Buckets {
    fn groups(&self, shard: usize, needed: &[bool]) -> Result<Plan> {
        let (reader, store, bucket) = (self.reader.clone(), self.store.clone(), self.buckets[shard].clone());
        Ok(leaf(Sort { reader, store, bucket, needed: needed.to_vec() }, 1))
    }

    fn workers(&self) -> usize {
        self.reader.budget.workers() / self.worker_bytes
    }

    fn spilled_bytes(&self) -> u64 {
        self.store.spilled_bytes()
    }
}

/// Reads one bucket in order of id and time.
struct Sort {
    reader: Arc<Reader>,
    store: Arc<Store>,
    bucket: Arc<Bucket>,
    needed: Vec<bool>,
}

impl Operator for Sort {
    fn name(&self) -> &'static str {
        "PanelSort"
    }

    fn schema(&self) -> SchemaRef {
        Group::schema(self.reader.survey.id_words, &self.needed)
    }

    fn run(self: Arc<Self>, _partition: usize, _input: Batches) -> Result<Batches> {
        let pages = self.store.load_pages(&self.bucket.pages)?.into_iter().map(Into::into).collect();
        let records = Records { paging: self.bucket.paging, pages };
        let (order, offsets) = self.bucket.order(&self.reader, &records, &self.store)?;
        let (schema, mut done) = (self.schema(), 0);
        let groups = std::iter::from_fn(move || {
            let rest: &[usize] = Some(bytemuck::cast_slice(&offsets[done..])).filter(|rest| rest.len() > 1)?;
            let individuals = individuals_in_chunk(rest);
            done += individuals;
            Some(settle(&self.reader, records.gather(&order, &rest[..=individuals], &self.needed)))
        });
        Ok(Group::batches(groups, schema))
    }
}

impl Bucket {
    fn order(
        &self,
        reader: &Reader,
        records: &Records,
        store: &Store,
    ) -> Result<(ScalarBuffer<u32>, ScalarBuffer<u64>)> {
        if let Some([order, offsets]) = self.sorted.get() {
            return Ok((store.load_all(order)?.into(), store.load_all(offsets)?.into()));
        }
        let axis = reader.survey.axis.as_ref().filter(|_| !reader.blueprint.request.duplicates);
        let (order, offsets) = records.sort(axis.map(|axis| axis.span as usize));
        reader.check_individual(blocks(&offsets).map(|rows| rows.len()).max().unwrap_or(0))?;
        if !order.is_empty() {
            let kept = [store.keep(&[bytemuck::cast_slice(&order)])?, store.keep(&[bytemuck::cast_slice(&offsets)])?];
            self.sorted.get_or_init(|| kept);
        }
        Ok((order.into(), bytemuck::cast_vec::<usize, u64>(offsets).into()))
    }
}
