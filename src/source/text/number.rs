//! Numbers as people and spreadsheets write them.

use crate::spec::data::DecimalMark;

/// What stands for a missing value among numbers or dates. In a column of text these are values: NA is Namibia.
const MISSING_MARKS: [&str; 13] =
    ["NA", ".", "NaN", "nan", "NAN", "N/A", "n/a", "#N/A", "NULL", "null", "\\N", "<NA>", "NaT"];

pub fn is_missing_mark(text: &str) -> bool {
    // Stata's extended missing values are .a to .z.
    MISSING_MARKS.contains(&text) || matches!(text.as_bytes(), [b'.', b'a'..=b'z'])
}

pub fn boolean(text: &str) -> Option<bool> {
    [("true", true), ("false", false)]
        .into_iter()
        .find(|(word, _)| text.eq_ignore_ascii_case(word))
        .map(|(_, value)| value)
}

/// The value under one decimal mark. The other mark, a space or an apostrophe may group the digits before it, in
/// threes or as in India.
pub fn localized(text: &str, mark: DecimalMark) -> Option<f64> {
    let (decimal, other) = if mark == DecimalMark::Point { ('.', ',') } else { (',', '.') };
    let negative = text.strip_prefix(['-', '−']);
    let unsigned = negative.or(text.strip_prefix('+')).unwrap_or(text);
    let (whole, rest) = unsigned.split_at(unsigned.find([decimal, 'e', 'E']).unwrap_or(unsigned.len()));
    let mut digits = Digits { bytes: [0; 80], length: 0 };
    match whole.chars().find(|c| !c.is_ascii_digit()) {
        None => digits.push(whole)?,
        Some(separator) if [other, ' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'].contains(&separator) => {
            let last = whole.matches(separator).count();
            for (index, group) in whole.split(separator).enumerate() {
                let sizes = if index == 0 {
                    1..=3
                } else if index == last {
                    3..=3
                } else {
                    2..=3
                };
                if !sizes.contains(&group.len())
                    || !group.bytes().all(|byte| byte.is_ascii_digit())
                    || whole.starts_with('0')
                {
                    return None;
                }
                digits.push(group)?;
            }
        }
        Some(_) => return None,
    }
    if let Some(fraction) = rest.strip_prefix(decimal) {
        digits.push(".")?;
        digits.push(fraction)?;
    } else {
        digits.push(rest)?;
    }
    let value: f64 = str::from_utf8(&digits.bytes[..digits.length]).ok()?.parse().ok()?;
    Some(if negative.is_some() { -value } else { value })
}

struct Digits {
    bytes: [u8; 80],
    length: usize,
}

impl Digits {
    fn push(&mut self, text: &str) -> Option<()> {
        self.bytes.get_mut(self.length..self.length + text.len())?.copy_from_slice(text.as_bytes());
        self.length += text.len();
        Some(())
    }
}

/// Whether this is an amount with a unit or an accountant's sign, such as `$5`, `12 %` or `(3.5)`.
pub fn is_decorated(text: &str) -> bool {
    let bare = text.trim_matches(|c: char| c.is_whitespace() || "$€£¥₹%()-".contains(c));
    let is_number = |mark| localized(bare, mark).is_some();
    bare.len() < text.len() && (is_number(DecimalMark::Point) || is_number(DecimalMark::Comma))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mark_reads_only_well_grouped_digits() {
        let readings = |text| (localized(text, DecimalMark::Point), localized(text, DecimalMark::Comma));
        assert_eq!(readings("1,234"), (Some(1234.0), Some(1.234)));
        assert_eq!(readings("0,234"), (None, Some(0.234)));
        assert_eq!(readings("−1.234,5"), (None, Some(-1234.5)));
        assert_eq!(readings("12,34,567.5"), (Some(1_234_567.5), None));
        assert_eq!(readings("1\u{a0}234"), (Some(1234.0), Some(1234.0)));
        assert_eq!(readings("1,5E-03"), (None, Some(0.0015)));
        for text in ["1,2,3", "1 23", "--1", "e5", "", "1.2.3", "1,234,"] {
            assert_eq!(readings(text), (None, None), "{text}");
        }
    }
}
