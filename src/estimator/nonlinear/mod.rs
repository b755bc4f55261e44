//! Models whose residuals are expressions in columns and parameters.

pub mod gmm;
mod model;
pub mod nls;
mod search;
