//! One model in full, and lists of tests.

use indexmap::IndexMap;

use super::table::{Block, Cell, Row, Table};
use super::{figure, labels};
use crate::results::{Coefficient, ModelResult, Status, TestResult};

const DIGITS: i32 = 5;
/// The counts that open a model. Too many instruments for the individuals is the usual fault of GMM, so the two
/// stand together.
const HEADLINE: [(&str, &str); 4] =
    [("n_obs", "observation"), ("n_groups", "individual"), ("n_instruments", "instrument"), ("n_clusters", "cluster")];

pub fn heading(name: &str, model: &ModelResult) -> Block {
    let outcome = if model.outcome.is_empty() { String::new() } else { format!("; outcome {}", model.outcome) };
    Block::Heading(format!("{name} ({}{outcome})", model.estimator))
}

pub fn details(model: &ModelResult) -> Vec<Block> {
    if model.status == Status::Failed {
        return vec![Block::Failure(model.error.clone().unwrap_or_default())];
    }
    let mut blocks = vec![Block::Paragraph(headline(model))];
    let lists =
        [("Term", &model.coefficients), ("Partial effect", &model.margins), ("Reduced form", &model.reduced_form)];
    let lists = lists.into_iter().filter(|(_, rows)| !rows.is_empty());
    blocks.extend(lists.map(|(title, rows)| Block::Table(estimates(title, rows, model))));
    blocks.extend(statistics(model));
    blocks.extend(tests(&model.tests, labels::test));
    if !model.omitted.is_empty() {
        blocks.push(Block::Paragraph(format!("Omitted: {}", model.omitted.join(", "))));
    }
    blocks.extend(dropped_rows(model));
    blocks.extend(model.warnings.iter().cloned().map(Block::Warning));
    blocks
}

fn headline(model: &ModelResult) -> String {
    let counted = |(key, noun): &(&str, &str)| Some(figure::counted(model.stats.get(*key)?.as_ref()?.as_u64()?, noun));
    let counts = HEADLINE.iter().filter_map(counted).collect::<Vec<_>>().join(", ");
    if model.vcov.is_empty() { counts } else { format!("{counts}; standard errors: {}", model.vcov) }
}

fn estimates(title: &str, rows: &[Coefficient], model: &ModelResult) -> Table {
    let level = model.level.map_or_else(String::new, |level| format!(" {}%", figure::brief(100.0 * level, 6)));
    let statistic = model.df.map_or_else(|| "z".to_owned(), |df| format!("t({})", figure::brief(df, 4)));
    let (low, high) = (format!("Lower{level}"), format!("Upper{level}"));
    let row = |row: &Coefficient| {
        let number = figure::like_estimate(row.estimate, row.std_error, DIGITS);
        let cells = [
            row.estimate.map(&number),
            row.std_error.map(&number),
            row.statistic.map(|value| if value.abs() < 1e6 { format!("{value:.2}") } else { format!("{value:.2e}") }),
            row.p_value.map(figure::p_value),
            row.conf_low.map(&number),
            row.conf_high.map(&number),
        ];
        Row::new(&row.term, cells.map(|text| text.map_or(Cell::EMPTY, Cell::figure)))
    };
    let header = Row::titles(title, ["Estimate", "Std. error", &statistic, "p-value", &low, &high]);
    Table::new(header, rows.iter().map(row).collect())
}

fn statistics(model: &ModelResult) -> Option<Block> {
    let others = model.stats.iter().filter(|(key, _)| HEADLINE.iter().all(|(shown, _)| shown != key));
    let facts: Vec<_> =
        others.filter_map(|(key, value)| Some((labels::statistic(key), figure::statistic(value.as_ref()?)))).collect();
    (!facts.is_empty()).then_some(Block::Facts(facts))
}

fn dropped_rows(model: &ModelResult) -> Option<Block> {
    let reasons = model.dropped_rows.iter().filter(|(_, rows)| **rows > 0);
    let reasons: Vec<_> =
        reasons.map(|(key, rows)| format!("{} ({})", figure::count(*rows), labels::reason(key))).collect();
    (!reasons.is_empty()).then(|| Block::Paragraph(format!("Rows dropped: {}", reasons.join(", "))))
}

/// A table of the tests, then the errors of those that failed.
pub fn tests(tests: &IndexMap<String, TestResult>, label: fn(&str) -> String) -> Vec<Block> {
    let mut table = Table::new(Row::titles("Test", ["Statistic", "Distribution", "p-value"]), Vec::new());
    let mut failures = Vec::new();
    for (name, test) in tests.iter().map(|(key, test)| (label(key), test)) {
        if let Some(error) = &test.error {
            failures.push(Block::Failure(format!("{name}: {error}")));
            continue;
        }
        let cells = [
            test.statistic.map(figure::test_statistic).map(Cell::figure),
            test.statistic.and(distribution(test)).map(Cell::Text),
            test.p_value.map(figure::p_value).map(Cell::figure),
        ];
        table.notes.extend(remarks(test).map(|remarks| format!("{name}: {remarks}")));
        table.groups[0].push(Row::new(name, cells.map(|cell| cell.unwrap_or(Cell::EMPTY))));
    }
    let table = (!table.groups[0].is_empty()).then_some(Block::Table(table));
    table.into_iter().chain(failures).collect()
}

fn distribution(test: &TestResult) -> Option<String> {
    match test.df[..] {
        [] => test.p_value.map(|_| "z".to_owned()),
        [df] => Some(format!("χ²({df})")),
        [numerator, denominator, ..] => Some(format!("F({numerator}, {denominator})")),
    }
}

fn remarks(test: &TestResult) -> Option<String> {
    let figure = |(name, value): (&String, &Option<f64>)| Some(format!("{name} {}", figure::brief((*value)?, DIGITS)));
    let figures = test.figures.iter().filter_map(figure).collect::<Vec<_>>().join(", ");
    let parts: Vec<&str> =
        [figures.as_str()].into_iter().chain(test.note.as_deref()).filter(|part| !part.is_empty()).collect();
    (!parts.is_empty()).then(|| parts.join("; "))
}
