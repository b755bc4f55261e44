//! What flows between the operators, and its form as Arrow batches and as stored bytes.
//!
//! In both types a column that the scan does not need is empty, and a missing value is NaN.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, FixedSizeBinaryArray, Float64Array, Int64Array, LargeListArray, NullArray, RecordBatch,
};
use arrow::buffer::{Buffer, OffsetBuffer, ScalarBuffer};
use arrow::datatypes::{ArrowPrimitiveType, DataType, Field, Float64Type, Int64Type, Schema, SchemaRef};

use super::keys::unexpected;
use crate::error::Result;
use crate::source::operator::Batches;

pub const WORD: usize = size_of::<u64>();

/// Rows in any order.
#[derive(Clone)]
pub struct Rows {
    /// Packed by [`Keys::pack`](super::keys::Keys::pack), the same number of words for each row.
    pub ids: ScalarBuffer<u64>,
    pub periods: ScalarBuffer<i64>,
    pub columns: Vec<ScalarBuffer<f64>>,
}

/// Whole individuals. As a batch it has a row for each of them, with lists of their periods and values.
pub struct Group {
    /// The first row of each individual, then the number of rows.
    pub offsets: ScalarBuffer<i64>,
    /// With one id for each individual.
    pub rows: Rows,
}

fn schema(id_words: usize, needed: &[bool], wrap: impl Fn(DataType) -> DataType) -> SchemaRef {
    let id = Field::new("id", DataType::FixedSizeBinary((id_words * WORD) as i32), false);
    let kind = |needed: bool| if needed { wrap(DataType::Float64) } else { DataType::Null };
    let columns = needed.iter().enumerate().map(|(index, needed)| Field::new(index.to_string(), kind(*needed), true));
    let keys = [id, Field::new("period", wrap(DataType::Int64), false)];
    Arc::new(Schema::new(keys.into_iter().chain(columns).collect::<Vec<_>>()))
}

fn values<T: ArrowPrimitiveType>(array: &ArrayRef) -> ScalarBuffer<T::Native> {
    let flat = array.as_list_opt::<i64>().map_or(array, |list| list.values());
    flat.as_primitive_opt::<T>().map_or_else(|| Vec::new().into(), |array| array.values().clone())
}

impl Rows {
    pub fn schema(id_words: usize, needed: &[bool]) -> SchemaRef {
        schema(id_words, needed, |kind| kind)
    }

    pub fn len(&self) -> usize {
        self.periods.len()
    }

    pub fn from_batch(batch: &RecordBatch) -> Self {
        let ids = batch.column(0).as_fixed_size_binary();
        Self {
            ids: ScalarBuffer::new(ids.values().clone(), 0, ids.len() * ids.value_length() as usize / WORD),
            periods: values::<Int64Type>(batch.column(1)),
            columns: batch.columns()[2..].iter().map(values::<Float64Type>).collect(),
        }
    }

    /// The ids, the periods and each column.
    pub fn buffers(&self) -> impl Iterator<Item = &[u8]> {
        let keys = [self.ids.inner(), self.periods.inner()].into_iter();
        keys.chain(self.columns.iter().map(ScalarBuffer::inner)).map(Buffer::as_slice)
    }

    pub fn from_buffers(mut buffers: Vec<Buffer>) -> Self {
        let columns = buffers.split_off(2).into_iter().map(Into::into).collect();
        Self { periods: buffers.remove(1).into(), ids: buffers.remove(0).into(), columns }
    }

    pub fn into_batch(self, schema: &SchemaRef) -> Result<RecordBatch> {
        let count = self.len();
        self.assemble(schema, count, |_, array| array)
    }

    fn assemble(
        self,
        schema: &SchemaRef,
        count: usize,
        wrap: impl Fn(&DataType, ArrayRef) -> ArrayRef,
    ) -> Result<RecordBatch> {
        let id_bytes = self.ids.len() / count * WORD;
        let ids: ArrayRef = Arc::new(FixedSizeBinaryArray::new(id_bytes as i32, self.ids.into_inner(), None));
        let periods = wrap(schema.field(1).data_type(), Arc::new(Int64Array::new(self.periods, None)));
        let columns =
            self.columns.into_iter().zip(&schema.fields()[2..]).map(|(column, field)| match field.data_type() {
                DataType::Null => Arc::new(NullArray::new(count)),
                kind => wrap(kind, Arc::new(Float64Array::new(column, None))),
            });
        RecordBatch::try_new(schema.clone(), [ids, periods].into_iter().chain(columns).collect()).map_err(unexpected)
    }
}

impl Group {
    pub fn schema(id_words: usize, needed: &[bool]) -> SchemaRef {
        schema(id_words, needed, |kind| DataType::new_large_list(kind, false))
    }

    pub fn offsets(&self) -> &[usize] {
        bytemuck::cast_slice(&self.offsets)
    }

    pub fn individuals(&self) -> usize {
        self.offsets.len() - 1
    }

    pub fn from_batch(batch: &RecordBatch) -> Self {
        Self { offsets: batch.column(1).as_list::<i64>().offsets().inner().clone(), rows: Rows::from_batch(batch) }
    }

    pub fn batches(groups: impl Iterator<Item = Result<Self>> + Send + 'static, schema: SchemaRef) -> Batches {
        Box::new(groups.map(move |group| group?.into_batch(&schema)))
    }

    fn into_batch(self, schema: &SchemaRef) -> Result<RecordBatch> {
        let (count, offsets) = (self.individuals(), OffsetBuffer::new(self.offsets));
        self.rows.assemble(schema, count, |kind, values| match kind {
            DataType::LargeList(field) => Arc::new(LargeListArray::new(field.clone(), offsets.clone(), values, None)),
            _ => values,
        })
    }

    /// The bytes that [`Shape::restore`] reads. Every column must be present.
    pub fn pieces(&self) -> Vec<&[u8]> {
        [self.offsets.inner().as_slice()].into_iter().chain(self.rows.buffers()).collect()
    }

    pub fn shape(&self) -> Shape {
        Shape([self.offsets.len(), self.rows.ids.len(), self.rows.len()])
    }
}

/// The words of a stored group's offsets, of its ids, and of each column.
#[derive(Clone, Copy)]
pub struct Shape(pub [usize; 3]);

impl Shape {
    pub fn bytes(self, columns: usize) -> usize {
        let [offsets, ids, rows] = self.0;
        (offsets + ids + (1 + columns) * rows) * WORD
    }

    /// `load` fetches a range of the group's bytes.
    pub fn restore(self, needed: &[bool], mut load: impl FnMut(Range<usize>) -> Result<Buffer>) -> Result<Group> {
        let ([offsets, ids, rows], keys) = (self.0, load(0..self.bytes(0))?);
        let column = |(index, needed): (usize, &bool)| match needed {
            true => load(self.bytes(index)..self.bytes(index + 1)).map(Into::into),
            false => Ok(Vec::new().into()),
        };
        let rows = Rows {
            ids: ScalarBuffer::new(keys.clone(), offsets, ids),
            periods: ScalarBuffer::new(keys.clone(), offsets + ids, rows),
            columns: needed.iter().enumerate().map(column).collect::<Result<_>>()?,
        };
        Ok(Group { offsets: ScalarBuffer::new(keys, 0, offsets), rows })
    }
}
