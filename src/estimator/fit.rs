//! What an estimator hands back.

use std::any::Any;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::Number;

use crate::error::{Result, bail};
use crate::inference::table;
use crate::numeric::Matrix;
use crate::pass::census::Census;
use crate::pass::{Chunk, Data};
use crate::results::{Coefficient, ModelResult, TestResult};

#[derive(Default, Serialize, Deserialize)]
pub struct Fit {
    pub outcome: String,
    pub terms: Vec<String>,
    pub estimates: Vec<f64>,
    pub covariance: Matrix,
    /// The covariance in words.
    pub vcov: String,
    /// The t statistics' degrees of freedom; `None` for z statistics.
    pub df: Option<f64>,
    /// The table of coefficients, where it does not follow from the estimates, the covariance and `df`.
    #[serde(with = "as_json")]
    pub coefficients: Option<Vec<Coefficient>>,
    #[serde(with = "as_json")]
    pub margins: Vec<Coefficient>,
    #[serde(with = "as_json")]
    pub reduced_form: Vec<Coefficient>,
    pub omitted: Vec<String>,
    #[serde(with = "as_json")]
    pub stats: IndexMap<String, Option<Number>>,
    #[serde(with = "as_json")]
    pub tests: IndexMap<String, TestResult>,
    pub dropped_rows: IndexMap<String, u64>,
    pub warnings: Vec<String>,
    /// Present when the model has `save`.
    pub saved: Option<Box<dyn RowValues>>,
    /// What tests between models need of this one.
    #[serde(skip)]
    pub detail: Option<Box<dyn Any + Send + Sync>>,
}

/// For the types of `results.json`, which only a format that names its fields can read back.
mod as_json {
    use serde::de::{DeserializeOwned, Error as _};
    use serde::ser::Error as _;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(value: &impl Serialize, serializer: S) -> Result<S::Ok, S::Error> {
        serde_json::to_string(value).map_err(S::Error::custom)?.serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: DeserializeOwned>(deserializer: D) -> Result<T, D::Error> {
        serde_json::from_str(&String::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}

/// Row-level results, computed chunk by chunk as they are written.
#[typetag::serde]
pub trait RowValues: Send + Sync {
    fn names(&self) -> Vec<String>;
    /// Rows of the chunk in ascending order, and a column of their values for each name. NaN is written as null.
    fn values(&self, chunk: &Chunk) -> Result<(Vec<u32>, Matrix)>;
}

impl Fit {
    /// A fit that has its outcome and the counts of its sample so far.
    pub fn on(data: &Data, census: &Census, outcome: &str) -> Self {
        let mut fit = Self { outcome: outcome.to_owned(), dropped_rows: census.dropped.0.clone(), ..Self::default() };
        fit.count("n_obs", census.n);
        if data.layout.id.is_some() {
            fit.count("n_groups", census.individuals);
        }
        fit
    }

    pub fn stat(&mut self, name: impl Into<String>, value: f64) {
        self.stats.insert(name.into(), Number::from_f64(value));
    }

    pub fn count(&mut self, name: impl Into<String>, count: f64) {
        self.stats.insert(name.into(), Some((count.round() as u64).into()));
    }

    pub fn test(&mut self, name: impl Into<String>, test: TestResult) {
        self.tests.insert(name.into(), test);
    }

    pub fn warn(&mut self, warning: impl Into<String>) {
        self.warnings.push(warning.into());
    }

    pub fn detail<T: Any>(&self) -> Option<&T> {
        self.detail.as_ref()?.downcast_ref()
    }

    pub fn result(&self, estimator: &str, level: f64) -> Result<ModelResult> {
        let is_sound =
            |index: &usize| self.estimates[*index].is_finite() && self.covariance[(*index, *index)].is_finite();
        if let Some(index) = (0..self.terms.len()).find(|index| !is_sound(index)) {
            let term = &self.terms[index];
            bail!(
                Model,
                "the estimate or variance of `{term}` is not a finite number; rescale very large or very small variables"
            );
        }
        let standard = || table::coefficients(&self.terms, &self.estimates, &self.covariance, self.df, level);
        Ok(ModelResult {
            estimator: estimator.to_owned(),
            outcome: self.outcome.clone(),
            vcov: self.vcov.clone(),
            level: Some(level),
            df: self.df,
            coefficients: self.coefficients.clone().unwrap_or_else(standard),
            margins: self.margins.clone(),
            reduced_form: self.reduced_form.clone(),
            omitted: self.omitted.clone(),
            stats: self.stats.clone(),
            tests: self.tests.clone(),
            dropped_rows: self.dropped_rows.clone(),
            warnings: self.warnings.clone(),
            ..ModelResult::default()
        })
    }
}
