//! Numbers as a reader wants them.

use serde_json::Number;

/// With more decimals, or from this size on, a number gets an exponent.
const MOST_DECIMALS: i32 = 9;
const HUGE: f64 = 1e12;
/// The p-values below which a coefficient gets one, two and three stars.
const STARS: [f64; 3] = [0.1, 0.05, 0.01];
pub const STARS_IN_WORDS: &str = "* p < 0.1, ** p < 0.05, *** p < 0.01.";

pub fn stars(p_value: Option<f64>) -> usize {
    STARS.iter().filter(|level| p_value.is_some_and(|p_value| p_value < **level)).count()
}

/// With commas between the thousands.
pub fn count(count: u64) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// `1 row`, `1,031 rows`.
pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// The decimals that give `value` so many significant digits.
fn decimals_for(value: f64, digits: i32) -> i32 {
    if value == 0.0 { 0 } else { (digits - 1 - value.abs().log10().floor() as i32).max(0) }
}

fn with_decimals(value: f64, decimals: i32, digits: i32) -> String {
    if value != 0.0 && (decimals > MOST_DECIMALS || value.abs() >= HUGE) {
        format!("{value:.*e}", digits as usize - 1)
    } else {
        format!("{value:.*}", decimals.min(MOST_DECIMALS) as usize)
    }
}

/// At least so many significant digits.
pub fn significant(value: f64, digits: i32) -> String {
    with_decimals(value, decimals_for(value, digits), digits)
}

/// As [`significant`], without zeros at the end of the decimals.
pub fn brief(value: f64, digits: i32) -> String {
    match significant(value, digits) {
        text if text.contains('.') && !text.contains('e') => text.trim_end_matches('0').trim_end_matches('.').into(),
        text => text,
    }
}

/// Formats an estimate, its error and its interval alike: with `digits` decimals for numbers of ordinary size, and
/// with more where the error would have fewer than `digits − 1` significant ones.
pub fn like_estimate(estimate: Option<f64>, error: Option<f64>, digits: i32) -> impl Fn(f64) -> String {
    let (estimate, error) = (estimate.unwrap_or(0.0), error.unwrap_or(0.0));
    let ordinary = decimals_for(estimate.abs().max(error).max(1.0), digits + 2).min(digits);
    let decimals = ordinary.max(decimals_for(if error > 0.0 { error } else { estimate }, digits - 1));
    move |value| with_decimals(value, decimals, digits + 1)
}

pub fn test_statistic(value: f64) -> String {
    with_decimals(value, 3, 4)
}

pub fn p_value(value: f64) -> String {
    if value < 0.001 { "<0.001".to_owned() } else { format!("{value:.3}") }
}

/// A count in full; any other statistic with four digits, or two decimals if it is large.
pub fn statistic(number: &Number) -> String {
    match (number.as_u64(), number.as_f64().unwrap_or_default()) {
        (Some(whole), _) => count(whole),
        (None, value) => with_decimals(value, decimals_for(value, 4).max(2), 4),
    }
}

/// A share that is neither nothing nor all never reads as 0% or 100%.
pub fn percentage(part: u64, whole: u64) -> String {
    match 100.0 * part as f64 / whole.max(1) as f64 {
        share if part > 0 && share < 0.1 => "<0.1%".to_owned(),
        share if part < whole && share > 99.9 => ">99.9%".to_owned(),
        share => format!("{share:.1}%"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_estimate_has_the_digits_that_its_error_warrants() {
        let pair = |estimate, error| [estimate, error].map(like_estimate(Some(estimate), Some(error), 3)).join(" ");
        assert_eq!(pair(-0.36777, 0.11604), "-0.368 0.116");
        assert_eq!(pair(0.500_123_4, 0.000_312), "0.50012 0.00031");
        assert_eq!(pair(123_456.7, 2_345.6), "123457 2346");
        assert_eq!(pair(1.234_56e-12, 2e-13), "1.235e-12 2.000e-13");
        assert_eq!(pair(1.0, 0.0), "1.000 0.000");
    }

    #[test]
    fn counts_and_shares_are_not_rounded_away() {
        assert_eq!([0, 999, 1_031, 10_000_000].map(count), ["0", "999", "1,031", "10,000,000"]);
        assert_eq!([0, 1, 9_999, 10_000].map(|part| percentage(part, 10_000)), ["0.0%", "<0.1%", ">99.9%", "100.0%"]);
        assert_eq!([0.009, 0.01, 0.05, 0.1].map(|p_value| stars(Some(p_value))), [3, 2, 1, 0]);
    }
}
