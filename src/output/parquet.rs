//! Parquet files: written batch by batch, or joined from pieces that were encoded apart.

use std::fs::File;
use std::io::Write;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::{Buffer, ScalarBuffer};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::column::writer::ColumnCloseResult;
use parquet::errors::{ParquetError, Result as ParquetResult};
use parquet::file::metadata::ParquetMetaDataReader;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;

use super::Staging;
use crate::error::{Error, Result, internal};

/// A row group is held in memory until it is full, so a wide file has shorter ones.
const GROUP_ROWS: usize = 1 << 17;
const GROUP_VALUES: usize = 1 << 21;

type Failure<'a> = Box<dyn Fn(ParquetError) -> Error + Send + 'a>;

fn group_rows(schema: &Schema) -> usize {
    GROUP_ROWS.min(GROUP_VALUES / schema.fields().len())
}

fn writer<W: Write + Send>(sink: W, schema: &SchemaRef, group_rows: usize) -> ParquetResult<ArrowWriter<W>> {
    let mut properties =
        WriterProperties::builder().set_compression(Compression::SNAPPY).set_max_row_group_row_count(Some(group_rows));
    for field in schema.fields().iter().filter(|field| *field.data_type() == DataType::Float64) {
        properties = properties.set_column_dictionary_enabled(field.name().as_str().into(), false);
    }
    ArrowWriter::try_new(sink, schema.clone(), Some(properties.build()))
}

fn unencodable(cause: impl std::fmt::Display) -> Error {
    internal(&cause.to_string())
}

pub struct ParquetFile<'a> {
    schema: SchemaRef,
    writer: ArrowWriter<File>,
    failed: Failure<'a>,
}

impl<'a> ParquetFile<'a> {
    /// A file of the results folder.
    pub fn create(staging: &'a Staging, name: &str, fields: Vec<Field>) -> Result<Self> {
        let (file, name) = (staging.create(name)?, name.to_owned());
        Self::new(file, fields, move |cause| match cause {
            ParquetError::External(cause) => staging.write_error(&name, cause),
            cause => staging.write_error(&name, cause),
        })
    }

    pub fn new(file: File, fields: Vec<Field>, failed: impl Fn(ParquetError) -> Error + Send + 'a) -> Result<Self> {
        let schema = SchemaRef::new(Schema::new(fields));
        let writer = writer(file, &schema, group_rows(&schema)).map_err(&failed)?;
        Ok(Self { schema, writer, failed: Box::new(failed) })
    }

    pub fn append(&mut self, columns: Vec<ArrayRef>) -> Result<()> {
        let batch = RecordBatch::try_new(self.schema.clone(), columns).map_err(unencodable)?;
        self.writer.write(&batch).map_err(&self.failed)
    }

    pub fn close(self) -> Result<()> {
        self.writer.close().map(drop).map_err(self.failed)
    }

    pub fn for_pieces(self) -> Result<JoinedFile<'a>> {
        Ok(JoinedFile { writer: self.writer.into_serialized_writer().map_err(&self.failed)?.0, failed: self.failed })
    }
}

/// Encodes batches into pieces: small files of about a row group.
pub struct Pieces {
    schema: SchemaRef,
    open: Option<ArrowWriter<Vec<u8>>>,
    rows: usize,
}

impl Pieces {
    /// What one takes at most, as values and encoded.
    pub const BYTES: usize = 2 * GROUP_VALUES * size_of::<f64>();

    pub fn new(fields: Vec<Field>) -> Self {
        Self { schema: SchemaRef::new(Schema::new(fields)), open: None, rows: 0 }
    }

    /// Returns a piece if that fills one.
    pub fn append(&mut self, columns: Vec<ArrayRef>) -> Result<Option<Vec<u8>>> {
        let (batch, full) =
            (RecordBatch::try_new(self.schema.clone(), columns).map_err(unencodable)?, group_rows(&self.schema));
        let open = self.open.take().map_or_else(|| writer(Vec::new(), &self.schema, 2 * full), Ok);
        self.open.insert(open.map_err(unencodable)?).write(&batch).map_err(unencodable)?;
        self.rows += batch.num_rows();
        if self.rows >= full { self.finish() } else { Ok(None) }
    }

    pub fn finish(&mut self) -> Result<Option<Vec<u8>>> {
        self.rows = 0;
        self.open.take().map(|writer| writer.into_inner().map_err(unencodable)).transpose()
    }
}

/// Takes the row groups of [`Pieces`] with its own fields, without decoding them.
pub struct JoinedFile<'a> {
    writer: SerializedFileWriter<File>,
    failed: Failure<'a>,
}

impl JoinedFile<'_> {
    pub fn append(&mut self, piece: Buffer) -> Result<()> {
        let piece = &Bytes::from_owner(ScalarBuffer::<u8>::from(piece));
        let mut copy = || {
            for group in ParquetMetaDataReader::new().parse_and_finish(piece)?.row_groups() {
                let mut target = self.writer.next_row_group()?;
                for column in group.columns() {
                    let closed = ColumnCloseResult {
                        bytes_written: column.compressed_size() as u64,
                        rows_written: group.num_rows() as u64,
                        metadata: column.clone(),
                        bloom_filter: None,
                        column_index: None,
                        offset_index: None,
                    };
                    target.append_column(piece, closed)?;
                }
                target.close()?;
            }
            Ok(())
        };
        copy().map_err(&self.failed)
    }

    pub fn close(self) -> Result<()> {
        self.writer.close().map(drop).map_err(self.failed)
    }
}

pub fn number_field(name: &str) -> Field {
    Field::new(name, DataType::Float64, true)
}

/// A value that is not finite becomes null.
pub fn numbers(values: impl IntoIterator<Item = Option<f64>>) -> ArrayRef {
    let finite = values.into_iter().map(|value| value.filter(|value| value.is_finite()));
    std::sync::Arc::new(arrow::array::Float64Array::from_iter(finite))
}
