//! The folder in which a test writes its files and runs the binary.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tempfile::TempDir;

use super::{Run, Table};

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

    /// Asserts that `out` holds just the files that its manifest lists, with their hashes.
    #[track_caller]
    pub fn assert_matches_its_manifest(&self) {
        let manifest = self.json("out/manifest.json");
        let outputs = manifest["outputs"].as_object().unwrap();
        for (name, file) in outputs {
            let bytes = fs::read(self.path("out").join(name)).unwrap();
            assert_eq!(
                *file,
                json!({"bytes": bytes.len(), "sha256": format!("{:x}", Sha256::digest(&bytes))}),
                "{name}"
            );
        }
        let files =
            walkdir::WalkDir::new(self.path("out")).into_iter().flatten().filter(|entry| entry.path().is_file());
        assert!(outputs.contains_key("results.json"));
        assert_eq!(files.count(), outputs.len() + 1);
    }

    fn create(&self, name: &str) -> File {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        File::create(path).unwrap()
    }
}
