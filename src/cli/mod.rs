//! The command line: flags in, an exit code out. Tables go to stdout; logs and progress go to stderr.

mod check;
mod cluster;
mod compare;
mod describe;
mod fit;
mod flags;
mod log;
mod run;
mod signals;
mod transform;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::log::LogFlags;
use crate::error::{Result, bail, contain, internal};
use crate::{output, pipeline, simulate};

const EXIT_CODES: &str = "Exit codes: 0 success; 2 wrong usage or pipeline; 3 bad or unreadable data; 4 a model \
    could not be estimated (the others are still written); 5 a check failed (expect, verify, diff); 1 anything else.";

/// Panel-data econometrics on data larger than memory
#[derive(Parser)]
#[command(name = "panelmill", bin_name = "panelmill", version, after_help = EXIT_CODES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    log: LogFlags,
}

#[derive(Subcommand)]
enum Command {
    /// Estimate a pipeline's models, write the results folder and print the tables
    Run(run::Args),
    /// Estimate one model without a pipeline file
    Fit(Box<fit::Args>),
    /// Check a pipeline against the data's columns without a scan, and print the planned passes
    Check(check::Args),
    /// Show a panel's shape, gaps, duplicates, missing values and spreads
    Describe(Box<describe::Args>),
    /// Write lagged, differenced or demeaned columns to a Parquet file
    Transform(transform::Args),
    /// Write a seeded synthetic panel with known parameters
    Simulate(simulate::Args),
    /// Run a results folder's pipeline again, and fail if its inputs or results differ
    Verify(compare::VerifyArgs),
    /// Show what moved between two results folders
    Diff(compare::DiffArgs),
    /// Start a cluster's scheduler
    Scheduler(cluster::SchedulerArgs),
    /// Start one of a cluster's executors
    Executor(cluster::ExecutorArgs),
    /// Print the pipeline's JSON Schema, for editors
    Schema,
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    cli.log.install();
    match contain(|| signals::watch().and_then(|()| dispatch(cli.command, &cli.log)), internal) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let exit_code = error.kind().exit_code();
            tracing::error!(exit_code, "{error}");
            exit_code.into()
        }
    }
}

fn dispatch(command: Command, log: &LogFlags) -> Result<()> {
    match command {
        Command::Run(args) => run::run(&args, log),
        Command::Fit(args) => fit::run(&args, log),
        Command::Check(args) => check::run(&args),
        Command::Describe(args) => describe::run(&args, log),
        Command::Transform(args) => transform::run(&args, log),
        Command::Simulate(args) => print(simulate::run(&args)?),
        Command::Verify(args) => compare::verify(&args, log),
        Command::Diff(args) => compare::diff(&args),
        Command::Scheduler(args) => cluster::scheduler(&args),
        Command::Executor(args) => cluster::executor(&args, log),
        Command::Schema => print(output::json(&pipeline::schema::schema())?),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "panelmill", &mut script);
            print(script)
        }
    }
}

/// Writes to stdout. A reader that has seen enough, as `head` has, is no fault.
fn print(text: impl AsRef<[u8]>) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_ref()).and_then(|()| stdout.flush()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => bail!(System, "cannot write to stdout: {cause}"),
        _ => Ok(()),
    }
}
