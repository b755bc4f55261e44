//! `manifest.json`: what ran, on which files and at what cost. It holds all that `verify` needs to run it again.

use std::fs::File;
use std::io;
use std::path::{Component, Path, PathBuf};
use std::time::Instant;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::Staging;
use crate::error::Result;
use crate::memory::peak_resident_bytes;
use crate::panel::Summary;
use crate::pass::Layout;
use crate::pipeline::Pipeline;
use crate::resources::Resources;
use crate::results::FORMAT;
use crate::source::InputFile;

pub const PROGRAM: &str = env!("CARGO_PKG_NAME");

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manifest {
    pub format: u32,
    pub program: String,
    pub version: String,
    pub run: RunRecord,
    pub origin: Origin,
    /// With its variables filled in and the command line's changes made.
    pub pipeline: Value,
    /// A relative path starts from the origin's folder.
    pub inputs: Vec<InputFile>,
    pub panels: Vec<PanelRecord>,
    pub failed_expectations: Vec<String>,
    /// The file of each model that has `save`.
    pub saved: IndexMap<String, String>,
    /// Every other file of the results folder.
    pub outputs: IndexMap<String, OutputFile>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RunRecord {
    /// UTC, in RFC 3339.
    pub started: String,
    pub seconds: f64,
    pub host: String,
    pub threads: usize,
    pub memory_limit_bytes: u64,
    pub peak_memory_bytes: u64,
}

/// Where the pipeline was.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Origin {
    pub file: Option<String>,
    pub folder: String,
    /// The same folder as seen from the results, which still holds after a project has moved as a whole.
    pub folder_from_results: String,
}

/// One grouping of the rows.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PanelRecord {
    pub id: Option<String>,
    pub time: Option<String>,
    /// In words, such as `12 months`.
    pub step: Option<String>,
    pub rows_read: u64,
    pub dropped_rows: IndexMap<String, u64>,
    pub individuals: u64,
    pub ordered_by_id: bool,
    /// Scans of the grouped rows, each shared by all the models.
    pub passes: usize,
    pub spilled_bytes: u64,
    /// Rows in each period, for the report.
    #[serde(skip)]
    pub coverage: Vec<(String, u64)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OutputFile {
    pub bytes: u64,
    pub sha256: String,
}

impl Manifest {
    pub fn new(pipeline: &Pipeline, run: RunRecord) -> Self {
        let text = |path: &Path| path.to_string_lossy().into_owned();
        Self {
            format: FORMAT,
            program: PROGRAM.to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            run,
            origin: Origin {
                file: pipeline.file.as_deref().map(text),
                folder: text(&pipeline.folder),
                ..Origin::default()
            },
            pipeline: pipeline.document.root.to_json(),
            inputs: Vec::new(),
            panels: Vec::new(),
            failed_expectations: Vec::new(),
            saved: IndexMap::new(),
            outputs: IndexMap::new(),
        }
    }

    pub fn record_inputs(&mut self, inputs: Vec<InputFile>, folder: &Path) {
        let relative = |input: InputFile| match Path::new(&input.path).strip_prefix(folder) {
            Ok(path) => InputFile { path: path.to_string_lossy().into_owned(), ..input },
            Err(_) => input,
        };
        self.inputs = inputs.into_iter().map(relative).collect();
    }

    pub fn record_outputs(&mut self, staging: &Staging) -> Result<()> {
        for name in staging.files()? {
            let file =
                OutputFile::of(&staging.path().join(&name)).map_err(|cause| staging.write_error(&name, cause))?;
            self.outputs.insert(name, file);
        }
        let models = self.pipeline["models"].as_object().into_iter().flatten();
        let files = models.map(|(model, _)| (model.clone(), super::saved::file_name(model)));
        self.saved = files.filter(|(_, file)| self.outputs.contains_key(file)).collect();
        let way = way_between(staging.target(), Path::new(&self.origin.folder));
        self.origin.folder_from_results = way.to_string_lossy().into_owned();
        self.run.peak_memory_bytes = peak_resident_bytes();
        Ok(())
    }
}

impl Origin {
    /// The pipeline's folder today: near the `results` if its file has moved with them, or else where it was.
    pub fn find(&self, results: &Path) -> PathBuf {
        let (near, recorded) = (results.join(&self.folder_from_results), PathBuf::from(&self.folder));
        let has_moved = self.file.as_ref().is_some_and(|file| near.join(file).is_file());
        let candidates = if has_moved { [near, recorded] } else { [recorded, near] };
        candidates.into_iter().find(|folder| folder.is_dir()).unwrap_or_else(|| results.to_owned())
    }
}

/// The relative path from one absolute folder to another.
fn way_between(from: &Path, to: &Path) -> PathBuf {
    let shared = from.components().zip(to.components()).take_while(|(a, b)| a == b).count();
    from.components().skip(shared).map(|_| Component::ParentDir).chain(to.components().skip(shared)).collect()
}

impl RunRecord {
    pub fn begin(resources: &Resources) -> Self {
        Self {
            started: chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Secs, true),
            host: host(),
            threads: resources.threads.current_num_threads(),
            memory_limit_bytes: resources.budget.limit as u64,
            ..Self::default()
        }
    }

    pub fn end(&mut self, start: Instant) {
        (self.seconds, self.peak_memory_bytes) = (start.elapsed().as_millis() as f64 / 1e3, peak_resident_bytes());
    }
}

pub fn host() -> String {
    let mut name = [0u8; 256];
    // SAFETY: the call writes no more than the length it is given.
    unsafe { libc::gethostname(name.as_mut_ptr().cast(), name.len()) };
    String::from_utf8_lossy(name.split(|byte| *byte == 0).next().unwrap_or_default()).into_owned()
}

impl PanelRecord {
    pub fn new(layout: &Layout, summary: Summary, passes: usize) -> Self {
        Self {
            id: layout.id.clone(),
            time: layout.time.as_ref().map(|time| time.column.clone()),
            step: layout.time.as_ref().map(|time| time.step.clone()),
            rows_read: summary.rows_read,
            dropped_rows: summary.dropped_rows,
            individuals: summary.individuals,
            ordered_by_id: summary.ordered,
            passes,
            spilled_bytes: summary.spilled_bytes,
            coverage: summary.coverage,
        }
    }
}

impl OutputFile {
    pub fn of(path: &Path) -> io::Result<Self> {
        let mut hash = Sha256::new();
        let bytes = io::copy(&mut io::BufReader::with_capacity(1 << 18, File::open(path)?), &mut hash)?;
        Ok(Self { bytes, sha256: format!("{:x}", hash.finalize()) })
    }
}
