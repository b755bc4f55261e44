//! Small tables, made in memory or read from Parquet.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray, UInt64Array};
use arrow::compute::{cast, concat_batches, take};
use arrow::datatypes::{DataType, Float64Type};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use rand::seq::SliceRandom;

use super::{Random, each, files_in};

/// What a [`Table`] takes as a column: any Arrow array, or a vector of plain or optional values.
pub trait Column {
    fn into_array(self) -> ArrayRef;
}

impl Column for ArrayRef {
    fn into_array(self) -> ArrayRef {
        self
    }
}

macro_rules! columns {
    ($($value:ty => $array:ty),*) => {$(
        impl Column for Vec<$value> {
            fn into_array(self) -> ArrayRef {
                Arc::new(<$array>::from(self))
            }
        }

        impl Column for Vec<Option<$value>> {
            fn into_array(self) -> ArrayRef {
                Arc::new(<$array>::from(self))
            }
        }
    )*};
}

columns!(f64 => Float64Array, i64 => Int64Array, bool => BooleanArray, String => StringArray, &str => StringArray);

/// Named columns of equal length.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Table(Vec<(String, ArrayRef)>);

impl Table {
    /// A balanced panel's columns `id` and `t`, both from 0: row `r` is individual `r / periods` at time `r % periods`.
    pub fn panel(individuals: usize, periods: usize) -> Self {
        let rows = individuals * periods;
        let (id, time) = (each(rows, |row| (row / periods) as i64), each(rows, |row| (row % periods) as i64));
        Self::default().with("id", id).with("t", time)
    }

    /// 40 individuals in 5 periods, with `y = 2·x − z +` an individual effect and noise.
    pub fn regression(seed: u64) -> Self {
        let mut random = Random::new(seed);
        let [x, z, noise, effect] = [200, 200, 200, 40].map(|count| random.normals(count));
        let y = each(200, |row| 2.0 * x[row] - z[row] + effect[row / 5] + noise[row]);
        Self::panel(40, 5).with("y", y).with("x", x).with("z", z)
    }

    /// Reads a Parquet file, or every one in a folder.
    pub fn read(path: impl AsRef<Path>) -> Self {
        let open = |file| ParquetRecordBatchReaderBuilder::try_new(File::open(file).unwrap()).unwrap().build().unwrap();
        let batches = files_in(path.as_ref(), "parquet").into_iter().flat_map(open).map(Result::unwrap);
        let batches: Vec<RecordBatch> = batches.collect();
        let schema = batches[0].schema();
        let whole = concat_batches(&schema, &batches).unwrap();
        Self(schema.fields().iter().map(|field| field.name().clone()).zip(whole.columns().to_vec()).collect())
    }

    /// Adds a column, in place of any of that name.
    pub fn with(mut self, name: &str, column: impl Column) -> Self {
        self.0.retain(|(existing, _)| existing != name);
        self.0.push((name.to_owned(), column.into_array()));
        self
    }

    pub fn rows(&self) -> usize {
        self.0[0].1.len()
    }

    pub fn names(&self) -> Vec<&str> {
        self.0.iter().map(|(name, _)| name.as_str()).collect()
    }

    /// A column as doubles, NaN where it is null.
    #[track_caller]
    pub fn numbers(&self, name: &str) -> Vec<f64> {
        let column = cast(self.column(name), &DataType::Float64).unwrap();
        column.as_primitive::<Float64Type>().iter().map(|value| value.unwrap_or(f64::NAN)).collect()
    }

    /// A column as text, empty where it is null.
    #[track_caller]
    pub fn texts(&self, name: &str) -> Vec<String> {
        let column = cast(self.column(name), &DataType::Utf8).unwrap();
        column.as_string::<i32>().iter().map(|value| value.unwrap_or_default().to_owned()).collect()
    }

    /// The given rows in the given order; a row may repeat.
    pub fn take(&self, rows: impl IntoIterator<Item = usize>) -> Self {
        let rows = UInt64Array::from_iter_values(rows.into_iter().map(|row| row as u64));
        Self(self.0.iter().map(|(name, column)| (name.clone(), take(column, &rows, None).unwrap())).collect())
    }

    /// The rows whose number passes `keep`.
    pub fn filter(&self, mut keep: impl FnMut(usize) -> bool) -> Self {
        self.take((0..self.rows()).filter(|&row| keep(row)))
    }

    pub fn shuffled(&self, seed: u64) -> Self {
        let mut rows = each(self.rows(), |row| row);
        rows.shuffle(&mut Random::new(seed).0);
        self.take(rows)
    }

    #[track_caller]
    fn column(&self, name: &str) -> &ArrayRef {
        match self.0.iter().find(|(existing, _)| existing == name) {
            Some((_, column)) => column,
            None => panic!("no column `{name}` among {:?}", self.names()),
        }
    }

    pub fn batch(&self) -> RecordBatch {
        let columns = self.0.iter().map(|(name, column)| (name, column.clone(), true));
        RecordBatch::try_from_iter_with_nullable(columns).unwrap()
    }
}
