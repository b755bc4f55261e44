//! Panel-data econometrics on data larger than memory.
#![allow(dead_code)]

mod error;
mod estimator;
mod inference;
mod limits;
mod memory;
mod numeric;
mod ordered;
mod panel;
mod pass;
mod resources;
pub mod results;
mod simulate;
mod source;
mod spec;

pub use error::{Error, ErrorKind, Result};
