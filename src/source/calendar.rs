//! The usual spellings of quarters, months, dates and timestamps.

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use crate::error::{Result, bail};
use crate::spec::data::DateOrder;

pub const SECONDS_PER_DAY: i64 = 86_400;
pub const NANOSECONDS: i64 = 1_000_000_000;
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Moment {
    Integer(i64),
    /// Since year 0.
    Quarter(i64),
    /// Since year 0.
    Month(i64),
    Date(Date),
}

/// A date, which may read differently day first and month first, with a time of day.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Date {
    /// Days since 1970 by each reading, where that gives a date.
    pub day_first: Option<i64>,
    pub month_first: Option<i64>,
    /// Since midnight, on the local clock.
    pub nanoseconds: i64,
    /// Seconds by which the local clock is ahead of UTC.
    pub offset: i64,
}

impl Date {
    pub fn day(&self, order: DateOrder) -> Option<i64> {
        if order == DateOrder::Dmy { self.day_first } else { self.month_first }
    }
}

#[derive(Clone, Copy)]
enum Token<'a> {
    /// A value and its number of digits.
    Number(u32, usize),
    Word(&'a str),
}

pub fn parse(text: &str) -> Option<Moment> {
    use Token::{Number, Word};
    let text = text.trim();
    if let Ok(number) = text.strip_suffix(".0").unwrap_or(text).parse() {
        return Some(Moment::Integer(number));
    }
    let (date, clock) = split_clock(text);
    let (nanoseconds, offset) = clock.map_or(Some((0, 0)), parse_clock)?;
    let either = |day_first: Option<i64>, month_first: Option<i64>| {
        day_first.or(month_first).map(|_| Moment::Date(Date { day_first, month_first, nanoseconds, offset }))
    };
    let only = |day| either(day, day);
    let (tokens, count) = tokenize(date)?;
    let period = match tokens[..count] {
        [Number(year, 4), Number(month, 1..=2), Number(day, 1..=2)] => return only(days(year, month, day)),
        [Number(year, 4), Word(month), Number(day, 1..=2)] if month_number(month).is_some() => {
            return only(days(year, month_number(month)?, day));
        }
        // With hyphens, 20-03-04 is as likely to have its year first.
        [Number(a, 1..=2), Number(b, 1..=2), Number(year, digits)] if digits == 4 || !date.contains(['-', ' ']) => {
            let year = full_year(year, digits)?;
            return either(days(year, b, a), days(year, a, b));
        }
        [Number(day, 1..=2), Word(month), Number(year, digits)]
        | [Word(month), Number(day, 1..=2), Number(year, digits)]
            if month_number(month).is_some() =>
        {
            return only(days(full_year(year, digits)?, month_number(month)?, day));
        }
        [Number(year, 4), Word(mark), Number(number, 1..=2)]
        | [Word(mark), Number(number, 1..=2), Number(year, 4)]
        | [Number(number, 1), Word(mark), Number(year, 4)] => match mark {
            "Q" | "q" => (1..=4).contains(&number).then(|| Moment::Quarter(i64::from(year * 4 + number - 1))),
            "M" | "m" => month(year, number),
            _ => None,
        },
        // 2020.1 could be a number, a quarter, January or October.
        [Number(year, 4), Number(number, 1..=2)] if !date.contains(['.', ',']) => month(year, number),
        [Number(number, 1..=2), Number(year, 4)] if !date.contains(',') => month(year, number),
        [Word(name), Number(year, digits)] | [Number(year, digits @ 4), Word(name)] => {
            month(full_year(year, digits)?, month_number(name)?)
        }
        _ => None,
    };
    period.filter(|_| clock.is_none())
}

fn tokenize(text: &str) -> Option<([Token<'_>; 3], usize)> {
    let (mut tokens, mut count, mut rest) = ([Token::Word(""); 3], 0, text);
    while let Some(first) = rest.bytes().next() {
        let run = |test: fn(&u8) -> bool| rest.bytes().take_while(test).count();
        let (length, token) = match first {
            b'0'..=b'9' => (run(u8::is_ascii_digit), rest[..run(u8::is_ascii_digit)].parse().ok()),
            b'-' | b'/' | b'.' | b',' | b' ' | b'_' if count > 0 => {
                rest = &rest[1..];
                continue;
            }
            _ if first.is_ascii_alphabetic() => (run(u8::is_ascii_alphabetic), None),
            _ => return None,
        };
        *tokens.get_mut(count)? = token.map_or(Token::Word(&rest[..length]), |value| Token::Number(value, length));
        (count, rest) = (count + 1, &rest[length..]);
    }
    Some((tokens, count))
}

fn month(year: u32, month: u32) -> Option<Moment> {
    (1..=12).contains(&month).then(|| Moment::Month(i64::from(year * 12 + month - 1)))
}

fn month_number(word: &str) -> Option<u32> {
    let is_start_of =
        |name: &&str| word.len() >= 3 && name.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
    MONTHS.iter().position(is_start_of).map(|index| index as u32 + 1)
}

/// Two digits stand for 1950 to 2049.
fn full_year(year: u32, digits: usize) -> Option<u32> {
    match digits {
        2 => Some(year + if year < 50 { 2000 } else { 1900 }),
        4 => Some(year),
        _ => None,
    }
}

fn days(year: u32, month: u32, day: u32) -> Option<i64> {
    NaiveDate::from_ymd_opt(year as i32, month, day).map(|date| date.to_epoch_days().into())
}

fn split_clock(text: &str) -> (&str, Option<&str>) {
    match text.find(':').and_then(|colon| text[..colon].rfind([' ', 'T'])) {
        Some(gap) => (&text[..gap], Some(&text[gap + 1..])),
        None => (text, None),
    }
}

/// Reads `13:30`, `1:30:00 PM` or `13:30:00.25+01:00` as nanoseconds since midnight and seconds ahead of UTC.
fn parse_clock(text: &str) -> Option<(i64, i64)> {
    let (clock, suffix) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != ':' && c != '.').unwrap_or(text.len()));
    let (clock, fraction) = clock.split_once('.').unwrap_or((clock, "0"));
    let fraction = i64::from(fraction.parse::<u32>().ok()?) * 10i64.pow(9u32.checked_sub(fraction.len() as u32)?);
    let mut fields = clock.split(':').map(|field| field.parse::<u8>().ok().map(i64::from));
    let (hour, minute, second) = (fields.next()??, fields.next()??, fields.next().unwrap_or(Some(0))?);
    let (hour, offset) = match suffix.trim() {
        "" | "Z" | "UTC" | "GMT" => (hour, 0),
        "AM" | "am" if hour <= 12 => (hour % 12, 0),
        "PM" | "pm" if hour < 24 => (hour % 12 + 12, 0),
        zone => (hour, parse_offset(zone)?),
    };
    let is_valid = hour < 24 && minute < 60 && second < 60 && fields.next().is_none();
    is_valid.then_some((((hour * 60 + minute) * 60 + second) * NANOSECONDS + fraction, offset))
}

fn parse_offset(zone: &str) -> Option<i64> {
    let sign = match zone.get(..1)? {
        "+" => 1,
        "-" => -1,
        _ => return None,
    };
    let (hours, minutes) = (zone.get(1..3)?.parse::<u8>().ok()?, zone[3..].trim_start_matches(':'));
    let minutes = if minutes.is_empty() { 0 } else { minutes.parse::<u8>().ok()? };
    Some(sign * (i64::from(hours) * 3600 + i64::from(minutes) * 60))
}

/// What a column's dates show about their order and their times of day. An example is a value with its place.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DateEvidence {
    only_day_first: Option<String>,
    only_month_first: Option<String>,
    ambiguous: Option<String>,
    /// The earliest and latest time of day.
    pub clock: Option<(i64, i64)>,
    pub has_offset: bool,
    /// An example of a time that is not a whole second.
    pub fractional: Option<String>,
}

impl DateEvidence {
    pub fn add(&mut self, date: &Date, example: impl Fn() -> String) {
        let slot = match (date.day_first, date.month_first) {
            (Some(_), None) => Some(&mut self.only_day_first),
            (None, Some(_)) => Some(&mut self.only_month_first),
            (a, b) => (a != b).then_some(&mut self.ambiguous),
        };
        slot.map(|slot| slot.get_or_insert_with(&example));
        if date.nanoseconds % NANOSECONDS != 0 {
            self.fractional.get_or_insert_with(&example);
        }
        self.widen_clock(date.nanoseconds);
        self.has_offset |= date.offset != 0;
    }

    fn widen_clock(&mut self, time: i64) {
        self.clock = Some(self.clock.map_or((time, time), |(earliest, latest)| (earliest.min(time), latest.max(time))));
    }

    pub fn merge(&mut self, later: Self) {
        self.only_day_first = self.only_day_first.take().or(later.only_day_first);
        self.only_month_first = self.only_month_first.take().or(later.only_month_first);
        self.ambiguous = self.ambiguous.take().or(later.ambiguous);
        self.fractional = self.fractional.take().or(later.fractional);
        self.has_offset |= later.has_offset;
        later.clock.into_iter().flat_map(<[i64; 2]>::from).for_each(|time| self.widen_clock(time));
    }

    pub fn order(&self, column: &str, given: Option<DateOrder>) -> Result<DateOrder> {
        match (&self.only_day_first, &self.only_month_first, given) {
            (Some(day_first), Some(month_first), _) => bail!(
                Data,
                "`{column}` has a date with the day first, {day_first}, and one with the month first, {month_first}; \
                 write them all one way"
            ),
            (Some(example), _, Some(DateOrder::Mdy)) | (_, Some(example), Some(DateOrder::Dmy)) => {
                bail!(
                    Data,
                    "`{column}` has the value {example}, which is no date in the order that `data.date_order` gives"
                )
            }
            (_, _, Some(order)) => Ok(order),
            (_, Some(_), None) => Ok(DateOrder::Mdy),
            (None, None, None) if let Some(example) = &self.ambiguous => bail!(
                Data,
                "`{column}` has ambiguous dates, such as {example}: no value shows whether the day or the month comes \
                 first. Set `data.date_order` to dmy or mdy"
            ),
            (_, None, None) => Ok(DateOrder::Dmy),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quarters_and_months_have_many_spellings() {
        for text in ["2020Q3", "2020q3", "2020-Q3", "2020 Q3", "Q3 2020", "Q3/2020", "3Q2020"] {
            assert_eq!(parse(text), Some(Moment::Quarter(2020 * 4 + 2)), "{text}");
        }
        for text in
            ["2020-09", "2020/9", "2020M09", "2020m9", "09/2020", "09.2020", "Sep 2020", "Sept-20", "2020 September"]
        {
            assert_eq!(parse(text), Some(Moment::Month(2020 * 12 + 8)), "{text}");
        }
    }

    #[test]
    fn an_impossible_hour_is_not_folded_into_the_day() {
        assert_eq!(parse_clock("12:30 AM"), parse_clock("00:30"));
        assert_eq!(parse_clock("13:00 PM"), parse_clock("1:00 PM"));
        for text in ["13:00 AM", "25:00 AM", "99:00 PM"] {
            assert_eq!(parse_clock(text), None, "{text}");
        }
    }

    #[test]
    fn dates_have_many_spellings() {
        let iso =
            ["2020-03-14", "2020/3/14", "2020.03.14", "2020-03-14T00:00:00Z", "2020-03-14 00:00:00.000", "2020-Mar-14"];
        let other = ["14/03/2020", "14.3.20", "3/14/2020 12:00:00 AM", "14mar2020", "14-Mar-20", "March 14, 2020"];
        for text in iso.into_iter().chain(other) {
            let Some(Moment::Date(date)) = parse(text) else { panic!("{text}") };
            assert_eq!((date.day_first.or(date.month_first), date.nanoseconds), (Some(18_335), 0), "{text}");
        }
    }

    #[test]
    fn near_misses_are_no_moments() {
        for text in [
            "2020Q5",
            "2020-13",
            "2020.1",
            "2021-02-29",
            "20-03-04",
            "13/13/2020",
            "2020-01-01 25:00",
            "é",
            "",
            "99999999999-1",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
