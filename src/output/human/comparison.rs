//! Models side by side, as a paper shows them.

use indexmap::{IndexMap, IndexSet};

use super::table::{Block, Cell, Row, Table};
use super::{figure, labels};
use crate::results::{Coefficient, ModelResult, Results, Status};
use crate::spec::formula::INTERCEPT;

const DIGITS: i32 = 3;
/// As many as fit a page.
const MODELS_PER_TABLE: usize = 6;
const KEY_STATISTICS: [&str; 8] =
    ["n_obs", "n_groups", "n_instruments", "n_clusters", "r2", "r2_within", "pseudo_r2", "log_likelihood"];
/// Tests whose keys start so are left to each model's own table.
const MINOR_TESTS: [&str; 5] = ["f_model", "wald_model", "lr_model", "diff_hansen", "durbin"];

pub type Named<'a> = (&'a String, &'a ModelResult);

pub fn estimated(results: &Results) -> Vec<Named<'_>> {
    results.models.iter().filter(|(_, model)| model.status == Status::Ok).collect()
}

/// The coefficients, then the partial effects of the models that have any.
pub fn tables(results: &Results) -> Vec<Block> {
    let mut models = estimated(results);
    let mut tables: Vec<Table> = evenly(&models).map(coefficients).collect();
    models.retain(|(_, model)| !model.margins.is_empty());
    tables.extend(evenly(&models).map(margins));
    tables.into_iter().map(Block::Table).collect()
}

fn evenly<'a>(models: &'a [Named<'a>]) -> impl Iterator<Item = &'a [Named<'a>]> {
    let tables = models.len().div_ceil(MODELS_PER_TABLE).max(1);
    models.chunks(models.len().div_ceil(tables).max(1))
}

fn coefficients(models: &[Named]) -> Table {
    let tests = tests(models);
    let brackets = if tests.is_empty() { "" } else { "P-values of tests in brackets. " };
    let notes = vec![standard_errors(models), format!("{brackets}{}", figure::STARS_IN_WORDS)];
    let estimates = estimates(models, |model| (&model.coefficients, &model.omitted));
    Table { header: header("Model", models), groups: vec![estimates, statistics(models), tests], notes }
}

fn margins(models: &[Named]) -> Table {
    let notes = vec![format!("Standard errors in parentheses. {}", figure::STARS_IN_WORDS)];
    let groups = vec![estimates(models, |model| (&model.margins, &[]))];
    Table { header: header("Partial effects", models), groups, notes }
}

fn header(title: &str, models: &[Named]) -> Vec<Row> {
    vec![
        Row::titles(title, models.iter().map(|(name, _)| *name)),
        Row::titles("Estimator", models.iter().map(|(_, model)| &model.estimator)),
        Row::titles("Outcome", models.iter().map(|(_, model)| &model.outcome)),
    ]
}

/// `list` gives a model's rows and the terms that it omitted.
fn estimates(models: &[Named], list: fn(&ModelResult) -> (&[Coefficient], &[String])) -> Vec<Row> {
    let mut terms: IndexMap<&str, Vec<[Cell; 2]>> = IndexMap::new();
    for (column, (_, model)) in models.iter().enumerate() {
        let (kept, omitted) = list(model);
        let kept = kept.iter().map(|row| (&row.term, estimate_and_error(row)));
        let omitted = omitted.iter().map(|term| (term, [Cell::Text("omitted".to_owned()), Cell::EMPTY]));
        for (term, cells) in kept.chain(omitted) {
            terms.entry(term).or_insert_with(|| vec![[Cell::EMPTY; 2]; models.len()])[column] = cells;
        }
    }
    terms.sort_by_key(|term, _| *term == INTERCEPT);
    terms.into_iter().flat_map(|(term, cells)| two_rows(term, cells)).collect()
}

fn estimate_and_error(row: &Coefficient) -> [Cell; 2] {
    let number = figure::like_estimate(row.estimate, row.std_error, DIGITS);
    [
        row.estimate.map_or(Cell::EMPTY, |estimate| Cell::Figure(number(estimate), figure::stars(row.p_value))),
        row.std_error.map_or(Cell::EMPTY, |error| Cell::figure(format!("({})", number(error)))),
    ]
}

fn two_rows(label: &str, pairs: Vec<[Cell; 2]>) -> [Row; 2] {
    let (upper, lower): (Vec<_>, Vec<_>) = pairs.into_iter().map(<(Cell, Cell)>::from).unzip();
    [Row::new(label, upper), Row::new("", lower)]
}

fn statistics(models: &[Named]) -> Vec<Row> {
    let row = |key: &str| {
        let values: Vec<_> = models.iter().map(|(_, model)| model.stats.get(key).and_then(Option::as_ref)).collect();
        let cells = values.iter().map(|value| value.map(figure::statistic).map_or(Cell::EMPTY, Cell::Statistic));
        values.iter().any(Option::is_some).then(|| Row::new(labels::statistic(key), cells))
    };
    KEY_STATISTICS.into_iter().filter_map(row).collect()
}

fn tests(models: &[Named]) -> Vec<Row> {
    let made = models.iter().flat_map(|(_, model)| &model.tests).filter(|(_, test)| test.statistic.is_some());
    let keys: IndexSet<&String> =
        made.map(|(key, _)| key).filter(|key| !MINOR_TESTS.iter().any(|minor| key.starts_with(minor))).collect();
    let cells = |model: &ModelResult, key: &str| {
        let test = model.tests.get(key);
        let statistic = test.and_then(|test| test.statistic).map(figure::test_statistic);
        let p_value = test.and_then(|test| test.p_value).map(|value| format!("[{}]", figure::p_value(value)));
        [statistic, p_value].map(|text| text.map_or(Cell::EMPTY, Cell::figure))
    };
    let rows = |key: &String| two_rows(&labels::test(key), models.iter().map(|(_, model)| cells(model, key)).collect());
    keys.into_iter().flat_map(rows).collect()
}

fn standard_errors(models: &[Named]) -> String {
    let mut kinds: IndexMap<&str, Vec<&str>> = IndexMap::new();
    for (name, model) in models.iter().filter(|(_, model)| !model.vcov.is_empty()) {
        kinds.entry(&model.vcov).or_default().push(name);
    }
    let described = |(kind, names): (&&str, &Vec<&str>)| match names.len() == models.len() {
        true => kind.to_string(),
        false => format!("{kind} ({})", names.join(", ")),
    };
    let kinds = kinds.iter().map(described).collect::<Vec<_>>().join("; ");
    format!("Standard errors in parentheses{}{kinds}.", if kinds.is_empty() { "" } else { ": " })
}
