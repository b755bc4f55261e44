//! What is known about the grouped panel before any pass.

use std::sync::Arc;

use crate::error::{Result, internal};
use crate::spec::expr::Expr;

/// The distinct values of a coded column, in ascending order. A chunk holds their positions.
pub trait Dictionary: Send + Sync {
    fn len(&self) -> usize;
    /// The level as a term name shows it: `1981`, `north east`, `2020Q1`.
    fn label(&self, code: usize) -> String;
}

#[derive(Clone)]
pub struct Variable {
    pub expr: Expr,
    /// Present for `Expr::Levels`, for a text or date `Expr::Column`, and for shifts and `first` of those.
    pub dictionary: Option<Arc<dyn Dictionary>>,
}

/// Periods run from 0, the earliest time in the data, to `span − 1`.
#[derive(Clone)]
pub struct TimeAxis {
    pub column: String,
    pub span: i64,
    /// The periods that make one lag. It is 1 unless `data.step` is longer than the data's own spacing.
    pub stride: i64,
    /// The step in words, such as `12 months`.
    pub step: String,
    pub label: Arc<dyn Fn(i64) -> String + Send + Sync>,
}

#[derive(Clone, Default)]
pub struct Layout {
    /// A variable's position here is its slot.
    pub variables: Vec<Variable>,
    /// The column that rows are grouped by.
    pub id: Option<String>,
    pub time: Option<TimeAxis>,
    /// Rows in the files, before `where`.
    pub rows: u64,
    pub shards: usize,
}

impl Layout {
    pub fn slot(&self, expr: &Expr) -> Result<usize> {
        let slot = self.variables.iter().position(|variable| variable.expr == *expr);
        slot.ok_or_else(|| internal(&format!("`{expr}` was used but not requested")))
    }

    pub fn slots(&self, exprs: &[Expr]) -> Result<Vec<usize>> {
        exprs.iter().map(|expr| self.slot(expr)).collect()
    }

    /// A variable's value as a term name shows it.
    pub fn label(&self, slot: usize, value: f64) -> String {
        let dictionary = self.variables[slot].dictionary.as_ref();
        dictionary.map_or_else(|| value.to_string(), |dictionary| dictionary.label(value as usize))
    }

    pub fn stride(&self) -> i64 {
        self.time.as_ref().map_or(1, |time| time.stride)
    }
}
