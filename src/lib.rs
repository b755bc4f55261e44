//! Panel-data econometrics on data larger than memory.
//!
//! Load a [`Pipeline`], run it, and read its [`results`]:
//!
//! ```no_run
//! use panelmill::{Overrides, Pipeline, RunOptions, results::Results};
//!
//! let pipeline = Pipeline::load("pipelines/employment.yaml", &Overrides::default())?;
//! let outcome = pipeline.run("results/employment", &RunOptions::default())?;
//! for fault in outcome.faults() {
//!     eprintln!("{fault}");
//! }
//! for row in &Results::read("results/employment")?.models["within"].coefficients {
//!     println!("{}: {:?}", row.term, row.estimate);
//! }
//! # Ok::<(), panelmill::Error>(())
//! ```
//!
//! The library logs through `tracing` and installs no signal handler.

mod cleanup;
#[doc(hidden)]
pub mod cli;
#[cfg_attr(not(feature = "cluster"), path = "cluster/absent.rs")]
mod cluster;
mod compare;
mod error;
mod estimator;
mod inference;
mod limits;
mod memory;
mod numeric;
mod ordered;
mod output;
mod panel;
mod pass;
mod pipeline;
mod resources;
pub mod results;
mod shelf;
mod simulate;
mod source;
mod spec;
mod store;

pub use error::{Error, ErrorKind, Result};
pub use pipeline::{Outcome, Overrides, Pipeline, RunOptions};
