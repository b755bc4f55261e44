//! Turns work into plans, submits them, and hands over the replies in order.

use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::client::Client;
use super::codec::Envelope;
use super::job::{self, Job, Parcel, Work};
use super::node;
use super::scratch::Scratch;
use crate::error::Result;
use crate::panel::Plan;
use crate::resources::Resources;

/// The most rows in a task: a second or so of work, and little to redo or to hold.
const TASK_ROWS: usize = 1 << 22;
/// The most that one message holds, and that all the replies to a job hold together.
pub const INLINE_BYTES: usize = 128 << 10;
const REPLIES_BYTES: usize = 64 << 20;

/// The jobs on one scratch folder.
#[derive(Clone)]
pub struct Jobs {
    pub client: Arc<Client>,
    pub resources: Resources,
    pub scratch: Scratch,
    /// Those that a job reads, where that is known.
    pub rows: usize,
}

impl Jobs {
    /// Runs a job with a reply for each of the ascending `keys`, and hands those to `take` in order.
    pub fn for_each<T: DeserializeOwned>(
        &self,
        task: &str,
        work: Work,
        keys: &[usize],
        mut take: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        if keys.is_empty() {
            return Ok(());
        }
        let has_stored_order = matches!(work, Work::Sum(Parcel::Stored(_)) | Work::Save(Parcel::Stored(_)));
        let replies = self.submit(task, &self.stage(work, keys)?, |replies| {
            Ok(replies.iter().map(|(key, _)| *key as usize).eq(keys.iter().copied()).then_some(replies))
        })?;
        replies.iter().try_for_each(|(_, parcel)| take(parcel.unpack(&self.scratch)?))?;
        if has_stored_order || replies.iter().any(|(_, parcel)| matches!(parcel, Parcel::Stored(_))) {
            self.scratch.below(Parcel::FOLDER).clear()?;
        }
        Ok(())
    }

    /// What `accept` makes of the replies, by key. The job is run again if that is `None`.
    pub fn submit<T>(
        &self,
        task: &str,
        plan: &Plan,
        accept: impl Fn(Vec<(u64, Parcel)>) -> Result<Option<T>>,
    ) -> Result<T> {
        self.resources.progress.begin(&format!("{task} on the cluster"), 1);
        let accepted = self.client.run(plan, |mut replies| {
            replies.sort_by_key(|(key, _)| *key);
            accept(replies.into_iter().map(|(key, bytes)| Ok((key, job::decode(&bytes)?))).collect::<Result<_>>()?)
        });
        self.resources.progress.end();
        accepted
    }

    pub fn stage(&self, work: Work, keys: &[usize]) -> Result<Plan> {
        self.node(work, keys.len(), node::keys(keys, self.tasks(keys.len()))?)
    }

    pub fn node(&self, work: Work, replies: usize, input: Plan) -> Result<Plan> {
        let inline_bytes = INLINE_BYTES.min(REPLIES_BYTES / replies.max(1));
        Envelope::plan(Some(&Job { scratch: self.scratch.clone(), work, inline_bytes }), input)
    }

    /// Two for each slot, so that a slow executor holds up less of the job. The split changes no result.
    pub fn tasks(&self, keys: usize) -> usize {
        (2 * self.client.slots()).max(self.rows.div_ceil(TASK_ROWS)).min(keys).max(1)
    }
}
