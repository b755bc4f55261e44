//! However the rows are ordered, split and stored, models see the same individuals.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use parquet::arrow::ArrowWriter;
use parquet::file::metadata::SortingColumn;
use parquet::file::properties::WriterProperties;
use serde_json::Value;

use crate::support::{Random, Run, Table, Workspace, assert_close, each};

const PERIODS: usize = 12;
/// Enough individuals for two shards in any order.
pub const MANY: usize = 7_000;
const FEW: usize = 150;

/// Ordered by id and time, with gaps and missing values. `name` is the id as text, and `x_before` is `x` a period ago.
pub fn panel(individuals: usize) -> Table {
    let (mut random, rows) = (Random::new(1), individuals * PERIODS);
    let (effects, is_kept) = (random.normals(individuals), each(rows, |_| random.uniform() < 0.85));
    let x = each(rows, |row| (random.uniform() < 0.97).then(|| effects[row / PERIODS] + random.normal()));
    let before = each(rows, |row| (row % PERIODS > 0 && is_kept[row - 1]).then(|| x[row - 1]).flatten());
    let signal = |row: usize| x[row].unwrap_or(0.0) - 0.5 * before[row].unwrap_or(0.0) + effects[row / PERIODS];
    let y = each(rows, |row| signal(row) + random.normal());
    let names = each(rows, |row| format!("société {}", row / PERIODS));
    let table = Table::panel(individuals, PERIODS).with("name", names).with("y", y).with("x", x);
    table.with("x_before", before).filter(|row| is_kept[row])
}

pub fn pipeline(path: &str, id: &str) -> String {
    format!(
        "data: {{path: {path}, id: {id}, time: t}}\n\
         models:\n  within: {{estimator: fe, formula: y ~ x + lag(x), vcov: cluster}}\n"
    )
}

fn run(space: &Workspace, path: &str, id: &str, flags: &[&str]) -> Run {
    space.run(&pipeline(path, id), flags).ok().clone()
}

#[track_caller]
fn assert_same_fit(run: &Run, other: &Run) {
    let (model, other) = (run.model("within"), other.model("within"));
    model.assert_agrees(other, 1e-10);
    assert_eq!(["n_obs", "n_groups"].map(|name| model.stat(name)), ["n_obs", "n_groups"].map(|name| other.stat(name)));
}

fn spilled_bytes(space: &Workspace) -> u64 {
    let manifest: Value = serde_json::from_str(&space.read("out/manifest.json")).unwrap();
    manifest["panels"][0]["spilled_bytes"].as_u64().unwrap()
}

#[test]
fn the_order_of_rows_and_their_split_into_files_do_not_matter() {
    let (space, table) = (Workspace::new(), panel(FEW));
    let (rows, ids, times) = (table.rows(), table.numbers("id"), table.numbers("t"));
    space.parquet("ordered.parquet", &table);
    space.parquet("reversed.parquet", &table.take((0..rows).rev()));
    space.parquet("shuffled.parquet", &table.shuffled(2));
    let mut latest_first = each(rows, |row| row);
    latest_first.sort_by_key(|&row| (ids[row] as i64, -times[row] as i64));
    space.parquet("latest_first.parquet", &table.take(latest_first));
    for part in 0..PERIODS {
        space.parquet(&format!("years/{part}.parquet"), &table.filter(|row| times[row] == part as f64));
        space.parquet(&format!("pieces/{part:02}.parquet"), &table.filter(|row| row * PERIODS / rows == part));
    }
    let ordered = run(&space, "ordered.parquet", "id", &[]);
    for path in ["reversed.parquet", "shuffled.parquet", "latest_first.parquet", "years", "pieces"] {
        assert_same_fit(&run(&space, path, "id", &[]), &ordered);
    }
}

#[test]
fn threads_memory_and_spilling_change_no_byte() {
    let (space, table) = (Workspace::new(), panel(MANY));
    space.parquet_in_groups("shuffled.parquet", &table.shuffled(2), 9_001);
    let roomy = run(&space, "shuffled.parquet", "id", &["--threads", "1"]);
    assert_eq!(spilled_bytes(&space), 0);
    std::fs::create_dir(space.path("spill")).unwrap();
    let flags = ["--threads", "3", "--memory-limit", "4MB", "--spill-dir", "spill"];
    assert_eq!(run(&space, "shuffled.parquet", "id", &flags).results_text, roomy.results_text);
    assert!(spilled_bytes(&space) > 0);
    assert_eq!(space.path("spill").read_dir().unwrap().count(), 0);
}

/// Writes a file for each period, ordered by id.
pub fn write_years(space: &Workspace, table: &Table) {
    let times = table.numbers("t");
    for part in 0..PERIODS {
        let year = table.filter(|row| times[row] == part as f64);
        space.parquet_in_groups(&format!("years/{part:02}.parquet"), &year, 2_500);
    }
}

#[test]
fn yearly_files_are_merged_without_spilling_unless_memory_is_short() {
    let (space, table) = (Workspace::new(), panel(MANY));
    let keyless = table.numbers("id").into_iter().enumerate().map(|(row, id)| (row % 97 > 0).then_some(id as i64));
    let table = table.clone().with("some", keyless.collect::<Vec<_>>());
    space.parquet("ordered.parquet", &table);
    write_years(&space, &table);
    // Without a time, an individual's rows keep the order of the files, which the saved ones show.
    let untimed = |path: &str| pipeline(path, "id").replace(", time: t", "").replace(" + lag(x)", "");
    let filtered = |path: &str| pipeline(path, "some").replace("time: t", "time: t, where: id < 3000 OR id > 6900");
    // The decoders of so many columns leave no memory for the years that wait.
    let wide = |path: &str| {
        let (names, derived) = (each(24, |k| format!("d{k}")), each(24, |k| format!("d{k}: sin(x * {k}.5)")));
        pipeline(path, "name").replace("lag(x)", &names.join(" + ")) + &format!("derive: {{{}}}", derived.join(", "))
    };
    for (yaml, spills) in [(&wide as &dyn Fn(&str) -> String, true), (&untimed, false), (&filtered, false)] {
        let yaml = |path| yaml(path).replace("vcov: cluster", "save: [residuals]");
        let residuals = || Table::read(space.path("out/saved")).numbers("residual");
        let merged = space.run(&yaml("years"), &["--threads", "1"]).ok().clone();
        let saved = residuals();
        assert_eq!(spilled_bytes(&space), 0);
        assert_same_fit(&merged, space.run(&yaml("ordered.parquet"), &[]).ok());
        assert!(saved.iter().zip(residuals()).all(|(merged, ordered)| (merged - ordered).abs() < 1e-9));
        let tight = space.run(&yaml("years"), &["--threads", "6", "--memory-limit", "1MB"]);
        assert_eq!(tight.ok().results_text, merged.results_text);
        assert_eq!(spilled_bytes(&space) > 0, spills);
    }
    space.parquet("years/again.parquet", &table.take([table.rows() - 1]));
    space.run(&pipeline("years", "id"), &[]).fails(3, &["duplicate id and time", "`id` = 6999"]);
}

#[test]
fn a_constant_within_individuals_is_omitted_though_the_first_rows_hide_its_scale() {
    let (space, table) = (Workspace::new(), panel(MANY));
    let late: Vec<f64> = table.numbers("id").iter().map(|id| if *id < 6_000.0 { 0.0 } else { id.sqrt() }).collect();
    space.parquet_in_groups("panel.parquet", &table.with("late", late), 50_000);
    let run = space.run(&pipeline("panel.parquet", "id").replace("lag(x)", "late"), &[]);
    assert_eq!(run.ok().model("within").terms(), ["(Intercept)", "x"]);
    assert_eq!(space.json("out/manifest.json")["panels"][0]["passes"], 1);
}

#[test]
fn individuals_that_straddle_row_groups_and_shards_stay_whole() {
    let (space, table) = (Workspace::new(), panel(MANY));
    let ids = table.numbers("id");
    let group_rows = (50_000..).find(|&row| ids[row - 1] == ids[row]).unwrap();
    space.parquet_in_groups("cut.parquet", &table, group_rows);
    let cut = run(&space, "cut.parquet", "id", &["--threads", "3", "--memory-limit", "1MB"]);
    assert_eq!(run(&space, "cut.parquet", "id", &["--threads", "1"]).results_text, cut.results_text);
    space.parquet("whole.parquet", &table);
    assert_same_fit(&cut, &run(&space, "whole.parquet", "id", &[]));
}

#[test]
fn a_footer_that_claims_an_order_is_not_believed() {
    let (space, table) = (Workspace::new(), panel(FEW));
    // The row groups' ranges of ids ascend and do not overlap, but one individual comes back within each.
    let half = table.numbers("id").partition_point(|id| *id < FEW as f64 / 2.0);
    let lying = table.take((1..half).chain([0]).chain(half + 1..table.rows()).chain([half]));
    let integers = |name| Arc::new(Int64Array::from_iter_values(lying.numbers(name).into_iter().map(|n| n as i64)));
    let doubles = |name| Arc::new(Float64Array::from(lying.numbers(name)));
    let columns: [(_, ArrayRef); 4] =
        [("id", integers("id")), ("t", integers("t")), ("y", doubles("y")), ("x", doubles("x"))];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let claim = [0, 1].map(|column_idx| SortingColumn { column_idx, descending: false, nulls_first: false });
    let properties =
        WriterProperties::builder().set_sorting_columns(Some(claim.into())).set_max_row_group_row_count(Some(half));
    let file = File::create(space.path("lying.parquet")).unwrap();
    let mut writer = ArrowWriter::try_new(file, batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).unwrap();
    writer.close().unwrap();
    space.parquet("ordered.parquet", &table);
    assert_same_fit(&run(&space, "lying.parquet", "id", &[]), &run(&space, "ordered.parquet", "id", &[]));
}

#[test]
fn a_lag_is_missing_across_a_gap() {
    let space = Workspace::new();
    space.parquet("panel.parquet", &panel(FEW).shuffled(3));
    let stored = "  stored: {estimator: fe, formula: y ~ x + x_before, vcov: cluster}\n";
    let run = space.run(&(pipeline("panel.parquet", "id") + stored), &[]);
    let (lagged, stored) = (run.ok().model("within"), run.model("stored"));
    assert_eq!(lagged.stat("n_obs"), stored.stat("n_obs"));
    assert_close(lagged.estimate("lag(x,1)"), stored.estimate("x_before"), 1e-12);
    lagged.assert_recovers("lag(x,1)", -0.5);
}

#[test]
fn text_ids_group_as_integers_do() {
    let (space, table) = (Workspace::new(), panel(FEW));
    let by_name: BTreeMap<_, _> = table.texts("name").into_iter().zip(0..).map(|key| (key.clone(), key.1)).collect();
    space.parquet("numeric.parquet", &table);
    space.parquet("alphabetic.parquet", &table.take(by_name.into_values()));
    space.parquet("shuffled.parquet", &table.shuffled(4));
    let integers = run(&space, "numeric.parquet", "id", &[]);
    for path in ["numeric.parquet", "alphabetic.parquet", "shuffled.parquet"] {
        assert_same_fit(&run(&space, path, "name", &[]), &integers);
    }
}

#[test]
fn a_duplicate_is_named_in_any_order() {
    let (space, table) = (Workspace::new(), panel(FEW));
    let (name, time) = (&table.texts("name")[700], &table.texts("t")[700]);
    let repeated = table.take((0..=700).chain(700..table.rows()));
    for table in [repeated.shuffled(5), repeated] {
        space.parquet("panel.parquet", &table);
        let words = ["duplicate", &format!("`name` = {name} "), &format!("`t` = {time}.")];
        space.run(&pipeline("panel.parquet", "name"), &[]).fails(3, &words);
    }
}

#[test]
fn an_individual_that_cannot_fit_is_refused() {
    let (space, rows) = (Workspace::new(), 100_000);
    let table = Table::panel(1, rows).with("y", each(rows, |row| row as f64)).with("x", vec![1.0; rows]);
    space.parquet("panel.parquet", &table);
    let wide = pipeline("panel.parquet", "id").replace("y ~ x + lag(x)", "\"y ~ lag(x, 0:120)\"");
    space.run(&wide, &["--memory-limit", "16MB"]).fails(3, &["one value of `id`", "--memory-limit"]);
}

#[test]
#[cfg(not(feature = "cluster"))]
fn a_build_without_the_cluster_says_so() {
    let space = Workspace::new();
    space.parquet("panel.parquet", &panel(FEW));
    space.run(&pipeline("panel.parquet", "id"), &["--scheduler", "none"]).fails(2, &["--features cluster"]);
}
