//! Stands in for the cluster in a build without its feature, so that its commands can say what is missing.

use std::path::Path;

use crate::error::{Result, bail};
use crate::pipeline::engine::Engine;
use crate::resources::Resources;
use crate::spec::Spec;

/// The host to advertise, and whether any address may be bound.
type Exposure<'a> = (Option<&'a str>, bool);

fn refuse<T>() -> Result<T> {
    bail!(Usage, "this panelmill was built without the cluster; install it with `--features cluster`")
}

pub fn connect(_url: &str, _shared: Option<&Path>, _: &Spec, _: &Resources) -> Result<Box<dyn Engine>> {
    refuse()
}

pub fn scheduler(_bind: &str, _: Exposure, _timeout_seconds: u64) -> Result<()> {
    refuse()
}

pub fn executor(_scheduler: &str, _bind: &str, _: Exposure, _: Resources) -> Result<()> {
    refuse()
}
