//! What moved between two results folders.

use std::fmt::{self, Display};

use serde_json::{Map, Value, json};

use super::values::{Difference, TOLERANCE, differences};
use super::{Folder, inputs};
use crate::results::{Coefficient, ModelResult, Results, Status};

pub struct Diff {
    /// Each with its heading.
    sections: Vec<(&'static str, Vec<String>)>,
    moves: Vec<Move>,
}

/// A change in a model's estimates.
struct Move {
    /// In the old standard errors: infinite for what has gone, and zero for what is new.
    distance: f64,
    description: String,
}

impl Diff {
    pub fn between(old: &Folder, new: &Folder) -> Self {
        let lines = |part: fn(&Folder) -> Value, tolerance| {
            differences(&part(old), &part(new), tolerance).iter().map(Difference::to_string).collect()
        };
        let files = inputs::changes(&old.manifest.inputs, &new.manifest.inputs);
        let moves = moves(&old.results, &new.results);
        let sections = vec![
            ("Program", lines(|folder| json!({"version": folder.manifest.version}), 0.0)),
            ("Specification", lines(specification, 0.0)),
            ("Input files", files.iter().map(ToString::to_string).collect()),
            ("Samples", lines(samples, 0.0)),
            ("Coefficients", moves.iter().map(|moved| moved.description.clone()).collect()),
            ("Tests", lines(tests, TOLERANCE)),
        ];
        Self { sections, moves }
    }

    /// The moves of more than `threshold` standard errors, in words.
    pub fn beyond(&self, threshold: f64) -> Vec<String> {
        self.moves.iter().filter(|moved| moved.distance > threshold).map(|moved| moved.description.clone()).collect()
    }
}

impl Display for Diff {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sections = self.sections.iter().filter(|(_, lines)| !lines.is_empty());
        let sections: Vec<_> =
            sections.map(|(heading, lines)| format!("{heading}\n  {}\n", lines.join("\n  "))).collect();
        if sections.is_empty() { out.write_str("Nothing has moved.\n") } else { out.write_str(&sections.join("\n")) }
    }
}

/// Where the results go is no part of it.
fn specification(folder: &Folder) -> Value {
    let sections =
        ["data", "derive", "models", "tests"].map(|key| (key, json!({}))).into_iter().chain([("expect", json!([]))]);
    let given = |key: &str| folder.manifest.pipeline.get(key).filter(|section| !section.is_null()).cloned();
    sections.map(|(key, empty)| (key, given(key).unwrap_or(empty))).collect()
}

fn samples(folder: &Folder) -> Value {
    let sample = |model: &ModelResult| {
        let counts = model.stats.iter().filter(|(name, _)| name.starts_with("n_"));
        let mut sample: Map<_, _> = counts.map(|(name, count)| (name.clone(), json!(count))).collect();
        sample.insert("dropped_rows".into(), json!(model.dropped_rows));
        sample
    };
    let models = folder.results.models.iter().filter(|(_, model)| model.status == Status::Ok);
    let models: Value = models.map(|(name, model)| (name, sample(model))).collect();
    let panel = folder.manifest.panels.first();
    json!({"rows_read": panel.map(|panel| panel.rows_read), "step": panel.map(|panel| &panel.step), "models": models})
}

fn tests(folder: &Folder) -> Value {
    let tests = folder.results.tests.iter();
    tests
        .map(|(name, test)| (name, json!({"statistic": test.statistic, "df": test.df, "p_value": test.p_value})))
        .collect()
}

fn moves(old: &Results, new: &Results) -> Vec<Move> {
    let mut moves = Vec::new();
    for name in old.models.keys().chain(new.models.keys().filter(|name| !old.models.contains_key(*name))) {
        let estimated = |results| estimated(results, name);
        let (distance, what) = match (estimated(old), estimated(new), new.models.get(name)) {
            (Some(before), Some(after), _) => {
                moves.extend(term_moves(name, &before.coefficients, &after.coefficients));
                continue;
            }
            (None, None, _) => continue,
            (None, Some(_), _) => (0.0, "is newly estimated".to_owned()),
            (Some(_), None, None) => (f64::INFINITY, "is gone".to_owned()),
            (Some(_), None, Some(failed)) => {
                (f64::INFINITY, format!("now fails: {}", failed.error.as_deref().unwrap_or_default()))
            }
        };
        moves.push(Move { distance, description: format!("{name} {what}") });
    }
    moves
}

fn estimated<'a>(results: &'a Results, name: &str) -> Option<&'a ModelResult> {
    results.models.get(name).filter(|model| model.status == Status::Ok)
}

fn term_moves(model: &str, old: &[Coefficient], new: &[Coefficient]) -> Vec<Move> {
    let mut moves = Vec::new();
    for before in old {
        moves.extend(match new.iter().find(|after| after.term == before.term) {
            Some(after) => movement(before, after).map(|(distance, what)| (&before.term, distance, what)),
            None => Some((&before.term, f64::INFINITY, format!("{} -> (absent)", shown(before)))),
        });
    }
    let added = new.iter().filter(|after| old.iter().all(|before| before.term != after.term));
    moves.extend(added.map(|after| (&after.term, 0.0, format!("(absent) -> {}", shown(after)))));
    let describe = |(term, distance, what)| Move { distance, description: format!("{model}, {term}: {what}") };
    moves.into_iter().map(describe).collect()
}

/// The distance and its description, unless the estimate and its error are the same but for rounding.
fn movement(before: &Coefficient, after: &Coefficient) -> Option<(f64, String)> {
    let [(old, old_error), (new, new_error)] =
        [before, after].map(|row| (row.estimate.unwrap_or(0.0), row.std_error.unwrap_or(0.0)));
    let has_moved = (new - old).abs() > TOLERANCE * old.abs().max(old_error);
    let errors = if has_moved { (new - old) / old_error } else { 0.0 };
    let is_reported = has_moved || (new_error - old_error).abs() > TOLERANCE * old_error;
    is_reported.then(|| (errors.abs(), format!("{} -> {}, {errors:+.3} standard errors", shown(before), shown(after))))
}

/// The estimate and its standard error, to about six digits.
fn shown(row: &Coefficient) -> String {
    let figure = |value: Option<f64>| match value {
        None => "none".to_owned(),
        Some(value) if value == 0.0 || (1e-2..1e6).contains(&value.abs()) => format!("{value:.6}"),
        Some(value) => format!("{value:.5e}"),
    };
    format!("{} ({})", figure(row.estimate), figure(row.std_error))
}
