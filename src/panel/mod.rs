//! Groups the source's rows by individual, out of core, and computes lags, differences and means.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use indexmap::IndexMap;

use crate::error::Result;
use crate::pass::runner::Shards;
use crate::pass::{Chunk, Layout};
use crate::resources::Resources;
use crate::source::{InputFile, Source};
use crate::spec::expr::Expr;

#[derive(Clone, Debug, Default)]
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
}

/// What reading the panel showed. Complete once one full scan has run.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    pub rows_read: u64,
    /// Rows that no model sees: `where` and `missing_id_or_time`, each only if it dropped any.
    pub dropped_rows: IndexMap<String, u64>,
    pub individuals: u64,
    /// Rows in each period that has any, in time order, with the period's label.
    pub coverage: Vec<(String, u64)>,
    /// Whether the files were ordered by id, so that nothing was shuffled.
    pub ordered: bool,
    pub spilled_bytes: u64,
}

pub struct Panel {}

impl Panel {
    /// Checks the request against the source's schema, without a scan.
    pub fn check(_source: &Source, _request: &PanelRequest) -> Result<()> {
        todo!()
    }

    pub fn open(_source: &Source, _request: &PanelRequest, _resources: &Resources) -> Result<Self> {
        todo!()
    }

    pub fn layout(&self) -> &Layout {
        todo!()
    }

    pub fn summary(&self) -> Summary {
        todo!()
    }

    /// Warnings about infinities and failed logarithms in these variables.
    pub fn warnings(&self, _variables: &[Expr]) -> Vec<String> {
        todo!()
    }

    pub fn inputs(&self) -> Result<Vec<InputFile>> {
        todo!()
    }

    /// The id and time columns under their own names; `row`, counted from 1, if there is neither.
    pub fn key_schema(&self) -> SchemaRef {
        todo!()
    }

    /// As [`Shards::read`], with each chunk's keys.
    pub fn read_keyed(
        &self,
        _shard: usize,
        _slots: &[usize],
        _visit: &mut dyn FnMut(&Chunk, &RecordBatch) -> Result<()>,
    ) -> Result<()> {
        todo!()
    }
}

impl Shards for Panel {
    fn count(&self) -> usize {
        todo!()
    }

    fn workers(&self) -> usize {
        todo!()
    }

    fn read(&self, _shard: usize, _slots: &[usize], _visit: &mut dyn FnMut(&Chunk) -> Result<()>) -> Result<()> {
        todo!()
    }

    fn confirm(&self) -> Result<()> {
        todo!()
    }
}
