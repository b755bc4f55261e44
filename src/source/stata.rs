//! Stata's `.dta` files, streamed a record at a time.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, Float64Builder, StringBuilder};
use arrow::datatypes::{DataType, Date32Type, TimeUnit as Precision, TimestampMillisecondType};
use dta::stata::dta::characteristic_reader::CharacteristicReader;
use dta::stata::dta::dta_reader::DtaReader;
use dta::stata::dta::record_reader::RecordReader;
use dta::stata::dta::value::Value;
use dta::stata::dta::variable::Variable;
use dta::stata::dta::variable_type::VariableType;
use encoding_rs::Encoding;

use super::TimeUnit;
use super::calendar::SECONDS_PER_DAY;
use super::file::{BATCH_ROWS, Column, Columns, Decoded, Epoch, Header, PART_ROWS, Rows, even_parts};
use super::fingerprint::Fingerprint;
use super::storage::{Object, Stream};
use super::types::convert;
use crate::error::fault;
use crate::ordered::lock;
use crate::resources::Resources;

/// Stata counts from 1960, Arrow from 1970.
const DAYS_TO_1970: i64 = 3653;

/// The text of `strL` values, by variable and observation.
type LongStrings = HashMap<(u32, u64), Box<str>>;

fn open(object: &Object, encoding: Option<&'static Encoding>) -> io::Result<CharacteristicReader<Stream>> {
    let reader = encoding.into_iter().fold(DtaReader::new(), DtaReader::encoding).from_reader(object.stream()?);
    reader.read_header().and_then(|reader| reader.read_schema()).map_err(io::Error::other)
}

fn records(object: &Object, encoding: Option<&'static Encoding>) -> io::Result<RecordReader<Stream>> {
    let mut reader = open(object, encoding)?;
    reader.skip_to_end().and_then(|()| reader.into_record_reader()).map_err(io::Error::other)
}

/// The columns and the number of rows.
pub fn read_header(object: &Object, encoding: Option<&'static Encoding>) -> io::Result<(Header, usize)> {
    let mut reader = records(object, encoding)?;
    let rows = reader.header().observation_count();
    // Reading the last row shows whether the file is cut short.
    if let Some(last) = rows.checked_sub(1) {
        let read = reader.seek_to_record(last).and_then(|()| reader.read_lazy_record().map(drop));
        read.map_err(|cause| io::Error::other(format!("it is cut short or damaged ({cause})")))?;
    }
    let columns = reader.schema().variables().iter().map(|variable| (variable.name().to_owned(), column(variable)));
    Ok((Header::new(columns), rows as usize))
}

/// The display format is all that marks a number as a date. Months and quarters stay the numbers that Stata stores.
fn column(variable: &Variable) -> Column {
    let stored = match variable.variable_type() {
        VariableType::FixedString(_) | VariableType::LongString => return Column::typed(&DataType::Utf8),
        VariableType::Float | VariableType::Double => DataType::Float64,
        VariableType::Byte | VariableType::Int | VariableType::Long => DataType::Int64,
    };
    let since_1960 =
        |unit, per_year: i64| Column { epoch: Some(Epoch { unit, origin: 1960 * per_year }), ..Column::typed(&stored) };
    match variable.format().trim_start_matches(['%', '-']).as_bytes() {
        [b't', b'd', ..] | [b'd', ..] => Column::typed(&DataType::Date32),
        [b't', b'c', ..] => Column::typed(&DataType::Timestamp(Precision::Millisecond, None)),
        [b't', b'm', ..] => since_1960(TimeUnit::Month, 12),
        [b't', b'q', ..] => since_1960(TimeUnit::Quarter, 4),
        _ => Column::typed(&stored),
    }
}

pub struct StataRows {
    object: Object,
    rows: usize,
    encoding: Option<&'static Encoding>,
    /// Loaded when a `strL` column is first read, up to `memory` bytes.
    long_strings: Mutex<Option<Arc<LongStrings>>>,
    memory: usize,
}

impl StataRows {
    pub fn new(object: &Object, rows: usize, encoding: Option<&'static Encoding>, resources: &Resources) -> Self {
        Self {
            object: object.clone(),
            rows,
            encoding,
            long_strings: Mutex::default(),
            memory: resources.budget.state(),
        }
    }

    /// A value may be stored under another variable that has the same text, so all are kept.
    fn long_strings(&self, name: &str) -> io::Result<Arc<LongStrings>> {
        let mut loaded = lock(&self.long_strings);
        if let Some(strings) = &*loaded {
            return Ok(Arc::clone(strings));
        }
        let mut reader = records(&self.object, self.encoding)?.seek_long_strings().map_err(io::Error::other)?;
        let (mut stored, mut bytes) = (Vec::new(), 0);
        while let Some(string) = reader.read_long_string().map_err(io::Error::other)? {
            bytes += string.data().len() + 3 * size_of::<((u32, u64), Box<str>)>();
            if bytes > self.memory {
                let place = &self.object.location;
                let error = fault!(
                    Data,
                    "`{name}` in {place} is a strL, and the file's strLs do not fit in memory. Raise --memory-limit, or `compress` the file in Stata"
                );
                return Err(io::Error::other(error));
            }
            stored.push(((string.variable(), string.observation()), Box::<[u8]>::from(string.data())));
        }
        // pandas writes strLs in UTF-8 even into a format whose other text is not.
        let is_utf8 = self.encoding.is_none() && stored.iter().all(|(_, data)| str::from_utf8(data).is_ok());
        let encoding = if is_utf8 { encoding_rs::UTF_8 } else { reader.encoding() };
        let text = |data: &[u8]| encoding.decode_without_bom_handling(data).0.trim_end_matches('\0').into();
        let strings = stored.into_iter().map(|(key, data)| (key, text(&data))).collect();
        Ok(Arc::clone(loaded.insert(Arc::new(strings))))
    }
}

impl Rows for StataRows {
    fn parts(&self) -> Vec<usize> {
        even_parts(self.rows)
    }

    fn read(&self, part: usize, rows: Range<usize>, columns: &[usize]) -> io::Result<Decoded> {
        let mut reader = records(&self.object, self.encoding)?;
        reader.seek_to_record((part * PART_ROWS + rows.start) as u64).map_err(io::Error::other)?;
        let variables = || columns.iter().map(|position| (*position, &reader.schema().variables()[*position]));
        let long = variables().find(|(_, variable)| variable.variable_type() == VariableType::LongString);
        let strings = long.map(|(_, variable)| self.long_strings(variable.name())).transpose()?.unwrap_or_default();
        let columns: Vec<_> =
            variables().filter_map(|(position, variable)| Some((position, column(variable).data_type?))).collect();
        let sizes = rows.clone().step_by(BATCH_ROWS).map(move |start| BATCH_ROWS.min(rows.end - start));
        Ok(Box::new(sizes.map(move |rows| read_batch(&mut reader, &columns, &strings, rows))))
    }

    fn fingerprint(&self) -> io::Result<Fingerprint> {
        Fingerprint::of_file(&self.object)
    }
}

fn read_batch(
    reader: &mut RecordReader<Stream>,
    columns: &[(usize, DataType)],
    strings: &LongStrings,
    rows: usize,
) -> io::Result<Columns> {
    let mut builders: Vec<_> =
        columns.iter().map(|_| (Float64Builder::with_capacity(rows), StringBuilder::new())).collect();
    for _ in 0..rows {
        let record = reader.read_lazy_record().map_err(io::Error::other)?.ok_or(io::ErrorKind::UnexpectedEof)?;
        for ((position, _), (numbers, texts)) in columns.iter().zip(&mut builders) {
            // Stata's missing string is the empty one.
            let mut push_text = |text: &str| texts.append_option(Some(text).filter(|text| !text.is_empty()));
            match record.value(*position).map_err(io::Error::other)? {
                Value::Byte(value) => numbers.append_option(value.present().map(f64::from)),
                Value::Int(value) => numbers.append_option(value.present().map(f64::from)),
                Value::Long(value) => numbers.append_option(value.present().map(f64::from)),
                Value::Float(value) => numbers.append_option(value.present().map(f64::from)),
                Value::Double(value) => numbers.append_option(value.present()),
                Value::String(text) => push_text(&text),
                Value::LongStringRef(link) => match (link.variable(), link.observation()) {
                    (0, 0) => push_text(""),
                    key => {
                        push_text(strings.get(&key).ok_or_else(|| io::Error::other("the text of a strL is missing"))?)
                    }
                },
            }
        }
    }
    let finish = |((_, data_type), (mut numbers, mut texts)): (&(usize, DataType), (Float64Builder, StringBuilder))| -> io::Result<ArrayRef> {
        let numbers = numbers.finish();
        Ok(match data_type {
            DataType::Utf8 => Arc::new(texts.finish()),
            DataType::Date32 => Arc::new(numbers.unary::<_, Date32Type>(|day| (day - DAYS_TO_1970 as f64).floor() as i32)),
            DataType::Timestamp(..) => {
                let origin = (DAYS_TO_1970 * SECONDS_PER_DAY * 1000) as f64;
                Arc::new(numbers.unary::<_, TimestampMillisecondType>(|time| (time - origin).round() as i64))
            }
            _ => convert(&(Arc::new(numbers) as ArrayRef), data_type).map_err(io::Error::other)?,
        })
    };
    columns.iter().zip(builders).map(finish).collect()
}
