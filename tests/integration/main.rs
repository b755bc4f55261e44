//! Tests that drive the `panelmill` binary. They share one executable, since each would link DataFusion anew.

mod absorb;
mod examples;
mod linear;
pub mod reference;
mod simulate;
pub mod support;
