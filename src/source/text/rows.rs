//! Reads a parsed text file back from its shelf, in the types that were settled.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, Date32Array, Float64Array, Int64Array, NullArray, StringArray, TimestampMicrosecondArray,
    UInt64Array,
};
use arrow::datatypes::DataType;

use super::number::{boolean, is_missing_mark, localized};
use super::spool::{Block, Piece, values};
use crate::shelf::Shelf;
use crate::source::calendar::{self, Moment, SECONDS_PER_DAY};
use crate::source::file::{Decoded, PART_ROWS, Rows, even_parts};
use crate::source::fingerprint::Fingerprint;
use crate::spec::data::{DateOrder, DecimalMark};

/// How one file's values of a column are read.
#[derive(Clone)]
pub struct Reading {
    pub data_type: DataType,
    pub mark: DecimalMark,
    pub order: DateOrder,
    pub has_missing_marks: bool,
}

#[derive(Clone)]
pub struct TextRows {
    pub shelf: Arc<dyn Shelf>,
    pub blocks: Arc<[Block]>,
    /// For each piece of a block: the column's position in the header, and how to read it.
    pub columns: Arc<[(usize, Reading)]>,
    pub hash: u128,
}

impl Rows for TextRows {
    fn parts(&self) -> Vec<usize> {
        even_parts(self.blocks.last().map_or(0, |block| block.rows.end))
    }

    fn read(&self, part: usize, rows: Range<usize>, columns: &[usize]) -> io::Result<Decoded> {
        let (start, end) = (part * PART_ROWS + rows.start, part * PART_ROWS + rows.end);
        let blocks = self.blocks.partition_point(|block| block.rows.end <= start)
            ..self.blocks.partition_point(|block| block.rows.start < end);
        let pieces: Vec<usize> = columns
            .iter()
            .filter_map(|wanted| self.columns.iter().position(|(position, _)| position == wanted))
            .collect();
        let file = self.clone();
        Ok(Box::new(blocks.map(move |block| {
            let Block { rows, ticket, pieces: all } = &file.blocks[block];
            let wanted = start.max(rows.start) - rows.start..end.min(rows.end) - rows.start;
            let columns = || pieces.iter().map(|piece| (&file.columns[*piece].1, &all[*piece]));
            let parts = columns().map(|(reading, piece)| reading.doubles(piece).unwrap_or(&piece.text).clone());
            let parts = file.shelf.get(*ticket, &Vec::from_iter(parts)).map_err(io::Error::other)?;
            columns().zip(parts).map(|((reading, piece), bytes)| reading.read(piece, &bytes, wanted.clone())).collect()
        })))
    }

    fn fingerprint(&self) -> io::Result<Fingerprint> {
        Ok(Fingerprint::whole(self.hash))
    }
}

impl Reading {
    /// The piece's doubles, if they serve in place of its text.
    fn doubles<'p>(&self, piece: &'p Piece) -> Option<&'p Range<usize>> {
        piece.doubles.as_ref().filter(|_| self.data_type == DataType::Float64 && self.mark == DecimalMark::Point)
    }

    fn read(&self, piece: &Piece, bytes: &[u8], rows: Range<usize>) -> io::Result<ArrayRef> {
        if self.doubles(piece).is_some() {
            let doubles: Vec<f64> =
                bytemuck::pod_collect_to_vec(&bytes[rows.start * size_of::<f64>()..rows.end * size_of::<f64>()]);
            return Ok(Arc::new(Float64Array::from(doubles)));
        }
        let values: Vec<&str> = values(str::from_utf8(bytes).map_err(io::Error::other)?).collect();
        Ok(self.convert(values[rows].iter().copied()))
    }

    /// The type was chosen so that only a missing value fails to parse.
    fn convert<'a>(&self, values: impl ExactSizeIterator<Item = &'a str>) -> ArrayRef {
        let date = |text| match calendar::parse(text)? {
            Moment::Date(date) => Some((date.day(self.order)?, date.nanoseconds)),
            _ => None,
        };
        match self.data_type {
            DataType::Null => Arc::new(NullArray::new(values.len())),
            DataType::Int64 => Arc::new(values.map(|text| text.parse().ok()).collect::<Int64Array>()),
            DataType::UInt64 => {
                Arc::new(values.map(|text| text.trim_start_matches('-').parse().ok()).collect::<UInt64Array>())
            }
            DataType::Float64 => Arc::new(values.map(|text| self.number(text)).collect::<Float64Array>()),
            DataType::Boolean => Arc::new(values.map(boolean).collect::<BooleanArray>()),
            DataType::Date32 => Arc::new(values.map(|text| Some(date(text)?.0 as i32)).collect::<Date32Array>()),
            DataType::Timestamp(..) => {
                let microseconds = |(day, nanoseconds)| day * SECONDS_PER_DAY * 1_000_000 + nanoseconds / 1_000;
                Arc::new(values.map(|text| date(text).map(microseconds)).collect::<TimestampMicrosecondArray>())
            }
            _ => {
                let is_missing = |text: &str| text.is_empty() || (self.has_missing_marks && is_missing_mark(text));
                Arc::new(values.map(|text| (!is_missing(text)).then_some(text)).collect::<StringArray>())
            }
        }
    }

    fn number(&self, text: &str) -> Option<f64> {
        let (plain, local) = (|| text.parse().ok(), || localized(text, self.mark));
        if self.mark == DecimalMark::Point { plain().or_else(local) } else { local().or_else(plain) }
    }
}
