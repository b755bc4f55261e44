//! Tests that drive the `panelmill` binary. They share one executable, since each would link DataFusion anew.

mod absorb;
mod bayes;
mod dense;
mod examples;
mod linear;
mod linear_panel;
pub mod reference;
mod simulate;
mod spatial;
pub mod support;
