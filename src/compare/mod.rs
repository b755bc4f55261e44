//! Compares a results folder with a fresh run of its pipeline, or with another folder.

pub mod diff;
mod inputs;
mod values;
pub mod verify;

use std::path::{Path, PathBuf};

use crate::error::Result;
use crate::output::manifest::Manifest;
use crate::output::{self, MANIFEST};
use crate::results::Results;

/// A results folder, read back.
pub struct Folder {
    path: PathBuf,
    results: Results,
    manifest: Manifest,
}

impl Folder {
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self { path: path.to_owned(), manifest: output::read(path, MANIFEST)?, results: Results::read(path)? })
    }
}

/// The first few lines, each indented on a line of its own.
pub fn listed(lines: &[String]) -> String {
    const SHOWN: usize = 20;
    let more = (lines.len() > SHOWN).then(|| format!("and {} more", lines.len() - SHOWN));
    lines.iter().take(SHOWN).chain(&more).map(|line| format!("\n  {line}")).collect()
}
