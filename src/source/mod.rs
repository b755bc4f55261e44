//! Files to one DataFusion table: formats, schemas, `derive` and `where`.
//!
//! [`listing`] finds the files and [`table`] matches their columns. A [`Selection`]'s plan is a [`scan`] of the stored
//! columns under the operators of [`compute`], which evaluate the graph in [`program`].

mod calendar;
mod compute;
pub mod errand;
mod file;
mod fingerprint;
mod listing;
mod names;
pub mod operator;
mod parquet;
mod program;
mod s3;
mod scan;
mod selection;
mod sql;
mod stata;
pub mod storage;
mod table;
mod text;
mod time;
mod types;

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};

use arrow::datatypes::SchemaRef;
use indexmap::{IndexMap, IndexSet};
use serde::{Deserialize, Serialize};

use self::errand::Delegate;
pub use self::file::BATCH_ROWS;
use self::file::DataFile;
use self::fingerprint::Fingerprint;
use self::names::Names;
use self::program::Program;
pub use self::selection::Selection;
pub use self::sql::parametric::parametric;
use self::table::Table;
use self::text::TextOptions;
pub use self::types::{describe, is_number};
use crate::error::{Result, bail};
use crate::ordered::lock;
use crate::resources::Resources;
use crate::spec::data::DataSpec;

/// A column asked of the source, in one of its forms. Null is missing in every form.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Wanted {
    /// Exactly as stored, widened: Int64, UInt64, Float64 (never NaN), Utf8, Boolean, Date32, Timestamp or Decimal128.
    Exact(String),
    /// Float64 for numbers and booleans, where NaN is missing too and no value is infinite; else as `Exact`.
    Value(String),
    /// Int64 in the unit that [`Selection::time_unit`] names.
    Time(String),
    /// An SQL expression, as Float64; a condition is 1 or 0.
    Sql(String),
    /// Int64: the row's position in the whole data before `where`, from 0.
    Row,
}

impl Wanted {
    /// The column's name, or the SQL.
    pub fn text(&self) -> &str {
        match self {
            Self::Exact(text) | Self::Value(text) | Self::Time(text) | Self::Sql(text) => text,
            Self::Row => "row",
        }
    }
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
    /// Since 1970-01-01 00:00 UTC. Only for timestamps that differ in their time of day.
    Second,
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

impl InputFile {
    fn new(object: &storage::Object, Fingerprint { hash, covers }: Fingerprint) -> Self {
        Self {
            path: object.location.to_string(),
            bytes: object.bytes,
            fingerprint: format!("xxh3:{hash:032x}"),
            covers,
        }
    }
}

/// The input files with the pipeline's derived columns. Opening reads only footers and headers.
pub struct Source {
    files: Arc<[DataFile]>,
    names: Names,
    options: TextOptions,
    resources: Resources,
    delegate: Option<Arc<dyn Delegate>>,
    /// That of the last selection. The next one may need the same columns, and text is slow to parse.
    table: Mutex<Option<Arc<Table>>>,
}

impl Source {
    /// Paths in `data` are already resolved.
    pub fn open(data: &DataSpec, derive: &IndexMap<String, String>, resources: &Resources) -> Result<Self> {
        let (entries, options) = (listing::list(&data.path)?, TextOptions::new(data));
        let mut files: Vec<DataFile> = Vec::new();
        let open = |index: usize| DataFile::open(&entries[index], &options);
        resources.in_order("opening the files", (entries.len(), usize::MAX), open, |mut file| {
            files.last().inspect(|previous| file.share_with(previous));
            files.push(file);
            Ok(())
        })?;
        let in_headers = files.iter().flat_map(|file| file.header.columns.keys());
        let stored: IndexSet<_> =
            in_headers.chain(files.iter().flat_map(|file| &file.folders).map(|(key, _)| key)).collect();
        if let Some(file) = files.first().filter(|_| files.iter().all(|file| file.header.columns.is_empty())) {
            bail!(Data, "{} is empty: it has no columns and no rows", file.object.location);
        }
        let names = Names::new(stored.into_iter().cloned().collect(), derive, data.filter.as_deref())?;
        let (files, resources) = (files.into(), resources.clone());
        Ok(Self { files, names, options, resources, delegate: None, table: Mutex::default() })
    }

    /// The files' columns, then the derived ones.
    pub fn column_names(&self) -> Vec<String> {
        self.names.all().cloned().collect()
    }

    /// A hash of the files' names, sizes and versions, by which two processes know that they have the same.
    #[cfg(feature = "cluster")]
    pub fn stamp(&self) -> u128 {
        let objects: Vec<_> = self.files.iter().map(|file| &file.object).collect();
        xxhash_rust::xxh3::xxh3_128(format!("{objects:?}").as_bytes())
    }

    /// Whether a local file is among the inputs.
    pub fn reads(&self, path: &Path) -> bool {
        let mut inputs = self.files.iter().filter_map(|file| file.object.location.to_path().canonicalize().ok());
        path.canonicalize().is_ok_and(|real| inputs.any(|input| input == real))
    }

    /// Checks names, SQL and, where the format declares them, types, without a scan. Returns the schema that
    /// `select` would give, if the format declares it. A message names the culprit first, in backticks.
    pub fn check(&self, wanted: &[Wanted]) -> Result<Option<SchemaRef>> {
        let request = self.names.request(wanted)?;
        let columns = table::declared(&self.files, &request.stored, self.options.id.as_ref())?;
        columns.map(|columns| Ok(Program::compile(&request, &columns)?.schema)).transpose()
    }

    /// Whether a column is read as levels, not numbers. A text file is parsed to find out.
    pub fn is_text(&self, column: &str) -> bool {
        let selection = self.select(&[Wanted::Value(column.to_owned())]);
        selection.is_ok_and(|selection| !selection.schema().field(0).data_type().is_floating())
    }

    /// Text files are parsed here, once, into a spill file.
    pub fn select(&self, wanted: &[Wanted]) -> Result<Selection> {
        self.unsurveyed(wanted)?.with_clocks(self.options.date_order)
    }

    fn unsurveyed(&self, wanted: &[Wanted]) -> Result<Selection> {
        let request = self.names.request(wanted)?;
        let table = self.table(&request.stored)?;
        let program = Program::compile(&request, &table.columns)?;
        Ok(Selection::new(table, program, wanted, self))
    }

    fn table(&self, names: &[String]) -> Result<Arc<Table>> {
        let mut last = lock(&self.table);
        let table = match last.take().filter(|table| table.columns.iter().map(|column| &column.name).eq(names)) {
            Some(table) => table,
            None => Arc::new(Table::new(self, names)?),
        };
        Ok(Arc::clone(last.insert(table)))
    }
}
