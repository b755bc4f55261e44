//! Loads a pipeline and runs it.
//!
//! [`plan`] sorts the models into groupings of the rows and checks them against the data's columns, [`estimate`] fits
//! one grouping's models on shared scans, and [`run`] gathers the results and has them written.

mod describe;
pub(crate) mod engine;
mod estimate;
pub(crate) mod options;
pub(crate) mod plan;
mod run;
pub(crate) mod schema;
mod transform;

use std::path::{Path, PathBuf};

use serde_json::Value;

pub use self::options::{Overrides, RunOptions};
pub use self::run::Outcome;
use crate::error::{Error, ErrorKind, Result, bail, suggest};
use crate::estimator::Setting;
use crate::estimator::registry::Model;
use crate::source::storage::is_remote;
use crate::spec::Spec;
use crate::spec::document::{Document, Node};
use crate::spec::test::TestSpec;

/// A pipeline that has passed every check that needs no data.
pub struct Pipeline {
    pub(crate) document: Document,
    /// Its `data.path` is resolved.
    pub(crate) spec: Spec,
    pub(crate) models: Vec<Model>,
    /// The absolute folder that relative paths start from.
    pub(crate) folder: PathBuf,
    /// The name of the pipeline's file in `folder`, if it came from one.
    pub(crate) file: Option<PathBuf>,
}

impl Pipeline {
    /// Reads and checks a YAML file. An error names the line at fault.
    pub fn load(path: impl AsRef<Path>, overrides: &Overrides) -> Result<Self> {
        let path = path.as_ref();
        let document = Document::load(path, &overrides.variables.iter().cloned().collect())?;
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        Ok(Self { file: path.file_name().map(PathBuf::from), ..Self::new(document, folder, overrides)? })
    }

    /// The results folder that the pipeline asks for: its `output`, or else `results/<file stem>`.
    pub fn output(&self) -> PathBuf {
        let stem = self.file.as_deref().and_then(Path::file_stem).unwrap_or("pipeline".as_ref());
        self.spec.output.clone().unwrap_or_else(|| Path::new("results").join(stem))
    }

    /// A pipeline that has no file. Messages call it `origin`.
    pub(crate) fn from_json(origin: &str, pipeline: &Value, folder: &Path, overrides: &Overrides) -> Result<Self> {
        Self::new(Document { origin: origin.to_owned(), root: pipeline.into() }, folder, overrides)
    }

    fn new(mut document: Document, folder: &Path, overrides: &Overrides) -> Result<Self> {
        let folder = folder.canonicalize().map_err(|cause| Error::io("find", folder, cause))?;
        if !overrides.data.is_empty() {
            let paths = overrides.data.iter().map(|path| from_working_directory(path)).collect::<Result<Value>>()?;
            document.root.set(&["data", "path"], Node::from(&paths));
        }
        if !overrides.only.is_empty() {
            keep_only(&mut document, &overrides.only)?;
        }
        let mut spec = Spec::read(&document)?;
        spec.data.path.iter_mut().filter(|path| !is_remote(path)).for_each(|path| *path = folder.join(&path));
        let setting = Setting { id: spec.data.id.clone(), time: spec.data.time.clone(), folder: folder.clone() };
        let nodes = document.root.get("models").map(Node::entries).unwrap_or_default();
        let read = |(key, node): &(Node, Node)| Model::read(&document, &key.text().unwrap_or_default(), node, &setting);
        let models = nodes.iter().map(read).collect::<Result<_>>()?;
        Ok(Self { document, spec, models, folder, file: None })
    }

    /// An error that cost only this model or test, with its place. The run itself went on, so it is never `System`.
    pub(crate) fn own_fault(&self, section: &str, name: &str, error: &Error) -> Error {
        let kind = if error.kind() == ErrorKind::System { ErrorKind::Model } else { error.kind() };
        Error::new(kind, error.to_string()).within(self.place_of(section, name, ""))
    }

    /// Where the pipeline has a model or a test, and its name. `section` is `models` or `tests`.
    fn place_of(&self, section: &str, name: &str, mention: &str) -> String {
        format!("{}: {} `{name}`", self.document.place(&[section, name], mention), section.trim_end_matches('s'))
    }
}

fn from_working_directory(path: &Path) -> Result<Value> {
    let absolute = if is_remote(path) { Ok(path.to_owned()) } else { std::path::absolute(path) };
    match absolute.as_deref().map(Path::to_str) {
        Ok(Some(text)) => Ok(text.into()),
        _ => bail!(Usage, "`{}` cannot be a data path; give one that is UTF-8 and not empty", path.display()),
    }
}

/// Takes out the other models, with the tests and conditions that need them.
fn keep_only(document: &mut Document, only: &[String]) -> Result<()> {
    let spec = Spec::read(document)?;
    if let Some(unknown) = only.iter().find(|name| !spec.models.contains_key(*name)) {
        bail!(Usage, "{} has no model `{unknown}`; {}", document.origin, suggest(unknown, spec.models.keys()));
    }
    let is_served = |test: &TestSpec| test.models().iter().all(|model| only.iter().any(|kept| kept == model));
    let models: Vec<&String> = only.iter().collect();
    let tests: Vec<&String> = spec.tests.iter().filter(|(_, test)| is_served(test)).map(|(name, _)| name).collect();
    for (section, kept) in [("models", &models), ("tests", &tests)] {
        if let Some(node) = document.root.get(section) {
            let node = node.filtered(|name| kept.iter().any(|kept| *kept == name));
            document.root.set(&[section], node);
        }
    }
    let conditions = spec.expect.iter().filter(|condition| condition.check_names(&models, &tests).is_ok());
    let conditions: Value = conditions.map(|condition| condition.text.as_str()).collect();
    document.root.set(&["expect"], Node::from(&conditions));
    Ok(())
}
