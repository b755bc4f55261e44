//! Groups the source's rows by individual, out of core, and computes lags, differences and means.
//!
//! A [`survey`] of the key columns comes first. After it, each shard is a DataFusion plan that its worker polls:
//!
//! ```text
//! ordered by id:   source → encode ─────────┬→ group → (kept) ─┬→ terms → chunks
//! in a few runs:   source → encode → merge ─┘                  │
//! any order:       source → encode → buckets → sort ───────────┘
//! ```

pub mod arrangement;
mod axis;
pub mod blueprint;
pub mod buckets;
pub mod census;
pub mod edges;
pub mod encode;
mod extent;
mod group;
mod keys;
mod layout;
mod levels;
mod merge;
mod order;
pub mod ordered;
mod program;
pub mod reader;
pub mod rows;
pub mod scatter;
mod sort;
pub mod survey;
pub mod terms;
#[cfg(test)]
mod tests;

use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, fault};
use crate::numeric::vector;
use crate::ordered::lock;
use crate::pass::runner::Shards;
use crate::pass::{Chunk, Layout, blocks};
use crate::resources::Resources;
use crate::source::operator::batches;
use crate::source::{InputFile, Source, Wanted};
use crate::spec::expr::Expr;
use arrangement::Arrangement;
use blueprint::Blueprint;
use buckets::Buckets;
use census::Census;
use keys::unexpected;
use ordered::Ordered;
use program::Program;
use reader::Reader;
use rows::Group;
use survey::Findings;
use terms::Failures;
pub use terms::mean;

pub type Plan = Arc<dyn datafusion::physical_plan::ExecutionPlan>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PanelRequest {
    pub id: Option<String>,
    pub time: Option<String>,
    pub step: Option<u32>,
    /// Without repeats; they become the layout's slots in this order.
    pub variables: Vec<Expr>,
    /// Those of `variables` that must be numbers, such as outcomes and weights.
    pub numeric: Vec<Expr>,
    /// Whether [`Panel::read_keyed`] will be called.
    pub keyed: bool,
    /// Whether rows that share an id and a time are let through, for a caller that counts them.
    pub duplicates: bool,
}

impl PanelRequest {
    /// The panel that `data` describes, with no variables yet.
    pub fn of(data: &crate::spec::data::DataSpec) -> Self {
        Self { id: data.id.clone(), time: data.time.clone(), step: data.step, ..Self::default() }
    }
}

/// What reading the panel showed. Complete once one full scan has run.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    pub rows_read: u64,
    /// Rows that no model sees: `where` and `missing_id_or_time`, each only if it dropped any.
    pub dropped_rows: IndexMap<String, u64>,
    pub individuals: u64,
    /// Rows in each period that has any, in time order, with the period's label. Empty if periods are too many to list.
    pub coverage: Vec<(String, u64)>,
    /// Whether the files, laid end to end, were ordered by id.
    pub ordered: bool,
    pub spilled_bytes: u64,
}

/// Where the grouped rows come from.
pub trait Grouping: Send + Sync {
    /// A plan of one partition that yields the shard's [`Group`]s, with at least the `needed` carried columns.
    fn groups(&self, shard: usize, needed: &[bool]) -> Result<Plan>;
    /// How many shards can be read at once within the memory limit.
    fn workers(&self) -> usize;
    fn spilled_bytes(&self) -> u64;
}

pub struct Panel {
    reader: Arc<Reader>,
    grouping: Box<dyn Grouping>,
    layout: Layout,
    census: Mutex<Census>,
    failures: Arc<Mutex<Failures>>,
    /// The source's warnings that other processes met.
    notices: Vec<(Wanted, String)>,
}

fn changed_while_reading() -> Error {
    fault!(Data, "the input changed while it was being read; run again when its files are at rest")
}

impl Panel {
    /// Checks the request against the source's schema, without a scan.
    pub fn check(source: &Source, request: &PanelRequest) -> Result<()> {
        let wanted = program::wanted(request);
        let Some(schema) = source.check(&wanted)? else { return Ok(()) };
        let not_a_number = |column: &str| {
            fault!(Data, "`{column}` does not hold numbers; use it as a category, or convert it under `derive`")
        };
        Program::compile(request, (&wanted, &schema), &not_a_number).map(drop)
    }

    pub fn open(source: &Source, request: &PanelRequest, resources: &Resources) -> Result<Self> {
        let (blueprint, budget) = (Blueprint::new(source, request)?, resources.budget);
        let (stretches, mut findings) = (blueprint.extent.stretches(), Findings::default());
        resources.in_order(
            "surveying",
            (stretches.len(), budget.workers() / survey::worker_bytes(&blueprint)),
            |stretch| Findings::of(&blueprint, &stretches[stretch]),
            |later| findings.merge(later, &blueprint, budget),
        )?;
        let reader =
            Arc::new(Reader { survey: findings.conclude(&blueprint)?, blueprint: Arc::new(blueprint), budget });
        let grouping: Box<dyn Grouping> = match &reader.survey.arrangement {
            Arrangement::InPlace { shards, longest } => {
                Box::new(Ordered::new(&reader, (shards, *longest), resources, resources.threads.current_num_threads()))
            }
            Arrangement::Shuffled { buckets } => Box::new(Buckets::fill(&reader, *buckets, resources)?),
        };
        Ok(Self::new(reader, grouping))
    }

    fn new(reader: Arc<Reader>, grouping: Box<dyn Grouping>) -> Self {
        let (layout, census, failures) = (layout::describe(&reader), Mutex::default(), Arc::default());
        Self { reader, grouping, layout, census, failures, notices: Vec::new() }
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    pub fn summary(&self) -> Summary {
        lock(&self.census).summary(&self.reader, self.grouping.spilled_bytes())
    }

    /// Warnings about infinities and failed logarithms in these variables.
    pub fn warnings(&self, variables: &[Expr]) -> Vec<String> {
        let Blueprint { selection, program, .. } = &*self.reader.blueprint;
        let parts: indexmap::IndexSet<&Expr> = variables.iter().flat_map(Expr::parts).collect();
        let sources: Vec<_> = parts.iter().copied().filter_map(program::source_of).collect();
        let mut notices = [selection.notices(), self.notices.clone()].concat();
        notices.sort();
        let stored = notices.into_iter().filter(|(column, _)| sources.contains(column));
        let failures = lock(&self.failures);
        let computed = parts.iter().filter_map(|part| {
            let rows = Some(failures.of_step(program.steps.get_index_of(*part)?)).filter(|rows| *rows > 0)?;
            let rows = if rows == 1 { "1 row".to_owned() } else { format!("{rows} rows") };
            Some(format!("`{part}` is infinite or undefined in {rows}, where it counts as missing"))
        });
        let warnings: indexmap::IndexSet<String> = stored.map(|(_, warning)| warning).chain(computed).collect();
        warnings.into_iter().collect()
    }

    pub fn inputs(&self) -> Result<Vec<InputFile>> {
        self.reader.blueprint.selection.inputs()
    }

    /// The id and time columns under their own names; `row`, counted from 1, if there is neither.
    pub fn key_schema(&self) -> SchemaRef {
        let blueprint = &self.reader.blueprint;
        let keys = [(&blueprint.request.id, blueprint.id), (&blueprint.request.time, blueprint.stored_time)];
        let field = |(name, column): (&Option<String>, Option<usize>)| {
            Some(Field::new(name.as_ref()?, blueprint.kind(column?).clone(), false))
        };
        let fields: Vec<Field> = keys.into_iter().filter_map(field).collect();
        Arc::new(Schema::new(if fields.is_empty() { vec![Field::new("row", DataType::UInt64, false)] } else { fields }))
    }

    /// As [`Shards::read`], with each chunk's keys.
    pub fn read_keyed(
        &self,
        shard: usize,
        slots: &[usize],
        visit: &mut dyn FnMut(&Chunk, &RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let time_slot = self.layout.variables.len()..self.reader.blueprint.program.outputs.len();
        let (slots, schema) = (Vec::from_iter(slots.iter().copied().chain(time_slot)), self.key_schema());
        self.read_groups(shard, &slots, usize::MAX, &mut |group, chunk| {
            visit(chunk, &RecordBatch::try_new(schema.clone(), self.keys(group)?).map_err(unexpected)?)
        })
    }

    fn keys(&self, group: &Group) -> Result<Vec<ArrayRef>> {
        let (Reader { blueprint, survey, .. }, mut keys) = (&*self.reader, Vec::new());
        if blueprint.id.is_some() || blueprint.time.is_none() {
            let ids = self.reader.ids(&group.rows.ids).to_array(blueprint.id_kind())?;
            let owners = blocks(group.offsets()).zip(0..).flat_map(|(rows, individual)| rows.map(move |_| individual));
            keys.push(arrow::compute::take(&ids, &UInt32Array::from_iter_values(owners), None).map_err(unexpected)?);
        }
        // The stored time is the last carried column and the last output.
        if let (Some(time), Some(levels), Some(codes)) =
            (blueprint.stored_time, survey.levels.last(), group.rows.columns.last())
        {
            keys.push(levels.keys(codes.iter().map(|code| *code as usize)).to_array(blueprint.kind(time))?);
        }
        Ok(keys)
    }

    fn read_groups(
        &self,
        shard: usize,
        slots: &[usize],
        chunks: usize,
        visit: &mut dyn FnMut(&Group, &Chunk) -> Result<()>,
    ) -> Result<()> {
        let groups = self.grouping.groups(shard, &self.reader.blueprint.program.carried_for(slots))?;
        let plan = terms::plan(&self.reader, groups, (shard, slots), &self.failures);
        let is_counted = chunks == usize::MAX && !lock(&self.census).has(shard);
        let mut census = is_counted.then(|| Census::of_shard(&self.reader, shard));
        for batch in batches(&plan, 0)?.take(chunks) {
            let group = Group::from_batch(&batch?);
            census.iter_mut().for_each(|census| census.add(&group));
            let columns: Vec<&[f64]> =
                group.rows.columns[..self.layout.variables.len()].iter().map(AsRef::as_ref).collect();
            // Most columns have nothing missing, and a sum finds that out faster than a test of each value.
            let has_missing: Vec<bool> = columns.iter().map(|column| vector::sum(column).is_nan()).collect();
            let (periods, offsets) = (&group.rows.periods, group.offsets());
            visit(&group, &Chunk { columns: &columns, has_missing: &has_missing, periods, offsets })?;
        }
        lock(&self.census).merge(census.unwrap_or_default());
        Ok(())
    }
}

/// A panel that several processes share.
#[cfg(feature = "cluster")]
impl Panel {
    pub fn grouped_elsewhere(
        reader: Arc<Reader>,
        grouping: Box<dyn Grouping>,
        census: Census,
        notices: Vec<(Wanted, String)>,
    ) -> Self {
        Self { census: Mutex::new(census), notices, ..Self::new(reader, grouping) }
    }

    pub fn failures_of(&self, shard: usize) -> Failures {
        lock(&self.failures).of_shard(shard, self.reader.blueprint.program.steps.len())
    }

    pub fn add_failures(&self, failures: Failures) {
        lock(&self.failures).merge(failures);
    }
}

impl Shards for Panel {
    fn count(&self) -> usize {
        self.layout.shards
    }

    fn workers(&self) -> usize {
        self.grouping.workers().max(1)
    }

    fn read(
        &self,
        shard: usize,
        slots: &[usize],
        chunks: usize,
        visit: &mut dyn FnMut(&Chunk) -> Result<()>,
    ) -> Result<()> {
        self.read_groups(shard, slots, chunks, &mut |_, chunk| visit(chunk))
    }

    fn confirm(&self) -> Result<()> {
        self.reader.blueprint.selection.confirm_unchanged()?;
        lock(&self.census).require_rows(&self.reader)
    }
}
