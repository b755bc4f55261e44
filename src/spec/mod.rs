//! YAML and formulas to checked, typed specifications.

pub mod data;
pub mod decode;
pub mod document;
pub mod expect;
pub mod expr;
pub mod formula;
mod grammar;
pub mod hypothesis;
pub mod model;
mod node;
mod parser;
pub mod test;

use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::error::{Result, bail, suggest};
use crate::limits;
use data::DataSpec;
use document::Document;
use expect::Expectation;
use test::TestSpec;

/// A panelmill pipeline.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Spec {
    pub data: DataSpec,
    /// New columns as SQL expressions, in order; later ones may use earlier ones.
    #[serde(default)]
    pub derive: IndexMap<String, String>,
    /// Models by name.
    // Their keys depend on the estimator, which reads them itself.
    #[serde(default)]
    #[schemars(with = "IndexMap<String, serde_json::Value>")]
    pub models: IndexMap<String, IgnoredAny>,
    /// Tests on fitted models, by name.
    #[serde(default)]
    pub tests: IndexMap<String, TestSpec>,
    /// Conditions on results.json, such as `models.within.stats.n_obs > 500`. One that fails gives exit code 5.
    #[serde(default)]
    #[schemars(with = "Vec<String>")]
    pub expect: Vec<Expectation>,
    /// The results folder, relative to the working directory.
    pub output: Option<PathBuf>,
}

impl Spec {
    pub fn read(document: &Document) -> Result<Self> {
        let spec: Self = document.decode(&document.root)?;
        if spec.models.len() > limits::MODELS {
            bail!(
                Usage,
                "{}: more than {} models; split the pipeline",
                document.place(&["models"], ""),
                limits::MODELS
            );
        }
        spec.data.validate().map_err(|error| error.within(document.place(&["data"], "")))?;
        for (name, test) in &spec.tests {
            test.validate()
                .map_err(|error| error.within(format!("{}: test `{name}`", document.place(&["tests", name], ""))))?;
            if let Some(unknown) = test.models().into_iter().find(|model| !spec.models.contains_key(*model)) {
                let (place, hint) = (document.place(&["tests", name], unknown), suggest(unknown, spec.models.keys()));
                bail!(Usage, "{place}: test `{name}` names the unknown model `{unknown}`; {hint}");
            }
        }
        for expectation in &spec.expect {
            let checked =
                expectation.check_names(&Vec::from_iter(spec.models.keys()), &Vec::from_iter(spec.tests.keys()));
            checked.map_err(|error| error.within(document.place(&["expect"], &expectation.text)))?;
        }
        Ok(spec)
    }
}
