//! Sums over individuals: the only way an estimator sees the data.

pub mod census;
mod chunk;
pub mod coverage;
pub mod design;
pub mod edges;
pub mod erased;
pub mod expand;
pub mod fourth;
pub mod joint;
mod layout;
pub mod level_sums;
mod merge;
pub mod moments;
mod pieces;
pub mod runner;
mod sample;
pub mod scheduler;
mod survey;
pub mod transforms;
mod view;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::Result;
pub use chunk::{Chunk, blocks, earlier_rows};
pub(crate) use erased::register;
pub use layout::{Dictionary, Layout, TimeAxis, Variable};
pub(crate) use merge::sums;
pub use merge::{Extremes, Merge};
pub use pieces::Places;
pub use sample::{Rows, Rule, Sample, SampleSpec};
pub use scheduler::Data;
pub use survey::{Blueprint, Part, Survey};
pub use view::{Frame, Transform, View};

pub use crate::numeric::blocks::totals;

/// A description of a sum over individuals. It and its sum are serialisable, so that any runner can serve it.
/// Declare each one with [`register!`].
pub trait Pass: erased::Registered + Serialize + DeserializeOwned + Send + Sync + 'static {
    type Sum: Merge + Default + Serialize + DeserializeOwned + Send + 'static;

    fn start(&self) -> Self::Sum {
        Self::Sum::default()
    }

    fn add(&self, sum: &mut Self::Sum, chunk: &Chunk) -> Result<()>;

    /// A simpler pass whose sum this one's contains, bit for bit. At most one kind of pass may cover it.
    fn covers(&self) -> Option<Self> {
        None
    }

    /// Whether the sum holds rows. One process then sums all the shards, and [concludes](Pass::conclude) before it
    /// sends anything on.
    #[cfg(feature = "cluster")]
    const HOLDS_ROWS: bool = false;

    #[cfg(feature = "cluster")]
    fn conclude(&self, _total: &mut Self::Sum, _layout: &Layout) -> Result<()> {
        Ok(())
    }

    /// Called after each merge, to stop a sum that grows past what memory allows.
    fn check(&self, _total: &Self::Sum) -> Result<()> {
        Ok(())
    }
}
