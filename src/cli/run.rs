//! `panelmill run`.

use std::path::{Path, PathBuf};

use super::flags::{MachineFlags, PipelineFlags};
use super::log::LogFlags;
use super::print;
use crate::error::{Error, Result};
use crate::memory::format_size;
use crate::output::human;
use crate::pipeline::{Outcome, RunOptions};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pipeline: PipelineFlags,
    /// The results folder [default: the pipeline's `output`, or results/<file stem>]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    machine: MachineFlags,
    /// Run on the cluster of this scheduler, with a --spill-dir that all its machines share
    #[arg(long, value_name = "URL")]
    scheduler: Option<String>,
}

pub fn run(args: &Args, log: &LogFlags) -> Result<()> {
    let pipeline = args.pipeline.load()?;
    let folder = args.out.clone().unwrap_or_else(|| pipeline.output());
    let options = RunOptions { scheduler: args.scheduler.clone(), ..args.machine.options(log) };
    let outcome = pipeline.run(&folder, &options)?;
    print(human::terminal(outcome.results()))?;
    log_written(&outcome, &folder);
    conclude(outcome.faults())
}

pub fn log_written(outcome: &Outcome, folder: &Path) {
    let (seconds, peak_memory_bytes) = (outcome.manifest.run.seconds, outcome.manifest.run.peak_memory_bytes);
    let passes: usize = outcome.manifest.panels.iter().map(|panel| panel.passes).sum();
    let (folder, memory) = (folder.display(), format_size(peak_memory_bytes as usize));
    tracing::info!(%folder, passes, seconds, peak_memory_bytes, "wrote {folder} (passes: {passes}, {seconds:.2} s, {memory})");
}

/// Logs all the faults. The most serious comes last, as the error that sets the exit code.
pub fn conclude(faults: &[Error]) -> Result<()> {
    let mut faults = faults.to_vec();
    faults.sort_by_key(|fault| std::cmp::Reverse(fault.kind().exit_code()));
    let decisive = faults.pop();
    faults.iter().for_each(|fault| tracing::error!("{fault}"));
    decisive.map_or(Ok(()), Err)
}
