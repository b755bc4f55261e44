//! What follows from the request and the source's schema, before any row is read.

use std::ops::Range;

use arrow::datatypes::{DataType, SchemaRef};

use super::extent::Extent;
use super::program::{self, Program};
use super::{PanelRequest, Plan};
use crate::error::Result;
use crate::source::{Selection, Source, Wanted};

pub struct Blueprint {
    pub request: PanelRequest,
    pub selection: Selection,
    pub program: Program,
    pub extent: Extent,
    /// Columns of the selection: the id, the time in its unit, and the time as stored.
    pub id: Option<usize>,
    pub time: Option<usize>,
    pub stored_time: Option<usize>,
    /// The row's position, which orders the rows where there is no time.
    pub row: Option<usize>,
    schema: SchemaRef,
}

impl Blueprint {
    pub fn new(source: &Source, request: &PanelRequest) -> Result<Self> {
        let wanted = program::wanted(request);
        let selection = source.select(&wanted)?;
        let schema = selection.schema();
        let column = |name: &Option<String>, form: fn(String) -> Wanted| {
            name.clone().map(form).and_then(|column| wanted.iter().position(|wanted| *wanted == column))
        };
        Ok(Self {
            program: Program::compile(request, (&wanted, &schema), &|column| selection.not_a_number(column))?,
            extent: Extent::new(selection.parts()),
            id: column(&request.id, Wanted::Exact),
            time: column(&request.time, Wanted::Time),
            stored_time: column(&request.time, Wanted::Exact),
            row: wanted.iter().position(|wanted| *wanted == Wanted::Row),
            request: request.clone(),
            selection,
            schema,
        })
    }

    pub fn kind(&self, column: usize) -> &DataType {
        self.schema.field(column).data_type()
    }

    /// Without an id column, ids are row numbers.
    pub fn id_kind(&self) -> &DataType {
        self.id.map_or(&DataType::UInt64, |id| self.kind(id))
    }

    pub fn every_column(&self) -> Vec<bool> {
        vec![true; self.program.carried.len()]
    }

    /// A partition for each stretch of rows.
    pub fn scan(&self, stretches: &[Range<usize>], columns: &[usize], filtered: bool) -> Result<Plan> {
        self.selection.plan(stretches.iter().map(|rows| self.extent.slices(rows)).collect(), columns, filtered)
    }
}
