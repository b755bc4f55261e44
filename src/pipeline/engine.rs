//! Where the rows are grouped and the passes are served: on this machine's threads, or on a cluster.

use super::RunOptions;
use crate::error::Result;
use crate::output::saved::{self, Joiner, Saving};
use crate::panel::{Panel, PanelRequest};
use crate::pass::runner::{LocalRunner, Request, Runner, Sums};
use crate::resources::Resources;
use crate::source::{InputFile, Source};
use crate::spec::Spec;

pub trait Engine {
    /// The source, with whatever it must read before a scan left to this engine.
    fn adopt(&self, source: Source) -> Result<Source> {
        Ok(source)
    }

    fn serve<'a>(&'a self, source: &Source, request: &PanelRequest) -> Result<Box<dyn Served + 'a>>;
}

/// A grouped panel, and the runner of its passes.
pub trait Served: Runner {
    fn panel(&self) -> &Panel;

    /// Has the savings' values encoded for every shard.
    fn save(&self, savings: &[Saving], join: &mut Joiner) -> Result<()>;

    /// The files that were read, with their fingerprints.
    fn inputs(&self) -> Result<Vec<InputFile>>;
}

pub fn choose<'a>(options: &RunOptions, spec: &'a Spec, resources: &'a Resources) -> Result<Box<dyn Engine + 'a>> {
    match &options.scheduler {
        Some(url) => crate::cluster::connect(url, options.spill_dir.as_deref(), spec, resources),
        None => Ok(Box::new(Local(resources))),
    }
}

struct Local<'a>(&'a Resources);

impl Engine for Local<'_> {
    fn serve<'a>(&'a self, source: &Source, request: &PanelRequest) -> Result<Box<dyn Served + 'a>> {
        Ok(Box::new(LocalPanel { panel: Panel::open(source, request, self.0)?, resources: self.0 }))
    }
}

struct LocalPanel<'a> {
    panel: Panel,
    resources: &'a Resources,
}

impl Runner for LocalPanel<'_> {
    fn run(&self, requests: &[Request]) -> Result<Sums> {
        LocalRunner { shards: &self.panel, resources: self.resources }.run(requests)
    }
}

impl Served for LocalPanel<'_> {
    fn panel(&self) -> &Panel {
        &self.panel
    }

    fn save(&self, savings: &[Saving], join: &mut Joiner) -> Result<()> {
        saved::scan_here(&self.panel, self.resources, savings, join)
    }

    fn inputs(&self) -> Result<Vec<InputFile>> {
        self.panel.inputs()
    }
}
