//! `panelmill verify` and `panelmill diff`.

use std::path::PathBuf;

use super::flags::MachineFlags;
use super::log::LogFlags;
use super::print;
use crate::compare::{Folder, diff::Diff, verify};
use crate::error::{Result, bail};

#[derive(clap::Args)]
pub struct VerifyArgs {
    /// A results folder; it is only read
    #[arg(value_name = "RESULTS_DIR")]
    folder: PathBuf,
    /// Where the data is now, if it has moved; may be repeated
    #[arg(long, value_name = "PATH")]
    data: Vec<PathBuf>,
    #[command(flatten)]
    machine: MachineFlags,
}

pub fn verify(args: &VerifyArgs, log: &LogFlags) -> Result<()> {
    let folder = Folder::read(&args.folder)?;
    verify::verify(&folder, &args.data, &args.machine.options(log))?;
    print(format!("{} is verified: the inputs are the same and give the same results.\n", args.folder.display()))
}

#[derive(clap::Args)]
pub struct DiffArgs {
    /// The earlier results folder
    #[arg(value_name = "OLD_DIR")]
    old: PathBuf,
    /// The later one
    #[arg(value_name = "NEW_DIR")]
    new: PathBuf,
    /// Exit with code 5 if a coefficient has gone, or has moved by more than this many of its old standard errors
    #[arg(long, value_name = "SE", value_parser = threshold)]
    threshold: Option<f64>,
}

fn threshold(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|errors| *errors >= 0.0).ok_or("give a number of standard errors, such as 0.5")
}

pub fn diff(args: &DiffArgs) -> Result<()> {
    let diff = Diff::between(&Folder::read(&args.old)?, &Folder::read(&args.new)?);
    print(diff.to_string())?;
    match args.threshold.map(|threshold| (threshold, diff.beyond(threshold))) {
        Some((threshold, moved)) if !moved.is_empty() => {
            bail!(Check, "past the threshold of {threshold} standard errors:{}", crate::compare::listed(&moved))
        }
        _ => Ok(()),
    }
}
