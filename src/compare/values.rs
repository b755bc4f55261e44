//! The places where two JSON values differ.

use std::fmt::{self, Display};

use indexmap::IndexMap;
use serde_json::Value;

/// Numbers that agree to this, relative to their size, are the same but for rounding.
pub const TOLERANCE: f64 = 1e-9;

pub struct Difference<'a> {
    /// Keys from the root; a row of coefficients goes by its term.
    pub path: Vec<&'a str>,
    pub old: Option<&'a Value>,
    pub new: Option<&'a Value>,
}

/// Numbers are compared to within `tolerance`; counts always exactly.
pub fn differences<'a>(old: &'a Value, new: &'a Value, tolerance: f64) -> Vec<Difference<'a>> {
    let mut walk = Walk { tolerance, path: Vec::new(), found: Vec::new() };
    walk.compare(Some(old), Some(new), 0.0);
    walk.found
}

struct Walk<'a> {
    tolerance: f64,
    path: Vec<&'a str>,
    found: Vec<Difference<'a>>,
}

impl<'a> Walk<'a> {
    /// `scale` stands in for the size of a number that is near zero by chance.
    fn compare(&mut self, old: Option<&'a Value>, new: Option<&'a Value>, scale: f64) {
        if let Some((before, after)) = old.and_then(children).zip(new.and_then(children)) {
            let error = before.get("std_error").and_then(|error| error.as_f64()).unwrap_or(0.0);
            for key in before.keys().chain(after.keys().filter(|key| !before.contains_key(*key))) {
                let scale = match *key {
                    "estimate" | "conf_low" | "conf_high" => error,
                    "statistic" | "p_value" => 1.0,
                    _ => 0.0,
                };
                self.path.push(key);
                self.compare(before.get(key).copied(), after.get(key).copied(), scale);
                self.path.pop();
            }
        } else if !old.zip(new).is_some_and(|(old, new)| self.agree(old, new, scale)) {
            self.found.push(Difference { path: self.path.clone(), old, new });
        }
    }

    fn agree(&self, old: &Value, new: &Value, scale: f64) -> bool {
        match old.as_f64().zip(new.as_f64()).filter(|_| old.is_f64() || new.is_f64()) {
            Some((old, new)) => (old - new).abs() <= self.tolerance * old.abs().max(new.abs()).max(scale),
            None => old == new,
        }
    }
}

/// A mapping's entries, or a table's rows by their terms.
fn children(value: &Value) -> Option<IndexMap<&str, &Value>> {
    match value {
        Value::Object(entries) => Some(entries.iter().map(|(key, value)| (key.as_str(), value)).collect()),
        Value::Array(rows) => rows.iter().map(|row| Some((row.get("term")?.as_str()?, row))).collect(),
        _ => None,
    }
}

impl Display for Difference<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |value: Option<&Value>| match value {
            None => "(absent)".to_owned(),
            Some(Value::Object(_)) => "(present)".to_owned(),
            Some(value) => value.to_string(),
        };
        write!(out, "{}: {} -> {}", self.path.join("."), show(self.old), show(self.new))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn rounding_is_judged_against_the_standard_error_and_counts_are_exact() {
        let model = |estimate: f64, rows: u64| json!({"n": rows, "rows": [{"term": "x", "estimate": estimate, "std_error": 1.0}]});
        let count = |estimate, rows| differences(&model(1e-17, 1 << 40), &model(estimate, rows), TOLERANCE).len();
        assert_eq!([count(-3e-17, 1 << 40), count(1e-8, 1 << 40), count(1e-17, (1 << 40) + 1)], [0, 1, 1]);
    }
}
