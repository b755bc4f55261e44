//! The time axis: how stored times become periods, and how a period is written.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use chrono::{DateTime, Datelike, Months, NaiveDate};
use serde::{Deserialize, Serialize};

use crate::error::{Result, bail};
use crate::source::TimeUnit;

/// The ends of a set of integers, and the greatest common divisor of their gaps (0 for a single value).
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Spacing {
    min: i64,
    max: i64,
    gap: u64,
}

impl Spacing {
    fn of(value: i64) -> Self {
        Self { min: value, max: value, gap: 0 }
    }

    fn join(self, other: Self) -> Self {
        let gap = if self.gap == 1 { 1 } else { gcd(gcd(self.gap, other.gap), self.min.abs_diff(other.min)) };
        Self { min: self.min.min(other.min), max: self.max.max(other.max), gap }
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

fn date(days: i64) -> Option<NaiveDate> {
    NaiveDate::from_epoch_days(i32::try_from(days).ok()?)
}

fn month(date: NaiveDate) -> i64 {
    i64::from(date.year()) * 12 + i64::from(date.month0())
}

/// Dates that all fall on one day of the month, or all on month ends.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Monthly {
    months: Spacing,
    day: Option<u32>,
    month_ends: bool,
}

impl Monthly {
    fn of(days: i64) -> Option<Self> {
        let date = date(days)?;
        Some(Self { months: Spacing::of(month(date)), day: Some(date.day()), month_ends: date.succ_opt()?.day() == 1 })
    }

    fn join(self, other: Self) -> Option<Self> {
        let (day, month_ends) = (self.day.filter(|_| self.day == other.day), self.month_ends && other.month_ends);
        (day.is_some() || month_ends).then(|| Self { months: self.months.join(other.months), day, month_ends })
    }

    fn date(self, month: i64) -> Option<NaiveDate> {
        let first = NaiveDate::from_ymd_opt(month.div_euclid(12) as i32, month.rem_euclid(12) as u32 + 1, 1)?;
        match self.day.filter(|_| !self.month_ends) {
            Some(day) => first.with_day(day),
            None => first.checked_add_months(Months::new(1))?.pred_opt(),
        }
    }
}

/// What the survey keeps of the times it has met.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Times {
    unit: TimeUnit,
    stored: Spacing,
    monthly: Option<Monthly>,
}

impl Times {
    pub fn of(time: i64, unit: TimeUnit) -> Self {
        Self { unit, stored: Spacing::of(time), monthly: (unit == TimeUnit::Day).then(|| Monthly::of(time)).flatten() }
    }

    pub fn join(self, other: Self) -> Self {
        let monthly = self.monthly.zip(other.monthly).and_then(|(mine, other)| mine.join(other));
        Self { unit: self.unit, stored: self.stored.join(other.stored), monthly }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Axis {
    times: Times,
    /// The first period and the length of one, in months if the dates are monthly and else in the stored unit.
    origin: i64,
    length: i64,
    pub span: i64,
    pub stride: i64,
    /// How a text column writes each stored time.
    spellings: BTreeMap<i64, String>,
    /// For monthly dates, the period of each day from the first.
    #[serde(skip)]
    calendar: OnceLock<Vec<i32>>,
}

impl Axis {
    pub fn new(column: &str, times: Times, step: Option<u32>, spellings: BTreeMap<i64, String>) -> Result<Self> {
        let Spacing { min, max, gap } = times.monthly.map_or(times.stored, |monthly| monthly.months);
        // Leaves room to add the longest lag of the longest step.
        if max.abs_diff(min) > 1 << 62 {
            bail!(Data, "`{column}` runs from {min} to {max}, too far for a time column; derive a column of periods");
        }
        let step = step.map_or(gap.max(1), u64::from) as i64;
        let length = gcd(gap, step as u64) as i64;
        let (span, stride) = ((max - min) / length + 1, step / length);
        Ok(Self { times, origin: min, length, span, stride, spellings, calendar: OnceLock::new() })
    }

    pub fn periods(&self, times: &[i64]) -> Result<Vec<i64>> {
        let Spacing { min, max, .. } = self.times.stored;
        // Both differences have the sign bit clear just inside the range, which is far narrower than the integers.
        if times.iter().fold(0, |signs, time| signs | time.wrapping_sub(min) | max.wrapping_sub(*time)) < 0 {
            return Err(super::changed_while_reading());
        }
        Ok(if self.times.monthly.is_some() {
            let period = |day| date(day).map_or(0, |date| ((month(date) - self.origin) / self.length) as i32);
            let calendar = self.calendar.get_or_init(|| (min..=max).map(period).collect());
            times.iter().map(|day| i64::from(calendar[(day - min) as usize])).collect()
        } else if self.length == 1 {
            times.iter().map(|time| time - min).collect()
        } else {
            times.iter().map(|time| (time - min) / self.length).collect()
        })
    }

    pub fn label(&self, period: i64) -> String {
        let place = self.origin.saturating_add(period.saturating_mul(self.length));
        let monthly_date = self.times.monthly.map(|monthly| monthly.date(place));
        let time = match monthly_date {
            Some(Some(date)) => i64::from(date.to_epoch_days()),
            // A month that nobody was seen in may lack the day.
            Some(None) => return month_label(place),
            None => place,
        };
        self.spellings.get(&time).cloned().unwrap_or_else(|| match self.times.unit {
            TimeUnit::Integer => time.to_string(),
            TimeUnit::Quarter => format!("{}Q{}", time.div_euclid(4), time.rem_euclid(4) + 1),
            TimeUnit::Second => {
                DateTime::from_timestamp(time, 0).map_or_else(|| time.to_string(), |time| time.to_string())
            }
            TimeUnit::Month => month_label(time),
            TimeUnit::Day => date(time).map_or_else(|| time.to_string(), |date| date.to_string()),
        })
    }

    pub fn step_in_words(&self) -> String {
        let step = self.length * self.stride;
        let unit = match self.times.unit {
            TimeUnit::Integer => return step.to_string(),
            TimeUnit::Second => "second",
            TimeUnit::Quarter => "quarter",
            TimeUnit::Day if self.times.monthly.is_none() => "day",
            TimeUnit::Month | TimeUnit::Day => "month",
        };
        format!("{step} {unit}{}", if step == 1 { "" } else { "s" })
    }
}

fn month_label(month: i64) -> String {
    format!("{}-{:02}", month.div_euclid(12), month.rem_euclid(12) + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn axis(times: &[i64], unit: TimeUnit, step: Option<u32>) -> Axis {
        let times = times.iter().map(|time| Times::of(*time, unit)).reduce(Times::join).unwrap();
        Axis::new("t", times, step, BTreeMap::new()).unwrap()
    }

    #[test]
    fn dates_count_in_months_when_they_keep_their_day() {
        let cases = [
            (["2019-12-31", "2020-02-29", "2020-06-30"], "2 months", [0, 1, 3]),
            (["2001-07-01", "2003-07-01", "2000-07-01"], "12 months", [1, 3, 0]),
            (["2020-01-06", "2020-01-13", "2020-02-03"], "7 days", [0, 1, 4]),
        ];
        for (dates, step, periods) in cases {
            let days = dates.map(|text| i64::from(text.parse::<NaiveDate>().unwrap().to_epoch_days()));
            let axis = axis(&days, TimeUnit::Day, None);
            assert_eq!((axis.step_in_words().as_str(), axis.periods(&days).unwrap()), (step, periods.to_vec()));
            assert_eq!(periods.map(|period| axis.label(period)), dates);
        }
    }

    #[test]
    fn a_given_step_sets_the_stride() {
        let shape = |step| {
            let axis = axis(&[2000, 2002, 2006], TimeUnit::Integer, step);
            (axis.span, axis.stride)
        };
        assert_eq!([None, Some(1), Some(3), Some(4)].map(shape), [(4, 1), (7, 1), (7, 3), (4, 2)]);
    }
}
