//! Panels with a lagged outcome among the regressors.

pub mod anderson_hsiao;
mod blocks;
mod bounds;
mod first_stage;
mod history;
mod instruments;
mod model;
pub mod options;
mod overidentification;
mod passes;
mod problem;
mod serial;
mod stack;
mod steps;

use crate::spec::expr::Expr;
use crate::spec::formula::Term;

/// How many periods the term lags the outcome by, if it is a lag of the outcome.
fn lag_of(outcome: &Expr, term: &Term) -> Option<i64> {
    match term.plain()? {
        Expr::Shift(inner, periods) if **inner == *outcome && *periods > 0 => Some(*periods),
        _ => None,
    }
}
