//! Parquet files: compact footers, and row groups read a page at a time.

mod cursor;
mod dictionary;
mod snappy;

use std::io;
use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Fields, TimeUnit};
use bytes::Bytes;
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups, RowSelection, RowSelector};
use parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels, parquet_to_arrow_schema};
use parquet::basic::{Compression, Type as PhysicalType};
use parquet::column::page::{PageIterator, PageReader};
use parquet::errors::Result as ParquetResult;
use parquet::file::metadata::{
    ColumnChunkMetaData, FileMetaData, ParquetMetaData, ParquetMetaDataOptions, ParquetMetaDataReader,
    ParquetStatisticsPolicy, RowGroupMetaData,
};
use parquet::file::reader::SerializedPageReader;
use parquet::schema::types::SchemaDescPtr;
use xxhash_rust::xxh3::{Xxh3Default, xxh3_128};

use self::cursor::Cursor;
use self::dictionary::LateDictionary;
use self::snappy::Snappy;
use super::file::{BATCH_ROWS, Column, Columns, Decoded, Header, Rows};
use super::fingerprint::{BlockHashes, Fingerprint, Watcher};
use super::storage::{Object, Reader};
use crate::error::{contain, internal, quoted};

/// Files up to this size are fingerprinted whole.
const SMALL_FILE: u64 = 16 << 20;
/// Read beyond each page, so that the next page's header needs no read of its own.
const PAGE_HEADER: u64 = 1 << 10;
/// Read ahead in a remote file, shared among the columns.
const REMOTE_WINDOW: u64 = 16 << 20;

/// What a scan needs of a footer. Statistics are left out, since thousands of footers may be held at once.
pub struct Footer {
    shape: Arc<Shape>,
    groups: Vec<RowGroup>,
    hash: u128,
}

/// The part of a footer that files from one writer have in common.
#[derive(PartialEq)]
struct Shape {
    schema: SchemaDescPtr,
    /// The Arrow types to decode to.
    fields: Fields,
    /// The first leaf of each field, which for a column that we can read is its only one.
    leaves: Vec<usize>,
}

struct RowGroup {
    rows: usize,
    chunks: Box<[Chunk]>,
}

struct Chunk {
    bytes: Range<u64>,
    codec: Compression,
}

impl Footer {
    pub fn read(object: &Object) -> io::Result<(Header, Self)> {
        let bytes = footer_bytes(object)?;
        let options = ParquetMetaDataOptions::new()
            .with_column_stats_policy(ParquetStatisticsPolicy::SkipAll)
            .with_size_stats_policy(ParquetStatisticsPolicy::SkipAll)
            .with_encoding_stats_policy(ParquetStatisticsPolicy::SkipAll);
        let metadata = ParquetMetaDataReader::decode_metadata_with_options(&bytes, Some(&options))?;
        let shape = Shape::of(metadata.file_metadata())?;
        let groups = metadata.row_groups().iter().filter(|group| group.num_rows() != 0);
        let groups = groups.map(|group| RowGroup::of(group, object.bytes)).collect::<Option<Vec<_>>>();
        let groups = groups.ok_or_else(|| io::Error::other("its footer points outside the file"))?;
        let header =
            Header::new(shape.fields.iter().map(|field| (field.name().clone(), Column::typed(field.data_type()))));
        Ok((header, Self { shape: Arc::new(shape), groups, hash: xxh3_128(&bytes) }))
    }

    pub fn has_rows(&self) -> bool {
        !self.groups.is_empty()
    }

    /// Whether the statistics show a column to be null in every row. They were not kept, so they are read again.
    pub fn is_all_null(&self, object: &Object, field: usize) -> io::Result<bool> {
        let metadata = ParquetMetaDataReader::decode_metadata(&footer_bytes(object)?)?;
        let nulls = |group: &RowGroupMetaData| group.column(self.shape.leaves[field]).statistics()?.null_count_opt();
        Ok(metadata.row_groups().iter().all(|group| nulls(group).unwrap_or(0) == group.num_rows() as u64))
    }

    pub fn share_with(&mut self, other: &Self) {
        if self.shape == other.shape {
            self.shape = Arc::clone(&other.shape);
        }
    }
}

fn footer_bytes(object: &Object) -> io::Result<Bytes> {
    let damaged = || io::Error::other("it has no Parquet footer, so it is cut short, damaged or not Parquet");
    let (reader, end) = (object.open()?, object.bytes.checked_sub(8).ok_or_else(damaged)?);
    let length = match *reader.read(end..object.bytes)? {
        [a, b, c, d, b'P', b'A', b'R', b'1'] => u32::from_le_bytes([a, b, c, d]),
        [.., b'P', b'A', b'R', b'E'] => return Err(io::Error::other("it is encrypted")),
        _ => return Err(damaged()),
    };
    reader.read(end.checked_sub(length.into()).ok_or_else(damaged)?..end)
}

impl Shape {
    fn of(file: &FileMetaData) -> ParquetResult<Self> {
        let schema = file.schema_descr_ptr();
        let plain = parquet_to_arrow_schema(&schema, None)?;
        // Arrow panics at a note of a type that it does not know, such as the 128-bit integers of polars.
        let noted = contain(|| Ok(parquet_to_arrow_schema(&schema, file.key_value_metadata()).ok()), internal);
        let written = noted.ok().flatten().unwrap_or_else(|| plain.clone());
        let mut leaves = vec![0; plain.fields().len()];
        for leaf in (0..schema.num_columns()).rev() {
            leaves[schema.get_column_root_idx(leaf)] = leaf;
        }
        // Of the Arrow types that a writer noted only dates and time zones matter; the rest encode the same values.
        let fields = plain.fields().iter().zip(written.fields()).zip(&leaves).map(|((plain, written), leaf)| {
            let data_type = match (plain.data_type(), written.data_type()) {
                (DataType::Timestamp(unit, own), written) => {
                    let zone = if let DataType::Timestamp(_, zone @ Some(_)) = written { zone } else { own };
                    // Nanoseconds would overflow outside the years 1677 to 2262.
                    let is_int96 = schema.column(*leaf).physical_type() == PhysicalType::INT96;
                    DataType::Timestamp(if is_int96 { TimeUnit::Microsecond } else { *unit }, zone.clone())
                }
                (DataType::Int64, dated @ (DataType::Date64 | DataType::Timestamp(..))) => dated.clone(),
                (plain, _) => plain.clone(),
            };
            Field::clone(plain).with_data_type(data_type)
        });
        Ok(Self { fields: fields.collect(), schema, leaves })
    }
}

impl RowGroup {
    fn of(group: &RowGroupMetaData, file_bytes: u64) -> Option<Self> {
        let chunk = |column: &ColumnChunkMetaData| {
            // Some writers put 0 where there is no dictionary.
            let start =
                column.dictionary_page_offset().filter(|offset| *offset > 0).unwrap_or(column.data_page_offset());
            let (start, length) = (u64::try_from(start).ok()?, u64::try_from(column.compressed_size()).ok()?);
            (start + length <= file_bytes).then(|| Chunk { bytes: start..start + length, codec: column.compression() })
        };
        Some(Self {
            rows: group.num_rows().try_into().ok()?,
            chunks: group.columns().iter().map(chunk).collect::<Option<_>>()?,
        })
    }
}

/// A Parquet file of which some columns are used.
pub struct ParquetRows {
    object: Object,
    footer: Arc<Footer>,
    /// Ascending.
    used: Vec<usize>,
    /// By row group, then by used column. Empty for a small file.
    hashes: Vec<Arc<BlockHashes>>,
}

impl ParquetRows {
    pub fn new(object: &Object, footer: &Arc<Footer>, mut used: Vec<usize>) -> Self {
        used.sort_unstable();
        let groups = footer.groups.iter().filter(|_| object.bytes > SMALL_FILE);
        let chunks = groups.flat_map(|group| used.iter().map(|field| &group.chunks[footer.shape.leaves[*field]]));
        let hashes = chunks.map(|chunk| Arc::new(BlockHashes::new(chunk.bytes.clone()))).collect();
        Self { object: object.clone(), footer: Arc::clone(footer), used, hashes }
    }
}

impl Rows for ParquetRows {
    fn parts(&self) -> Vec<usize> {
        self.footer.groups.iter().map(|group| group.rows).collect()
    }

    fn read(&self, part: usize, rows: Range<usize>, columns: &[usize]) -> io::Result<Decoded> {
        let shape = &self.footer.shape;
        let mask = ProjectionMask::roots(&shape.schema, columns.iter().copied());
        let levels = parquet_to_arrow_field_levels(&shape.schema, mask, Some(&shape.fields))?;
        let reader = Arc::new(self.object.open()?);
        let ahead = if reader.is_remote() { (REMOTE_WINDOW / columns.len() as u64).min(4 << 20) } else { PAGE_HEADER };
        let metadata =
            ParquetMetaData::new(FileMetaData::new(1, 0, None, None, Arc::clone(&shape.schema), None), Vec::new());
        let group = OpenGroup { file: self, part, is_skipped: rows.start > 0, reader, ahead, metadata };
        let is_whole = rows.len() == group.num_rows();
        let selection = (!is_whole)
            .then(|| RowSelection::from(vec![RowSelector::skip(rows.start), RowSelector::select(rows.len())]));
        let batches = ParquetRecordBatchReader::try_new_with_row_groups(&levels, &group, BATCH_ROWS, selection)?;
        // The decoder yields columns in the file's order.
        let order: Vec<usize> =
            columns.iter().map(|column| columns.iter().filter(|other| *other < column).count()).collect();
        Ok(Box::new(batches.map(move |batch| -> io::Result<Columns> {
            let batch = batch.map_err(io::Error::other)?;
            Ok(order.iter().map(|index| Arc::clone(batch.column(*index))).collect())
        })))
    }

    fn fingerprint(&self) -> io::Result<Fingerprint> {
        if self.object.bytes <= SMALL_FILE {
            return Fingerprint::of_file(&self.object);
        }
        let (reader, mut total) = (self.object.open()?, Xxh3Default::new());
        total.update(&self.footer.hash.to_le_bytes());
        self.hashes.iter().try_for_each(|blocks| blocks.finish(&reader, &mut total))?;
        let names = quoted(self.used.iter().map(|field| self.footer.shape.fields[*field].name()));
        Ok(Fingerprint { hash: total.digest128(), covers: format!("the footer and every byte of the columns {names}") })
    }
}

/// One row group, as the decoder wants to see it.
struct OpenGroup<'a> {
    file: &'a ParquetRows,
    part: usize,
    /// Whether its first rows are passed over.
    is_skipped: bool,
    reader: Arc<Reader>,
    ahead: u64,
    metadata: ParquetMetaData,
}

impl RowGroups for OpenGroup<'_> {
    fn num_rows(&self) -> usize {
        self.file.footer.groups[self.part].rows
    }

    fn column_chunks(&self, leaf: usize) -> ParquetResult<Box<dyn PageIterator>> {
        let ParquetRows { footer, used, hashes, .. } = self.file;
        let Chunk { bytes, codec } = &footer.groups[self.part].chunks[leaf];
        let is_snappy = *codec == Compression::SNAPPY;
        let metadata = ColumnChunkMetaData::builder(footer.shape.schema.column(leaf))
            .set_compression(if is_snappy { Compression::UNCOMPRESSED } else { *codec })
            .set_data_page_offset(bytes.start as i64)
            .set_total_compressed_size((bytes.end - bytes.start) as i64)
            .build()?;
        let position = used.binary_search(&footer.shape.schema.get_column_root_idx(leaf)).ok();
        let hashes = position.and_then(|position| hashes.get(self.part * used.len() + position));
        let open = || {
            let watcher = hashes.cloned().map(Watcher::new);
            let cursor = Cursor::new(Arc::clone(&self.reader), bytes.clone(), self.ahead, watcher);
            SerializedPageReader::new(Arc::new(cursor), &metadata, self.num_rows(), None)
        };
        // A remote read runs far ahead, so it brings the dictionary anyway.
        let is_late = self.is_skipped && !self.reader.is_remote();
        let pages: Box<dyn PageReader> = if is_late { Box::new(LateDictionary::new(open)?) } else { Box::new(open()?) };
        Ok(Box::new(OneChunk(Some(if is_snappy { Box::new(Snappy(pages)) } else { pages }))))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(std::iter::empty())
    }

    fn metadata(&self) -> &ParquetMetaData {
        &self.metadata
    }
}

struct OneChunk(Option<Box<dyn PageReader>>);

impl Iterator for OneChunk {
    type Item = ParquetResult<Box<dyn PageReader>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.take().map(Ok)
    }
}

impl PageIterator for OneChunk {}
