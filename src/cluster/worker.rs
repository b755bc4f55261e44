//! What an executor's tasks do, and what it keeps of a run between them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use serde::Serialize;

use super::codec::{Envelope, require_build};
use super::job::{self, Job, Order, Parcel, Recipe, Summed, Surveyed, WHOLE_TASK, Work, Written};
use super::node::{Inbox, Outbox};
use super::scratch::Scratch;
use super::shards;
use crate::error::{Result, bail, internal};
use crate::ordered::lock;
use crate::panel::blueprint::Blueprint;
use crate::panel::buckets::Buckets;
use crate::panel::reader::Reader;
use crate::panel::rows::Rows;
use crate::panel::scatter::{Paging, Scatter};
use crate::panel::store::Store;
use crate::panel::survey::{Arrangement, Findings};
use crate::panel::{Grouping, Panel, encode, ordered};
use crate::pass::runner::{Request, sum_shard};
use crate::resources::Resources;
use crate::source::Source;
use crate::source::operator::batches;

/// What the open pages of one task may take. It is fixed, since both ends of the shuffle must agree on a page's size.
const PAGES_BYTES: usize = 32 << 20;

pub struct Worker {
    /// Its budget is that of one task.
    resources: Resources,
    runs: Mutex<BTreeMap<Scratch, Arc<Run>>>,
}

/// Each part is read by the first task that needs it.
#[derive(Default)]
struct Run {
    blueprint: OnceLock<Result<Arc<Blueprint>>>,
    reader: OnceLock<Result<Arc<Reader>>>,
    panel: OnceLock<Result<Arc<Panel>>>,
}

impl Worker {
    pub fn new(resources: Resources) -> Self {
        Self { resources, runs: Mutex::default() }
    }

    pub fn work(&self, envelope: &Envelope, inbox: &mut Inbox, outbox: &mut Outbox) -> Result<()> {
        require_build(&envelope.build, "the run", "an executor")?;
        let job: Job = job::decode(&envelope.job.as_ref().ok_or_else(|| internal("a task without a job"))?.0)?;
        job.scratch.while_leased(|| {
            let run = Arc::clone(lock(&self.runs).entry(job.scratch.clone()).or_default());
            let (task, started) = (Task { job: &job, run: &run, resources: &self.resources }, Instant::now());
            let (work, outcome) = match &job.work {
                Work::Survey => ("survey", task.survey(inbox, outbox)),
                Work::Copy => ("copy", task.copy(inbox, outbox)),
                Work::Deal => ("deal", task.deal(inbox, outbox)),
                Work::Gather => ("gather", task.gather(inbox, outbox)),
                Work::Sum(orders) => ("sum", task.sum(orders, inbox, outbox)),
                Work::Fingerprint => ("fingerprint", task.fingerprint(inbox, outbox)),
            };
            tracing::debug!(work, seconds = started.elapsed().as_secs_f64(), "did a task");
            outcome
        })
    }

    /// Frees what is kept for runs that have ended.
    pub fn forget_ended_runs(&self) {
        let known: Vec<Scratch> = lock(&self.runs).keys().cloned().collect();
        for scratch in known.iter().filter(|scratch| matches!(scratch.is_leased(), Ok(false))) {
            lock(&self.runs).remove(scratch);
        }
    }
}

struct Task<'a> {
    job: &'a Job,
    run: &'a Run,
    resources: &'a Resources,
}

impl Task<'_> {
    fn blueprint(&self) -> Result<Arc<Blueprint>> {
        let open = || {
            let recipe: Recipe = self.job.scratch.load(job::RECIPE)?;
            let source = Source::open(&recipe.data, &recipe.derive, self.resources);
            let source = source.map_err(|error| error.within("on an executor"))?;
            if source.stamp() != recipe.stamp {
                bail!(
                    Data,
                    "an executor sees other input files than the run does: they changed during the run, or `data.path` \
                     is not on storage that all machines share"
                );
            }
            Blueprint::new(&source, &recipe.request).map(Arc::new)
        };
        self.run.blueprint.get_or_init(open).clone()
    }

    fn reader(&self) -> Result<Arc<Reader>> {
        let load = || {
            let (blueprint, survey) = (self.blueprint()?, self.job.scratch.load(job::SURVEY)?);
            Ok(Arc::new(Reader { blueprint, survey, budget: self.resources.budget }))
        };
        self.run.reader.get_or_init(load).clone()
    }

    fn panel(&self) -> Result<Arc<Panel>> {
        let scratch = &self.job.scratch;
        let load = || Ok(Arc::new(shards::panel(scratch, &self.reader()?, scratch.load(job::CATALOGUE)?)));
        self.run.panel.get_or_init(load).clone()
    }

    fn reply(&self, outbox: &mut Outbox, key: u64, value: &impl Serialize) -> Result<()> {
        outbox.send(key, &job::encode(&Parcel::pack(value, &self.job.scratch, self.job.inline_bytes)?)?)
    }

    fn survey(&self, inbox: &mut Inbox, outbox: &mut Outbox) -> Result<()> {
        let blueprint = self.blueprint()?;
        let stretches = blueprint.extent.stretches();
        inbox.each(|stretch, _| {
            let findings = Findings::of(&blueprint, &stretches[stretch as usize])?;
            self.reply(outbox, stretch, &Surveyed { findings, notices: blueprint.selection.notices() })
        })
    }

    fn copy(&self, inbox: &mut Inbox, outbox: &mut Outbox) -> Result<()> {
        let (reader, mut written) = (self.reader()?, Written::default());
        let Arrangement::Ordered { shards, .. } = &reader.survey.arrangement else {
            return Err(internal("rows in no order were to be copied"));
        };
        inbox.each(|shard, _| {
            let groups = ordered::plan(&reader, &shards[shard as usize], &reader.blueprint.every_column())?;
            shards::write(&self.job.scratch, &reader, shard as usize, &groups, &mut written)
        })?;
        self.reply(outbox, WHOLE_TASK, &Written { notices: reader.blueprint.selection.notices(), ..written })
    }

    fn deal(&self, inbox: &mut Inbox, outbox: &mut Outbox) -> Result<()> {
        let (reader, mut written) = (self.reader()?, Written::default());
        let blueprint = &reader.blueprint;
        let encoded = encode::plan(&reader, &blueprint.extent.stretches(), &blueprint.every_column())?;
        let mut scatter = Scatter::new(Paging::within(PAGES_BYTES, &reader), reader.survey.shards());
        let mut send = |bucket: usize, page: &[u8]| outbox.send(bucket as u64, page);
        inbox.each(|stretch, _| {
            written.stretches_dealt += 1;
            batches(&encoded, stretch as usize)?.try_for_each(|batch| {
                let rows = Rows::from_batch(&batch?);
                written.rows_dealt += rows.len() as u64;
                scatter.add(&rows, &mut send)
            })
        })?;
        scatter.finish(&mut send)?;
        self.reply(outbox, WHOLE_TASK, &Written { notices: blueprint.selection.notices(), ..written })
    }

    fn gather(&self, inbox: &mut Inbox, outbox: &mut Outbox) -> Result<()> {
        let (reader, mut written) = (self.reader()?, Written::default());
        let store = Store::new(self.resources, reader.cache_bytes(0));
        let mut pages: Vec<Vec<_>> = std::iter::repeat_with(Vec::new).take(reader.survey.shards()).collect();
        inbox.each(|key, bytes| match key {
            WHOLE_TASK => outbox.send(key, bytes),
            bucket => store.keep(&[bytes]).map(|page| pages[bucket as usize].push(page)),
        })?;
        let own: Vec<usize> = (0..pages.len()).filter(|bucket| !pages[*bucket].is_empty()).collect();
        let buckets = Buckets::new(&reader, store, Paging::within(PAGES_BYTES, &reader), pages)?;
        for shard in own {
            let groups = buckets.groups(shard, &reader.blueprint.every_column())?;
            shards::write(&self.job.scratch, &reader, shard, &groups, &mut written)?;
        }
        self.reply(outbox, WHOLE_TASK, &written)
    }

    fn sum(&self, orders: &Parcel, inbox: &mut Inbox, outbox: &mut Outbox) -> Result<()> {
        let (panel, orders) = (self.panel()?, orders.unpack::<Vec<Order>>(&self.job.scratch)?);
        let requests: Vec<Request> = orders.into_iter().map(Order::into_request).collect::<Result<_>>()?;
        inbox.each(|shard, _| {
            let sums = requests.iter().zip(sum_shard(&*panel, shard as usize, &requests)?);
            let sums = sums.map(|(request, sum)| request.pass.encode_sum(sum?).map(job::Bytes)).collect();
            self.reply(outbox, shard, &Summed { sums, failures: panel.failures_of(shard as usize) })
        })
    }

    fn fingerprint(&self, inbox: &mut Inbox, outbox: &mut Outbox) -> Result<()> {
        let blueprint = self.blueprint()?;
        inbox.each(|file, _| self.reply(outbox, file, &blueprint.selection.input(file as usize)?))
    }
}
