//! Parses a text file once, and parks its used columns on a shelf until their types are known.

use std::borrow::Cow;
use std::io::{self, Read};
use std::ops::Range;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

use super::TextOptions;
use super::dialect::{self, Dialect};
use super::evidence::Evidence;
use super::records::Records;
use crate::error::fault;
use crate::shelf::{Shelf, Ticket};
use crate::source::file::BATCH_ROWS;
use crate::source::storage::Object;

/// A batch of wide rows ends early, at this much text.
const BATCH_BYTES: usize = 4 << 20;
/// Characters of a value that a message shows.
const SHOWN: usize = 60;

/// Where one column lies among the bytes of its block.
#[derive(Serialize, Deserialize)]
pub struct Piece {
    /// The values in UTF-8, each followed by a zero byte.
    pub text: Range<usize>,
    /// The same as doubles, if all are plain numbers and some have a fraction. They are then parsed only once.
    pub doubles: Option<Range<usize>>,
}

#[derive(Serialize, Deserialize)]
pub struct Block {
    pub rows: Range<usize>,
    pub ticket: Ticket,
    pub pieces: Vec<Piece>,
}

#[derive(Serialize, Deserialize)]
pub struct Spooled {
    pub blocks: Vec<Block>,
    /// For each used column.
    pub evidence: Vec<Evidence>,
    pub hash: u128,
}

/// The used columns of some rows, each value followed by a zero byte.
struct Batch {
    columns: Vec<Vec<u8>>,
    lines: Vec<u64>,
}

/// One column of a batch, as [`Piece`] describes it.
struct Examined<'a> {
    text: Cow<'a, str>,
    doubles: Option<Vec<f64>>,
    evidence: Evidence,
}

pub struct Spooler<'a> {
    pub object: &'a Object,
    pub dialect: &'a Dialect,
    /// Of the used columns, in the header.
    pub positions: &'a [usize],
    pub options: &'a TextOptions,
    pub shelf: &'a dyn Shelf,
}

impl Spooler<'_> {
    /// One thread splits the next batch while the others examine the last.
    pub fn run(&self) -> io::Result<Spooled> {
        let (mut blocks, mut evidence) = (Vec::<Block>::new(), vec![Evidence::default(); self.positions.len()]);
        let mut raw = Hashed { input: self.object.stream()?, hash: Xxh3Default::new() };
        let mut records = Records::new(dialect::open(&mut raw, self.options)?, self.dialect.delimiter);
        (1..self.dialect.header_line).try_for_each(|_| records.skip_line())?;
        records.advance()?;
        let batch = || Batch { columns: vec![Vec::new(); self.positions.len()], lines: Vec::new() };
        let (mut current, mut next) = (batch(), batch());
        self.fill(&mut records, &mut current)?;
        while !current.lines.is_empty() {
            let start = blocks.last().map_or(0, |block| block.rows.end);
            let (filled, block) =
                rayon::join(|| self.fill(&mut records, &mut next), || self.shelve(&current, start, &mut evidence));
            blocks.push(block?);
            filled?;
            std::mem::swap(&mut current, &mut next);
        }
        drop(records);
        Ok(Spooled { blocks, evidence, hash: raw.hash.digest128() })
    }

    /// `start` is the number of the batch's first row.
    fn shelve(&self, batch: &Batch, start: usize, evidence: &mut [Evidence]) -> io::Result<Block> {
        let examined: Vec<_> = batch.columns.par_iter().map(|column| self.examine(column, &batch.lines)).collect();
        let mut bytes = Vec::with_capacity(batch.columns.iter().map(|it| it.len() + 8 * batch.lines.len()).sum());
        let mut add = |more: &[u8]| {
            bytes.extend_from_slice(more);
            bytes.len() - more.len()..bytes.len()
        };
        let piece = |(column, all): (io::Result<Examined>, &mut Evidence)| {
            let Examined { text, doubles, evidence } = column?;
            all.merge(evidence);
            Ok(Piece { doubles: doubles.map(|values| add(bytemuck::cast_slice(&values))), text: add(text.as_bytes()) })
        };
        let pieces = examined.into_iter().zip(evidence).map(piece).collect::<io::Result<_>>()?;
        let ticket = self.shelf.put(bytes).map_err(io::Error::other)?;
        Ok(Block { rows: start..start + batch.lines.len(), ticket, pieces })
    }

    fn fill(&self, records: &mut Records<impl Read>, batch: &mut Batch) -> io::Result<()> {
        batch.columns.iter_mut().for_each(Vec::clear);
        batch.lines.clear();
        let mut bytes = 0;
        while batch.lines.len() < BATCH_ROWS && bytes < BATCH_BYTES && records.advance()? {
            if records.len() != self.dialect.width {
                self.check_width(records)?;
            }
            for (column, position) in batch.columns.iter_mut().zip(self.positions) {
                let field = records.field(*position);
                column.extend_from_slice(field);
                column.push(0);
                bytes += field.len();
            }
            batch.lines.push(records.line);
        }
        Ok(())
    }

    /// Only empty fields at the end of a line may be too many.
    fn check_width(&self, records: &Records<impl Read>) -> io::Result<()> {
        let Dialect { width, named_width, header_line, .. } = self.dialect;
        if records.len() >= *named_width && records.fields().skip(*width).all(<[u8]>::is_empty) {
            return Ok(());
        }
        Err(io::Error::other(fault!(
            Data,
            "{}, line {} has {} field{}, but the header on line {header_line} has {width}. Complete or remove the line, \
             and quote any value that holds the delimiter",
            self.object.location,
            records.line,
            records.len(),
            if records.len() == 1 { "" } else { "s" }
        )))
    }

    fn examine<'c>(&self, column: &'c [u8], lines: &[u64]) -> io::Result<Examined<'c>> {
        let decoded = str::from_utf8(column);
        let text = match decoded {
            Ok(text) if text.is_ascii() && self.options.missing.is_empty() => Cow::Borrowed(text),
            _ => Cow::Owned(self.clean(column)),
        };
        let (mut evidence, mut doubles) = (Evidence::default(), Vec::with_capacity(lines.len()));
        let mut values = values(&text);
        for (line, value) in lines.iter().zip(&mut values) {
            doubles.extend(evidence.add(value, || self.example(value, *line)));
        }
        if decoded.is_err() {
            let mut fields = column.split(|byte| *byte == 0).zip(lines);
            let guessed = fields.find(|(field, _)| str::from_utf8(field).is_err());
            evidence.guessed = guessed.map(|(field, line)| self.example(&dialect::decode(field), *line));
        }
        if values.next().is_some() {
            return Err(io::Error::other(format!(
                "it has a zero byte on or after line {}, so it is damaged or not text",
                lines[0]
            )));
        }
        let is_plain = doubles.len() == lines.len() && evidence.has_fractions();
        drop(values);
        Ok(Examined { text, doubles: is_plain.then_some(doubles), evidence })
    }

    fn example(&self, value: &str, line: u64) -> String {
        format!("{:?} ({}, line {line})", value.chars().take(SHOWN).collect::<String>(), self.object.location)
    }

    /// Decodes each value, and empties those that the pipeline calls missing.
    fn clean(&self, column: &[u8]) -> String {
        let mut text = String::with_capacity(column.len());
        for field in column[..column.len() - 1].split(|byte| *byte == 0) {
            let value = dialect::decode(field);
            text.push_str(if self.options.is_missing(&value) { "" } else { &value });
            text.push('\0');
        }
        text
    }
}

/// The values of a piece's text.
pub fn values(text: &str) -> impl Iterator<Item = &str> {
    let mut start = 0;
    memchr::memchr_iter(0, text.as_bytes()).map(move |end| &text[std::mem::replace(&mut start, end + 1)..end])
}

struct Hashed<R> {
    input: R,
    hash: Xxh3Default,
}

impl<R: Read> Read for Hashed<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.input.read(into).inspect(|count| self.hash.update(&into[..*count]))
    }
}
