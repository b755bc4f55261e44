//! `panelmill check`: every check that needs no scan, and the passes that a run would make.

use super::flags::PipelineFlags;
use super::print;
use super::run::conclude;
use crate::error::{Result, quoted};
use crate::panel::{Panel, edges};
use crate::pipeline::RunOptions;
use crate::pipeline::plan::Grouping;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pipeline: PipelineFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let pipeline = args.pipeline.load()?;
    pipeline.require_models()?;
    let resources = RunOptions::default().resources()?;
    let source = pipeline.source(&resources)?;
    let groupings = pipeline.plan(&source)?;
    groupings.iter().try_for_each(|grouping| Panel::check(&source, &grouping.request))?;
    let mut edge_lists = pipeline.models.iter().filter_map(|model| model.estimator.needs().edges);
    edge_lists.try_for_each(|path| edges::check(&path, &resources))?;
    print(groupings.iter().map(describe).collect::<Vec<_>>().join("\n"))?;
    let unidentified = pipeline.models.iter().filter_map(|model| {
        let cause = model.estimator.identify(&|column| source.is_text(column)).err()?;
        Some(pipeline.own_fault("models", &model.name, &cause))
    });
    conclude(&unidentified.collect::<Vec<_>>())?;
    tracing::info!("{} is valid", pipeline.document.origin);
    Ok(())
}

fn describe(grouping: &Grouping) -> String {
    let mut lines = vec![match (&grouping.request.id, &grouping.request.time) {
        (Some(id), Some(time)) => format!("Rows are grouped by `{id}` and ordered by `{time}`."),
        (Some(id), None) => format!("Rows are grouped by `{id}`."),
        (None, Some(time)) => format!("Rows are one series, ordered by `{time}`."),
        (None, None) => "Rows are a cross-section.".to_owned(),
    }];
    lines.push("Planned passes; one scan serves the next pass of every model:".to_owned());
    for model in &grouping.models {
        lines.push(format!("  {} ({})", model.name, model.spec.estimator));
        let saving = (!model.spec.save.is_empty()).then(|| "values to save".to_owned());
        let passes = model.estimator.passes().into_iter().chain(saving);
        lines.extend(passes.zip(1..).map(|(pass, number)| format!("    {number}. {pass}")));
    }
    if !grouping.tests.is_empty() {
        lines.push(format!("Then the tests: {}.", quoted(grouping.tests.iter().map(|(name, _)| name))));
    }
    lines.join("\n") + "\n"
}
