//! Results for people: the terminal's tables, `table.md`, `table.tex` and `report.html`.
//!
//! [`model`], [`comparison`] and [`description`] decide what is said, as [`table`]'s blocks. The formats only lay the
//! blocks out, and escape every text in them, so a user's names are never markup.

mod comparison;
mod description;
mod figure;
mod html;
mod labels;
mod latex;
mod markdown;
mod model;
mod plot;
mod report;
mod table;
mod terminal;

pub use self::description::description;
pub use self::report::html;
use self::table::Block;
use crate::results::Results;

/// Each model in full, the models side by side if there are several, and the pipeline's tests.
pub fn terminal(results: &Results) -> String {
    let mut blocks = Vec::new();
    for (name, model) in &results.models {
        blocks.push(model::heading(name, model));
        blocks.extend(model::details(model));
    }
    if comparison::estimated(results).len() > 1 {
        blocks.push(Block::Heading("Models side by side".to_owned()));
        blocks.extend(comparison::tables(results));
    }
    if !results.tests.is_empty() {
        blocks.push(Block::Heading("Tests".to_owned()));
        blocks.extend(pipeline_tests(results));
    }
    terminal::render(&blocks)
}

pub fn markdown(results: &Results) -> String {
    markdown::render(&for_a_paper(results))
}

pub fn latex(results: &Results) -> String {
    latex::render(&for_a_paper(results))
}

fn for_a_paper(results: &Results) -> Vec<Block> {
    [comparison::tables(results), pipeline_tests(results), cautions(results)].into_iter().flatten().collect()
}

fn pipeline_tests(results: &Results) -> Vec<Block> {
    model::tests(&results.tests, str::to_owned)
}

/// The models' failures, then their warnings, each once with the models that have it.
fn cautions(results: &Results) -> Vec<Block> {
    let mut warnings = indexmap::IndexMap::<&str, Vec<&str>>::new();
    for (name, model) in &results.models {
        model.warnings.iter().for_each(|warning| warnings.entry(warning).or_default().push(name));
    }
    let failures = results.models.iter().filter_map(|(name, model)| Some(format!("{name}: {}", model.error.as_ref()?)));
    let warnings = warnings.iter().map(|(warning, names)| format!("{}: {warning}", names.join(", ")));
    failures.map(Block::Failure).chain(warnings.map(Block::Warning)).collect()
}
