//! `panelmill simulate`: seeded panels with known parameters.
//!
//! A row is a pure function of the seed, its individual and its period. So any layout holds the same rows, and row
//! groups can be made independently: in parallel, with only a few in memory at once.

mod design;
mod draw;
mod layout;
mod table;
mod write;

use std::fmt::Write;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::value_parser;
use serde_json::{Value, json};

use self::design::{Design, Process};
use self::layout::{Layout, Order};
use self::table::Table;
use crate::error::Result;

/// The key of the Parquet metadata that holds the design, the seed, the model and the true parameters, as JSON.
const METADATA_KEY: &str = "panelmill.simulation";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A .parquet or .csv file; a new folder if there are several files
    #[arg(long, visible_alias = "to", value_name = "PATH")]
    out: PathBuf,
    /// The model that generates the outcome
    #[arg(long, value_enum, default_value_t = Design::Static)]
    design: Design,
    /// Number of individuals
    #[arg(long, value_name = "N", default_value_t = 1_000, value_parser = value_parser!(u64).range(1..=100_000_000_000))]
    individuals: u64,
    /// Periods of each individual
    #[arg(long, value_name = "T", default_value_t = 10, value_parser = value_parser!(u64).range(1..=10_000_000))]
    periods: u64,
    /// Number of regressors, named x1, x2, …
    #[arg(long, value_name = "K", default_value_t = 3, value_parser = value_parser!(u16).range(1..=1_000))]
    regressors: u16,
    /// The same seed gives the same rows, whatever the layout and threads
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Firms of the worker-firm design [default: one for 20 individuals]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=1 << 40))]
    firms: Option<u64>,
    /// Adds a column `category` with this many levels, unrelated to the outcome
    #[arg(long, value_name = "N", value_parser = value_parser!(i64).range(1..))]
    categories: Option<i64>,
    /// Writes ids as text
    #[arg(long)]
    text_ids: bool,
    /// Leaves out this share of the rows, at random
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = share)]
    missing: f64,
    /// Follows the first individual for so long that it has this share of all rows
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = share)]
    giant: f64,
    /// The order of the rows
    #[arg(long, value_enum, default_value_t = Order::Id)]
    layout: Order,
    /// Cuts the rows into this many files
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=1_000_000))]
    files: Option<u64>,
    /// Rows of a row group; each thread holds one in memory
    #[arg(long, value_name = "N", default_value_t = 1 << 17, value_parser = value_parser!(u64).range(1..=1 << 30))]
    row_group_rows: u64,
    /// Threads to use [default: all cores]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
}

fn share(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|share| (0.0..1.0).contains(share)).ok_or("give a share from 0 to below 1, such as 0.1")
}

/// Writes the panel. Returns a pipeline that estimates it, with the true parameters in comments.
pub fn run(args: &Args) -> Result<String> {
    let (process, layout) = (Process::new(args)?, Layout::new(args)?);
    let (model, truth) = (process.model(), process.truth());
    let terms: serde_json::Map<_, _> = truth.iter().map(|(term, value)| (term.clone(), json!(value))).collect();
    let metadata = json!({"design": args.design, "seed": args.seed, "model": model, "truth": terms});
    let rows = write::all(args, &Table::new(args, process, layout), (METADATA_KEY, metadata.to_string()))?;
    Ok(pipeline(args, rows, &model, &truth))
}

fn pipeline(args: &Args, rows: u64, model: &Value, truth: &[(String, f64)]) -> String {
    let path = Value::from(args.out.to_string_lossy());
    let mut text = format!("# Wrote {rows} rows. This pipeline estimates the model behind them.\n");
    let _ = writeln!(text, "data: {{path: {path}, id: id, time: year}}\nmodels:\n  simulated:");
    for (key, value) in model.as_object().into_iter().flatten() {
        let _ = writeln!(text, "    {key}: {value}");
    }
    text.push_str("# The true parameters:\n");
    for (term, value) in truth {
        let _ = writeln!(text, "#   {term:<20}{value:>10.6}");
    }
    text
}
