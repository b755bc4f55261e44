//! `verify` and `diff`.

use std::fs;

use serde_json::{Value, json};

use crate::support::{PANEL, Run, Table, Workspace, each, repository};

const MODELS: &str = "models: {m: {estimator: fe, formula: y ~ x + z, vcov: cluster, save: residuals}}\n";

fn with_results() -> Workspace {
    let space = Workspace::with_panel();
    space.run(&format!("{PANEL}{MODELS}"), &[]).ok();
    space
}

fn verify(space: &Workspace) -> Run {
    space.call(&["verify", "out"])
}

/// Verifies the folder with one value of `results.json` changed.
fn verify_edited(space: &Workspace, pointer: &str, edit: impl Fn(&Value) -> Value) -> Run {
    let (original, mut results) = (space.read("out/results.json"), space.json("out/results.json"));
    let value = results.pointer_mut(pointer).unwrap();
    *value = edit(value);
    space.write("out/results.json", results.to_string());
    let run = verify(space);
    space.write("out/results.json", original);
    run
}

#[test]
fn verify_needs_neither_the_pipeline_file_nor_the_working_directory_and_writes_nothing() {
    let space = with_results();
    let manifest = space.read("out/manifest.json");
    fs::remove_file(space.path("pipeline.yaml")).unwrap();
    space.parquet("panel.parquet", &Table::regression(1));
    Workspace::new().call(&["verify", space.path("out").to_str().unwrap(), "--threads", "1"]).ok();
    assert_eq!(space.read("out/manifest.json"), manifest);
    assert_eq!(space.list(""), ["out", "panel.parquet"]);
}

#[test]
fn verify_says_which_input_differs() {
    let (space, table) = (Workspace::new(), Table::regression(1).with("unused", vec![0.5; 200]));
    let part = |first: bool| table.filter(|row| (row < 100) == first);
    space.parquet("parts/a.parquet", &part(true));
    space.parquet("parts/b.parquet", &part(false));
    space.run(&format!("{PANEL}{MODELS}"), &["--data", "parts"]).ok();
    verify(&space).ok();

    space.parquet("parts/b.parquet", &part(false).with("unused", vec![1.5; 100]));
    let run = verify(&space);
    run.fails(5, &["inputs differ", "parts/b.parquet has changed"]);
    assert!(!run.stderr.contains("a.parquet") && !run.stderr.contains("results differ"), "{}", run.stderr);

    fs::remove_file(space.path("parts/b.parquet")).unwrap();
    space.parquet("parts/c.parquet", &part(false).filter(|row| row < 50));
    verify(&space).fails(5, &["b.parquet is gone", "c.parquet is new", "models.m.stats.n_obs: 200 -> 150"]);
    fs::remove_dir_all(space.path("parts")).unwrap();
    verify(&space).fails(5, &["inputs differ", "parts"]);
}

#[test]
fn verify_allows_rounding_and_no_more() {
    let space = with_results();
    let times = |factor: f64| move |value: &Value| json!(value.as_f64().unwrap() * factor);
    verify_edited(&space, "/models/m/coefficients/1/estimate", times(1.0 + 1e-10)).ok();
    let run = verify_edited(&space, "/models/m/coefficients/1/estimate", times(1.0 + 1e-8));
    run.fails(5, &["results differ", "models.m.coefficients.x.estimate"]);
    verify_edited(&space, "/models/m/stats/r2_within", |_| Value::Null).fails(5, &["r2_within"]);
    verify_edited(&space, "/models/m/coefficients", |rows| json!([rows[0], rows[1]])).fails(5, &["coefficients.z"]);
    verify_edited(&space, "/models", |_| json!({})).fails(5, &["models.m"]);
}

#[test]
fn verify_notices_an_edited_file_but_not_one_that_was_held_back() {
    let space = with_results();
    fs::remove_dir_all(space.path("out/saved")).unwrap();
    verify(&space).fails(0, &["saved/m.parquet is not checked"]);
    space.write("out/table.tex", "***");
    verify(&space).fails(5, &["table.tex"]);
}

#[test]
fn verify_follows_a_project_or_its_data_to_a_new_place() {
    let (old, new) = (with_results(), Workspace::new());
    fs::rename(old.path("out"), new.path("out")).unwrap();
    verify(&new).ok();
    fs::rename(old.path("panel.parquet"), new.path("panel.parquet")).unwrap();
    verify(&new).fails(5, &["panel.parquet"]);
    fs::copy(new.path("panel.parquet"), new.path("renamed.parquet")).unwrap();
    new.call(&["verify", "out", "--data", "renamed.parquet"]).ok();
    fs::rename(old.path("pipeline.yaml"), new.path("pipeline.yaml")).unwrap();
    verify(&new).ok();
}

#[test]
fn what_is_not_a_results_folder_is_refused() {
    let space = with_results();
    space.call(&["verify", "."]).fails(2, &["not a results folder"]);
    space.call(&["diff", "out", "absent"]).fails(2, &["absent"]);
    verify_edited(&space, "/format", |_| json!(2)).fails(2, &["format 2", "upgrade"]);
    space.write("out/manifest.json", "{\"format\": 1");
    verify(&space).fails(3, &["manifest.json is damaged"]);
}

#[test]
fn diff_measures_moves_in_the_old_standard_errors() {
    let space = with_results();
    let error = space.json("out/results.json")["models"]["m"]["coefficients"][1]["std_error"].as_f64().unwrap();
    fs::rename(space.path("out"), space.path("old")).unwrap();
    let diff = |flags: &[&str]| space.call(&[&["diff", "old", "out"], flags].concat());
    space.run(&format!("{PANEL}{MODELS}"), &[]).ok();
    assert_eq!(diff(&["--threshold", "0"]).ok().stdout, "Nothing has moved.\n");

    let table = Table::regression(1);
    let (y, x) = (table.numbers("y"), table.numbers("x"));
    space.parquet("panel.parquet", &table.with("y", each(200, |row| y[row] - 1.5 * error * x[row])));
    space.run(&format!("{PANEL}{MODELS}"), &[]).ok();
    let shown = diff(&[]).ok().stdout.clone();
    assert!(shown.contains("panel.parquet has changed") && shown.contains("-1.500 standard errors"), "{shown}");
    assert!(shown.contains("m, x:") && !shown.contains("m, z:") && !shown.contains("Specification"), "{shown}");
    diff(&["--threshold", "1.6"]).ok();
    diff(&["--threshold", "1.4"]).fails(5, &["m, x:"]);
}

#[test]
fn diff_shows_specifications_and_samples_and_counts_a_loss_as_a_move() {
    let space = with_results();
    fs::rename(space.path("out"), space.path("old")).unwrap();
    space.run(&format!("{PANEL}{}", MODELS.replace("x + z", "x, sample: t > 0")), &[]).ok();
    let run = space.call(&["diff", "old", "out", "--threshold", "100"]);
    for line in ["models.m.formula: \"y ~ x + z\" -> \"y ~ x\"", "models.m.n_obs: 200 -> 160"] {
        assert!(run.fails(5, &["m, z:"]).stdout.contains(line), "{}", run.stdout);
    }
    space.call(&["diff", "out", "old", "--threshold", "100"]).ok();
    space.run(&format!("{PANEL}{}", MODELS.replace("x + z", "x, sample: t > 9")), &[]).fails(4, &[]);
    space.call(&["diff", "old", "out", "--threshold", "100"]).fails(5, &["m now fails"]);
}

/// The folder was written by the first release and is never made again: every later version must open it.
#[test]
fn format_1_is_still_verified_compared_and_replaced() {
    let (space, kept) = (Workspace::new(), repository("tests/format_1"));
    let results = kept.join("results");
    space.call(&["verify", results.to_str().unwrap()]).ok();
    for entry in walkdir::WalkDir::new(&results).into_iter().flatten().filter(|entry| entry.path().is_file()) {
        let name = entry.path().strip_prefix(&results).unwrap().display();
        space.write(&format!("out/{name}"), fs::read(entry.path()).unwrap());
    }
    space.run_file(&kept.join("pipeline.yaml"), &[]).fails(4, &["model `empty`"]);
    space.call(&["diff", results.to_str().unwrap(), "out", "--threshold", "1e-6"]).ok();
}
