//! The leaf of every plan: slices of files, as batches of the table's types.

use std::io;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Float64Type, SchemaRef};

use super::Slice;
use super::file::{BATCH_ROWS, Columns, DataFile, Decoded, guarded};
use super::operator::{Batches, Operator, batch};
use super::table::{StoredColumn, Table, folder_column};
use super::types::{EXACT_INTEGERS, convert};
use crate::error::{Result, bail, fault};

pub struct Scan {
    pub table: Arc<Table>,
    pub partitions: Vec<Vec<Slice>>,
    /// Ascending indices into the table's columns. One past them stands for the row's number.
    pub columns: Vec<usize>,
    pub schema: SchemaRef,
}

impl Operator for Scan {
    fn name(&self) -> &'static str {
        "PanelScan"
    }

    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn run(self: Arc<Self>, partition: usize, _input: Batches) -> Result<Batches> {
        let slices = self.partitions[partition].clone().into_iter().filter(|slice| !slice.rows.is_empty());
        // A file is opened when its slice is reached, and closed when that is read.
        Ok(Box::new(slices.flat_map(move |slice| match SliceReader::open(Arc::clone(&self), slice) {
            Ok(reader) => Box::new(reader) as Batches,
            Err(error) => Box::new(std::iter::once(Err(error))),
        })))
    }
}

struct SliceReader {
    scan: Arc<Scan>,
    file: usize,
    /// `None` if every column comes from the folders.
    decoded: Option<Decoded>,
    /// For each column, its folder's value in one full batch, unless the file itself has the column.
    constants: Vec<Option<ArrayRef>>,
    next_row: usize,
    rows_left: usize,
}

impl SliceReader {
    fn open(scan: Arc<Scan>, slice: Slice) -> Result<Self> {
        let (table, rows_left) = (&scan.table, slice.rows.len());
        let index = table.parts[slice.part].file;
        let file = &table.files[index];
        let (mut positions, mut constants) = (Vec::new(), Vec::new());
        for column in scan.columns.iter().filter_map(|column| table.columns.get(*column)) {
            let own = file.header.columns.get(&column.name);
            positions.extend(own.map(|own| own.position));
            let constant =
                || folder_column(file.folder(&column.name).flatten(), &column.data_type, rows_left.min(BATCH_ROWS));
            constants.push(own.is_none().then(constant));
        }
        let next_row = table.first_rows[slice.part] + slice.rows.start;
        let read = || table.readers[index].read(slice.part - table.first_parts[index], slice.rows, &positions);
        let decoded = if positions.is_empty() { None } else { Some(guarded(&file.object, read)?) };
        Ok(Self { scan, file: index, decoded, constants, next_row, rows_left })
    }

    fn decode(decoded: &mut Decoded, rows_left: usize) -> io::Result<Columns> {
        let miscounted = || io::Error::other("it does not hold the number of rows that it declares");
        let columns = decoded.next().ok_or_else(miscounted)??;
        if columns[0].len() <= rows_left { Ok(columns) } else { Err(miscounted()) }
    }

    fn next_batch(&mut self) -> Result<RecordBatch> {
        let Scan { table, columns, schema, .. } = &*self.scan;
        let file = &table.files[self.file];
        let own = match &mut self.decoded {
            Some(decoded) => guarded(&file.object, || Self::decode(decoded, self.rows_left))?,
            None => Vec::new(),
        };
        let rows = own.first().map_or(self.rows_left.min(BATCH_ROWS), |array| array.len());
        let numbers = self.next_row as i64..(self.next_row + rows) as i64;
        (self.next_row, self.rows_left) = (self.next_row + rows, self.rows_left - rows);
        let mut own = own.into_iter();
        let arrays = self
            .constants
            .iter()
            .filter_map(|constant| constant.as_ref().map(|all| all.slice(0, rows)).or_else(|| own.next()));
        let arrays = arrays.zip(columns).map(|(array, column)| conform(&array, &table.columns[*column], file));
        let numbered =
            columns.contains(&table.columns.len()).then(|| Ok(Arc::new(Int64Array::from_iter_values(numbers)) as _));
        batch(schema, arrays.chain(numbered).collect::<Result<_>>()?, rows)
    }
}

impl Iterator for SliceReader {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        (self.rows_left > 0).then(|| self.next_batch().inspect_err(|_| self.rows_left = 0))
    }
}

fn conform(array: &ArrayRef, column: &StoredColumn, file: &DataFile) -> Result<ArrayRef> {
    let (name, place) = (&column.name, &file.object.location);
    let converted = convert(array, &column.data_type)
        .map_err(|cause| fault!(Data, "`{name}` in {place} cannot be read: {cause}"))?;
    let became_double = column.data_type == DataType::Float64 && !array.data_type().is_floating();
    if column.is_id
        && became_double
        && converted.as_primitive::<Float64Type>().iter().flatten().any(|id| id.abs() >= EXACT_INTEGERS)
    {
        bail!(
            Data,
            "`{name}` in {place} has ids too long for the doubles it is read as; store it as an integer in every file"
        );
    }
    Ok(converted)
}
