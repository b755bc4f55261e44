//! A Parquet file, written batch by batch.

use std::fs::File;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::properties::WriterProperties;

use super::Staging;
use crate::error::{Error, Result, internal};

/// A row group is held in memory until it is full, so a wide file has shorter ones.
const GROUP_ROWS: usize = 1 << 17;
const GROUP_VALUES: usize = 1 << 21;

pub struct ParquetFile<'a> {
    schema: SchemaRef,
    writer: ArrowWriter<File>,
    failed: Box<dyn Fn(ParquetError) -> Error + Send + 'a>,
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
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_max_row_group_row_count(Some(GROUP_ROWS.min(GROUP_VALUES / fields.len())));
        for field in fields.iter().filter(|field| *field.data_type() == DataType::Float64) {
            properties = properties.set_column_dictionary_enabled(field.name().as_str().into(), false);
        }
        let schema = SchemaRef::new(Schema::new(fields));
        let writer = ArrowWriter::try_new(file, schema.clone(), Some(properties.build())).map_err(&failed)?;
        Ok(Self { schema, writer, failed: Box::new(failed) })
    }

    pub fn append(&mut self, columns: Vec<ArrayRef>) -> Result<()> {
        let batch = RecordBatch::try_new(self.schema.clone(), columns).map_err(|cause| internal(&cause.to_string()))?;
        self.writer.write(&batch).map_err(&self.failed)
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
