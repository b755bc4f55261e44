//! The first operator: the source's typed columns become packed ids, periods, and doubles or codes.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::{Float64Type, Int64Type, SchemaRef};
use indexmap::IndexSet;

use super::Plan;
use super::keys::{Keys, present};
use super::reader::Reader;
use super::rows::Rows;
use super::survey::{keep, with_keys};
use crate::error::{Result, internal};
use crate::source::operator::{Batches, Operator, over};

/// [`Rows`] after `where`, without those that lack an id or a time; a partition for each stretch.
pub fn plan(reader: &Arc<Reader>, stretches: &[Range<usize>], needed: &[bool]) -> Result<Plan> {
    let blueprint = &reader.blueprint;
    let carried = blueprint.program.carried.iter().zip(needed).filter(|(_, needed)| **needed);
    let keys = [blueprint.id, blueprint.time, blueprint.row].into_iter().flatten();
    let columns: IndexSet<usize> = keys.chain(carried.map(|(carried, _)| carried.column)).collect();
    let input = blueprint.scan(stretches, &Vec::from_iter(columns.iter().copied()), true)?;
    Ok(over(Encode { reader: reader.clone(), columns, needed: needed.to_vec() }, input))
}

struct Encode {
    reader: Arc<Reader>,
    /// The selection's columns, in the order that batches hold them.
    columns: IndexSet<usize>,
    needed: Vec<bool>,
}

impl Operator for Encode {
    fn name(&self) -> &'static str {
        "PanelEncode"
    }

    fn schema(&self) -> SchemaRef {
        Rows::schema(self.reader.survey.id_words, &self.needed)
    }

    fn run(self: Arc<Self>, _partition: usize, input: Batches) -> Result<Batches> {
        let schema = self.schema();
        let rows =
            input.map(move |batch| self.encode(&batch?)).filter(|rows| !matches!(rows, Ok(rows) if rows.len() == 0));
        Ok(Box::new(rows.map(move |rows| rows?.into_batch(&schema))))
    }
}

impl Encode {
    fn encode(&self, batch: &RecordBatch) -> Result<Rows> {
        let Reader { blueprint, survey, .. } = &*self.reader;
        let column = |column: Option<usize>| Some(batch.column(self.columns.get_index_of(&column?)?));
        let usable = with_keys(column(blueprint.id), column(blueprint.time));
        let kept = |index: Option<usize>| column(index).map(|array| keep(array, usable.as_ref())).transpose();
        let clock = kept(blueprint.time.or(blueprint.row))?.ok_or_else(|| internal("rows without an order"))?;
        let clock = clock.as_primitive::<Int64Type>().values();
        let periods =
            survey.axis.as_ref().map_or_else(|| Ok(clock.clone()), |axis| axis.periods(clock).map(Into::into))?;
        let ids = match kept(blueprint.id)? {
            Some(ids) => Keys::of(&ids)?.pack(survey.id_words)?,
            None if blueprint.time.is_some() => vec![0; periods.len()],
            None => periods.iter().map(|position| *position as u64 + 1).collect(),
        };
        let carried = blueprint.program.carried.iter().zip(&self.needed).zip(&survey.levels);
        let columns = carried.map(|((carried, needed), levels)| match kept(needed.then_some(carried.column))? {
            Some(array) if carried.coded => Ok(levels.codes(&Keys::of(&array)?, present(&array).as_ref())?.into()),
            Some(array) => Ok(numbers(&array)),
            None => Ok(Vec::new().into()),
        });
        Ok(Rows { ids: ids.into(), periods, columns: columns.collect::<Result<_>>()? })
    }
}

fn numbers(array: &ArrayRef) -> ScalarBuffer<f64> {
    let values = array.as_primitive::<Float64Type>().values();
    let Some(nulls) = array.nulls().filter(|nulls| nulls.null_count() > 0) else { return values.clone() };
    let mut values = values.to_vec();
    (!nulls.inner()).set_indices().for_each(|row| values[row] = f64::NAN);
    values.into()
}
