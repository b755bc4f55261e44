//! What `describe` prints.

use super::table::{Block, Cell, Row, Table};
use super::{figure, labels, terminal};
use crate::output::description::{ColumnDescription, Description, Periods, Spread};

const DIGITS: i32 = 6;
/// With more periods, their rows are listed only in the JSON.
const LISTED_PERIODS: usize = 30;

pub fn description(panel: &Description) -> String {
    let mut blocks = vec![Block::Heading("Panel".to_owned())];
    blocks.extend(shape(panel).into_iter().chain(panel.periods.iter().flat_map(timing)).map(Block::Paragraph));
    let coverage = panel.periods.as_ref().map(|periods| &periods.rows);
    if let Some(coverage) = coverage.filter(|rows| (1..=LISTED_PERIODS).contains(&rows.len())) {
        let row = |(period, rows): (&String, &u64)| Row::new(period, [Cell::figure(figure::count(*rows))]);
        blocks.push(Block::Table(Table::new(Row::titles("Period", ["Rows"]), coverage.iter().map(row).collect())));
    }
    if !panel.columns.is_empty() {
        let header = Row::titles("Column", ["Missing", "", "", "Mean", "Std. dev.", "Minimum", "Maximum"]);
        let rows = panel.columns.iter().flat_map(|(name, column)| column_rows(name, column, panel.rows)).collect();
        blocks.extend([Block::Heading("Columns".to_owned()), Block::Table(Table::new(header, rows))]);
    }
    blocks.extend(panel.warnings.iter().cloned().map(Block::Warning));
    terminal::render(&blocks)
}

fn shape(panel: &Description) -> Vec<String> {
    let mut lines = vec![format!("Rows: {}", figure::count(panel.rows))];
    let dropped = panel.dropped_rows.iter();
    lines
        .extend(dropped.map(|(key, rows)| format!("Rows dropped: {} ({})", figure::count(*rows), labels::reason(key))));
    if let Some(individuals) = &panel.individuals {
        let (fewest, most) = (figure::count(individuals.rows_min), figure::count(individuals.rows_max));
        let mean = figure::brief(panel.rows as f64 / individuals.count as f64, 3);
        let each = if fewest == most { most } else { format!("{fewest} to {most} (mean {mean})") };
        lines.push(format!("Individuals: {}", figure::count(individuals.count)));
        lines.push(format!("Rows of an individual: {each}"));
    }
    lines
}

fn timing(periods: &Periods) -> Vec<String> {
    let gaps = match periods.gaps {
        0 => "none".to_owned(),
        gaps => format!(
            "{}, in {}, leaving out {}",
            figure::count(gaps),
            figure::counted(periods.individuals_with_gaps, "individual"),
            figure::counted(periods.periods_in_gaps, "period")
        ),
    };
    let duplicates = match periods.duplicates {
        0 => "none".to_owned(),
        rows => format!("{} with the id and time of another; `run` refuses them", figure::counted(rows, "row")),
    };
    vec![
        format!("Periods: {} to {}, step {}", periods.first, periods.last, periods.step),
        format!("Balanced: {}", if periods.balanced { "yes" } else { "no" }),
        format!("Gaps: {gaps}"),
        format!("Duplicates: {duplicates}"),
    ]
}

fn column_rows(name: &str, column: &ColumnDescription, rows: u64) -> Vec<Row> {
    let number = |value: Option<f64>| value.map_or(Cell::EMPTY, |value| Cell::figure(figure::brief(value, DIGITS)));
    let cells = |kind: &str, mean: Option<f64>, spread: Option<&Spread>| {
        let figures = spread.map_or([None; 3], |spread| [spread.std_dev, Some(spread.min), Some(spread.max)]);
        [Cell::Text(kind.to_owned())].into_iter().chain([mean].into_iter().chain(figures).map(number))
    };
    let share = if column.missing > 0 { Cell::figure(figure::percentage(column.missing, rows)) } else { Cell::EMPTY };
    let missing = [Cell::figure(figure::count(column.missing)), share];
    let kind = if column.overall.is_some() { "overall" } else { column.holds };
    let first = Row::new(name, missing.into_iter().chain(cells(kind, column.mean, column.overall.as_ref())));
    let parts = [("between", &column.between), ("within", &column.within)].into_iter();
    let parts = parts.filter(|(_, spread)| spread.is_some());
    let part = |(kind, spread): (&str, &Option<Spread>)| {
        Row::new("", [Cell::EMPTY; 2].into_iter().chain(cells(kind, None, spread.as_ref())))
    };
    [first].into_iter().chain(parts.map(part)).collect()
}
