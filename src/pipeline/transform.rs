//! Writes formula terms to a Parquet file, under the id and the time.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, StringArray};
use arrow::datatypes::{DataType, Field};
use indexmap::IndexSet;

use super::{Pipeline, RunOptions};
use crate::cleanup::{Cleanup, uninterrupted};
use crate::error::{Error, Result, bail};
use crate::estimator::{Needs, Setting};
use crate::ordered::lock;
use crate::output::parquet::{ParquetFile, number_field, numbers};
use crate::panel::{Panel, PanelRequest};
use crate::pass::runner::Shards;
use crate::pass::{Chunk, Dictionary, Layout};
use crate::resources::Resources;
use crate::source::storage::is_remote;
use crate::spec::data::DataSpec;
use crate::spec::formula::Term;

/// A term as a column of the file.
struct Column {
    name: String,
    /// Of its factors, which are multiplied.
    slots: Vec<usize>,
    /// Text and dates are written as their labels.
    labels: Option<Arc<dyn Dictionary>>,
}

impl Pipeline {
    /// Returns the number of rows written. The file appears only once it is complete.
    pub(crate) fn transform(&self, terms: &[Term], to: &Path, options: &RunOptions) -> Result<u64> {
        let resources = options.resources()?;
        let source = self.source(&resources)?;
        if is_remote(to) || to.is_dir() || to.extension().is_none_or(|extension| extension != "parquet") {
            bail!(Usage, "--to {} must name a local .parquet file", to.display());
        } else if source.reads(to) {
            bail!(Usage, "--to {} is one of the input files; choose another name", to.display());
        }
        let request = request(&self.spec.data, terms)?;
        let panel = Panel::open(&source, &request, &resources).map_err(|error| self.locate(&source, error))?;
        let columns = columns(&panel, terms)?;

        let failed = |cause: std::io::Error| Error::io("write", to, cause);
        let folder = to.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let (scratch, _cleanup) = Cleanup::scratch_in(folder, ".transform-").map_err(failed)?;
        let staged = scratch.join("staged");
        let keys = panel.key_schema();
        let fields = keys.fields().iter().map(|field| Field::clone(field)).chain(columns.iter().map(Column::field));
        let file = File::create(&staged).map_err(failed)?;
        let file = ParquetFile::new(file, fields.collect(), |cause| Error::io("write", to, cause))?;
        let rows = write(&panel, &columns, file, &resources)?;
        uninterrupted(|| fs::rename(&staged, to)).map_err(failed)?;
        panel.warnings(&request.variables).iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(rows)
    }
}

fn request(data: &DataSpec, terms: &[Term]) -> Result<PanelRequest> {
    if terms.is_empty() {
        bail!(Usage, "--terms names no column; give terms such as \"y + lag(x, 1:2) + demean(x)\"");
    } else if let Some(term) = terms.iter().find(|term| term.0.iter().any(|factor| factor.categorical)) {
        bail!(Usage, "`{term}` is a set of dummies; write each one that you need as `I(x == 3)`, or derive it");
    }
    let variables: IndexSet<_> = terms.iter().flat_map(Term::variables).cloned().collect();
    let needs = Needs { variables: Vec::from_iter(variables), ..Needs::default() };
    needs.check(&Setting { id: data.id.clone(), time: data.time.clone(), folder: PathBuf::new() })?;
    let products = terms.iter().filter(|term| term.plain().is_none());
    let numeric = products.flat_map(Term::variables).cloned().collect();
    Ok(PanelRequest { variables: needs.variables, numeric, keyed: true, ..PanelRequest::of(data) })
}

fn columns(panel: &Panel, terms: &[Term]) -> Result<Vec<Column>> {
    let (keys, layout) = (panel.key_schema(), panel.layout());
    let is_key =
        |name: &String| layout.id.iter().chain(layout.time.iter().map(|time| &time.column)).any(|key| key == name);
    let mut columns: Vec<Column> = Vec::new();
    for term in terms.iter().filter(|term| !is_key(&term.to_string())) {
        let column = Column::of(term, layout)?;
        if keys.index_of(&column.name).is_ok() || columns.iter().any(|other| other.name == column.name) {
            bail!(Usage, "two columns would be named `{term}`; give one another name under `derive`");
        }
        columns.push(column);
    }
    Ok(columns)
}

/// One shard at a time, since encoding is the slow part; so no more than a chunk of the terms is in memory.
fn write(panel: &Panel, columns: &[Column], file: ParquetFile, resources: &Resources) -> Result<u64> {
    let (file, slots) = (Mutex::new((file, 0)), Vec::from_iter(0..panel.layout().variables.len()));
    let append = |shard| {
        let (file, rows) = &mut *lock(&file);
        panel.read_keyed(shard, &slots, &mut |chunk, keys| {
            *rows += chunk.rows() as u64;
            file.append(
                keys.columns().iter().cloned().chain(columns.iter().map(|column| column.values(chunk))).collect(),
            )
        })
    };
    let outcome = resources.in_order("writing", (panel.count(), 1), append, Ok);
    panel.confirm().and(outcome)?;
    let (file, rows) = file.into_inner().unwrap_or_else(std::sync::PoisonError::into_inner);
    file.close().map(|()| rows)
}

impl Column {
    fn of(term: &Term, layout: &Layout) -> Result<Self> {
        let slots: Vec<usize> = term.variables().map(|expr| layout.slot(expr)).collect::<Result<_>>()?;
        Ok(Self { name: term.to_string(), labels: layout.variables[slots[0]].dictionary.clone(), slots })
    }

    fn field(&self) -> Field {
        if self.labels.is_some() { Field::new(&self.name, DataType::Utf8, true) } else { number_field(&self.name) }
    }

    fn values(&self, chunk: &Chunk) -> ArrayRef {
        let values =
            (0..chunk.rows()).map(|row| self.slots.iter().map(|slot| chunk.columns[*slot][row]).product::<f64>());
        match &self.labels {
            None => numbers(values.map(Some)),
            Some(labels) => Arc::new(StringArray::from_iter(
                values.map(|code| (!code.is_nan()).then(|| labels.label(code as usize))),
            )),
        }
    }
}
