//! Parses a text file once, and parks its used columns in a spill file until their types are known.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use rayon::prelude::*;
use xxhash_rust::xxh3::Xxh3Default;

use super::TextOptions;
use super::dialect::{self, Dialect};
use super::evidence::Evidence;
use super::records::Records;
use crate::error::{Result, fault};
use crate::resources::Resources;
use crate::source::file::BATCH_ROWS;
use crate::source::storage::{Object, read_at};

/// A batch of wide rows ends early, at this much text.
const BATCH_BYTES: usize = 4 << 20;
/// Characters of a value that a message shows.
const SHOWN: usize = 60;

/// One spill file for all text files, so that their number does not matter.
pub struct Spill {
    file: File,
    end: AtomicU64,
    resources: Resources,
}

impl Spill {
    pub fn new(resources: &Resources) -> Result<Self> {
        Ok(Self { file: resources.spill_file()?, end: AtomicU64::new(0), resources: resources.clone() })
    }

    fn write(&self, bytes: &[u8]) -> io::Result<Range<u64>> {
        let start = self.end.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        self.file.write_all_at(bytes, start).map_err(|cause| io::Error::other(self.resources.spill_error(cause)))?;
        Ok(start..start + bytes.len() as u64)
    }

    pub fn read(&self, range: &Range<u64>) -> io::Result<Bytes> {
        read_at(&self.file, range.clone()).map_err(|cause| io::Error::other(self.resources.spill_error(cause)))
    }
}

/// One column of one batch in the spill file.
pub struct Piece {
    /// The values in UTF-8, each followed by a zero byte.
    pub text: Range<u64>,
    /// The same as doubles, if all are plain numbers and some have a fraction. They are then parsed only once.
    pub doubles: Option<Range<u64>>,
}

pub struct Block {
    pub rows: Range<usize>,
    pub pieces: Vec<Piece>,
}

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

pub struct Spooler<'a> {
    pub object: &'a Object,
    pub dialect: &'a Dialect,
    /// Of the used columns, in the header.
    pub positions: &'a [usize],
    pub options: &'a TextOptions,
    pub spill: &'a Spill,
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
            let examine =
                || current.columns.par_iter().map(|column| self.examine(column, &current.lines)).collect::<Vec<_>>();
            let (filled, examined) = rayon::join(|| self.fill(&mut records, &mut next), examine);
            let (pieces, found): (Vec<_>, Vec<_>) = examined.into_iter().collect::<io::Result<_>>()?;
            filled?;
            evidence.iter_mut().zip(found).for_each(|(all, later)| all.merge(later));
            let start = blocks.last().map_or(0, |block| block.rows.end);
            blocks.push(Block { rows: start..start + current.lines.len(), pieces });
            std::mem::swap(&mut current, &mut next);
        }
        drop(records);
        Ok(Spooled { blocks, evidence, hash: raw.hash.digest128() })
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

    fn examine(&self, column: &[u8], lines: &[u64]) -> io::Result<(Piece, Evidence)> {
        let (cleaned, decoded) = (std::cell::OnceCell::new(), str::from_utf8(column));
        let text = match decoded {
            Ok(text) if text.is_ascii() && self.options.missing.is_empty() => text,
            _ => cleaned.get_or_init(|| self.clean(column)),
        };
        let (mut evidence, mut doubles) = (Evidence::default(), Vec::with_capacity(lines.len()));
        let mut values = values(text);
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
        let doubles = is_plain.then(|| self.spill.write(bytemuck::cast_slice(&doubles))).transpose()?;
        Ok((Piece { text: self.spill.write(text.as_bytes())?, doubles }, evidence))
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
