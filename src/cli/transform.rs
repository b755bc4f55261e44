//! `panelmill transform`.

use std::path::PathBuf;

use super::flags::{MachineFlags, PipelineFlags};
use super::log::LogFlags;
use crate::error::Result;
use crate::spec::formula::TermList;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pipeline: PipelineFlags,
    /// Terms as in a formula, joined by + or commas: "y + lag(x, 1:2) + demean(x)"
    #[arg(long, value_name = "TERMS")]
    terms: String,
    /// The Parquet file to write
    #[arg(long, value_name = "FILE")]
    to: PathBuf,
    #[command(flatten)]
    machine: MachineFlags,
}

pub fn run(args: &Args, log: &LogFlags) -> Result<()> {
    let terms = args.terms.parse::<TermList>().map_err(|error| error.within("--terms"))?;
    let rows = args.pipeline.load()?.transform(&terms.0, &args.to, &args.machine.options(log))?;
    tracing::info!(rows, "wrote {rows} rows to {}", args.to.display());
    Ok(())
}
