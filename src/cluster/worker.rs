//! What an executor's tasks do, and what it keeps of a run between them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use serde::Serialize;

use super::codec::{Envelope, require_build};
use super::errands::{Recorded, text_shelf};
use super::job::{self, EVERY_SHARD, Job, Order, Parcel, Recipe, Summed, Surveyed, WHOLE_TASK, Work, Written};
use super::node::{Inbox, Outbox};
use super::scratch::Scratch;
use super::shards;
use crate::error::{Result, bail, contain, internal};
use crate::ordered::lock;
use crate::output::saved::{self, Saving};
use crate::panel::arrangement::Arrangement;
use crate::panel::blueprint::Blueprint;
use crate::panel::buckets::Buckets;
use crate::panel::ordered::Ordered;
use crate::panel::reader::Reader;
use crate::panel::rows::Rows;
use crate::panel::scatter::{Paging, Scatter};
use crate::panel::survey::Findings;
use crate::panel::terms::Failures;
use crate::panel::{Grouping, Panel, encode};
use crate::pass::runner::{Request, Shards, merge, sum_shard};
use crate::resources::Resources;
use crate::source::Source;
use crate::source::errand::Errand;
use crate::source::operator::batches;
use crate::store::{Pages, Store};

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
    source: OnceLock<Result<Arc<Source>>>,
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
                Work::Errand(errand) => ("errand", task.errand(errand, inbox, outbox)),
                Work::Survey => ("survey", task.survey(inbox, outbox)),
                Work::Copy => ("copy", task.copy(inbox, outbox)),
                Work::Deal => ("deal", task.deal(inbox, outbox)),
                Work::Gather => ("gather", task.gather(inbox, outbox)),
                Work::Sum(orders) => ("sum", task.sum(orders, inbox, outbox)),
                Work::Save(savings) => ("save", task.save(savings, inbox, outbox)),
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
    fn source(&self) -> Result<Arc<Source>> {
        let open = || {
            let recipe: Recipe = self.job.scratch.root().load(job::RECIPE)?;
            let source = Source::open(&recipe.data, &recipe.derive, self.resources);
            let source = source.map_err(|error| error.within("on an executor"))?;
            if source.stamp() != recipe.stamp {
                bail!(
                    Data,
                    "an executor sees other input files than the run does: they changed during the run, or `data.path` \
                     is not on storage that all machines share"
                );
            }
            Ok(Arc::new(source.delegating(Arc::new(Recorded(self.job.scratch.root())))))
        };
        self.run.source.get_or_init(open).clone()
    }

    fn blueprint(&self) -> Result<Arc<Blueprint>> {
        let open = || Blueprint::new(&*self.source()?, &self.job.scratch.load(job::REQUEST)?).map(Arc::new);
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

    /// An error is a reply, so that the run reports the first in the files' order.
    fn errand(&self, errand: &Errand, inbox: &mut Inbox, outbox: &mut Outbox) -> Result<()> {
        let (source, shelf) = (self.source()?, text_shelf(&self.job.scratch));
        inbox.each(|key, _| self.reply(outbox, key, &source.attend(errand, key as usize, &shelf).map(job::Bytes)))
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
        let Arrangement::InPlace { shards, longest } = &reader.survey.arrangement else {
            return Err(internal("rows in no order were to be copied"));
        };
        let ordered = Ordered::new(&reader, (shards, *longest), self.resources, 1);
        inbox.each(|shard, _| {
            let groups = ordered.read(shard as usize, &reader.blueprint.every_column())?;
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
            let dealt = written.dealt.entry(stretch).or_default();
            batches(&encoded, stretch as usize)?.try_for_each(|batch| {
                let rows = Rows::from_batch(&batch?);
                *dealt += rows.len() as u64;
                scatter.add(&rows, &mut send)
            })
        })?;
        scatter.finish(&mut send)?;
        self.reply(outbox, WHOLE_TASK, &Written { notices: blueprint.selection.notices(), ..written })
    }

    fn gather(&self, inbox: &mut Inbox, outbox: &mut Outbox) -> Result<()> {
        let (reader, mut written) = (self.reader()?, Written::default());
        let store = Store::new(self.resources, reader.cache_bytes(0));
        let mut pages: Vec<Pages> = std::iter::repeat_with(Pages::default).take(reader.survey.shards()).collect();
        inbox.each(|key, bytes| match key {
            WHOLE_TASK => outbox.send(key, bytes),
            bucket => store.add_page(&mut pages[bucket as usize], bytes),
        })?;
        let own: Vec<usize> = (0..pages.len()).filter(|bucket| pages[*bucket].bytes > 0).collect();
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
        inbox.each(|key, _| {
            let shards = if key as usize == EVERY_SHARD { 0..panel.count() } else { key as usize..key as usize + 1 };
            let (mut totals, mut failures) = (sum_shard(&*panel, shards.start, &requests)?, Failures::default());
            for shard in shards.clone().skip(1) {
                merge(&requests, &mut totals, sum_shard(&*panel, shard, &requests)?);
            }
            shards.for_each(|shard| failures.merge(panel.failures_of(shard)));
            let encode = |(request, sum): (&Request, Result<_>)| {
                contain(|| request.pass.encode_sum(sum?, panel.layout()), internal).map(job::Bytes)
            };
            self.reply(outbox, key, &Summed { sums: requests.iter().zip(totals).map(encode).collect(), failures })
        })
    }

    fn save(&self, savings: &Parcel, inbox: &mut Inbox, outbox: &mut Outbox) -> Result<()> {
        let (panel, savings) = (self.panel()?, savings.unpack::<Vec<Saving>>(&self.job.scratch)?);
        let shelf = self.job.scratch.below(job::SAVED);
        inbox.each(|shard, _| self.reply(outbox, shard, &saved::encode(&panel, shard as usize, &savings, &shelf)?))
    }

    fn fingerprint(&self, inbox: &mut Inbox, outbox: &mut Outbox) -> Result<()> {
        let blueprint = self.blueprint()?;
        inbox.each(|file, _| self.reply(outbox, file, &blueprint.selection.input(file as usize)?))
    }
}
