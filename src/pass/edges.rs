//! A file of links between units, as an estimator sees it.

use std::sync::Arc;

use super::Dictionary;

pub struct EdgeList {
    /// The file, as messages name it.
    pub name: String,
    /// The values of the columns `from` and `to`.
    pub labels: [Arc<dyn Dictionary>; 2],
    pub edges: Vec<Edge>,
}

#[derive(Clone, Copy)]
pub struct Edge {
    /// Places among the labels of `from` and of `to`.
    pub ends: [u32; 2],
    pub weight: f64,
}
