//! The source's errands on a cluster. The run has executors do each and records the answers; an executor that opens
//! the source then meets the same errands, and finds them there.

use std::sync::Arc;

use super::job::{self, Bytes, Work};
use super::jobs::Jobs;
use super::scratch::Scratch;
use crate::error::Result;
use crate::shelf::Shelf;
use crate::source::errand::{Delegate, Errand};

fn record_of(errand: &Errand) -> Result<String> {
    Ok(format!("errands/{:032x}", xxhash_rust::xxh3::xxh3_128(&job::encode(errand)?)))
}

pub fn text_shelf(scratch: &Scratch) -> Scratch {
    scratch.root().below("text")
}

impl Delegate for Jobs {
    fn run(&self, errand: &Errand, keys: &[usize]) -> Result<Vec<Vec<u8>>> {
        let mut answers = Vec::new();
        self.for_each("reading", Work::Errand(errand.clone()), keys, |answer: Result<Bytes>| {
            answers.push(answer?);
            Ok(())
        })?;
        self.scratch.store(&record_of(errand)?, &answers)?;
        Ok(answers.into_iter().map(|answer| answer.0).collect())
    }

    fn shelf(&self) -> Arc<dyn Shelf> {
        Arc::new(text_shelf(&self.scratch))
    }
}

/// An executor's delegate, on the run's folder.
pub struct Recorded(pub Scratch);

impl Delegate for Recorded {
    fn run(&self, errand: &Errand, _: &[usize]) -> Result<Vec<Vec<u8>>> {
        Ok(self.0.load::<Vec<Bytes>>(&record_of(errand)?)?.into_iter().map(|answer| answer.0).collect())
    }

    fn shelf(&self) -> Arc<dyn Shelf> {
        Arc::new(text_shelf(&self.0))
    }
}
