//! The cases of `tests/reference`: pipelines whose results were computed independently.

use std::fs;
use std::path::Path;

use serde_json::{Map, Value, json};

use crate::support::{Workspace, files_in, repository};

/// Differences shown for one case.
const SHOWN: usize = 8;

#[derive(Clone, Copy)]
struct Tolerance {
    relative: f64,
    absolute: f64,
}

const DEFAULT_TOLERANCE: Tolerance = Tolerance { relative: 1e-6, absolute: 0.0 };

/// Runs every case of a folder with `flags` added to `run`, and fails with a list of all that differ.
pub fn check_folder(folder: &str, flags: &[&str]) {
    let cases = files_in(&repository("tests/reference/cases").join(folder), "yaml");
    assert!(!cases.is_empty(), "no cases in `{folder}`");
    let report = |case: &Path| {
        let faults = faults_of(case, flags);
        let shown = faults[..faults.len().min(SHOWN)].join("\n    ");
        (!faults.is_empty()).then(|| format!("{}: {} differ\n    {shown}", case.display(), faults.len()))
    };
    let failed: Vec<String> = cases.iter().filter_map(|case| report(case)).collect();
    assert!(failed.is_empty(), "{} of {} cases fail\n{}", failed.len(), cases.len(), failed.join("\n"));
}

fn faults_of(case: &Path, flags: &[&str]) -> Vec<String> {
    let expected: Value = serde_json::from_slice(&fs::read(case.with_extension("expect.json")).unwrap()).unwrap();
    let mut run = Workspace::new().run_file(case, flags);
    if i64::from(run.code) != expected["exit_code"].as_i64().unwrap_or(0) {
        return vec![format!("exit code {}: {}", run.code, run.stderr.trim())];
    }
    let words = expected["message_has"].as_array().into_iter().flatten().filter_map(Value::as_str);
    let lacking = words.filter(|word| !run.stderr.contains(word));
    let mut faults: Vec<String> = lacking.map(|word| format!("{word:?} is not in {:?}", run.stderr)).collect();
    if let Some(Value::Object(models)) = run.results.get_mut("models") {
        models.values_mut().for_each(key_by_term);
    }
    for section in ["models", "tests"] {
        if let Some(want) = expected.get(section) {
            faults.extend(differences(want, &run.results[section], section, DEFAULT_TOLERANCE));
        }
    }
    faults
}

/// Adds the model's rows in the form `{field: {term: value}}`, which is how the cases state them.
fn key_by_term(model: &mut Value) {
    for (prefix, list) in [("", "coefficients"), ("margin_", "margins")] {
        for field in ["estimate", "std_error", "p_value", "conf_low", "conf_high"] {
            let rows = model[list].as_array().into_iter().flatten();
            let values: Map<_, _> =
                rows.map(|row| (row["term"].as_str().unwrap().into(), row[field].clone())).collect();
            model[format!("{prefix}{field}")] = values.into();
        }
    }
}

fn differences(want: &Value, got: &Value, path: &str, outer: Tolerance) -> Vec<String> {
    let Value::Object(entries) = want else {
        let is_count = want.is_i64() && path.rsplit('.').next().is_some_and(|key| key.starts_with("n_"));
        let agrees = match want.as_f64().zip(got.as_f64()) {
            Some((want, got)) if !is_count => (got - want).abs() <= outer.absolute + outer.relative * want.abs(),
            _ => equal(want, got),
        };
        return if agrees { Vec::new() } else { vec![format!("{path}: want {want}, got {got}")] };
    };
    let tolerance = Tolerance {
        relative: want["rtol"].as_f64().unwrap_or(outer.relative),
        absolute: want["atol"].as_f64().unwrap_or(outer.absolute),
    };
    let values = entries.iter().filter(|(key, _)| !["source", "rtol", "atol"].contains(&key.as_str()));
    values.flat_map(|(key, want)| differences(want, &got[key], &format!("{path}.{key}"), tolerance)).collect()
}

/// Equality that takes 2 and 2.0 for the same.
fn equal(want: &Value, got: &Value) -> bool {
    match (want, got) {
        (Value::Number(want), Value::Number(got)) => want.as_f64() == got.as_f64(),
        (Value::Array(want), Value::Array(got)) => {
            want.len() == got.len() && want.iter().zip(got).all(|(want, got)| equal(want, got))
        }
        _ => want == got,
    }
}

#[test]
fn the_comparison_notices_each_kind_of_difference() {
    let want =
        json!({"source": "a table", "rtol": 0.1, "n_obs": 100, "r2": 0.5, "df": [2], "tight": {"rtol": 0, "b": 1.0}});
    let count = |got| differences(&want, &got, "m", DEFAULT_TOLERANCE).len();
    assert_eq!(count(json!({"n_obs": 100, "r2": 0.54, "df": [2.0], "tight": {"b": 1.0}})), 0);
    assert_eq!(count(json!({"n_obs": 101, "r2": 0.56, "df": [2, 9], "tight": {"b": 1.01}})), 4);
    assert_eq!(count(Value::Null), 4);
}

macro_rules! folders {
    ($($test:ident: $folder:literal,)*) => {$(
        #[test]
        fn $test() {
            check_folder($folder, &[]);
        }
    )*};
}

folders! {
    absorb: "absorb",
    beyond: "beyond",
    dynamic: "dynamic",
    inputs: "inputs",
    iv: "iv",
    likelihood: "likelihood",
    panel_likelihood: "panel_likelihood",
    panel_more: "panel_more",
    static_panel: "static",
    systems: "systems",
}
