//! Maximum likelihood. A model in [`models`] gives its log density in its linear indices; the rest is shared.
//!
//! ```text
//! plan → study (sample, outcomes, whitened blocks) → problem → search (a pass for each evaluation) → report
//! ```

mod batch;
pub mod compare;
#[cfg(test)]
mod derivative_tests;
mod diagnosis;
mod kernel;
mod margins;
mod mixture;
pub mod models;
mod objective;
mod outcome;
mod parameters;
mod plan;
mod prediction;
mod problem;
mod random;
mod report;
mod scenario;
mod search;
mod study;
