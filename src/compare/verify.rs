//! Runs a manifest's pipeline again, and names whatever no longer matches the folder.

use std::io;
use std::path::PathBuf;

use serde_json::json;

use super::inputs::{self, Change};
use super::values::{Difference, TOLERANCE, differences};
use super::{Folder, listed};
use crate::error::{ErrorKind, Result, bail};
use crate::output::manifest::OutputFile;
use crate::output::{MANIFEST, RESULTS};
use crate::pipeline::{Overrides, Pipeline, RunOptions};
use crate::results::Results;

/// Fails as a check if anything differs. `data`, unless empty, replaces the pipeline's `data.path`.
pub fn verify(folder: &Folder, data: &[PathBuf], options: &RunOptions) -> Result<()> {
    let Folder { path, manifest, results } = folder;
    let (origin, overrides) = (path.join(MANIFEST), Overrides { data: data.to_vec(), ..Overrides::default() });
    let base = manifest.origin.find(path);
    let pipeline = Pipeline::from_json(&origin.to_string_lossy(), &manifest.pipeline, &base, &overrides)?;
    let again = match pipeline.estimate(options) {
        // The pipeline ran once, so if the data is refused now or lacks a column, it is other data.
        Err(error) if matches!(error.kind(), ErrorKind::Data | ErrorKind::Usage) => {
            bail!(Check, "{} is not verified. The inputs differ, and no longer give a run:\n  {error}", path.display())
        }
        outcome => outcome?,
    };
    let changes = inputs::changes(&manifest.inputs, &again.manifest.inputs);
    let changes = changes.iter().filter(|change| !matches!(change, Change::Moved(..)));
    let findings = [
        ("The inputs differ", changes.map(Change::to_string).collect()),
        ("The results differ (recorded -> now)", result_differences(results, again.results())),
        ("Files of the folder were edited", edited_files(folder)),
    ];
    let findings = findings.iter().filter(|(_, lines)| !lines.is_empty());
    let mut report: String = findings.map(|(heading, lines)| format!("\n{heading}:{}", listed(lines))).collect();
    if report.is_empty() {
        return Ok(());
    } else if manifest.version != again.manifest.version {
        report += &format!("\nIt was written by version {}; this is {}.", manifest.version, again.manifest.version);
    }
    bail!(Check, "{} is not verified.{report}", path.display())
}

/// A later version may word its messages anew and report further statistics; neither is a difference.
fn result_differences(recorded: &Results, now: &Results) -> Vec<String> {
    let is_result = |difference: &&Difference| {
        let path = difference.path.as_slice();
        let is_prose = matches!(path, [_, _, "warnings" | "error" | "note" | "vcov"] | [_, _, "tests", _, "note"]);
        let is_addition =
            difference.old.is_none() && matches!(path, [_, _, _] | [_, _, "stats" | "tests" | "dropped_rows", ..]);
        !is_prose && !is_addition
    };
    let [recorded, now] = [recorded, now].map(|results| json!({"models": results.models, "tests": results.tests}));
    differences(&recorded, &now, TOLERANCE).iter().filter(is_result).map(Difference::to_string).collect()
}

/// `results.json` is judged by its numbers. A file that was taken out, as saved rows are before a folder is shared,
/// cannot mislead anyone.
fn edited_files(folder: &Folder) -> Vec<String> {
    let mut edited = Vec::new();
    for (name, recorded) in folder.manifest.outputs.iter().filter(|(name, _)| *name != RESULTS) {
        let path = folder.path.join(name);
        let found = if path.is_file() { OutputFile::of(&path) } else { Err(io::ErrorKind::NotFound.into()) };
        match found {
            Ok(file) if file == *recorded => {}
            Ok(_) => edited.push(format!("{name} does not have the hash that the manifest records")),
            Err(cause) => tracing::warn!("{} is not checked: {cause}", path.display()),
        }
    }
    edited
}
