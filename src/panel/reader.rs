//! A surveyed source: all that the operators need to know, in this process or on an executor.

use std::sync::Arc;

use super::blueprint::Blueprint;
use super::group::CHUNK_ROWS;
use super::keys::Keys;
use super::rows::{Group, WORD};
use super::survey::Survey;
use crate::error::{Error, Result, bail, fault};
use crate::memory::{Budget, format_size};

pub struct Reader {
    pub blueprint: Arc<Blueprint>,
    pub survey: Survey,
    pub budget: Budget,
}

impl Reader {
    /// The words of one encoded row: its id, its period and the carried columns.
    pub fn row_words(&self) -> usize {
        self.survey.id_words + 1 + self.blueprint.program.carried.len()
    }

    /// The memory that one worker needs while it holds an individual of so many rows: as read, as grouped, and its terms.
    pub fn bytes_to_hold(&self, rows: usize) -> usize {
        rows.saturating_mul(WORD * (self.row_words() + self.survey.id_words + 1 + self.blueprint.program.steps.len()))
    }

    /// The memory that one worker needs to decode the source: a dictionary and a page or two of each column.
    pub fn bytes_to_decode(&self) -> usize {
        (self.blueprint.program.carried.len() + 2) * (5 << 19)
    }

    /// The memory of so many encoded rows.
    pub fn bytes_of_rows(&self, rows: usize) -> usize {
        rows * self.row_words() * WORD
    }

    /// What is left of the cache's share beside the dictionaries and workers that need `worker_bytes`.
    pub fn cache_bytes(&self, worker_bytes: usize) -> usize {
        self.budget.cache().saturating_sub(self.survey.bytes() + worker_bytes.saturating_sub(self.budget.workers()))
    }

    pub fn check_individual(&self, rows: usize) -> Result<()> {
        if rows <= CHUNK_ROWS || self.bytes_to_hold(rows) <= self.budget.limit.max(self.budget.workers()) {
            return Ok(());
        }
        let limit = format_size(self.budget.limit);
        let (which, mend) = match &self.blueprint.request.id {
            Some(id) => (format!("one value of `{id}`"), "check that `data.id` names the individual"),
            None => ("without `data.id` the data is one individual, which".to_owned(), "set `data.id`"),
        };
        bail!(
            Data,
            "{which} has {rows} rows or more. An individual's rows must be in memory together, and these do not fit in \
             {limit}; raise --memory-limit, or {mend}"
        )
    }

    pub fn ids(&self, packed: &[u64]) -> Keys {
        Keys::unpack(packed, self.survey.id_words, self.blueprint.id_kind())
    }

    pub fn duplicate(&self, group: &Group, individual: usize, period: i64) -> Error {
        let (request, words) = (&self.blueprint.request, self.survey.id_words);
        let time = request.time.as_deref().unwrap_or_default();
        let when = self.survey.axis.as_ref().map(|axis| axis.label(period)).unwrap_or_default();
        let who = self.ids(&group.rows.ids[individual * words..][..words]).label(self.blueprint.id_kind());
        match &request.id {
            Some(id) => fault!(
                Data,
                "duplicate id and time: more than one row has `{id}` = {who} and `{time}` = {when}. Remove the repeats, \
                 or leave out `data.time` if no model needs it; `panelmill describe` counts them"
            ),
            None => fault!(
                Data,
                "duplicate time: more than one row has `{time}` = {when}. Set `data.id` if the data holds several individuals"
            ),
        }
    }
}
