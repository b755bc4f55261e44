//! CSV and its relatives, as people save them.
//!
//! A column's type depends on all of its values, so each file is [`spool`]ed once while [`evidence`] is gathered, and
//! scans read its [`rows`] back from there.

mod dialect;
mod evidence;
mod number;
mod records;
mod rows;
mod spool;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::DataType;
use encoding_rs::Encoding;

pub use self::dialect::Dialect;
use self::evidence::{Evidence, MarkEvidence};
use self::rows::{Reading, TextRows};
use self::spool::{Spooled, Spooler};
use super::Source;
use super::errand::Errand;
use super::file::{Content, DataFile, guarded};
use super::table::Remarks;
use crate::error::{Result, bail, internal};
use crate::shelf::{LocalShelf, Shelf};
use crate::spec::data::{DataSpec, DateOrder, DecimalMark};

/// Memory that parsing one file can take.
const PARSER_BYTES: usize = 24 << 20;

/// The keys of `data` that bear on how files are read.
pub struct TextOptions {
    pub id: Option<String>,
    pub time: Option<String>,
    pub date_order: Option<DateOrder>,
    pub encoding: Option<&'static Encoding>,
    decimal: Option<DecimalMark>,
    delimiter: Option<u8>,
    /// Each with its value, if it is a number.
    missing: Vec<(String, Option<f64>)>,
}

impl TextOptions {
    pub fn new(data: &DataSpec) -> Self {
        Self {
            id: data.id.clone(),
            time: data.time.clone(),
            date_order: data.date_order,
            encoding: data.encoding.as_ref().and_then(|label| Encoding::for_label(label.as_bytes())),
            decimal: data.decimal,
            delimiter: data.delimiter.and_then(|delimiter| u8::try_from(delimiter).ok()),
            missing: data.missing.iter().map(|mark| (mark.trim().to_owned(), mark.trim().parse().ok())).collect(),
        }
    }

    /// `-99` also stands for `-99.0` and `-99,00`.
    fn is_missing(&self, text: &str) -> bool {
        let value = || {
            text.parse()
                .ok()
                .or_else(|| number::localized(text, DecimalMark::Comma).filter(|_| !text.ends_with(",000")))
        };
        self.missing.iter().any(|(mark, number)| mark == text || (number.is_some() && *number == value()))
    }
}

/// A column as the text files together settle it.
#[derive(Clone, Default)]
pub struct Settled {
    /// `None` if there is no text file.
    pub data_type: Option<DataType>,
    pub remarks: Remarks,
}

pub struct Loaded {
    /// By their index among all files.
    pub files: BTreeMap<usize, TextRows>,
    /// One for each name.
    pub columns: Vec<Settled>,
}

struct Parsed<'a> {
    index: usize,
    dialect: &'a Dialect,
    /// For each used column that the file has: its index among the names, and its position in the header.
    used: Vec<(usize, usize)>,
    spooled: Spooled,
}

impl Parsed<'_> {
    fn evidence(&self, column: usize) -> Option<&Evidence> {
        self.used.iter().position(|(used, _)| *used == column).map(|index| &self.spooled.evidence[index])
    }
}

fn used(file: &DataFile, names: &[String]) -> Vec<(usize, usize)> {
    names
        .iter()
        .enumerate()
        .filter_map(|(column, name)| Some((column, file.header.columns.get(name)?.position)))
        .collect()
}

pub fn parse(file: &DataFile, names: &[String], options: &TextOptions, shelf: &dyn Shelf) -> Result<Spooled> {
    let (object, Content::Text(dialect)) = (&file.object, &file.content) else {
        return Err(internal("a file that is not text was to be parsed"));
    };
    let positions: Vec<usize> = used(file, names).into_iter().map(|(_, position)| position).collect();
    guarded(object, || Spooler { object, dialect, positions: &positions, options, shelf }.run())
}

fn parse_all(source: &Source, files: &[usize], names: &[String]) -> Result<(Arc<dyn Shelf>, Vec<Spooled>)> {
    use rayon::prelude::*;

    let Source { options, resources, delegate, .. } = source;
    if let Some(delegate) = delegate {
        return Ok((delegate.shelf(), delegate.ask(&Errand::Parse(names.to_vec()), files)?));
    }
    let (shelf, mut spooled) = (LocalShelf::new(resources, 0), Vec::new());
    let parse = |file: &usize| parse(&source.files[*file], names, options, &shelf);
    let at_once = (resources.budget.workers() / PARSER_BYTES).clamp(1, resources.threads.current_num_threads());
    for round in files.chunks(at_once) {
        let outcomes: Vec<Result<Spooled>> = resources.threads.install(|| round.par_iter().map(parse).collect());
        spooled.extend(outcomes.into_iter().collect::<Result<Vec<_>>>()?);
    }
    Ok((Arc::new(shelf), spooled))
}

/// Parses the source's text files.
pub fn load(source: &Source, names: &[String]) -> Result<Loaded> {
    let Source { files, options, .. } = source;
    let dialects = files.iter().enumerate().filter_map(|(index, file)| match &file.content {
        Content::Text(dialect) => Some((index, dialect)),
        _ => None,
    });
    let dialects: Vec<_> = dialects.collect();
    if dialects.is_empty() {
        return Ok(Loaded { files: BTreeMap::new(), columns: vec![Settled::default(); names.len()] });
    }
    let (shelf, spooled) = parse_all(source, &Vec::from_iter(dialects.iter().map(|(index, _)| *index)), names)?;
    let parsed = |((index, dialect), spooled)| Parsed { index, dialect, used: used(&files[index], names), spooled };
    let parsed: Vec<Parsed> = dialects.into_iter().zip(spooled).map(parsed).collect();

    let settle = |(column, name)| settle(&parsed, column, name, options);
    let (columns, readings): (Vec<_>, Vec<_>) = names.iter().enumerate().map(settle).collect::<Result<_>>()?;
    let rows = |(order, file): (usize, Parsed)| {
        let columns =
            file.used.iter().map(|(column, position)| (*position, readings[*column][order].clone())).collect();
        (
            file.index,
            TextRows {
                shelf: Arc::clone(&shelf),
                blocks: file.spooled.blocks.into(),
                columns,
                hash: file.spooled.hash,
            },
        )
    };
    Ok(Loaded { files: parsed.into_iter().enumerate().map(rows).collect(), columns })
}

/// A column's type, and how each file's values are read as it.
fn settle(files: &[Parsed], column: usize, name: &String, options: &TextOptions) -> Result<(Settled, Vec<Reading>)> {
    let mut all = Evidence::default();
    files.iter().filter_map(|file| file.evidence(column)).for_each(|evidence| all.merge(evidence.clone()));
    let data_type = all.data_type(options.id.as_ref() == Some(name));
    if let Some(example) = all.guessed.as_ref().filter(|_| data_type == DataType::Utf8) {
        tracing::warn!(
            "`{name}` is not UTF-8, so it is read as Windows-1252, as in {example}; `data.encoding` names another"
        );
    } else if data_type.is_null() && files.iter().any(|file| file.evidence(column).is_some() && file.dialect.has_rows) {
        tracing::warn!("`{name}` is missing in every row of the text files");
    }
    let order = if data_type.is_temporal() { all.calendar.order(name, options.date_order)? } else { DateOrder::Dmy };
    let reading = |file: &Parsed| {
        let mark = match file.evidence(column) {
            Some(own) if data_type == DataType::Float64 => {
                decimal_mark(file, &own.marks, options.decimal.or(all.marks.shown()), name)?
            }
            _ => DecimalMark::Point,
        };
        Ok(Reading { data_type: data_type.clone(), mark, order, has_missing_marks: all.has_missing_marks() })
    };
    let readings = files.iter().map(reading).collect::<Result<_>>()?;
    let remarks = if data_type == DataType::Utf8 { all.remarks(name) } else { Remarks::default() };
    Ok((Settled { data_type: Some(data_type), remarks }, readings))
}

/// The mark that a file's values of a column show, or else the one `known` from the pipeline or the other files.
fn decimal_mark(file: &Parsed, own: &MarkEvidence, known: Option<DecimalMark>, name: &str) -> Result<DecimalMark> {
    own.refuse_mixture(name)?;
    if let Some(mark) = own.shown().or(known) {
        return Ok(mark);
    }
    let file_shows = |mark| file.spooled.evidence.iter().any(|other| other.marks.shown() == Some(mark));
    let (has_commas, has_points) = (file_shows(DecimalMark::Comma), file_shows(DecimalMark::Point));
    // Files are saved with semicolons where the comma is the decimal mark.
    let has_semicolons = file.dialect.delimiter == b';';
    match (&own.ambiguous_comma, &own.ambiguous_point) {
        (None, None) => Ok(DecimalMark::Point),
        (None, Some(_)) if !has_commas && (has_points || !has_semicolons) => Ok(DecimalMark::Point),
        (Some(_), None) if has_semicolons && has_commas && !has_points => Ok(DecimalMark::Comma),
        (Some(example), _) | (_, Some(example)) => bail!(
            Data,
            "`{name}` has ambiguous numbers, such as {example}: no value shows whether that is a decimal mark or a \
             thousands separator. Set `data.decimal` to point or comma"
        ),
    }
}
