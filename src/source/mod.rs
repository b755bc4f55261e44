//! Files to one DataFusion table: formats, schemas, `derive` and `where`.

use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::physical_plan::ExecutionPlan;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::resources::Resources;
use crate::spec::data::DataSpec;

/// The input files with the pipeline's derived columns. Opening reads only footers and headers.
pub struct Source {}

/// A column asked of the source, in one of its forms. Null is missing in every form.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Wanted {
    /// Exactly as stored, widened: Int64, UInt64, Float64 (never NaN), Utf8, Boolean, Date32, Timestamp or Decimal128.
    Exact(String),
    /// Float64 for numbers and booleans, where NaN is missing too and no value is infinite; else as `Exact`.
    Value(String),
    /// Int64 in the unit that [`Selection::time_unit`] names.
    Time(String),
    /// An SQL expression, as Float64; a condition is 1 or 0.
    Sql(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TimeUnit {
    Integer,
    /// Since year 0.
    Quarter,
    /// Since year 0.
    Month,
    /// Since 1970-01-01. Dates that all fall on one day of the month, or on month ends, count in months; only a
    /// reader of all of them can tell.
    Day,
}

/// A run of rows that can be read alone, such as a row group.
#[derive(Clone, Copy, Debug)]
pub struct Part {
    pub file: usize,
    pub rows: usize,
}

/// Rows of one part.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Slice {
    pub part: usize,
    pub rows: Range<usize>,
}

/// One input file as the manifest records it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InputFile {
    pub path: String,
    pub bytes: u64,
    pub fingerprint: String,
    /// What the fingerprint covers, in words.
    pub covers: String,
}

/// Typed columns of the source, ready to scan.
pub struct Selection {}

impl Source {
    /// Paths in `data` are already resolved.
    pub fn open(_data: &DataSpec, _derive: &IndexMap<String, String>, _resources: &Resources) -> Result<Self> {
        todo!()
    }

    /// The files' columns, then the derived ones.
    pub fn column_names(&self) -> Vec<String> {
        todo!()
    }

    /// Checks names, SQL and, where the format declares them, types, without a scan. Returns the schema that
    /// `select` would give, if the format declares it. A message names the culprit first, in backticks.
    pub fn check(&self, _wanted: &[Wanted]) -> Result<Option<SchemaRef>> {
        todo!()
    }

    /// Text files are parsed here, once, into spill files.
    pub fn select(&self, _wanted: &[Wanted]) -> Result<Selection> {
        todo!()
    }
}

impl Selection {
    /// One field for each wanted column, in order.
    pub fn schema(&self) -> SchemaRef {
        todo!()
    }

    /// In the order of the sorted file names; none is empty.
    pub fn parts(&self) -> &[Part] {
        todo!()
    }

    pub fn file_name(&self, _file: usize) -> String {
        todo!()
    }

    /// Known once some scan has read the time column.
    pub fn time_unit(&self) -> TimeUnit {
        todo!()
    }

    /// A plan with one partition for each list of slices, yielding the given columns in file order. Its streams
    /// never wait, so the thread that polls them does all the work. `filtered` applies `where`.
    pub fn plan(
        &self,
        _partitions: Vec<Vec<Slice>>,
        _columns: &[usize],
        _filtered: bool,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        todo!()
    }

    /// The error for a text column where a number is needed, with the first value that is not one and its place.
    pub fn not_a_number(&self, _column: &str) -> crate::Error {
        todo!()
    }

    /// Fails if a file has changed since it was opened.
    pub fn confirm_unchanged(&self) -> Result<()> {
        todo!()
    }

    /// Infinities and failed logarithms met so far: the wanted column, and the warning. Sorted.
    pub fn notices(&self) -> Vec<(Wanted, String)> {
        todo!()
    }

    pub fn inputs(&self) -> Result<Vec<InputFile>> {
        todo!()
    }
}
