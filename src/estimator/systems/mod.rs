//! Several linear equations on one sample.

pub mod equations_gmm;
mod gls;
mod identification;
pub mod least_squares;
mod model;
mod reduced_form;
pub mod stacked;
mod structure;
