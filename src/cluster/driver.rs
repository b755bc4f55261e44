//! The run's own side of the cluster: it has the panel grouped, and then serves each scan with one job.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::address::SchedulerUrl;
use super::client::Client;
use super::codec::Envelope;
use super::job::{self, Job, Notices, Order, Parcel, Recipe, Summed, Surveyed, Work, Written};
use super::scratch::{Scratch, Tenancy};
use super::{node, shards};
use crate::error::{Error, Result, bail, internal};
use crate::panel::blueprint::Blueprint;
use crate::panel::reader::Reader;
use crate::panel::survey::{Arrangement, Findings};
use crate::panel::{Panel, PanelRequest, Plan};
use crate::pass::runner::{self, Request, Runner, Shards, Sums};
use crate::pipeline::engine::{Engine, Served};
use crate::resources::Resources;
use crate::source::storage::Location;
use crate::source::{InputFile, Source};
use crate::spec::Spec;

/// The most rows in a task: a second or so of work, and little to redo or to hold.
const TASK_ROWS: usize = 1 << 22;
/// The most that one message holds, and that all the replies to a job hold together.
const INLINE_BYTES: usize = 128 << 10;
const REPLIES_BYTES: usize = 64 << 20;

struct Cluster<'a> {
    client: Client,
    shared: Location,
    spec: &'a Spec,
    resources: &'a Resources,
}

/// Fails unless the cluster is there, of this build, and has an executor.
pub fn connect<'a>(
    url: &str,
    shared: Option<&Path>,
    spec: &'a Spec,
    resources: &'a Resources,
) -> Result<Box<dyn Engine + 'a>> {
    let url = SchedulerUrl::parse(url)?;
    let shared = match shared.map(Location::parse) {
        Some(Location::Local(folder)) => {
            Location::Local(std::path::absolute(&folder).map_err(|cause| Error::io("find", &folder, cause))?)
        }
        Some(remote) => remote,
        None => bail!(Usage, "--scheduler needs --spill-dir: a folder or an s3:// prefix that all machines share"),
    };
    let client = Client::new(url)?;
    client.await_scheduler(Duration::ZERO)?;
    client.await_executor()?;
    Ok(Box::new(Cluster { client, shared, spec, resources }))
}

impl Engine for Cluster<'_> {
    fn serve<'a>(&'a self, source: &Source, request: &PanelRequest) -> Result<Box<dyn Served + 'a>> {
        let blueprint = Blueprint::new(source, request)?;
        let (scratch, tenancy) = Scratch::create(&self.shared)?;
        let (data, derive) = (self.spec.data.clone(), self.spec.derive.clone());
        scratch.store(job::RECIPE, &Recipe { data, derive, request: request.clone(), stamp: source.stamp() })?;
        let (rows, files) = (blueprint.extent.rows(), blueprint.selection.file_count());
        let jobs = Jobs { client: &self.client, resources: self.resources, scratch, rows };

        let (reader, notices) = jobs.survey(blueprint)?;
        jobs.scratch.store(job::SURVEY, &reader.survey)?;
        let mut written = jobs.group(&reader)?;
        written.merge(Written { notices, ..Written::default() });
        jobs.scratch.store(job::CATALOGUE, &written)?;
        let panel = shards::panel(&jobs.scratch, &Arc::new(reader), written);
        panel.confirm()?;
        Ok(Box::new(SharedPanel { jobs, panel, files, _tenancy: tenancy }))
    }
}

/// The jobs on one panel.
struct Jobs<'a> {
    client: &'a Client,
    resources: &'a Resources,
    scratch: Scratch,
    rows: usize,
}

impl Jobs<'_> {
    fn survey(&self, blueprint: Blueprint) -> Result<(Reader, Notices)> {
        let (budget, mut findings, mut notices) = (self.resources.budget, Findings::default(), Notices::new());
        let stretches = Vec::from_iter(0..blueprint.extent.stretches().len());
        self.for_each("surveying", Work::Survey, &stretches, |later: Surveyed| {
            notices.extend(later.notices);
            findings.merge(later.findings, &blueprint, budget)
        })?;
        Ok((Reader { survey: findings.conclude(&blueprint)?, blueprint: Arc::new(blueprint), budget }, notices))
    }

    fn group(&self, reader: &Reader) -> Result<Written> {
        let (shards, stretches) = (reader.survey.shards(), reader.blueprint.extent.stretches().len());
        let is_ordered = matches!(reader.survey.arrangement, Arrangement::Ordered { .. });
        let plan = if is_ordered {
            self.stage(Work::Copy, &Vec::from_iter(0..shards))?
        } else {
            let pages = self.stage(Work::Deal, &Vec::from_iter(0..stretches))?;
            self.node(Work::Gather, shards, node::shuffle(pages, self.tasks(shards))?)?
        };
        let mut all = Written::default();
        for (_, parcel) in self.submit("grouping", &plan)? {
            all.merge(parcel.unpack(&self.scratch)?);
        }
        let is_whole = match is_ordered {
            true => all.files.len() == shards,
            false => (all.stretches_dealt, all.rows_dealt) == (stretches, all.census.rows()),
        };
        if !is_whole {
            return Err(internal("the cluster lost or repeated rows while grouping them"));
        }
        all.census.complete(reader);
        Ok(all)
    }

    /// Runs a job with a reply for each of the ascending `keys`, and hands those to `take` in order.
    fn for_each<T: DeserializeOwned>(
        &self,
        task: &str,
        work: Work,
        keys: &[usize],
        mut take: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        if keys.is_empty() {
            return Ok(());
        }
        let has_stored_order = matches!(work, Work::Sum(Parcel::Stored(_)));
        let replies = self.submit(task, &self.stage(work, keys)?)?;
        if !replies.iter().map(|(key, _)| *key as usize).eq(keys.iter().copied()) {
            return Err(internal("the cluster lost or repeated a reply"));
        }
        replies.iter().try_for_each(|(_, parcel)| take(parcel.unpack(&self.scratch)?))?;
        if has_stored_order || replies.iter().any(|(_, parcel)| matches!(parcel, Parcel::Stored(_))) {
            self.scratch.clear(Parcel::FOLDER)?;
        }
        Ok(())
    }

    /// The replies, by key.
    fn submit(&self, task: &str, plan: &Plan) -> Result<Vec<(u64, Parcel)>> {
        self.resources.progress.begin(&format!("{task} on the cluster"), 1);
        let replies = self.client.run(plan);
        self.resources.progress.end();
        let mut replies = replies?;
        replies.sort_by_key(|(key, _)| *key);
        replies.into_iter().map(|(key, bytes)| Ok((key, job::decode(&bytes)?))).collect()
    }

    fn stage(&self, work: Work, keys: &[usize]) -> Result<Plan> {
        self.node(work, keys.len(), node::keys(keys, self.tasks(keys.len()))?)
    }

    fn node(&self, work: Work, replies: usize, input: Plan) -> Result<Plan> {
        let inline_bytes = INLINE_BYTES.min(REPLIES_BYTES / replies.max(1));
        Envelope::plan(Some(&Job { scratch: self.scratch.clone(), work, inline_bytes }), input)
    }

    /// Two for each slot, so that a slow executor holds up less of the job. The split changes no result.
    fn tasks(&self, keys: usize) -> usize {
        (2 * self.client.slots()).max(self.rows.div_ceil(TASK_ROWS)).min(keys).max(1)
    }
}

struct SharedPanel<'a> {
    jobs: Jobs<'a>,
    /// Its rows are read here only to be saved.
    panel: Panel,
    files: usize,
    _tenancy: Tenancy,
}

impl Runner for SharedPanel<'_> {
    fn run(&self, requests: &[Request]) -> Result<Sums> {
        let orders: Vec<Order> = requests.iter().map(Order::of).collect::<Result<_>>()?;
        let work = Work::Sum(Parcel::pack(&orders, &self.jobs.scratch, INLINE_BYTES)?);
        let is_read = |shard: &usize| requests.iter().any(|request| shard.is_multiple_of(request.every));
        let mut totals = runner::start(requests);
        let shards: Vec<usize> = (0..self.panel.count()).filter(is_read).collect();
        self.jobs.for_each("estimating", work, &shards, |Summed { sums, failures }| {
            let later = requests.iter().zip(sums).map(|(request, sum)| request.pass.decode_sum(&sum?.0));
            runner::merge(requests, &mut totals, later.collect());
            self.panel.add_failures(failures);
            Ok(())
        })?;
        Ok(totals)
    }
}

impl Served for SharedPanel<'_> {
    fn panel(&self) -> &Panel {
        &self.panel
    }

    fn inputs(&self) -> Result<Vec<InputFile>> {
        let mut inputs = Vec::new();
        self.jobs.for_each("fingerprinting", Work::Fingerprint, &Vec::from_iter(0..self.files), |input| {
            inputs.push(input);
            Ok(())
        })?;
        Ok(inputs)
    }
}
