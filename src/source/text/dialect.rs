//! What the start of a text file shows: its compression, encoding, delimiter and header.

use std::borrow::Cow;
use std::io::{self, BufRead, Cursor, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::TextOptions;
use super::records::Records;
use crate::source::file::{Column, Header};
use crate::source::storage::Object;

/// In rising order of preference, where several fit equally. Commas and spaces also occur within values.
const DELIMITERS: [u8; 5] = [b' ', b',', b'|', b';', b'\t'];
const SAMPLE_LINES: usize = 500;
const SAMPLE_BYTES: u64 = 4 << 20;

pub struct Dialect {
    pub delimiter: u8,
    pub header_line: u64,
    /// Fields in the header, and how many of them are left once empty ones at its end are dropped.
    pub width: usize,
    pub named_width: usize,
    pub has_rows: bool,
}

/// A file's bytes without compression or byte-order mark. They are UTF-8, or else each field's own guess: see [`decode`].
pub fn open<'a>(raw: impl Read + Send + 'a, options: &TextOptions) -> io::Result<Box<dyn Read + Send + 'a>> {
    let (start, raw) = peek(Box::new(raw))?;
    let (start, bytes) =
        if start.starts_with(b"\x1f\x8b") { peek(Box::new(MultiGzDecoder::new(raw)))? } else { (start, raw) };
    if [&b"PK\x03\x04"[..], b"PAR1\x15", b"\xd0\xcf\x11\xe0", b"\xff\xfe\0\0", b"\0\0\xfe\xff"]
        .iter()
        .any(|magic| start.starts_with(magic))
    {
        return Err(io::Error::other("it is not text in UTF-8, UTF-16 or a code page, whatever its name says"));
    }
    let marked = Encoding::for_bom(&start).map(|(encoding, _)| encoding);
    let encoding = marked.or(options.encoding).or_else(|| unmarked_utf16(&start)).filter(|encoding| *encoding != UTF_8);
    Ok(Box::new(DecodeReaderBytesBuilder::new().encoding(encoding).utf8_passthru(true).strip_bom(true).build(bytes)))
}

fn peek<'a>(mut input: Box<dyn Read + Send + 'a>) -> io::Result<(Vec<u8>, Box<dyn Read + Send + 'a>)> {
    let mut start = Vec::new();
    input.by_ref().take(4096).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

/// In UTF-16, digits and delimiters have a zero for one of their two bytes.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let zeros = |first: usize| start.iter().skip(first).step_by(2).filter(|byte| **byte == 0).count();
    [(UTF_16LE, 1), (UTF_16BE, 0)]
        .into_iter()
        .find(|(_, first)| zeros(*first) > start.len() / 8)
        .map(|(encoding, _)| encoding)
}

/// UTF-8 if it is valid, else Windows-1252; without the spaces around it, no-break ones too.
pub fn decode(field: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(field) {
        Ok(text) => text.trim().into(),
        Err(_) => WINDOWS_1252.decode_without_bom_handling(field).0.trim().to_owned().into(),
    }
}

struct Line {
    number: u64,
    fields: Vec<String>,
}

impl Line {
    fn filled(&self) -> usize {
        self.fields.iter().filter(|field| !field.is_empty()).count()
    }
}

/// The first lines of a file, as one delimiter splits them.
struct Trial {
    delimiter: u8,
    lines: Vec<Line>,
    /// The commonest number of fields, and the lines that have it.
    width: usize,
    regular: usize,
    /// The most of the id and time columns that a line names, and the first such line.
    keys: usize,
    keyed_line: usize,
}

impl Trial {
    fn new(sample: &[u8], delimiter: u8, skipped: u64, options: &TextOptions) -> io::Result<Self> {
        let (mut records, mut lines) = (Records::new(sample, delimiter), Vec::new());
        (0..skipped).try_for_each(|_| records.skip_line())?;
        loop {
            match records.advance() {
                Ok(true) => lines.push(Line {
                    number: records.line,
                    fields: records.fields().map(|field| decode(field).into()).collect(),
                }),
                Ok(false) => break,
                Err(_) => records.skip_line()?,
            }
        }
        let mut widths: Vec<usize> = lines.iter().map(|line| line.fields.len()).collect();
        widths.sort_unstable();
        let (regular, width) = widths.chunk_by(|a, b| a == b).map(|run| (run.len(), run[0])).max().unwrap_or_default();
        let named =
            |line: &Line| options.id.iter().chain(&options.time).filter(|key| line.fields.contains(key)).count();
        let candidates = lines.iter().enumerate().filter(|(_, line)| line.filled() > 1);
        let (keyed_line, keys) = candidates
            .map(|(index, line)| (index, named(line)))
            .rev()
            .max_by_key(|(_, keys)| *keys)
            .unwrap_or_default();
        Ok(Self { delimiter, lines, width, regular, keys, keyed_line })
    }

    fn merit(&self) -> (usize, usize, bool) {
        let splits = self.width > 1 && (self.delimiter != b' ' || self.keys > 0);
        (self.keys, if splits { self.regular } else { 0 }, !splits && self.delimiter == b',')
    }

    /// Without an id or time to go by, the header is the first line that is about as full as the rows. One name may
    /// be empty, as that of pandas' index is.
    fn header(&self) -> usize {
        if self.keys > 0 {
            return self.keyed_line;
        }
        let regular = || self.lines.iter().filter(|line| line.fields.len() == self.width);
        let fullest = regular().map(Line::filled).max().unwrap_or_default();
        let fits = |line: &Line| {
            line.fields.len().abs_diff(self.width) <= 1
                && line.filled() >= fullest.saturating_sub(1).max(fullest.min(2))
        };
        self.lines.iter().position(fits).unwrap_or_default()
    }
}

impl Dialect {
    pub fn detect(object: &Object, options: &TextOptions) -> io::Result<(Header, Self)> {
        let (sample, is_whole) = sample(open(object.stream()?, options)?)?;
        let declared = match sample.trim_ascii_start().strip_prefix(b"\"").unwrap_or(&sample) {
            [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter, ..] if delimiter.is_ascii() => Some(*delimiter),
            _ => None,
        };
        let candidates = options.delimiter.or(declared).map_or(DELIMITERS.to_vec(), |delimiter| vec![delimiter]);
        let trials =
            candidates.into_iter().map(|delimiter| Trial::new(&sample, delimiter, declared.is_some().into(), options));
        let best = trials.collect::<io::Result<Vec<_>>>()?.into_iter().max_by_key(Trial::merit);
        let Some((trial, header)) = best.as_ref().and_then(|trial| Some((trial, trial.lines.get(trial.header())?)))
        else {
            if !is_whole {
                return Err(io::Error::other(format!("it has no header in its first {SAMPLE_LINES} lines")));
            }
            return Ok((
                Header::default(),
                Self { delimiter: b',', header_line: 1, width: 0, named_width: 0, has_rows: false },
            ));
        };
        let named_width = header.fields.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        let name = |(index, name): (usize, &String)| {
            if name.is_empty() { format!("column{}", index + 1) } else { name.clone() }
        };
        let columns = header.fields[..named_width].iter().enumerate().map(|field| (name(field), Column::default()));
        let has_rows = !is_whole || trial.lines.last().is_some_and(|last| last.number > header.number);
        let dialect = Self {
            delimiter: trial.delimiter,
            header_line: header.number,
            width: header.fields.len(),
            named_width,
            has_rows,
        };
        Ok((Header::new(columns), dialect))
    }
}

/// The first lines, and whether they are all there is.
fn sample(input: impl Read) -> io::Result<(Vec<u8>, bool)> {
    let (mut input, mut sample) = (io::BufReader::new(input), Vec::new());
    let line_ends = |sample: &[u8]| memchr::memchr2_iter(b'\n', b'\r', sample).count();
    let mut lines = 0;
    while lines < SAMPLE_LINES && (sample.len() as u64) < SAMPLE_BYTES {
        let start = sample.len();
        input.by_ref().take(8 << 10).read_to_end(&mut sample)?;
        if input.fill_buf()?.is_empty() {
            return Ok((sample, true));
        }
        lines += line_ends(&sample[start..]);
    }
    sample.truncate(memchr::memrchr2(b'\n', b'\r', &sample).unwrap_or_default());
    Ok((sample, false))
}
