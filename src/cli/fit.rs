//! `panelmill fit`: a pipeline of one model, put together from flags.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::flags::{DataFlags, MachineFlags, assignment, given};
use super::log::LogFlags;
use super::print;
use super::run::{conclude, log_written};
use crate::error::{Result, bail};
use crate::output;
use crate::pipeline::{Overrides, Pipeline};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    data: DataFlags,
    /// y ~ regressors | absorbed effects | endogenous ~ instruments
    formula: String,
    /// Any estimator of a pipeline
    #[arg(long, value_name = "NAME", default_value = "ols")]
    estimator: String,
    /// As in a pipeline, or short: robust, cluster, cluster:firm,year, newey_west:2
    #[arg(long, value_name = "VCOV", value_parser = vcov)]
    vcov: Option<Value>,
    /// Use only the rows where this holds, after lags are built
    #[arg(long, value_name = "SQL")]
    sample: Option<String>,
    /// A column of analytic weights
    #[arg(long, value_name = "COLUMN")]
    weights: Option<String>,
    /// Any other key of the model, with its value in YAML; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = option)]
    option: Vec<(String, Value)>,
    /// Print results.json in place of the tables
    #[arg(long)]
    json: bool,
    /// Also write a results folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    machine: MachineFlags,
}

fn yaml(text: &str) -> Result<Value, String> {
    let options = serde_saphyr::options! { strict_booleans: true, with_snippet: false };
    serde_saphyr::from_str_with_options(text, options).map_err(|cause| format!("not valid YAML: {cause}"))
}

fn option(text: &str) -> Result<(String, Value), String> {
    let (key, value) = assignment(text)?;
    Ok((key, yaml(&value)?))
}

fn vcov(text: &str) -> Result<Value, String> {
    match text.split_once([':', '=']).filter(|_| !text.contains(['{', '['])) {
        Some(("cluster", columns)) => Ok(json!({"cluster": columns.split(',').map(str::trim).collect::<Vec<_>>()})),
        Some((name, lags)) => Ok(json!({name: yaml(lags)?})),
        None => yaml(text),
    }
}

pub fn run(args: &Args, log: &LogFlags) -> Result<()> {
    let mut model = given([
        ("estimator", json!(args.estimator)),
        ("formula", json!(args.formula)),
        ("vcov", json!(args.vcov)),
        ("sample", json!(args.sample)),
        ("weights", json!(args.weights)),
    ]);
    model.extend(args.option.iter().cloned());
    if model.contains_key("save") && args.out.is_none() {
        bail!(Usage, "`save` needs a results folder; add --out DIR");
    }
    let pipeline = json!({"data": args.data.section(), "models": {&args.estimator: model}});
    let pipeline = Pipeline::from_json("the command line", &pipeline, Path::new("."), &Overrides::default())?;
    let options = args.machine.options(log);
    let outcome = args.out.as_ref().map_or_else(|| pipeline.estimate(&options), |out| pipeline.run(out, &options))?;
    print(if args.json { output::json(outcome.results())? } else { output::human::terminal(outcome.results()) })?;
    args.out.iter().for_each(|folder| log_written(&outcome, folder));
    conclude(outcome.faults())
}
