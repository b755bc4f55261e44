//! `report.html`: one file, with no script and nothing to fetch.

use std::path::Path;

use indexmap::IndexSet;
use serde_json::Value;

use super::html::{escape, render};
use super::table::{Block, Cell, Row, Table};
use super::{cautions, comparison, figure, labels, model, pipeline_tests, plot};
use crate::output::manifest::{Manifest, PanelRecord};
use crate::results::{ModelResult, Results};
use crate::source::InputFile;

const STYLE: &str = include_str!("report.css");
const LISTED_INPUTS: usize = 10;
/// The keys of a model that the report repeats. Others might hold a path.
const MODEL_KEYS: [&str; 6] = ["formula", "equations", "sample", "weights", "frequency", "constraints"];
const DATA_KEYS: [&str; 3] = ["id", "time", "where"];

/// Of the manifest it shows no time, host or path, so that a rerun gives the same bytes.
pub fn html(results: &Results, run: &Manifest) -> String {
    let panel = run.panels.iter().find(|panel| panel.time.is_some()).or(run.panels.first());
    let coverage = panel.map(|panel| panel.coverage.as_slice()).filter(|periods| !periods.is_empty());
    let article = |(name, model): (&String, &ModelResult)| {
        let (heading, keys) =
            (render(&[model::heading(name, model)]), code(&run.pipeline["models"][name], &MODEL_KEYS));
        format!("<article>\n{heading}{keys}{}</article>\n", render(&model::details(model)))
    };
    let sections = [
        ("Failures and warnings", render(&cautions(results))),
        ("Estimates", render(&comparison::tables(results))),
        ("Tests", render(&pipeline_tests(results))),
        ("Coefficients", plot::coefficients(&comparison::estimated(results))),
        ("Coverage", coverage.map(plot::coverage).unwrap_or_default()),
        ("Rows used and dropped", render(dropped_rows(results).as_slice())),
        ("Models", results.models.iter().map(article).collect()),
        ("Provenance", provenance(run)),
    ];
    let sections = sections.into_iter().filter(|(_, content)| !content.is_empty());
    let sections: String =
        sections.map(|(title, content)| format!("<section>\n<h2>{title}</h2>\n{content}</section>\n")).collect();
    let name = run.origin.file.as_ref().and_then(|file| Path::new(file).file_stem()?.to_str());
    let (title, overview) = (escape(name.unwrap_or("Results")), render(panel.map(overview).as_slice()));
    format!(
        r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
{STYLE}</style>
</head>
<body>
<header>
<h1>{title}</h1>
{overview}</header>
{sections}</body>
</html>
"#
    )
}

fn overview(panel: &PanelRecord) -> Block {
    let span = panel.coverage.first().zip(panel.coverage.last());
    let facts = [
        ("Rows read", Some(figure::count(panel.rows_read))),
        ("Individuals", panel.id.as_ref().map(|_| figure::count(panel.individuals))),
        ("Periods", span.map(|((first, _), (last, _))| format!("{first} to {last}"))),
        ("Step", panel.step.clone()),
    ];
    Block::Facts(facts.into_iter().filter_map(|(label, value)| Some((label.to_owned(), value?))).collect())
}

fn dropped_rows(results: &Results) -> Option<Block> {
    let models = comparison::estimated(results);
    let dropped = models.iter().flat_map(|(_, model)| &model.dropped_rows).filter(|(_, rows)| **rows > 0);
    let reasons: IndexSet<&String> = dropped.map(|(reason, _)| reason).collect();
    let row = |(name, model): &comparison::Named| {
        let used = model.stats.get("n_obs").and_then(Option::as_ref).map(figure::statistic);
        let dropped = reasons.iter().map(|reason| figure::count(model.dropped_rows.get(*reason).copied().unwrap_or(0)));
        Row::new(*name, [used.unwrap_or_default()].into_iter().chain(dropped).map(Cell::figure))
    };
    let titles = reasons.iter().map(|reason| format!("Dropped: {}", labels::reason(reason)));
    let header = Row::titles("Model", ["Observations".to_owned()].into_iter().chain(titles));
    (!models.is_empty()).then(|| Block::Table(Table::new(header, models.iter().map(row).collect())))
}

fn provenance(run: &Manifest) -> String {
    let derived: Vec<&str> =
        run.pipeline["derive"].as_object().into_iter().flatten().map(|(name, _)| &**name).collect();
    let row = |(index, input): (usize, &InputFile)| {
        Row::new(
            (index + 1).to_string(),
            [Cell::figure(figure::count(input.bytes)), Cell::Text(input.fingerprint.clone())],
        )
    };
    let listed = run.inputs.iter().enumerate().take(LISTED_INPUTS).map(row).collect();
    let mut inputs = Table::new(Row::titles("Input file", ["Bytes", "Fingerprint"]), listed);
    inputs.notes.push(format!(
        "Made by panelmill {} from {}. The paths, the whole pipeline and the time of the run are in manifest.json.",
        run.version,
        figure::counted(run.inputs.len() as u64, "file")
    ));
    code(&run.pipeline["data"], &DATA_KEYS)
        + &code(&run.pipeline["derive"], &derived)
        + &render(&[Block::Table(inputs)])
}

/// Those of `keys` that a section of the pipeline has, as they were written.
fn code(section: &Value, keys: &[&str]) -> String {
    let facts = keys.iter().filter_map(|key| Some((key.to_string(), written(section.get(key)?))));
    match facts.collect::<Vec<_>>() {
        facts if facts.is_empty() => String::new(),
        facts => format!("<div class=\"code\">{}</div>\n", render(&[Block::Facts(facts)])),
    }
}

fn written(value: &Value) -> String {
    let parts: Vec<String> = match value {
        Value::String(text) => return text.split_whitespace().collect::<Vec<_>>().join(" "),
        Value::Array(items) => items.iter().map(written).collect(),
        Value::Object(entries) => entries.iter().map(|(key, value)| format!("{key}: {}", written(value))).collect(),
        other => return other.to_string(),
    };
    parts.join("; ")
}
