//! The same passes on an Apache DataFusion Ballista cluster.
//!
//! The [`driver`] submits one [`job`] after another. Each is a plan of [`node`]s, whose tasks a [`worker`] does:
//!
//! ```text
//! errands:        text files, parts → parse, read the time → what their values show
//! survey:         stretches → survey → findings
//! read in place:  shards    → copy ──────────────────────────────┬→ shards in the scratch folder
//! any order:      stretches → deal → Ballista's shuffle → gather ┘
//! each pass:      shards    → sum → partial sums, merged by the driver in shard order
//! `save`:         shards    → save → pieces of Parquet, joined by the driver
//! ```
//!
//! Shards and chunks are those of a run on one machine, so the results are the same to the byte.

mod address;
mod client;
mod codec;
mod driver;
mod errands;
mod job;
mod jobs;
mod node;
mod roles;
mod scratch;
mod shards;
mod slots;
mod worker;

pub use driver::connect;
pub use roles::{executor, scheduler};

use crate::error::{Result, fault};

fn runtime() -> Result<tokio::runtime::Runtime> {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
    runtime.map_err(|cause| fault!(System, "cannot start the network threads: {cause}"))
}
