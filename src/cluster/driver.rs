//! The run's own side of the cluster: it has the panel grouped, and then serves each scan with one job.

use std::cell::Cell;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::address::SchedulerUrl;
use super::client::Client;
use super::job::{self, EVERY_SHARD, Notices, Order, Parcel, Recipe, Summed, Surveyed, Work, Written};
use super::jobs::{INLINE_BYTES, Jobs};
use super::scratch::{Scratch, Tenancy};
use super::{node, shards};
use crate::error::{Error, Result, bail};
use crate::output::saved::{Joiner, Saving};
use crate::panel::arrangement::Arrangement;
use crate::panel::blueprint::Blueprint;
use crate::panel::reader::Reader;
use crate::panel::survey::Findings;
use crate::panel::{Panel, PanelRequest};
use crate::pass::runner::{self, Request, Runner, Shards, Sums};
use crate::pipeline::engine::{Engine, Served};
use crate::resources::Resources;
use crate::source::storage::Location;
use crate::source::{InputFile, Source};
use crate::spec::Spec;

struct Cluster<'a> {
    jobs: Jobs,
    spec: &'a Spec,
    groupings: Cell<usize>,
    _tenancy: Tenancy,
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
    let (scratch, _tenancy) = Scratch::create(&shared)?;
    let jobs = Jobs { client: Arc::new(client), resources: resources.clone(), scratch, rows: 0 };
    Ok(Box::new(Cluster { jobs, spec, groupings: Cell::new(0), _tenancy }))
}

impl Engine for Cluster<'_> {
    fn adopt(&self, source: Source) -> Result<Source> {
        let (data, derive) = (self.spec.data.clone(), self.spec.derive.clone());
        self.jobs.scratch.store(job::RECIPE, &Recipe { data, derive, stamp: source.stamp() })?;
        Ok(source.delegating(Arc::new(self.jobs.clone())))
    }

    fn serve<'a>(&'a self, source: &Source, request: &PanelRequest) -> Result<Box<dyn Served + 'a>> {
        let blueprint = Blueprint::new(source, request)?;
        let scratch = self.jobs.scratch.below(&format!("grouping{}", self.groupings.replace(self.groupings.get() + 1)));
        scratch.store(job::REQUEST, request)?;
        let (rows, files) = (blueprint.extent.rows(), blueprint.selection.file_count());
        let jobs = Jobs { scratch, rows, ..self.jobs.clone() };

        let (reader, notices) = jobs.survey(blueprint)?;
        jobs.scratch.store(job::SURVEY, &reader.survey)?;
        let mut written = jobs.group(&reader)?;
        written.merge(Written { notices, ..Written::default() });
        jobs.scratch.store(job::CATALOGUE, &written)?;
        let panel = shards::panel(&jobs.scratch, &Arc::new(reader), written);
        panel.confirm()?;
        Ok(Box::new(SharedPanel { jobs, panel, files }))
    }
}

impl Jobs {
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
        let is_in_place = matches!(reader.survey.arrangement, Arrangement::InPlace { .. });
        let plan = if is_in_place {
            self.stage(Work::Copy, &Vec::from_iter(0..shards))?
        } else {
            let pages = self.stage(Work::Deal, &Vec::from_iter(0..stretches))?;
            self.node(Work::Gather, shards, node::shuffle(pages, self.tasks(shards))?)?
        };
        let mut all = self.submit("grouping", &plan, |replies| {
            let mut all = Written::default();
            for (_, parcel) in replies {
                all.merge(parcel.unpack(&self.scratch)?);
            }
            let is_whole = match is_in_place {
                true => all.files.len() == shards,
                false => (all.dealt.len(), all.dealt.values().sum()) == (stretches, all.census.rows()),
            };
            Ok(is_whole.then_some(all))
        })?;
        all.census.complete(reader);
        Ok(all)
    }
}

struct SharedPanel {
    jobs: Jobs,
    /// Describes the rows, which this process never reads.
    panel: Panel,
    files: usize,
}

impl SharedPanel {
    /// One job, with a reply for each key.
    fn sum(&self, requests: &[Request], keys: &[usize]) -> Result<Sums> {
        let mut totals = runner::start(requests);
        if !requests.is_empty() {
            let orders: Vec<Order> = requests.iter().map(Order::of).collect::<Result<_>>()?;
            let work = Work::Sum(Parcel::pack(&orders, &self.jobs.scratch, INLINE_BYTES)?);
            self.jobs.for_each("estimating", work, keys, |Summed { sums, failures }| {
                let later = requests.iter().zip(sums).map(|(request, sum)| request.pass.decode_sum(&sum?.0));
                runner::merge(requests, &mut totals, later.collect());
                self.panel.add_failures(failures);
                Ok(())
            })?;
        }
        Ok(totals)
    }
}

impl Drop for SharedPanel {
    /// Makes room for the next grouping. What is left goes with the run's folder.
    fn drop(&mut self) {
        let _ = self.jobs.scratch.clear();
    }
}

impl Runner for SharedPanel {
    fn run(&self, requests: &[Request]) -> Result<Sums> {
        let (joint, apart): (Vec<_>, Vec<_>) = requests.iter().cloned().partition(|request| request.pass.holds_rows());
        let is_read = |shard: &usize| apart.iter().any(|request| request.reach.chunks(*shard) > 0);
        let shards: Vec<usize> = (0..self.panel.count()).filter(is_read).collect();
        let mut sums = [self.sum(&apart, &shards)?, self.sum(&joint, &[EVERY_SHARD])?].map(Vec::into_iter);
        Ok(requests.iter().filter_map(|request| sums[usize::from(request.pass.holds_rows())].next()).collect())
    }
}

impl Served for SharedPanel {
    fn panel(&self) -> &Panel {
        &self.panel
    }

    fn save(&self, savings: &[Saving], join: &mut Joiner) -> Result<()> {
        let work = Work::Save(Parcel::pack(&savings, &self.jobs.scratch, INLINE_BYTES)?);
        let (shards, shelf) = (Vec::from_iter(0..self.panel.count()), self.jobs.scratch.below(job::SAVED));
        self.jobs.for_each("saving", work, &shards, |pieces| join(&shelf, pieces))?;
        shelf.clear()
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
