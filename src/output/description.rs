//! What `describe` finds, in the layout of its JSON.

use indexmap::IndexMap;
use serde::Serialize;

#[derive(Serialize)]
pub struct Description {
    /// Those that are described: the rows read less those dropped.
    pub rows: u64,
    pub dropped_rows: IndexMap<String, u64>,
    /// `None` without an id.
    pub individuals: Option<Individuals>,
    /// `None` without a time.
    pub periods: Option<Periods>,
    pub columns: IndexMap<String, ColumnDescription>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct Individuals {
    pub count: u64,
    pub rows_min: u64,
    pub rows_max: u64,
}

#[derive(Serialize)]
pub struct Periods {
    pub first: String,
    pub last: String,
    pub step: String,
    /// Whether every individual has exactly one row at each step from the first period to the last.
    pub balanced: bool,
    /// Places where an individual's next row is more than one step away.
    pub gaps: u64,
    pub individuals_with_gaps: u64,
    pub periods_in_gaps: u64,
    /// Rows beyond the first with their id and time.
    pub duplicates: u64,
    /// Of each period that has any.
    pub rows: IndexMap<String, u64>,
}

/// The spreads are those of Stata's `xtsum`. Only numbers have them.
#[derive(Default, Serialize)]
pub struct ColumnDescription {
    pub holds: &'static str,
    pub missing: u64,
    pub mean: Option<f64>,
    pub overall: Option<Spread>,
    /// Of the individuals' means.
    pub between: Option<Spread>,
    /// Of `x_it − x̄_i + x̄`.
    pub within: Option<Spread>,
}

#[derive(Serialize)]
pub struct Spread {
    pub n: u64,
    pub std_dev: Option<f64>,
    pub min: f64,
    pub max: f64,
}
