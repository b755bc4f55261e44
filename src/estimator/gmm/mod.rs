//! Efficient GMM on row-level moments, for one equation, for several, and for nonlinear ones.

pub mod efficient;
pub mod scores;
pub mod single;
