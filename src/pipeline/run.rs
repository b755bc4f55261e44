//! A run from end to end: estimate, gather the results, check `expect`, and publish the folder.

use std::ffi::OsStr;
use std::path::Path;
use std::time::Instant;

use indexmap::IndexMap;

use super::estimate::Estimates;
use super::{Pipeline, RunOptions, engine};
use crate::error::{Error, Result, bail, fault, internal};
use crate::output::manifest::{Manifest, RunRecord};
use crate::output::{self, Covariance, Staging};
use crate::results::{FORMAT, ModelResult, Results, Status, TestResult};

/// What a run that reached its end has given.
pub struct Outcome {
    pub(crate) results: Results,
    pub(crate) covariances: IndexMap<String, Covariance>,
    pub(crate) manifest: Manifest,
    faults: Vec<Error>,
}

impl Outcome {
    /// The contents of `results.json`.
    pub fn results(&self) -> &Results {
        &self.results
    }

    /// The models and tests that failed, as `ErrorKind::Model` or, for bad values, `ErrorKind::Data`; then the
    /// conditions of `expect` that do not hold, as `ErrorKind::Check`. None of them stops a run.
    pub fn faults(&self) -> &[Error] {
        &self.faults
    }
}

impl Pipeline {
    /// Estimates the models and replaces the results `folder` in one step. After an error the folder is as it was.
    pub fn run(&self, folder: impl AsRef<Path>, options: &RunOptions) -> Result<Outcome> {
        self.require_models()?;
        let staging = Staging::claim(folder.as_ref())?;
        self.keep_apart_from_data(staging.target())?;
        let mut outcome = self.execute(options, Some(&staging))?;
        output::publish(staging, &mut outcome)?;
        Ok(outcome)
    }

    /// As [`Pipeline::run`], but writes no folder, so `save` has no effect.
    pub fn estimate(&self, options: &RunOptions) -> Result<Outcome> {
        self.require_models()?;
        self.execute(options, None)
    }

    fn keep_apart_from_data(&self, results: &Path) -> Result<()> {
        let is_skipped = |name: &OsStr| name.to_string_lossy().starts_with(['.', '_']);
        for path in self.spec.data.path.iter().filter_map(|path| path.canonicalize().ok()) {
            let (data, folder) = (path.display(), results.display());
            if path.starts_with(results) {
                bail!(Usage, "the data {data} would be lost when {folder} is replaced; choose another --out");
            } else if results.strip_prefix(&path).is_ok_and(|below| !below.iter().any(is_skipped)) {
                tracing::warn!(
                    "{folder} is inside {data}, so the next run will take the results for data; choose another --out"
                );
            }
        }
        Ok(())
    }

    fn execute(&self, options: &RunOptions, staging: Option<&Staging>) -> Result<Outcome> {
        let (resources, clock) = (options.resources()?, Instant::now());
        let mut manifest = Manifest::new(self, RunRecord::begin(&resources));
        let source = self.source(&resources)?;
        let (groupings, engine) = (self.plan(&source)?, engine::choose(options, &self.spec, &resources)?);
        let (source, mut estimates) = (engine.adopt(source)?, Estimates::default());
        for grouping in groupings {
            let outcome = estimates.add(&grouping, &source, &*engine, &resources, staging);
            outcome.map_err(|error| self.locate(&source, error))?;
        }
        manifest.record_inputs(std::mem::take(&mut estimates.inputs), &self.folder);
        manifest.panels = std::mem::take(&mut estimates.panels);
        manifest.run.end(clock);
        let mut outcome = self.gather(estimates, manifest);
        self.check_expectations(&mut outcome)?;
        Ok(outcome)
    }

    /// Puts models and tests in the pipeline's order, with a record of each that failed.
    fn gather(&self, mut estimates: Estimates, manifest: Manifest) -> Outcome {
        let results = Results { format: FORMAT, ..Results::default() };
        let mut outcome = Outcome { results, covariances: IndexMap::new(), manifest, faults: Vec::new() };
        let mut record = |section: &str, name: &str, error: Error| {
            outcome.faults.push(self.own_fault(section, name, &error));
            Some(error.to_string())
        };
        for model in &self.models {
            let result =
                match estimates.models.swap_remove(&model.name).unwrap_or_else(|| Err(internal("a lost model"))) {
                    Ok((result, covariance)) => {
                        outcome.covariances.insert(model.name.clone(), covariance);
                        result
                    }
                    Err(error) => ModelResult {
                        estimator: model.spec.estimator.clone(),
                        status: Status::Failed,
                        error: record("models", &model.name, error),
                        ..ModelResult::default()
                    },
                };
            for warning in &result.warnings {
                tracing::warn!(model = model.name, "model `{}`: {warning}", model.name);
            }
            outcome.results.models.insert(model.name.clone(), result);
        }
        for (name, test) in &self.spec.tests {
            let made = estimates.tests.swap_remove(name).unwrap_or_else(|| {
                let failed = test.models().into_iter().find(|model| !outcome.covariances.contains_key(*model));
                Err(fault!(Model, "it needs the model `{}`, which failed", failed.unwrap_or_default()))
            });
            let failed = |error| TestResult { error: record("tests", name, error), ..TestResult::default() };
            outcome.results.tests.insert(name.clone(), made.unwrap_or_else(failed));
        }
        outcome
    }

    fn check_expectations(&self, outcome: &mut Outcome) -> Result<()> {
        let results = serde_json::to_value(&outcome.results).map_err(|cause| internal(&cause.to_string()))?;
        for condition in &self.spec.expect {
            if let Err(reason) = condition.check(&results) {
                let (text, place) = (&condition.text, self.document.place(&["expect"], &condition.text));
                outcome.faults.push(fault!(Check, "{place}: `{text}` does not hold: {reason}"));
                outcome.manifest.failed_expectations.push(text.clone());
            }
        }
        Ok(())
    }
}
