//! What the integration tests share.
//!
//! ```ignore
//! let mut random = Random::new(1);
//! let (x, noise) = (random.normals(500), random.normals(500));
//! let table = Table::panel(100, 5).with("y", each(500, |row| 2.0 * x[row] + noise[row])).with("x", x);
//! let space = Workspace::new();
//! space.parquet("panel.parquet", &table);
//! let run = space.run("data: {path: panel.parquet, id: id, time: t}\nmodels: {m: {estimator: fe, formula: y ~ x}}", &[]);
//! run.ok().model("m").assert_recovers("x", 2.0);
//! ```

mod random;
mod run;
mod table;
mod workspace;

use std::path::{Path, PathBuf};

pub use random::Random;
pub use run::{Model, Run, Test};
pub use table::{Column, Table};
pub use workspace::Workspace;

/// The first line of a pipeline on [`Workspace::with_panel`].
pub const PANEL: &str = "data: {path: panel.parquet, id: id, time: t}\n";

/// The absolute path of a file in the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The absolute path of a file in `tests/reference/data`, for use in a pipeline.
pub fn reference_data(name: &str) -> String {
    repository("tests/reference/data").join(name).display().to_string()
}

/// The files under `folder`, at any depth, that end in `.extension`; sorted.
pub fn files_in(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let entries = walkdir::WalkDir::new(folder).sort_by_file_name().into_iter();
    let paths = entries.map(|entry| entry.unwrap().into_path());
    paths.filter(|path| path.is_file() && path.extension().is_some_and(|found| found == extension)).collect()
}

/// A column of `rows` values, computed from the row number.
pub fn each<T>(rows: usize, value: impl FnMut(usize) -> T) -> Vec<T> {
    (0..rows).map(value).collect()
}

/// The entries of `models` for these keys, named `m0`, `m1` and so on.
pub fn numbered(models: &[impl AsRef<str>]) -> String {
    models.iter().enumerate().map(|(number, keys)| format!("  m{number}: {{{}}}\n", keys.as_ref())).collect()
}

/// Asserts that `got` is within `tolerance` of `want`: relative, or absolute where `want` is zero.
#[track_caller]
pub fn assert_close(got: f64, want: f64, tolerance: f64) {
    let slack = if want == 0.0 { tolerance } else { tolerance * want.abs() };
    assert!((got - want).abs() <= slack, "got {got}, want {want} within {tolerance:e}");
}

/// Runs [`numbered`] models on `table`, written as the file of [`PANEL`] in row groups of `group_rows`.
pub fn run_numbered(table: &Table, group_rows: usize, models: &[&str], flags: &[&str]) -> Run {
    let space = Workspace::new();
    space.parquet_in_groups("panel.parquet", table, group_rows);
    space.run(&format!("{PANEL}models:\n{}", numbered(models)), flags)
}
