//! Tests that drive the `panelmill` binary. They share one executable, since each would link DataFusion anew.

mod absorb;
mod bayes;
mod cli;
#[cfg(feature = "cluster")]
mod cluster;
mod compare;
mod dense;
mod describe;
mod dynamic;
mod examples;
mod grouping;
mod inputs;
mod likelihood;
mod limits;
mod linear;
mod linear_panel;
pub mod moto;
#[cfg(target_os = "linux")]
mod nightly;
mod nonlinear;
mod output;
mod pipeline;
pub mod reference;
mod simulate;
mod spatial;
pub mod support;
mod systems;
mod tables;
