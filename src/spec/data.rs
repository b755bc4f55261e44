//! The `data` section: where the rows are and how to read them.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::{Result, bail};

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DataSpec {
    /// A file, folder or glob, or a list of them, relative to the pipeline file.
    #[serde(default)]
    pub path: Vec<PathBuf>,
    /// The column that names the individual.
    pub id: Option<String>,
    /// The column that names the period.
    pub time: Option<String>,
    /// The distance between periods, in the time column's unit. Inferred when absent.
    pub step: Option<u32>,
    /// An SQL condition; other rows are dropped before lags are built.
    #[serde(rename = "where")]
    pub filter: Option<String>,
    /// Text files: the decimal mark, where the values do not settle it.
    pub decimal: Option<DecimalMark>,
    /// Text dates: whether 03/04/2020 is day first or month first, where the values do not settle it.
    pub date_order: Option<DateOrder>,
    /// Text files: the character between fields. Detected when absent.
    pub delimiter: Option<char>,
    /// Text files: an encoding label such as `iso-8859-2`. Detected when absent.
    pub encoding: Option<String>,
    /// Text files: further spellings of a missing value, such as `-99`.
    #[serde(default)]
    pub missing: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum DecimalMark {
    #[serde(alias = ".")]
    Point,
    #[serde(alias = ",")]
    Comma,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum DateOrder {
    Dmy,
    Mdy,
}

impl DataSpec {
    pub fn validate(&self) -> Result<()> {
        if self.path.is_empty() {
            bail!(Usage, "`data.path` is missing; give a file, folder or glob there or with --data");
        } else if self.step == Some(0) {
            bail!(Usage, "`data.step` must be at least 1");
        } else if self.step.is_some() && self.time.is_none() {
            bail!(Usage, "`data.step` needs `data.time`");
        } else if self.id.is_some() && self.id == self.time {
            bail!(Usage, "`data.id` and `data.time` must be different columns");
        } else if self.delimiter.is_some_and(|delimiter| !delimiter.is_ascii()) {
            bail!(Usage, "`data.delimiter` must be an ASCII character");
        }
        match &self.encoding {
            Some(label) if encoding_rs::Encoding::for_label(label.as_bytes()).is_none() => {
                bail!(Usage, "`{label}` is not an encoding; use a label such as utf-8, windows-1252 or iso-8859-2")
            }
            _ => Ok(()),
        }
    }
}
