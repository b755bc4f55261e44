//! Flags that several commands share.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::ValueEnum;
use serde_json::{Map, Value, json};

use super::log::LogFlags;
use crate::error::Result;
use crate::memory::parse_size;
use crate::pipeline::{Overrides, Pipeline, RunOptions};
use crate::spec::data::{DateOrder, DecimalMark};

/// A pipeline file, and changes to it.
#[derive(clap::Args)]
pub struct PipelineFlags {
    /// The pipeline's YAML file
    pipeline: PathBuf,
    /// Read this file, folder or glob in place of `data.path`; may be repeated
    #[arg(long, value_name = "PATH")]
    data: Vec<PathBuf>,
    /// Fill `${NAME}` in the pipeline; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    set: Vec<(String, String)>,
    /// Keep only this model, with the tests and conditions that need no other; may be repeated
    #[arg(long, value_name = "MODEL")]
    only: Vec<String>,
}

impl PipelineFlags {
    pub fn load(&self) -> Result<Pipeline> {
        let overrides = Overrides { variables: self.set.clone(), data: self.data.clone(), only: self.only.clone() };
        Pipeline::load(&self.pipeline, &overrides)
    }
}

pub fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let parts = text.split_once('=').filter(|(name, _)| !name.is_empty());
    parts.map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("give a name, `=` and a value")
}

/// What a run may use of the machine.
#[derive(clap::Args)]
pub struct MachineFlags {
    /// Threads to use [default: all cores]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// Memory to stay within, such as 512MB [default: half of the machine's or container's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory_limit: Option<usize>,
    /// Where rows go that do not fit in memory [default: the temporary folder]
    #[arg(long, value_name = "DIR")]
    spill_dir: Option<PathBuf>,
}

impl MachineFlags {
    pub fn options(&self, log: &LogFlags) -> RunOptions {
        let Self { threads, memory_limit, spill_dir } = self;
        RunOptions {
            threads: *threads,
            memory_limit: *memory_limit,
            spill_dir: spill_dir.clone(),
            scheduler: None,
            progress: log.progress(),
        }
    }
}

/// The `data` section, for a command without a pipeline file.
#[derive(clap::Args)]
pub struct DataFlags {
    /// A data file, folder or glob
    #[arg(value_name = "DATA")]
    path: String,
    /// The column that names the individual
    #[arg(long, value_name = "COLUMN")]
    id: Option<String>,
    /// The column that names the period
    #[arg(long, value_name = "COLUMN")]
    time: Option<String>,
    /// The distance between periods, in the time column's unit [default: inferred]
    #[arg(long, value_name = "N")]
    step: Option<u32>,
    /// Keep only the rows where this holds, before lags are built
    #[arg(long = "where", value_name = "SQL")]
    filter: Option<String>,
    /// Text files: the decimal mark
    #[arg(long, value_name = "MARK")]
    decimal: Option<DecimalMark>,
    /// Text dates: day first or month first
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
    /// Text files: the character between fields
    #[arg(long, value_name = "CHARACTER")]
    delimiter: Option<char>,
    /// Text files: an encoding such as iso-8859-2
    #[arg(long, value_name = "LABEL")]
    encoding: Option<String>,
    /// Text files: another spelling of a missing value; may be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    missing: Vec<String>,
}

impl DataFlags {
    /// The section as a pipeline would hold it, with only the keys that were given.
    pub fn section(&self) -> Value {
        fn spelled(value: Option<impl ValueEnum>) -> Option<String> {
            Some(value?.to_possible_value()?.get_name().to_owned())
        }
        let keys = [
            ("path", json!(self.path)),
            ("id", json!(self.id)),
            ("time", json!(self.time)),
            ("step", json!(self.step)),
            ("where", json!(self.filter)),
            ("decimal", json!(spelled(self.decimal))),
            ("date_order", json!(spelled(self.date_order))),
            ("delimiter", json!(self.delimiter)),
            ("encoding", json!(self.encoding)),
            ("missing", json!(Some(&self.missing).filter(|marks| !marks.is_empty()))),
        ];
        given(keys).into()
    }
}

/// The keys that have a value.
pub fn given<'a>(keys: impl IntoIterator<Item = (&'a str, Value)>) -> Map<String, Value> {
    keys.into_iter().filter(|(_, value)| !value.is_null()).map(|(key, value)| (key.to_owned(), value)).collect()
}
