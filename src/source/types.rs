//! The few types that columns are widened to, and the conversions between them.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::timezone::Tz;
use arrow::array::{Array, ArrayRef, AsArray, Float64Array, Int64Array, StringArray, new_null_array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Float64Type, Int64Type, TimeUnit};
use arrow::error::ArrowError;
use chrono::{DateTime, Offset, TimeZone};

/// Digits that a 64-bit integer can have.
const INTEGER_DIGITS: u8 = 20;
const DECIMAL_DIGITS: u8 = 38;
/// Doubles hold every integer up to here.
pub const EXACT_INTEGERS: f64 = (1u64 << 53) as f64;

/// The type that a stored one is read as; `None` for lists, structs and the like.
pub fn widened(stored: &DataType) -> Option<DataType> {
    use DataType::*;
    Some(match stored {
        Null | Boolean | UInt64 | Timestamp(..) => stored.clone(),
        Int8 | Int16 | Int32 | Int64 | UInt8 | UInt16 | UInt32 => Int64,
        Float16 | Float32 | Float64 | Decimal256(..) => Float64,
        Decimal32(digits, scale) | Decimal64(digits, scale) | Decimal128(digits, scale) => Decimal128(*digits, *scale),
        Utf8 | LargeUtf8 | Utf8View | Binary | FixedSizeBinary(_) => Utf8,
        Date32 | Date64 => Date32,
        _ => return None,
    })
}

/// The type that holds the values of two widened ones.
pub fn common(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;
    let decimal = |data_type: &DataType| match data_type {
        Decimal128(digits, scale) => Some((digits.saturating_sub(*scale as u8), *scale as u8)),
        Int64 | UInt64 | Boolean => Some((INTEGER_DIGITS, 0)),
        _ => None,
    };
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (Boolean, other @ (Int64 | UInt64)) | (other @ (Int64 | UInt64), Boolean) => other.clone(),
        (Float64, other) | (other, Float64) if is_number(other) => Float64,
        (Date32, Timestamp(unit, _)) | (Timestamp(unit, _), Date32) => Timestamp(*unit, None),
        (Timestamp(unit, zone), Timestamp(other_unit, other_zone)) => {
            Timestamp(*unit.max(other_unit), zone.clone().filter(|_| zone == other_zone))
        }
        _ => {
            let ((whole, scale), (other_whole, other_scale)) = (decimal(a)?, decimal(b)?);
            let (whole, scale) = (whole.max(other_whole), scale.max(other_scale));
            if whole + scale > DECIMAL_DIGITS { Float64 } else { Decimal128(whole + scale, scale as i8) }
        }
    })
}

/// Whether arithmetic takes values of this type.
pub fn is_number(data_type: &DataType) -> bool {
    data_type.is_numeric() || matches!(data_type, DataType::Boolean | DataType::Null)
}

/// A type in a user's words.
pub fn describe(data_type: &DataType) -> &'static str {
    match data_type {
        DataType::Boolean => "true or false",
        DataType::Date32 | DataType::Timestamp(..) => "dates",
        DataType::Utf8 => "text",
        _ if is_number(data_type) => "numbers",
        _ => "values that are neither numbers, text nor dates",
    }
}

/// Converts without a copy where the types agree, and fails rather than lose a value.
pub fn convert(array: &ArrayRef, to: &DataType) -> Result<ArrayRef, ArrowError> {
    match (array.data_type(), to) {
        (from, _) if from == to => Ok(Arc::clone(array)),
        _ if array.logical_null_count() == array.len() => Ok(new_null_array(to, array.len())),
        (DataType::Binary, DataType::Utf8) => {
            let text = |bytes| str::from_utf8(bytes).map_or_else(|_| hexadecimal(bytes).into(), std::borrow::Cow::from);
            Ok(Arc::new(array.as_binary::<i32>().iter().map(|bytes| bytes.map(text)).collect::<StringArray>()))
        }
        (DataType::FixedSizeBinary(_), DataType::Utf8) => Ok(Arc::new(
            array.as_fixed_size_binary().iter().map(|bytes| bytes.map(hexadecimal)).collect::<StringArray>(),
        )),
        (DataType::Timestamp(unit, Some(zone)), DataType::Timestamp(_, None)) => {
            convert(&wall_clock(array, *unit, zone)?, to)
        }
        (DataType::Boolean, DataType::Decimal128(..)) => convert(&convert(array, &DataType::Int64)?, to),
        _ => cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() }),
    }
}

fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().fold(String::with_capacity(2 * bytes.len()), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

pub fn ticks_per_second(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => 1_000_000_000,
    }
}

/// Zoned timestamps as the clocks in their zone showed them.
fn wall_clock(array: &ArrayRef, unit: TimeUnit, zone: &str) -> Result<ArrayRef, ArrowError> {
    let (zone, ticks): (Tz, _) = (zone.parse()?, ticks_per_second(unit));
    let local: Int64Array = convert(array, &DataType::Int64)?.as_primitive::<Int64Type>().unary(|instant| {
        let utc = DateTime::from_timestamp(instant.div_euclid(ticks), 0);
        let offset = utc.map_or(0, |utc| zone.offset_from_utc_datetime(&utc.naive_utc()).fix().local_minus_utc());
        instant.saturating_add(i64::from(offset) * ticks)
    });
    convert(&(Arc::new(local) as ArrayRef), &DataType::Timestamp(unit, None))
}

/// Whether any slot, null or not, holds a value that `test` picks. It never exits early, so that it vectorises.
#[inline]
pub fn any(values: &[f64], test: impl Fn(f64) -> bool) -> bool {
    crate::numeric::vector::vectorised(|| values.iter().fold(false, |found, value| found | test(*value)))
}

/// Makes NaN and ±infinity null, and −0 zero, which Arrow's comparisons would tell apart. Says whether it met an
/// infinity. Clean values are not copied.
pub fn finite(array: &ArrayRef) -> (ArrayRef, bool) {
    let numbers = array.as_primitive::<Float64Type>();
    let values = numbers.values();
    if !any(values, |value| !value.is_finite() | (value.to_bits() == (-0.0f64).to_bits())) {
        return (Arc::clone(array), false);
    }
    let is_finite = NullBuffer::new(BooleanBuffer::collect_bool(values.len(), |row| values[row].is_finite()));
    let cleaned = values.iter().map(|value| if value.is_finite() { value + 0.0 } else { 0.0 }).collect();
    let met_infinity = any(values, f64::is_infinite) && numbers.iter().flatten().any(f64::is_infinite);
    (Arc::new(Float64Array::new(cleaned, NullBuffer::union(numbers.nulls(), Some(&is_finite)))), met_infinity)
}

#[cfg(test)]
mod tests {
    use DataType::*;

    use super::*;

    #[test]
    fn types_widen_without_losing_digits() {
        assert_eq!(common(&Int64, &UInt64), Some(Decimal128(20, 0)));
        assert_eq!(common(&Decimal128(9, 2), &Decimal128(5, 4)), Some(Decimal128(11, 4)));
        assert_eq!(common(&Decimal128(38, 0), &Decimal128(5, 4)), Some(Float64));
        assert_eq!(common(&Null, &Utf8), Some(Utf8));
        assert_eq!(common(&Int64, &Utf8), None);
    }
}
