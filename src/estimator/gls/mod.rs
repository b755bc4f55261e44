//! Feasible GLS for errors that are serially correlated, heteroskedastic or correlated between individuals.

mod baltagi_wu;
pub mod effects_ar1;
pub mod fgls;
pub mod prais;
mod serial;
mod structures;
