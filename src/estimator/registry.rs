//! Finds a model's estimator and reads that estimator's own keys.

use indexmap::IndexSet;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{ESTIMATORS, Estimator, Setting};
use crate::error::{Result, bail, suggest};
use crate::spec::document::{Document, Node};
use crate::spec::expr::Expr;
use crate::spec::hypothesis::stray_word;
use crate::spec::model::ModelSpec;

/// An estimator's own keys, which together with the shared ones make the estimator.
pub trait Options: DeserializeOwned + JsonSchema {
    /// Whether the formula's columns name all its coefficients, so that a misspelt term can be refused before a scan.
    const NAMES_FOLLOW_FORMULA: bool = false;

    /// Makes every check that needs no data.
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>>;
}

type Built = Result<Result<Box<dyn Estimator>>>;

pub struct Entry {
    pub name: &'static str,
    /// The schema of the estimator's own keys.
    pub schema: fn(&mut SchemaGenerator) -> Schema,
    names_follow_formula: bool,
    build: fn(&Document, &Node, ModelSpec, &Setting) -> Built,
}

impl Entry {
    pub const fn of<O: Options>(name: &'static str) -> Self {
        let build = |document: &Document, own: &Node, spec, setting: &Setting| {
            Ok(document.decode::<O>(own)?.build(spec, setting))
        };
        Self { name, schema: O::json_schema, names_follow_formula: O::NAMES_FOLLOW_FORMULA, build }
    }
}

pub struct Model {
    pub name: String,
    pub spec: ModelSpec,
    pub estimator: Box<dyn Estimator>,
    names_follow_formula: bool,
}

fn keys(schema: fn(&mut SchemaGenerator) -> Schema) -> Vec<String> {
    let schema = schema(&mut SchemaGenerator::default());
    schema
        .get("properties")
        .and_then(|keys| keys.as_object())
        .map(|keys| keys.keys().cloned().collect())
        .unwrap_or_default()
}

impl Model {
    /// Reads `models.NAME`. Errors carry their line.
    pub fn read(document: &Document, name: &str, node: &Node, setting: &Setting) -> Result<Self> {
        #[derive(Deserialize)]
        struct Named {
            estimator: Option<String>,
        }
        let shared = keys(ModelSpec::json_schema);
        let is_shared = |key: &str| shared.iter().any(|shared| shared == key);
        let place =
            |path: &[&str]| format!("{}: model `{name}`", document.place(&[&["models", name], path].concat(), ""));
        let wanted = document.decode::<Named>(node)?.estimator;
        let entry = ESTIMATORS.iter().find(|entry| Some(entry.name) == wanted.as_deref());
        if let (Some(wanted), None) = (&wanted, entry) {
            let hint = suggest(wanted, ESTIMATORS.iter().map(|entry| entry.name));
            bail!(Usage, "{}: unknown estimator `{wanted}`; {hint}", place(&["estimator"]));
        }
        let own = keys(entry.map_or(<()>::json_schema, |entry| entry.schema));
        let mut given = node.entries().iter().filter_map(|(key, _)| key.text());
        if let Some(key) = given.find(|key| !is_shared(key) && !own.contains(key)) {
            bail!(Usage, "{}: unknown key `{key}`; {}", place(&[&key]), suggest(&key, own.iter().chain(&shared)));
        }
        let Some(entry) = entry else { bail!(Usage, "{}: the key `estimator` is missing; add it", place(&[])) };
        let spec: ModelSpec = document.decode(&node.filtered(is_shared))?;
        let built = (entry.build)(document, &node.filtered(|key| !is_shared(key)), spec.clone(), setting)?;
        let estimator = built.and_then(|estimator| estimator.needs().check(setting).map(|()| estimator));
        let estimator = estimator.map_err(|error| error.within(place(&[])))?;
        Ok(Self { name: name.to_owned(), spec, estimator, names_follow_formula: entry.names_follow_formula })
    }

    /// Fails if a constraint or a hypothesis has a word that can be no part of this model's terms.
    pub fn check_terms(&self, text: &str) -> Result<()> {
        let variables = self.estimator.needs().variables;
        let columns = Vec::from_iter(variables.iter().flat_map(Expr::columns).collect::<IndexSet<_>>());
        match stray_word(text, &columns).filter(|_| self.names_follow_formula) {
            Some(word) => {
                bail!(Usage, "`{text}` names `{word}`, which is not in the model; {}", suggest(word, columns))
            }
            None => Ok(()),
        }
    }
}
