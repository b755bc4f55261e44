//! Single-equation linear models, and the least-squares machinery that other families build on.

pub mod basis;
pub mod be;
pub mod components;
mod diagnostics;
pub mod equation;
pub mod fd;
pub mod fe;
pub mod goodness;
pub mod instruments;
pub mod model;
pub mod mundlak;
pub mod ols;
pub mod prediction;
pub mod re;
mod re_mle;
pub mod regression;
