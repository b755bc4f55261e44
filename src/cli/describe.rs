//! `panelmill describe`.

use std::path::Path;

use serde_json::json;

use super::flags::{DataFlags, MachineFlags};
use super::log::LogFlags;
use super::print;
use crate::error::Result;
use crate::output::{self, human};
use crate::pipeline::{Overrides, Pipeline};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    data: DataFlags,
    /// The columns to describe, separated by commas [default: all but the id and the time]
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    columns: Vec<String>,
    /// Print JSON in place of the tables
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    machine: MachineFlags,
}

pub fn run(args: &Args, log: &LogFlags) -> Result<()> {
    let pipeline = json!({"data": args.data.section()});
    let pipeline = Pipeline::from_json("the command line", &pipeline, Path::new("."), &Overrides::default())?;
    let description = pipeline.describe(&args.columns, &args.machine.options(log))?;
    print(if args.json { output::json(&description)? } else { human::description(&description) })
}
