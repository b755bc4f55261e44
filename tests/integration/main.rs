//! Tests that drive the `panelmill` binary. They share one executable, since each would link DataFusion anew.

mod absorb;
mod bayes;
mod dense;
mod describe;
mod dynamic;
mod examples;
mod inputs;
mod linear;
mod linear_panel;
pub mod moto;
mod nonlinear;
pub mod reference;
mod simulate;
mod spatial;
pub mod support;
mod systems;
mod tables;
