//! A file of links between units, as an estimator sees it.

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct EdgeList {
    /// The file, as messages name it.
    pub name: String,
    /// The distinct values of the columns `from` and `to`.
    pub labels: [Vec<String>; 2],
    pub edges: Vec<Edge>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Edge {
    /// Places among the labels of `from` and of `to`.
    pub ends: [u32; 2],
    pub weight: f64,
}
