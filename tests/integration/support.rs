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

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray, UInt64Array};
use arrow::compute::{cast, concat_batches, take};
use arrow::datatypes::{DataType, Float64Type};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::file::properties::WriterProperties;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use serde_json::Value;
use tempfile::TempDir;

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
pub fn numbered(models: &[&str]) -> String {
    models.iter().enumerate().map(|(number, keys)| format!("  m{number}: {{{keys}}}\n")).collect()
}

/// Asserts that `got` is within `tolerance` of `want`: relative, or absolute where `want` is zero.
#[track_caller]
pub fn assert_close(got: f64, want: f64, tolerance: f64) {
    let slack = if want == 0.0 { tolerance } else { tolerance * want.abs() };
    assert!((got - want).abs() <= slack, "got {got}, want {want} within {tolerance:e}");
}

/// Seeded random numbers.
pub struct Random(Xoshiro256PlusPlus);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    /// Uniform on [0, 1).
    pub fn uniform(&mut self) -> f64 {
        self.0.random()
    }

    /// Uniform on `0..count`.
    pub fn below(&mut self, count: usize) -> usize {
        self.0.random_range(0..count)
    }

    pub fn normal(&mut self) -> f64 {
        self.0.sample(StandardNormal)
    }

    pub fn normals(&mut self, count: usize) -> Vec<f64> {
        each(count, |_| self.normal())
    }
}

/// What a [`Table`] takes as a column: any Arrow array, or a vector of plain or optional values.
pub trait Column {
    fn into_array(self) -> ArrayRef;
}

impl Column for ArrayRef {
    fn into_array(self) -> ArrayRef {
        self
    }
}

macro_rules! columns {
    ($($value:ty => $array:ty),*) => {$(
        impl Column for Vec<$value> {
            fn into_array(self) -> ArrayRef {
                Arc::new(<$array>::from(self))
            }
        }

        impl Column for Vec<Option<$value>> {
            fn into_array(self) -> ArrayRef {
                Arc::new(<$array>::from(self))
            }
        }
    )*};
}

columns!(f64 => Float64Array, i64 => Int64Array, bool => BooleanArray, String => StringArray, &str => StringArray);

/// Named columns of equal length.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Table(Vec<(String, ArrayRef)>);

impl Table {
    /// A balanced panel's columns `id` and `t`, both from 0: row `r` is individual `r / periods` at time `r % periods`.
    pub fn panel(individuals: usize, periods: usize) -> Self {
        let rows = individuals * periods;
        let (id, time) = (each(rows, |row| (row / periods) as i64), each(rows, |row| (row % periods) as i64));
        Self::default().with("id", id).with("t", time)
    }

    /// 40 individuals in 5 periods, with `y = 2·x − z +` an individual effect and noise.
    pub fn regression(seed: u64) -> Self {
        let mut random = Random::new(seed);
        let [x, z, noise, effect] = [200, 200, 200, 40].map(|count| random.normals(count));
        let y = each(200, |row| 2.0 * x[row] - z[row] + effect[row / 5] + noise[row]);
        Self::panel(40, 5).with("y", y).with("x", x).with("z", z)
    }

    /// Reads a Parquet file, or every one in a folder.
    pub fn read(path: impl AsRef<Path>) -> Self {
        let open = |file| ParquetRecordBatchReaderBuilder::try_new(File::open(file).unwrap()).unwrap().build().unwrap();
        let batches = files_in(path.as_ref(), "parquet").into_iter().flat_map(open).map(Result::unwrap);
        let batches: Vec<RecordBatch> = batches.collect();
        let schema = batches[0].schema();
        let whole = concat_batches(&schema, &batches).unwrap();
        Self(schema.fields().iter().map(|field| field.name().clone()).zip(whole.columns().to_vec()).collect())
    }

    /// Adds a column, in place of any of that name.
    pub fn with(mut self, name: &str, column: impl Column) -> Self {
        self.0.retain(|(existing, _)| existing != name);
        self.0.push((name.to_owned(), column.into_array()));
        self
    }

    pub fn rows(&self) -> usize {
        self.0[0].1.len()
    }

    pub fn names(&self) -> Vec<&str> {
        self.0.iter().map(|(name, _)| name.as_str()).collect()
    }

    /// A column as doubles, NaN where it is null.
    #[track_caller]
    pub fn numbers(&self, name: &str) -> Vec<f64> {
        let column = cast(self.column(name), &DataType::Float64).unwrap();
        column.as_primitive::<Float64Type>().iter().map(|value| value.unwrap_or(f64::NAN)).collect()
    }

    /// A column as text, empty where it is null.
    #[track_caller]
    pub fn texts(&self, name: &str) -> Vec<String> {
        let column = cast(self.column(name), &DataType::Utf8).unwrap();
        column.as_string::<i32>().iter().map(|value| value.unwrap_or_default().to_owned()).collect()
    }

    /// The given rows in the given order; a row may repeat.
    pub fn take(&self, rows: impl IntoIterator<Item = usize>) -> Self {
        let rows = UInt64Array::from_iter_values(rows.into_iter().map(|row| row as u64));
        Self(self.0.iter().map(|(name, column)| (name.clone(), take(column, &rows, None).unwrap())).collect())
    }

    /// The rows whose number passes `keep`.
    pub fn filter(&self, mut keep: impl FnMut(usize) -> bool) -> Self {
        self.take((0..self.rows()).filter(|&row| keep(row)))
    }

    pub fn shuffled(&self, seed: u64) -> Self {
        let mut rows = each(self.rows(), |row| row);
        rows.shuffle(&mut Random::new(seed).0);
        self.take(rows)
    }

    #[track_caller]
    fn column(&self, name: &str) -> &ArrayRef {
        match self.0.iter().find(|(existing, _)| existing == name) {
            Some((_, column)) => column,
            None => panic!("no column `{name}` among {:?}", self.names()),
        }
    }

    pub fn batch(&self) -> RecordBatch {
        let columns = self.0.iter().map(|(name, column)| (name, column.clone(), true));
        RecordBatch::try_from_iter_with_nullable(columns).unwrap()
    }
}

/// A temporary folder in which the binary runs. Files are named relative to it, and their folders are made.
pub struct Workspace(TempDir);

impl Default for Workspace {
    fn default() -> Self {
        Self::new()
    }
}

impl Workspace {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// With `panel.parquet`, which holds [`Table::regression`]. [`PANEL`] reads it.
    pub fn with_panel() -> Self {
        let space = Self::new();
        space.parquet("panel.parquet", &Table::regression(1));
        space
    }

    /// The names in a folder, sorted.
    #[track_caller]
    pub fn list(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    #[track_caller]
    pub fn json(&self, name: &str) -> Value {
        serde_json::from_str(&self.read(name)).unwrap()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::io::Write::write_all(&mut self.create(name), contents.as_ref()).unwrap();
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Writes a Parquet file of one row group.
    pub fn parquet(&self, name: &str, table: &Table) {
        self.parquet_in_groups(name, table, table.rows().max(1));
    }

    /// Writes a Parquet file with `group_rows` rows in each row group.
    pub fn parquet_in_groups(&self, name: &str, table: &Table, group_rows: usize) {
        let batch = table.batch();
        let properties = WriterProperties::builder().set_max_row_group_row_count(Some(group_rows)).build();
        let mut writer = ArrowWriter::try_new(self.create(name), batch.schema(), Some(properties)).unwrap();
        writer.write(&batch).unwrap();
        writer.close().unwrap();
    }

    pub fn csv(&self, name: &str, table: &Table) {
        arrow::csv::Writer::new(self.create(name)).write(&table.batch()).unwrap();
    }

    /// The binary, set to start in this folder: for a test that needs its environment or the live process.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_panelmill"));
        command.current_dir(self.0.path()).args(arguments);
        command
    }

    /// Runs any command of the binary. The results are whatever the folder `out` holds afterwards.
    pub fn call(&self, arguments: &[&str]) -> Run {
        self.finish(self.command(arguments).output().unwrap())
    }

    /// The outcome of a [`Workspace::command`] that has ended.
    pub fn finish(&self, output: Output) -> Run {
        let results_text = fs::read_to_string(self.path("out/results.json")).unwrap_or_default();
        Run {
            code: output.status.code().unwrap_or(-1),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
            results: if results_text.is_empty() { Value::Null } else { serde_json::from_str(&results_text).unwrap() },
            results_text,
        }
    }

    /// Saves `yaml` as `pipeline.yaml` and runs it into the folder `out`.
    pub fn run(&self, yaml: &str, flags: &[&str]) -> Run {
        self.write("pipeline.yaml", yaml);
        self.run_file(Path::new("pipeline.yaml"), flags)
    }

    /// Runs a pipeline file into the folder `out`.
    pub fn run_file(&self, pipeline: &Path, flags: &[&str]) -> Run {
        self.call(&[&["run", pipeline.to_str().unwrap(), "--out", "out"], flags].concat())
    }

    fn create(&self, name: &str) -> File {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        File::create(path).unwrap()
    }
}

/// What one call of the binary left.
#[derive(Clone, Debug)]
pub struct Run {
    /// -1 if a signal ended it.
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
    /// `results.json`, or null without one.
    pub results: Value,
    /// The same as written, to compare byte for byte.
    pub results_text: String,
}

impl Run {
    /// Asserts success.
    #[track_caller]
    pub fn ok(&self) -> &Self {
        self.fails(0, &[])
    }

    /// Asserts the exit code, and that stderr has each of `words`.
    #[track_caller]
    pub fn fails(&self, code: i32, words: &[&str]) -> &Self {
        assert_eq!(self.code, code, "wrong exit code; stderr:\n{}", self.stderr);
        for word in words {
            assert!(self.stderr.contains(word), "stderr lacks {word:?}:\n{}", self.stderr);
        }
        self
    }

    #[track_caller]
    pub fn model(&self, name: &str) -> Model<'_> {
        let model = &self.results["models"][name];
        assert!(model.is_object(), "no model `{name}`; stderr:\n{}", self.stderr);
        Model(model)
    }

    /// A top-level test.
    #[track_caller]
    pub fn test(&self, name: &str) -> Test {
        Test::find(&self.results, name)
    }
}

/// One model's part of `results.json`. An accessor panics if its number is absent.
#[derive(Clone, Copy, Debug)]
pub struct Model<'run>(pub &'run Value);

impl<'run> Model<'run> {
    pub fn terms(self) -> Vec<&'run str> {
        self.0["coefficients"].as_array().into_iter().flatten().filter_map(|row| row["term"].as_str()).collect()
    }

    #[track_caller]
    pub fn estimate(self, term: &str) -> f64 {
        number(self.row("coefficients", term), "estimate")
    }

    #[track_caller]
    pub fn std_error(self, term: &str) -> f64 {
        number(self.row("coefficients", term), "std_error")
    }

    /// A term's row of `coefficients`, `margins` or `reduced_form`.
    #[track_caller]
    pub fn row(self, list: &str, term: &str) -> &'run Value {
        match self.0[list].as_array().into_iter().flatten().find(|row| row["term"] == term) {
            Some(row) => row,
            None => panic!("no term `{term}` in the {list} of {}", self.0),
        }
    }

    #[track_caller]
    pub fn stat(self, name: &str) -> f64 {
        number(&self.0["stats"], name)
    }

    #[track_caller]
    pub fn test(self, name: &str) -> Test {
        Test::find(self.0, name)
    }

    /// Whether some warning has these words.
    pub fn warns(self, words: &str) -> bool {
        self.0["warnings"].as_array().into_iter().flatten().filter_map(Value::as_str).any(|text| text.contains(words))
    }

    /// Asserts that the estimate lies within four standard errors of the truth.
    #[track_caller]
    pub fn assert_recovers(self, term: &str, truth: f64) {
        let (estimate, error) = (self.estimate(term), self.std_error(term));
        assert!((estimate - truth).abs() < 4.0 * error, "`{term}` is {estimate} ({error}), but truly {truth}");
    }

    /// Asserts the same terms, with estimates and standard errors that are [close](assert_close).
    #[track_caller]
    pub fn assert_agrees(self, other: Model, tolerance: f64) {
        assert!(!self.terms().is_empty(), "no coefficients in {}", self.0);
        assert_eq!(self.terms(), other.terms());
        for term in self.terms() {
            assert_close(self.estimate(term), other.estimate(term), tolerance);
            assert_close(self.std_error(term), other.std_error(term), tolerance);
        }
    }
}

/// A test that has a statistic.
#[derive(Clone, Debug)]
pub struct Test {
    pub statistic: f64,
    pub df: Vec<u64>,
    pub p_value: f64,
}

impl Test {
    #[track_caller]
    fn find(parent: &Value, name: &str) -> Self {
        let test = &parent["tests"][name];
        assert!(test.is_object(), "no test `{name}` in {}", parent["tests"]);
        let df = test["df"].as_array().into_iter().flatten().filter_map(Value::as_u64).collect();
        Self { statistic: number(test, "statistic"), df, p_value: number(test, "p_value") }
    }
}

#[track_caller]
fn number(parent: &Value, key: &str) -> f64 {
    match parent[key].as_f64() {
        Some(value) => value,
        None => panic!("no number `{key}` in {parent}"),
    }
}
