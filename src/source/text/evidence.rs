//! What the values of a text column show about its type, gathered over all of them before any is converted.

use arrow::datatypes::{DataType, TimeUnit};
use serde::{Deserialize, Serialize};

use super::number::{boolean, is_decorated, is_missing_mark, localized};
use crate::error::{Error, Result, bail, fault};
use crate::source::calendar::{self, DateEvidence, Moment};
use crate::source::table::Remarks;
use crate::source::types::EXACT_INTEGERS;
use crate::spec::data::DecimalMark;

/// After this many words and no date, a batch's values are no longer tried as dates.
const PATIENCE: u64 = 32;

/// An example is a value in quotes with its file and line.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Evidence {
    integers: u64,
    /// Numbers that are more than a sign and digits.
    other_numbers: u64,
    booleans: u64,
    dates: u64,
    /// Quarters and months.
    periods: u64,
    words: u64,
    /// Words such as `$5`.
    decorated: u64,
    has_negative: bool,
    needs_unsigned: bool,
    /// Whether a double could confuse two of the numbers that are written differently.
    is_inexact: bool,
    /// An integer with a leading zero, or too long for 64 bits.
    code: Option<String>,
    not_a_number: Option<String>,
    /// The first word alone and as an example, and whether any other word differs from it.
    word: Option<(String, String)>,
    has_other_word: bool,
    /// The first value such as `NA`.
    missing_mark: Option<String>,
    /// An example of a value whose encoding had to be guessed.
    pub guessed: Option<String>,
    pub marks: MarkEvidence,
    pub calendar: DateEvidence,
}

/// Examples of numbers that read under one decimal mark only, and of those like 1,234 and 1.234 that read under both.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct MarkEvidence {
    pub point: Option<String>,
    pub comma: Option<String>,
    pub ambiguous_point: Option<String>,
    pub ambiguous_comma: Option<String>,
}

impl MarkEvidence {
    pub fn shown(&self) -> Option<DecimalMark> {
        match (&self.point, &self.comma) {
            (Some(_), None) => Some(DecimalMark::Point),
            (None, Some(_)) => Some(DecimalMark::Comma),
            _ => None,
        }
    }

    pub fn refuse_mixture(&self, column: &str) -> Result<()> {
        let (Some(point), Some(comma)) = (&self.point, &self.comma) else { return Ok(()) };
        bail!(
            Data,
            "`{column}` has a number that needs a decimal point, {point}, and one that needs a decimal comma, {comma}; write them all one way"
        )
    }
}

fn keep_first<T>(first: &mut Option<T>, later: Option<T>) {
    *first = first.take().or(later);
}

impl Evidence {
    /// Takes note of a value. Returns it as a double, NaN if missing, unless it is written in some other than the plain way.
    #[inline]
    pub fn add(&mut self, text: &str, example: impl Fn() -> String) -> Option<f64> {
        let digits = text.strip_prefix(['-', '+']).unwrap_or(text).as_bytes();
        let Ok(value) = text.parse::<f64>() else {
            if text.is_empty() {
                return Some(f64::NAN);
            } else if is_missing_mark(text) {
                self.missing_mark.get_or_insert_with(|| text.to_owned());
                return Some(f64::NAN);
            }
            self.add_unusual(text, &example);
            return None;
        };
        if digits.iter().all(u8::is_ascii_digit) {
            self.integers += 1;
            self.has_negative |= value < 0.0;
            let is_long = digits.len() > 18 && text.parse::<i64>().is_err();
            self.needs_unsigned |= is_long;
            if (digits.len() > 1 && digits[0] == b'0') || (is_long && text.parse::<u64>().is_err()) {
                self.code.get_or_insert_with(&example);
            }
            self.is_inexact |= value.abs() >= EXACT_INTEGERS;
        } else if !value.is_nan() {
            self.other_numbers += 1;
            self.is_inexact = self.is_inexact || value.fract() != 0.0 || value.abs() >= EXACT_INTEGERS;
            if self.marks.point.is_none() && text.contains('.') {
                let could_group = localized(text, DecimalMark::Comma).is_some();
                (if could_group { &mut self.marks.ambiguous_point } else { &mut self.marks.point })
                    .get_or_insert_with(&example);
            }
        }
        Some(value)
    }

    fn add_unusual(&mut self, text: &str, example: &dyn Fn() -> String) {
        let marks = &mut self.marks;
        let slot = match (localized(text, DecimalMark::Point), localized(text, DecimalMark::Comma)) {
            (None, None) => return self.add_other_than_number(text, example),
            (Some(_), None) => Some(&mut marks.point),
            (None, Some(_)) => Some(&mut marks.comma),
            (a, b) if a == b => None,
            _ if text.contains(',') => Some(&mut marks.ambiguous_comma),
            _ => Some(&mut marks.ambiguous_point),
        };
        slot.map(|slot| slot.get_or_insert_with(example));
        self.other_numbers += 1;
        self.is_inexact = true;
    }

    fn add_other_than_number(&mut self, text: &str, example: &dyn Fn() -> String) {
        self.not_a_number.get_or_insert_with(example);
        let may_be_date = self.words < PATIENCE || self.dates + self.periods > 0;
        match may_be_date.then(|| calendar::parse(text)).flatten() {
            Some(Moment::Date(date)) => {
                self.dates += 1;
                self.calendar.add(&date, example);
            }
            Some(_) => self.periods += 1,
            None if boolean(text).is_some() => self.booleans += 1,
            None => {
                self.words += 1;
                self.decorated += u64::from(is_decorated(text));
                self.has_other_word |= self.word.get_or_insert_with(|| (text.to_owned(), example())).0 != text;
            }
        }
    }

    pub fn has_fractions(&self) -> bool {
        self.other_numbers > 0
    }

    pub fn merge(&mut self, later: Self) {
        self.integers += later.integers;
        self.other_numbers += later.other_numbers;
        self.booleans += later.booleans;
        self.dates += later.dates;
        self.periods += later.periods;
        self.words += later.words;
        self.decorated += later.decorated;
        self.has_negative |= later.has_negative;
        self.needs_unsigned |= later.needs_unsigned;
        self.is_inexact |= later.is_inexact;
        let words_differ = self.word.as_ref().zip(later.word.as_ref()).is_some_and(|(a, b)| a.0 != b.0);
        self.has_other_word |= later.has_other_word || words_differ;
        keep_first(&mut self.word, later.word);
        keep_first(&mut self.missing_mark, later.missing_mark);
        keep_first(&mut self.guessed, later.guessed);
        keep_first(&mut self.code, later.code);
        keep_first(&mut self.not_a_number, later.not_a_number);
        keep_first(&mut self.marks.point, later.marks.point);
        keep_first(&mut self.marks.comma, later.marks.comma);
        keep_first(&mut self.marks.ambiguous_point, later.marks.ambiguous_point);
        keep_first(&mut self.marks.ambiguous_comma, later.marks.ambiguous_comma);
        self.calendar.merge(later.calendar);
    }

    /// Whether `NA` and its like are missing, rather than values of a text.
    pub fn has_missing_marks(&self) -> bool {
        self.words == 0
    }

    /// An id is a number only if no two of its spellings could fall together.
    pub fn data_type(&self, is_id: bool) -> DataType {
        let is_code = self.code.is_some() || (self.needs_unsigned && self.has_negative);
        let numbers = self.integers + self.other_numbers;
        match (numbers, self.booleans, self.dates, self.periods + self.words) {
            (0, 0, 0, 0) => DataType::Null,
            (_, 0, 0, 0) if self.has_fractions() && is_id && (is_code || self.is_inexact) => DataType::Utf8,
            (_, 0, 0, 0) if self.has_fractions() => DataType::Float64,
            (_, 0, 0, 0) if is_code => DataType::Utf8,
            (_, 0, 0, 0) if self.needs_unsigned => DataType::UInt64,
            (_, 0, 0, 0) => DataType::Int64,
            (0, _, 0, 0) => DataType::Boolean,
            (0, 0, _, 0) if !is_id && self.calendar.clock == Some((0, 0)) => DataType::Date32,
            (0, 0, _, 0) if !is_id && !self.calendar.has_offset => DataType::Timestamp(TimeUnit::Microsecond, None),
            _ => DataType::Utf8,
        }
    }

    /// For a column that is text.
    pub fn remarks(&self, column: &str) -> Remarks {
        let refusal = |what: &str, example: &String| -> Error {
            fault!(
                Data,
                "`{column}` has the value {example}, which is not {what}. Correct it, or list it under `data.missing`; if \
                 the column is meant as text, derive CAST(\"{column}\" AS VARCHAR)"
            )
        };
        let not_a_number = self.not_a_number.as_ref().map(|example| refusal("a plain number", example));
        let (numbers, times) = (self.integers + self.other_numbers + self.decorated, self.dates + self.periods);
        let others = self.booleans + times + self.words - self.decorated;
        // Categories may include a few digits, but hardly one word that is repeated among numbers.
        let is_numeric = numbers > 0 && (numbers >= others || (!self.has_other_word && others == self.words));
        let stray = match &self.word {
            _ if is_numeric => not_a_number.clone(),
            Some((_, example)) if times > self.words => Some(refusal("a date or period", example)),
            _ => None,
        };
        let code = self.code.as_ref().filter(|_| not_a_number.is_none()).map(|example| {
            fault!(
                Data,
                "`{column}` is read as text, since a number would not keep all the digits of {example}. To compute with \
                 it, derive CAST(\"{column}\" AS DOUBLE)"
            )
        });
        let kept_mark = self.missing_mark.clone().filter(|_| !self.has_missing_marks());
        Remarks { is_code: code.is_some(), not_a_number: not_a_number.or(code), stray, kept_mark }
    }
}
