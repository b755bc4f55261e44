//! The time column as whole numbers in one unit.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array};
use arrow::datatypes::{DataType, Float64Type, Int64Type};
use arrow::util::display::array_value_to_string;
use serde::{Deserialize, Serialize};

use super::TimeUnit;
use super::calendar::{self, Date, DateEvidence, Moment, NANOSECONDS, SECONDS_PER_DAY};
use super::file::Epoch;
use super::types::{EXACT_INTEGERS, convert, describe, is_number, ticks_per_second};
use crate::error::{Result, bail, fault};
use crate::spec::data::DateOrder;

/// How a time column's values become periods.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    pub unit: TimeUnit,
    /// Added to a stored number.
    origin: i64,
    order: DateOrder,
}

impl Clock {
    /// For text and timestamps the unit is provisional, until a [`Survey`] has seen the values.
    pub fn for_type(column: &str, data_type: &DataType, epoch: Option<Epoch>) -> Result<Self> {
        let (unit, origin) = match data_type {
            DataType::Date32 | DataType::Timestamp(..) | DataType::Utf8 => (TimeUnit::Day, 0),
            _ if is_number(data_type) => epoch.map_or((TimeUnit::Integer, 0), |epoch| (epoch.unit, epoch.origin)),
            _ => bail!(Data, "`{column}` holds {}, so it cannot be the time", describe(data_type)),
        };
        Ok(Self { unit, origin, order: DateOrder::Dmy })
    }

    pub fn periods(&self, array: &ArrayRef, column: &str) -> Result<ArrayRef> {
        let unreadable = |cause| fault!(Data, "`{column}` cannot be read as a time: {cause}");
        let numbers = match array.data_type() {
            // The survey has refused any other value in the rows that `where` keeps.
            DataType::Utf8 | DataType::Timestamp(..) => {
                let mut periods = Vec::with_capacity(array.len());
                each_moment(array, column, |_, moment| {
                    periods.push(moment.flatten().and_then(|moment| self.period(moment)));
                    Ok(())
                })?;
                return Ok(Arc::new(Int64Array::from(periods)));
            }
            DataType::Float64 | DataType::Decimal128(_, 1..) => {
                whole_numbers(&convert(array, &DataType::Float64).map_err(unreadable)?, column)?
            }
            _ => convert(array, &DataType::Int64).map_err(unreadable)?,
        };
        if self.origin == 0 {
            return Ok(numbers);
        }
        Ok(Arc::new(
            numbers.as_primitive::<Int64Type>().unary::<_, Int64Type>(|number| number.saturating_add(self.origin)),
        ))
    }

    fn period(&self, moment: Moment) -> Option<i64> {
        match (moment, self.unit) {
            (Moment::Integer(period), TimeUnit::Integer)
            | (Moment::Quarter(period), TimeUnit::Quarter)
            | (Moment::Month(period), TimeUnit::Month) => Some(period),
            (Moment::Date(date), TimeUnit::Day) => date.day(self.order),
            (Moment::Date(date), TimeUnit::Second) => {
                Some(date.day(self.order)? * SECONDS_PER_DAY + date.nanoseconds / NANOSECONDS - date.offset)
            }
            _ => None,
        }
    }
}

fn whole_numbers(array: &ArrayRef, column: &str) -> Result<ArrayRef> {
    let whole = |value: f64| match value as i64 {
        number if number as f64 == value && value.abs() <= EXACT_INTEGERS => Ok(number),
        _ => Err(fault!(
            Data,
            "`{column}` is the time, so it must hold whole numbers, but it has {value}. Derive a count of periods, such as \
             round(\"{column}\" * 4) for quarters"
        )),
    };
    Ok(Arc::new(array.as_primitive::<Float64Type>().try_unary::<_, Int64Type, _>(whole)?))
}

/// Visits each row of text or timestamps: `None` if it is missing, `Some(None)` if it is not a time.
fn each_moment(
    array: &ArrayRef,
    column: &str,
    mut visit: impl FnMut(usize, Option<Option<Moment>>) -> Result<()>,
) -> Result<()> {
    let DataType::Timestamp(unit, _) = array.data_type() else {
        let read = |text: &str| (!["", ".", "NA", "NaT"].contains(&text.trim())).then(|| calendar::parse(text));
        return array.as_string::<i32>().iter().enumerate().try_for_each(|(row, text)| visit(row, text.and_then(read)));
    };
    let ticks_of = |data_type: &DataType| {
        let ticks = convert(array, data_type).and_then(|array| convert(&array, &DataType::Int64));
        ticks.map_err(|cause| fault!(Data, "`{column}` cannot be read as a time: {cause}"))
    };
    let (local, utc) = (ticks_of(&DataType::Timestamp(*unit, None))?, ticks_of(array.data_type())?);
    let (local, utc) = (local.as_primitive::<Int64Type>(), utc.as_primitive::<Int64Type>());
    let (second, day) = (ticks_per_second(*unit), ticks_per_second(*unit) * SECONDS_PER_DAY);
    let moment = |local: i64, utc: i64| {
        let (date, nanoseconds) = (Some(local.div_euclid(day)), local.rem_euclid(day) * (NANOSECONDS / second));
        Some(Moment::Date(Date { day_first: date, month_first: date, nanoseconds, offset: (local - utc) / second }))
    };
    local.iter().enumerate().try_for_each(|(row, local)| visit(row, local.map(|local| moment(local, utc.value(row)))))
}

/// What all the values of a time column show about its unit.
#[derive(Default, Serialize, Deserialize)]
pub struct Survey {
    /// The first example of each unit met.
    units: Vec<(TimeUnit, String)>,
    dates: DateEvidence,
}

impl Survey {
    pub fn is_needed(data_type: &DataType) -> bool {
        matches!(data_type, DataType::Utf8 | DataType::Timestamp(..))
    }

    pub fn add(&mut self, array: &ArrayRef, column: &str, file: &str) -> Result<()> {
        each_moment(array, column, |row, moment| {
            let example = || format!("{:?} in {file}", array_value_to_string(array, row).unwrap_or_default());
            let unit = match moment {
                None => return Ok(()),
                Some(None) => bail!(
                    Data,
                    "`{column}` has the value {}, which is not a time. Write whole numbers, quarters (2020Q1), months \
                     (2020-01) or dates (2020-01-31)",
                    example()
                ),
                Some(Some(Moment::Integer(_))) => TimeUnit::Integer,
                Some(Some(Moment::Quarter(_))) => TimeUnit::Quarter,
                Some(Some(Moment::Month(_))) => TimeUnit::Month,
                Some(Some(Moment::Date(date))) => {
                    self.dates.add(&date, example);
                    TimeUnit::Day
                }
            };
            self.note(unit, example);
            Ok(())
        })
    }

    fn note(&mut self, unit: TimeUnit, example: impl FnOnce() -> String) {
        if self.units.iter().all(|(known, _)| *known != unit) {
            self.units.push((unit, example()));
        }
    }

    pub fn merge(&mut self, later: Self) {
        later.units.into_iter().for_each(|(unit, example)| self.note(unit, || example));
        self.dates.merge(later.dates);
    }

    /// Timestamps that share one time of day are dates. Others count in seconds.
    pub fn clock(&self, column: &str, date_order: Option<DateOrder>) -> Result<Clock> {
        let within_days = self.dates.clock.is_some_and(|(earliest, latest)| earliest != latest);
        let unit = match (&self.units[..], &self.dates.fractional) {
            ([(_, first), (_, second), ..], _) => {
                bail!(Data, "`{column}` mixes kinds of period, as in {first} and {second}; write them all one way")
            }
            (_, Some(example)) if within_days => bail!(
                Data,
                "`{column}` has fractions of a second, as in {example}. Derive the period that you mean, such as \
                 CAST(\"{column}\" AS DATE) or date_trunc('minute', \"{column}\")"
            ),
            _ if within_days => TimeUnit::Second,
            ([(unit, _)], _) => *unit,
            ([], _) => TimeUnit::Integer,
        };
        Ok(Clock { unit, origin: 0, order: self.dates.order(column, date_order)? })
    }
}
