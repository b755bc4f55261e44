//! Many files as one table: columns matched by name, and their types widened.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, StringArray, new_null_array};
use arrow::datatypes::DataType;

use super::file::{Content, DataFile, Epoch, Rows};
use super::parquet::ParquetRows;
use super::stata::StataRows;
use super::types::{common, describe, widened};
use super::{Part, Source, text};
use crate::error::{Error, Result, bail, fault};

/// A column of the files, as all of them together settle it.
#[derive(Clone)]
pub struct StoredColumn {
    pub name: String,
    pub data_type: DataType,
    pub epoch: Option<Epoch>,
    pub is_id: bool,
    pub remarks: Remarks,
}

/// Why a column of a text file was read as text.
#[derive(Clone, Default)]
pub struct Remarks {
    /// The first value that is not a number, with its place.
    pub not_a_number: Option<Error>,
    /// Set where most values are numbers or dates, so that text is hardly what was meant.
    pub stray: Option<Error>,
    /// Whether the values are digits that a number would not keep, such as `007`.
    pub is_code: bool,
    /// A value such as `NA`, which among words is not missing.
    pub kept_mark: Option<String>,
}

/// The used columns of all the files, ready to scan.
pub struct Table {
    pub files: Arc<[DataFile]>,
    pub readers: Vec<Box<dyn Rows>>,
    pub columns: Vec<StoredColumn>,
    pub parts: Vec<Part>,
    /// For each file, the number of parts in the files before it.
    pub first_parts: Vec<usize>,
    /// For each part, the number of rows in the parts before it.
    pub first_rows: Vec<usize>,
}

impl Table {
    pub fn new(source: &Source, names: &[String]) -> Result<Self> {
        let Source { files, options, resources, .. } = source;
        require(files, names)?;
        let mut texts = text::load(source, names)?;
        let settle = |(name, text): (&String, text::Settled)| {
            let column = settle(files, name, text.data_type, options.id.as_ref() == Some(name))?;
            Ok(StoredColumn { remarks: text.remarks, ..column })
        };
        let columns = names.iter().zip(texts.columns).map(settle).collect::<Result<_>>()?;
        let reader = |(index, file): (usize, &DataFile)| -> Box<dyn Rows> {
            match &file.content {
                Content::Parquet(footer) => {
                    let used = names.iter().filter_map(|name| Some(file.header.columns.get(name)?.position));
                    Box::new(ParquetRows::new(&file.object, footer, used.collect()))
                }
                Content::Stata { rows } => Box::new(StataRows::new(&file.object, *rows, options.encoding, resources)),
                Content::Text(_) => Box::new(texts.files.remove(&index).expect("every text file is loaded")),
            }
        };
        let readers: Vec<_> = files.iter().enumerate().map(reader).collect();
        let (mut parts, mut first_parts) = (Vec::new(), Vec::new());
        for (file, reader) in readers.iter().enumerate() {
            first_parts.push(parts.len());
            parts.extend(reader.parts().into_iter().map(|rows| Part { file, rows }));
        }
        let first_rows = parts.iter().scan(0, |rows, part| Some(std::mem::replace(rows, *rows + part.rows))).collect();
        Ok(Self { files: Arc::clone(files), readers, columns, parts, first_parts, first_rows })
    }
}

/// The named columns as the headers declare them; `None` if some file declares no types.
pub fn declared(files: &[DataFile], names: &[String], id: Option<&String>) -> Result<Option<Vec<StoredColumn>>> {
    require(files, names)?;
    if files.iter().any(|file| matches!(file.content, Content::Text(_))) {
        return Ok(None);
    }
    names.iter().map(|name| settle(files, name, None, id == Some(name))).collect::<Result<_>>().map(Some)
}

/// A file with no rows adds nothing, not even its types, unless no file has any.
fn deciding(files: &[DataFile]) -> impl Iterator<Item = &DataFile> {
    let any_has_rows = files.iter().any(DataFile::has_rows);
    files.iter().filter(move |file| file.has_rows() || !any_has_rows)
}

fn require(files: &[DataFile], names: &[String]) -> Result<()> {
    for file in files.iter().filter(|file| file.has_rows()) {
        let place = &file.object.location;
        for name in names {
            match (file.header.columns.get(name), &file.content) {
                (Some(column), Content::Text(dialect)) if column.is_repeated => {
                    bail!(Data, "`{name}` names two columns in {place}, line {}; rename one", dialect.header_line)
                }
                (Some(column), _) if column.is_repeated => {
                    bail!(Data, "`{name}` names two columns in {place}; rename one")
                }
                (None, _) if file.folder(name).is_none() => {
                    bail!(
                        Data,
                        "`{name}` is in other files but not in {place}. Add it or leave the file out of `data.path`"
                    )
                }
                _ => {}
            }
        }
    }
    Ok(())
}

fn settle(files: &[DataFile], name: &str, in_text: Option<DataType>, is_id: bool) -> Result<StoredColumn> {
    let types = (&folder_type(files, name, is_id), in_text.as_ref());
    // pandas stores a column of text as doubles in a file where it has no values.
    let with_values = || deciding(files).filter(|file| !file.is_all_null(name));
    unite(deciding(files), name, types, is_id).or_else(|_| unite(with_values(), name, types, is_id))
}

/// `types` are those of the column in folders' names and in text files.
fn unite<'a>(
    files: impl Iterator<Item = &'a DataFile>,
    name: &str,
    (in_folders, in_text): (&DataType, Option<&DataType>),
    is_id: bool,
) -> Result<StoredColumn> {
    let mut column = StoredColumn {
        name: name.to_owned(),
        data_type: DataType::Null,
        epoch: None,
        is_id,
        remarks: Remarks::default(),
    };
    let mut first: Option<&DataFile> = None;
    for file in files {
        let (place, own) = (&file.object.location, file.header.columns.get(name));
        let stored = own.map_or(Some(in_folders), |own| own.data_type.as_ref().or(in_text));
        let Some(stored) = stored.filter(|stored| !stored.is_null()) else { continue };
        let data_type = widened(stored).ok_or_else(|| {
            fault!(Data, "`{name}` in {place} has the type {stored}; a column must hold numbers, text or dates")
        })?;
        let (earlier, epoch) = (&first.get_or_insert(file).object.location, own.and_then(|own| own.epoch));
        if column.epoch.zip(epoch).is_some_and(|(a, b)| a != b) {
            bail!(Data, "`{name}` counts different periods in {earlier} and in {place}; give it one format");
        }
        column.epoch = column.epoch.or(epoch);
        column.data_type = common(&column.data_type, &data_type).ok_or_else(|| {
            let (was, is) = (describe(&column.data_type), describe(&data_type));
            fault!(Data, "`{name}` holds {was} in {earlier} but {is} in {place}; store it with one type")
        })?;
    }
    if column.data_type.is_null() {
        column.data_type = DataType::Float64;
    }
    Ok(column)
}

/// Integer if every folder's value is one. `month=01` is the number 1, but the id `007` is not 7.
fn folder_type(files: &[DataFile], name: &str, is_id: bool) -> DataType {
    let mut values = files.iter().filter_map(|file| file.folder(name).flatten()).peekable();
    let is_integer = |value: &str| value.parse::<i64>().is_ok_and(|number| !is_id || number.to_string() == value);
    match values.peek().is_some().then(|| values.all(is_integer)) {
        None => DataType::Null,
        Some(true) => DataType::Int64,
        Some(false) => DataType::Utf8,
    }
}

/// A folder's value, repeated for a batch.
pub fn folder_column(value: Option<&str>, data_type: &DataType, rows: usize) -> ArrayRef {
    match value.map(|text| (text, text.parse::<i64>())) {
        None => new_null_array(data_type, rows),
        Some((_, Ok(number))) if *data_type != DataType::Utf8 => Arc::new(Int64Array::from_value(number, rows)),
        Some((text, _)) => Arc::new(StringArray::from_iter_values(std::iter::repeat_n(text, rows))),
    }
}
