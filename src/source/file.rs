//! One input file of any format: its header, and the interface through which its rows are read.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use indexmap::IndexMap;

use super::TimeUnit;
use super::fingerprint::Fingerprint;
use super::listing::{Entry, Format, folder_values};
use super::parquet::Footer;
use super::stata;
use super::storage::Object;
use super::text::{Dialect, TextOptions};
use crate::error::{Error, Result, contain, fault};

pub const BATCH_ROWS: usize = 8192;
/// Rows in a part of a file that has no row groups.
pub const PART_ROWS: usize = 16 * BATCH_ROWS;

pub type Columns = Vec<ArrayRef>;
pub type Decoded = Box<dyn Iterator<Item = io::Result<Columns>> + Send>;

/// A file that is ready to be scanned.
pub trait Rows: Send + Sync {
    /// The number of rows in each part; none is zero.
    fn parts(&self) -> Vec<usize>;

    /// Batches of at least one column, given by its position in the header, in the types that the file stores.
    fn read(&self, part: usize, rows: Range<usize>, columns: &[usize]) -> io::Result<Decoded>;

    fn fingerprint(&self) -> io::Result<Fingerprint>;
}

/// The sizes of the parts that a plain run of rows is cut into.
pub fn even_parts(rows: usize) -> Vec<usize> {
    (0..rows).step_by(PART_ROWS).map(|start| PART_ROWS.min(rows - start)).collect()
}

/// Numbers that count months or quarters from some origin, as Stata's dates do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Epoch {
    pub unit: TimeUnit,
    /// The period, since year 0, that is stored as zero.
    pub origin: i64,
}

#[derive(Clone, Default, PartialEq)]
pub struct Column {
    pub position: usize,
    /// A text file declares none.
    pub data_type: Option<DataType>,
    pub epoch: Option<Epoch>,
    pub is_repeated: bool,
}

impl Column {
    pub fn typed(data_type: &DataType) -> Self {
        Self { data_type: Some(data_type.clone()), ..Self::default() }
    }
}

#[derive(Default, PartialEq)]
pub struct Header {
    pub columns: IndexMap<String, Column>,
}

impl Header {
    pub fn new(named: impl IntoIterator<Item = (String, Column)>) -> Self {
        let mut columns = IndexMap::<String, Column>::new();
        for (position, (name, column)) in named.into_iter().enumerate() {
            columns.entry(name).and_modify(|first| first.is_repeated = true).or_insert(Column { position, ..column });
        }
        Self { columns }
    }
}

pub enum Content {
    Parquet(Arc<Footer>),
    Stata { rows: usize },
    Text(Dialect),
}

pub struct DataFile {
    pub object: Object,
    pub header: Arc<Header>,
    /// The `key=value` folders above the file.
    pub folders: Vec<(String, Option<String>)>,
    pub content: Content,
}

impl DataFile {
    pub fn open(entry: &Entry, options: &TextOptions) -> Result<Self> {
        let (object, folders) = (entry.object.clone(), folder_values(&entry.object.location));
        let (header, content) = guarded(&object, || match entry.format {
            Format::Parquet => {
                Footer::read(&object).map(|(header, footer)| (header, Content::Parquet(Arc::new(footer))))
            }
            Format::Stata => {
                stata::read_header(&object, options.encoding).map(|(header, rows)| (header, Content::Stata { rows }))
            }
            Format::Text => Dialect::detect(&object, options).map(|(header, dialect)| (header, Content::Text(dialect))),
        })?;
        Ok(Self { object, header: Arc::new(header), folders, content })
    }

    /// Keeps one copy of what this file has in common with another.
    pub fn share_with(&mut self, other: &Self) {
        if self.header == other.header {
            self.header = Arc::clone(&other.header);
        }
        if let (Content::Parquet(footer), Content::Parquet(other)) = (&mut self.content, &other.content)
            && let Some(footer) = Arc::get_mut(footer)
        {
            footer.share_with(other);
        }
    }

    pub fn has_rows(&self) -> bool {
        match &self.content {
            Content::Parquet(footer) => footer.has_rows(),
            Content::Stata { rows } => *rows > 0,
            Content::Text(dialect) => dialect.has_rows,
        }
    }

    /// Whether the file declares that a column has no value at all.
    pub fn is_all_null(&self, name: &str) -> bool {
        let (Content::Parquet(footer), Some(column)) = (&self.content, self.header.columns.get(name)) else {
            return false;
        };
        guarded(&self.object, || footer.is_all_null(&self.object, column.position)).unwrap_or(false)
    }

    /// The value of the innermost folder named for `key`, if there is one.
    pub fn folder(&self, key: &str) -> Option<Option<&str>> {
        self.folders.iter().rfind(|(name, _)| name == key).map(|(_, value)| value.as_deref())
    }
}

/// Runs a decoder, and names the file in whatever goes wrong. Decoders can panic on damaged bytes.
pub fn guarded<T>(object: &Object, decode: impl FnOnce() -> io::Result<T>) -> Result<T> {
    let unreadable = |cause: &str| Error::unreadable(&object.location.to_path(), cause);
    let explain = |cause: io::Error| match cause.downcast::<Error>() {
        Ok(ours) => ours,
        Err(_) if matches!(object.is_current(), Ok(false)) => changed(object),
        Err(cause) => unreadable(&cause.to_string()),
    };
    contain(|| decode().map_err(explain), |panic| unreadable(&format!("it is damaged ({panic})")))
}

pub fn changed(object: &Object) -> Error {
    fault!(Data, "{} changed during the run. Run again once it is completely written", object.location)
}
