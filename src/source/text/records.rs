//! Splits text into records and fields, by RFC 4180.
//!
//! Unlike the usual CSV readers it never lets a stray quote swallow the rows after it, allows spaces around a quoted
//! field, and counts lines under every kind of line end.

use std::io::{self, Read};
use std::ops::Range;

use memchr::{memchr, memchr2, memchr3};

const READ_BYTES: usize = 256 << 10;
const RECORD_BYTES: usize = 16 << 20;
/// Old DOS programs end a file with it.
const END_OF_FILE_MARK: u8 = 0x1a;

pub struct Records<R> {
    input: R,
    delimiter: u8,
    buffer: Vec<u8>,
    /// Where the next record starts in `buffer`, and on which line of the file.
    start: usize,
    next_line: u64,
    is_exhausted: bool,
    /// The current record, without quotes.
    fields: Vec<Range<usize>>,
    /// Those of `fields` that have doubled quotes.
    escaped: Vec<usize>,
    /// The line on which the current record starts.
    pub line: u64,
}

/// Why a record could not be split.
enum Halt {
    NeedsInput,
    OpenQuote,
}

impl<R: Read> Records<R> {
    pub fn new(input: R, delimiter: u8) -> Self {
        let (buffer, fields, escaped) = Default::default();
        Self { input, delimiter, buffer, start: 0, next_line: 1, is_exhausted: false, fields, escaped, line: 1 }
    }

    pub fn len(&self) -> usize {
        self.fields.len()
    }

    /// Without the spaces around it.
    #[inline]
    pub fn field(&self, index: usize) -> &[u8] {
        self.buffer[self.fields[index].clone()].trim_ascii()
    }

    pub fn fields(&self) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator {
        (0..self.len()).map(|index| self.field(index))
    }

    /// Moves to the next record that has something in it; false at the end.
    pub fn advance(&mut self) -> io::Result<bool> {
        while self.start < self.buffer.len() || !self.is_exhausted {
            self.line = self.next_line;
            match self.split() {
                Ok((end, lines)) => {
                    (self.start, self.next_line) = (end, self.line + lines);
                    self.unescape();
                    if self.fields().any(|field| !matches!(field, [] | [END_OF_FILE_MARK])) {
                        return Ok(true);
                    }
                }
                Err(Halt::NeedsInput) if self.buffer.len() - self.start < RECORD_BYTES => self.refill()?,
                Err(_) => {
                    let message = format!("line {} opens a quote that is never closed, or has no end", self.line);
                    return Err(io::Error::new(io::ErrorKind::InvalidData, message));
                }
            }
        }
        Ok(false)
    }

    /// Passes over one line, whatever quotes it has.
    pub fn skip_line(&mut self) -> io::Result<()> {
        loop {
            let end = memchr2(b'\n', b'\r', &self.buffer[self.start..]).map_or(self.buffer.len(), |at| self.start + at);
            if let Ok(next) = self.after_line_end(end) {
                (self.start, self.next_line) = (next, self.next_line + 1);
                return Ok(());
            }
            self.refill()?;
        }
    }

    fn refill(&mut self) -> io::Result<()> {
        self.buffer.drain(..self.start);
        self.start = 0;
        self.is_exhausted = self.input.by_ref().take(READ_BYTES as u64).read_to_end(&mut self.buffer)? < READ_BYTES;
        Ok(())
    }

    /// Finds the fields of the record at `start`. Returns its end and its number of lines.
    fn split(&mut self) -> Result<(usize, u64), Halt> {
        self.fields.clear();
        self.escaped.clear();
        let (mut at, mut lines) = (self.start, 1);
        loop {
            at = self.after_spaces(at);
            let quoted = if self.buffer.get(at) == Some(&b'"') { self.quoted_field(at, &mut lines)? } else { None };
            at = quoted.unwrap_or_else(|| {
                let end = memchr3(self.delimiter, b'\n', b'\r', &self.buffer[at..])
                    .map_or(self.buffer.len(), |length| at + length);
                self.fields.push(at..end);
                end
            });
            if self.buffer.get(at) != Some(&self.delimiter) {
                return Ok((self.after_line_end(at)?, lines));
            }
            at += 1;
        }
    }

    /// Takes the field whose quote is at `open` and returns its end, or `None` if its quotes are part of its text, as
    /// in `"Big" Ltd`.
    fn quoted_field(&mut self, open: usize, lines: &mut u64) -> Result<Option<usize>, Halt> {
        let (mut from, mut is_escaped) = (open + 1, false);
        let close = loop {
            let halt = if self.is_exhausted { Halt::OpenQuote } else { Halt::NeedsInput };
            let quote = from + memchr(b'"', &self.buffer[from..]).ok_or(halt)?;
            if self.buffer.get(quote + 1) != Some(&b'"') {
                break quote;
            }
            (from, is_escaped) = (quote + 2, true);
        };
        let is_line_end =
            |at: &usize| self.buffer[*at] == b'\n' || (self.buffer[*at] == b'\r' && self.buffer[at + 1] != b'\n');
        let inner_lines = (open..close).filter(is_line_end).count() as u64;
        let end = if self.delimiter == b' ' { close + 1 } else { self.after_spaces(close + 1) };
        if self.buffer.get(end).is_some_and(|next| ![self.delimiter, b'\n', b'\r'].contains(next)) {
            return if inner_lines == 0 { Ok(None) } else { Err(Halt::OpenQuote) };
        }
        self.escaped.extend(is_escaped.then_some(self.fields.len()));
        self.fields.push(open + 1..close);
        *lines += inner_lines;
        Ok(Some(end))
    }

    #[inline]
    fn after_spaces(&self, at: usize) -> usize {
        at + self.buffer[at..].iter().take_while(|byte| **byte == b' ').count()
    }

    fn after_line_end(&self, at: usize) -> Result<usize, Halt> {
        match self.buffer[at..] {
            [] | [b'\r'] if !self.is_exhausted => Err(Halt::NeedsInput),
            [] => Ok(at),
            [b'\r', b'\n', ..] => Ok(at + 2),
            _ => Ok(at + 1),
        }
    }

    fn unescape(&mut self) {
        for index in &self.escaped {
            let field = &mut self.fields[*index];
            let (mut from, mut to) = (field.start, field.start);
            while from < field.end {
                self.buffer[to] = self.buffer[from];
                (from, to) = (from + 1 + usize::from(self.buffer[to] == b'"'), to + 1);
            }
            field.end = to;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(text: &str) -> io::Result<Vec<(u64, String)>> {
        let (mut records, mut found) = (Records::new(text.as_bytes(), b','), Vec::new());
        while records.advance()? {
            found.push((records.line, records.fields().map(String::from_utf8_lossy).collect::<Vec<_>>().join("|")));
        }
        Ok(found)
    }

    #[test]
    fn quotes_padding_and_line_ends() {
        let found = split("a, \"b,\"\"c\"\"\" ,d\r\n\r\n,,\r\"x\r\ny\",\"Big\" Ltd,5\"\n1,,").unwrap();
        let expected = [(1, "a|b,\"c\"|d"), (4, "x\r\ny|\"Big\" Ltd|5\""), (6, "1||")];
        assert_eq!(found, expected.map(|(line, fields)| (line, fields.to_owned())));
    }

    #[test]
    fn a_stray_quote_swallows_no_rows() {
        for text in ["a,b\n1,\"x\n2,y\n", "a,b\n1,\"x\n2,\"y\n3,z\n"] {
            assert!(split(text).unwrap_err().to_string().contains("line 2"));
        }
    }

    #[test]
    fn a_record_may_straddle_two_reads_at_any_byte() {
        for shift in 0..16 {
            let text = format!("{}\r\n\"a\"\"b\" ,c\r\nd", "x".repeat(READ_BYTES - shift));
            assert_eq!(split(&text).unwrap()[1..], [(2, "a\"b|c".to_owned()), (3, "d".to_owned())]);
        }
    }
}
