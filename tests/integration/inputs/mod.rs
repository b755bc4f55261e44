//! Reading data. A form of a panel is read rightly if it gives the estimates of its plainest form.

mod parquet_files;
mod s3;
mod sql;
mod stata;
mod text;
mod time;

use crate::support::{Random, Run, Table, Workspace, each};

const INDIVIDUALS: usize = 12;
const PERIODS: usize = 6;
/// Its lag and its effects show whether ids and times were read rightly, as well as values.
const MODEL: &str = "models: {m: {estimator: fe, formula: y ~ x + lag(x)}}";

/// Columns `id`, `t`, `y` and `x`. The values are multiples of 1/16, exact in single precision and in four decimals.
fn panel() -> Table {
    let mut random = Random::new(4);
    let mut values = || each(INDIVIDUALS * PERIODS, |_| (random.normal() * 40.0).round() / 16.0);
    Table::panel(INDIVIDUALS, PERIODS).with("y", values()).with("x", values())
}

/// `data` is the path, and perhaps further keys.
fn pipeline(data: &str) -> String {
    format!("data: {{id: id, time: t, path: {data}}}\n{MODEL}")
}

fn estimate(space: &Workspace, data: &str) -> Run {
    space.run(&pipeline(data), &[])
}

fn estimate_table(table: &Table) -> Run {
    let space = Workspace::new();
    space.parquet("panel.parquet", table);
    estimate(&space, "panel.parquet")
}

#[track_caller]
fn assert_same(run: &Run, plain: &Run, form: &str) {
    assert_eq!(run.code, 0, "{form}: {}", run.stderr);
    let (model, plain) = (run.model("m"), plain.ok().model("m"));
    assert_eq!(model.stat("n_obs"), plain.stat("n_obs"), "{form}");
    assert_eq!(model.stat("n_groups"), plain.stat("n_groups"), "{form}");
    eprintln!("comparing {form}");
    model.assert_agrees(plain, 1e-10);
}

/// The values of `terms` as the program reads them, by way of `transform`.
#[track_caller]
fn read_back(space: &Workspace, yaml: &str, terms: &str) -> Table {
    space.write("read.yaml", yaml);
    space.call(&["transform", "read.yaml", "--terms", terms, "--to", "read.parquet"]).ok();
    Table::read(space.path("read.parquet"))
}

/// A column with `None` where it is missing, so that columns can be compared.
#[track_caller]
fn present(table: &Table, name: &str) -> Vec<Option<f64>> {
    table.numbers(name).into_iter().map(|value| Some(value).filter(|value| !value.is_nan())).collect()
}
