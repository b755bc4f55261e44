//! The contents of `results.json`. A number that does not exist is `None`.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::Number;

/// The version of the results folder's layout.
pub const FORMAT: u32 = 1;

/// Every model and test of one run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Results {
    /// See [`FORMAT`].
    pub format: u32,
    /// In the pipeline's order.
    pub models: IndexMap<String, ModelResult>,
    /// The pipeline's top-level tests.
    pub tests: IndexMap<String, TestResult>,
}

/// Whether a model could be estimated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// It has coefficients.
    #[default]
    Ok,
    /// It has an `error`.
    Failed,
}

/// One model's estimates.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ModelResult {
    /// As the pipeline names it.
    pub estimator: String,
    /// Whether it could be estimated.
    pub status: Status,
    /// Why it failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The dependent variables, joined by commas.
    pub outcome: String,
    /// The covariance, in words.
    pub vcov: String,
    /// The confidence level of the intervals.
    pub level: Option<f64>,
    /// The degrees of freedom of the t statistics; `None` for z statistics, or where they differ by equation.
    pub df: Option<f64>,
    /// The terms kept.
    pub coefficients: Vec<Coefficient>,
    /// Partial effects, if asked for.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub margins: Vec<Coefficient>,
    /// A system's reduced form, if asked for.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub reduced_form: Vec<Coefficient>,
    /// Terms left out as collinear.
    pub omitted: Vec<String>,
    /// Counts and measures of fit.
    pub stats: IndexMap<String, Option<Number>>,
    /// The model's own tests.
    pub tests: IndexMap<String, TestResult>,
    /// Rows not used, by reason.
    pub dropped_rows: IndexMap<String, u64>,
    /// What a reader of the estimates should know.
    pub warnings: Vec<String>,
}

/// One row of a table of estimates.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Coefficient {
    /// `term`, or `equation/term`.
    pub term: String,
    /// The point estimate.
    pub estimate: Option<f64>,
    /// Its standard error.
    pub std_error: Option<f64>,
    /// t or z.
    pub statistic: Option<f64>,
    /// Two-sided.
    pub p_value: Option<f64>,
    /// The interval's lower end.
    pub conf_low: Option<f64>,
    /// The interval's upper end.
    pub conf_high: Option<f64>,
}

/// A test statistic with its reference distribution.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TestResult {
    /// F with two degrees of freedom, chi-squared with one, z with none.
    pub statistic: Option<f64>,
    /// Degrees of freedom.
    pub df: Vec<u64>,
    /// The p-value.
    pub p_value: Option<f64>,
    /// How to read it, or why it has no statistic.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// Why a top-level test could not be made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// Further figures, such as the `estimate` and `std_error` of `nlcom`.
    #[serde(flatten)]
    pub figures: IndexMap<String, Option<f64>>,
}
