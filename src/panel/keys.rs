//! Ids and levels in a form that compares exactly, and in the order of the values they stand for.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, Decimal128Array, Float64Array, Int64Array, UInt64Array,
};
use arrow::buffer::NullBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type, UInt64Type};
use arrow::util::display::array_value_to_string;

use crate::error::{Result, internal};

const SIGN: u64 = 1 << 63;
/// A packed id ends with its length in this many bytes, which tells padding from text.
const LENGTH_BYTES: usize = 2;

pub enum Keys {
    /// Values of at most 64 bits.
    Words(Vec<u64>),
    /// Text and decimals.
    Bytes(BinaryArray),
}

pub fn word_of_integer(value: i64) -> u64 {
    value as u64 ^ SIGN
}

pub fn integer_of_word(word: u64) -> i64 {
    (word ^ SIGN) as i64
}

fn word_of_float(value: f64) -> u64 {
    // Adding zero turns −0 into 0.
    let bits = (value + 0.0).to_bits();
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

fn float_of_word(word: u64) -> f64 {
    f64::from_bits(if word & SIGN == 0 { !word } else { word ^ SIGN })
}

pub fn is_bytes(kind: &DataType) -> bool {
    matches!(kind, DataType::Utf8 | DataType::Decimal128(..))
}

/// The words that [`Keys::pack`] needs for keys of up to so many bytes.
pub fn packed_words(bytes: usize) -> usize {
    (bytes + LENGTH_BYTES).div_ceil(8)
}

/// Packed keys of bytes, turned so that they compare by their length first.
pub fn length_first(packed: &[u64], width: usize) -> Vec<u64> {
    const BITS: usize = 8 * LENGTH_BYTES;
    let turned = packed.chunks_exact(width).flat_map(|key| {
        let before = key[width - 1..].iter().chain(key);
        before.zip(key).map(|(before, word)| before << (64 - BITS) | word >> BITS)
    });
    turned.collect()
}

/// Which rows have a value, if any lacks one.
pub fn present(array: &dyn Array) -> Option<NullBuffer> {
    let floats = array.as_primitive_opt::<Float64Type>().map(|floats| floats.values());
    let odd = floats.filter(|values| !values.iter().fold(true, |finite, value| finite & value.is_finite()));
    let finite = odd.map(|values| values.iter().map(|value| value.is_finite()).collect::<NullBuffer>());
    NullBuffer::union(array.logical_nulls().as_ref(), finite.as_ref()).filter(|nulls| nulls.null_count() > 0)
}

impl Keys {
    /// A missing value gets an arbitrary key.
    pub fn of(array: &dyn Array) -> Result<Self> {
        Ok(match array.data_type() {
            DataType::Utf8 => Self::Bytes(array.as_string::<i32>().clone().into()),
            DataType::Decimal128(..) => {
                let values = array.as_primitive::<Decimal128Type>().values().iter();
                Self::Bytes(BinaryArray::from_iter_values(values.map(|value| (value ^ i128::MIN).to_be_bytes())))
            }
            DataType::UInt64 => Self::Words(array.as_primitive::<UInt64Type>().values().to_vec()),
            DataType::Float64 => {
                Self::Words(array.as_primitive::<Float64Type>().values().iter().copied().map(word_of_float).collect())
            }
            _ => {
                let integers = cast(array, &DataType::Int64).map_err(unexpected)?;
                Self::Words(
                    integers.as_primitive::<Int64Type>().values().iter().copied().map(word_of_integer).collect(),
                )
            }
        })
    }

    /// The inverse of [`Keys::of`].
    pub fn to_array(&self, kind: &DataType) -> Result<ArrayRef> {
        let words = match self {
            Self::Words(words) => words.iter().copied(),
            Self::Bytes(bytes) if *kind == DataType::Utf8 => return cast(bytes, kind).map_err(unexpected),
            Self::Bytes(bytes) => {
                let decimal = |row| i128::from_be_bytes(bytes.value(row).try_into().unwrap_or_default()) ^ i128::MIN;
                let decimals = Decimal128Array::from_iter_values((0..bytes.len()).map(decimal));
                return Ok(Arc::new(decimals.with_data_type(kind.clone())));
            }
        };
        Ok(match kind {
            DataType::UInt64 => Arc::new(UInt64Array::from_iter_values(words)),
            DataType::Float64 => Arc::new(Float64Array::from_iter_values(words.map(float_of_word))),
            DataType::Boolean => Arc::new(words.map(|word| Some(word != SIGN)).collect::<BooleanArray>()),
            _ => cast(&Int64Array::from_iter_values(words.map(integer_of_word)), kind).map_err(unexpected)?,
        })
    }

    /// Each key as `width` words that compare as the keys do, so that rows of any id type have one fixed layout.
    pub fn pack(self, width: usize) -> Result<Vec<u64>> {
        let bytes = match self {
            Self::Words(words) => return Ok(words),
            Self::Bytes(bytes) => bytes,
        };
        let mut packed = vec![0u64; bytes.len() * width];
        for (row, words) in packed.chunks_exact_mut(width).enumerate() {
            let key = bytes.value(row);
            if packed_words(key.len()) > width {
                return Err(super::changed_while_reading());
            }
            bytemuck::cast_slice_mut(words)[..key.len()].copy_from_slice(key);
            words.iter_mut().for_each(|word| *word = u64::from_be(*word));
            words[width - 1] |= key.len() as u64;
        }
        Ok(packed)
    }

    pub fn unpack(packed: &[u64], width: usize, kind: &DataType) -> Self {
        if !is_bytes(kind) {
            return Self::Words(packed.to_vec());
        }
        let bytes: Vec<u8> = packed.iter().flat_map(|word| word.to_be_bytes()).collect();
        let keys = bytes.chunks_exact(width * 8).zip(packed.chunks_exact(width));
        Self::Bytes(BinaryArray::from_iter_values(
            keys.map(|(key, words)| &key[..usize::from(words[width - 1] as u16)]),
        ))
    }

    /// The first key as a term name or a message shows it: `1981`, never `1981.0`.
    pub fn label(&self, kind: &DataType) -> String {
        let written =
            || self.to_array(kind).ok().and_then(|array| array_value_to_string(&array, 0).ok()).unwrap_or_default();
        match (self, kind) {
            (Self::Words(words), DataType::Float64) => float_label(float_of_word(words[0])),
            (Self::Words(words), DataType::Boolean) => integer_of_word(words[0]).to_string(),
            (_, DataType::Decimal128(_, 1..)) => written().trim_end_matches('0').trim_end_matches('.').to_owned(),
            (_, DataType::Timestamp(..)) => {
                let written = written();
                let midnight = written.split_once("T00:00:00").filter(|(_, rest)| !rest.starts_with('.'));
                midnight.map_or(written.as_str(), |(date, _)| date).to_owned()
            }
            _ => written(),
        }
    }
}

/// A widened float32 is shown as it was stored: `0.1`, not `0.10000000149011612`.
fn float_label(value: f64) -> String {
    let (label, narrow) = (value.to_string(), value as f32);
    if label.len() > 15 && value.fract() != 0.0 && f64::from(narrow) == value { narrow.to_string() } else { label }
}

pub fn unexpected(cause: arrow::error::ArrowError) -> crate::Error {
    internal(&cause.to_string())
}

#[cfg(test)]
mod tests {
    use arrow::array::{Date32Array, StringArray, TimestampSecondArray};

    use super::*;

    #[test]
    fn packed_keys_keep_order_and_value() {
        let ascending: [(ArrayRef, &str); 8] = [
            (Arc::new(Int64Array::from(vec![i64::MIN, -1, 0, i64::MAX - 1, i64::MAX])), "-9223372036854775808"),
            (Arc::new(UInt64Array::from(vec![7, u64::MAX - 1, u64::MAX])), "7"),
            (Arc::new(Float64Array::from(vec![-1981.0, -0.5, 0.0, 1e-300, 3.0])), "-1981"),
            (Arc::new(BooleanArray::from(vec![false, true])), "0"),
            (Arc::new(Date32Array::from(vec![-1, 0, 20_000])), "1969-12-31"),
            (Arc::new(TimestampSecondArray::from(vec![86_400, 86_401])), "1970-01-02"),
            (Arc::new(Decimal128Array::from(vec![-1000, 5, 1 << 80]).with_precision_and_scale(30, 2).unwrap()), "-10"),
            (Arc::new(StringArray::from(vec!["007", "7", "7\0", "a long name of a firm", "é"])), "007"),
        ];
        for (array, first) in ascending {
            let width = if is_bytes(array.data_type()) { 3 } else { 1 };
            let packed = Keys::of(&array).unwrap().pack(width).unwrap();
            assert!(packed.chunks(width).is_sorted_by(|a, b| a < b), "{array:?}");
            let keys = Keys::unpack(&packed, width, array.data_type());
            assert_eq!(&keys.to_array(array.data_type()).unwrap(), &array);
            assert_eq!(keys.label(array.data_type()), first);
        }
    }
}
