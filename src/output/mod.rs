//! The results folder: its files, and how it is replaced and read back.

pub mod description;
mod folder;
pub mod human;
pub mod manifest;
pub mod parquet;
pub mod saved;
mod tidy;

use std::fs;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

pub use self::folder::Staging;
pub use self::tidy::Covariance;
use crate::error::{Result, bail, fault, internal};
use crate::pipeline::Outcome;
use crate::results::{FORMAT, Results};

pub const RESULTS: &str = "results.json";
pub const MANIFEST: &str = "manifest.json";

/// Writes every file, last the manifest with the others' hashes, and puts the folder in place.
pub fn publish(staging: Staging, outcome: &mut Outcome) -> Result<()> {
    staging.write(RESULTS, json(&outcome.results)?)?;
    tidy::write(&staging, &outcome.results, &outcome.covariances)?;
    staging.write("table.md", human::markdown(&outcome.results))?;
    staging.write("table.tex", human::latex(&outcome.results))?;
    staging.write("report.html", human::html(&outcome.results, &outcome.manifest))?;
    outcome.manifest.record_outputs(&staging)?;
    staging.write(MANIFEST, json(&outcome.manifest)?)?;
    staging.commit()
}

pub fn json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string_pretty(value).map(|text| text + "\n").map_err(|cause| internal(&cause.to_string()))
}

/// Reads a JSON file of a results folder, if this version knows its format.
pub fn read<T: DeserializeOwned>(folder: &Path, name: &str) -> Result<T> {
    let path = folder.join(name);
    let bytes = fs::read(&path)
        .map_err(|cause| fault!(Usage, "{} is not a results folder: cannot read {name}: {cause}", folder.display()))?;
    let damaged = |cause: serde_json::Error| fault!(Data, "{} is damaged: {cause}", path.display());
    let value: Value = serde_json::from_slice(&bytes).map_err(damaged)?;
    if let Some(format) = value["format"].as_u64().filter(|format| *format > u64::from(FORMAT)) {
        bail!(
            Usage,
            "{} has format {format}, but this version reads up to {FORMAT}; upgrade panelmill",
            path.display()
        );
    }
    serde_json::from_value(value).map_err(damaged)
}

impl Results {
    /// Reads the `results.json` of a results folder.
    pub fn read(folder: impl AsRef<Path>) -> Result<Self> {
        read(folder.as_ref(), RESULTS)
    }
}
