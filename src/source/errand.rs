//! The reading of rows that must come before any scan can be planned. On a cluster the executors do it.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Wanted;
use crate::error::{Result, internal};
use crate::shelf::Shelf;

#[derive(Clone, Serialize, Deserialize)]
pub enum Errand {
    /// For a text file: spools these columns, and answers with what their values show.
    Parse(Vec<String>),
    /// For a part: what one of the wanted columns shows of the unit of time.
    Time(Vec<Wanted>, usize),
    /// Done once: fails with the first value of a wanted column that is not a number.
    NotANumber(Vec<Wanted>, String),
}

/// Has errands done elsewhere, by the `attend` of a source on the same files.
pub trait Delegate: Send + Sync {
    /// The encoded answer for each of the ascending keys, or the first error among them.
    fn run(&self, errand: &Errand, keys: &[usize]) -> Result<Vec<Vec<u8>>>;
    /// Where parsed text is kept.
    fn shelf(&self) -> Arc<dyn Shelf>;
}

impl dyn Delegate {
    pub(super) fn ask<T: DeserializeOwned>(&self, errand: &Errand, keys: &[usize]) -> Result<Vec<T>> {
        self.run(errand, keys)?.iter().map(|answer| postcard::from_bytes(answer).map_err(garbled)).collect()
    }
}

fn garbled(cause: postcard::Error) -> crate::Error {
    internal(&format!("an answer did not survive its journey: {cause}"))
}

#[cfg(feature = "cluster")]
impl super::Source {
    pub fn delegating(self, delegate: Arc<dyn Delegate>) -> Self {
        Self { delegate: Some(delegate), ..self }
    }

    /// Does one key's part of an errand for another process.
    pub fn attend(&self, errand: &Errand, key: usize, shelf: &dyn Shelf) -> Result<Vec<u8>> {
        let answer = match errand {
            Errand::Parse(names) => {
                let parse = || super::text::parse(&self.files[key], names, &self.options, shelf);
                postcard::to_stdvec(&self.resources.threads.install(parse)?)
            }
            Errand::Time(wanted, output) => postcard::to_stdvec(&self.unsurveyed(wanted)?.survey_part(*output, key)?),
            Errand::NotANumber(wanted, column) => return Err(self.select(wanted)?.find_not_a_number(column)),
        };
        answer.map_err(garbled)
    }
}
