//! Tests that drive the `panelmill` binary. They share one executable, since each would link DataFusion anew.

mod examples;
pub mod reference;
mod simulate;
pub mod support;
