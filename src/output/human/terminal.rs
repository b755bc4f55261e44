//! Blocks as plain text in columns.

use unicode_width::UnicodeWidthStr;

use super::table::{Block, Row, Table, printable};

/// Prose is wrapped to this width, whatever the terminal's, so that a log has the same bytes on every run.
const LINE: usize = 100;
const GAP: &str = "   ";
const FACTS_PER_LINE: usize = 3;

pub fn render(blocks: &[Block]) -> String {
    let mut lines: Vec<String> = Vec::new();
    for (index, block) in blocks.iter().enumerate() {
        let is_prose = |block: &Block| !matches!(block, Block::Table(_) | Block::Facts(_));
        match (blocks[..index].last(), block) {
            (None, _) => {}
            (_, Block::Heading(_)) => lines.extend([String::new(), String::new()]),
            (Some(previous), _) if is_prose(previous) && is_prose(block) => {}
            _ => lines.push(String::new()),
        }
        lines.extend(match block {
            Block::Heading(text) => {
                let text = printable(text);
                let rule = "═".repeat(text.width().min(LINE));
                vec![text, rule]
            }
            Block::Paragraph(text) => wrap(text),
            Block::Facts(list) => facts(list),
            Block::Table(content) => table(content),
            Block::Warning(text) => wrap(&format!("Warning: {text}")),
            Block::Failure(text) => wrap(&format!("Failed: {text}")),
        });
    }
    lines.iter().flat_map(|line| [line.trim_end(), "\n"]).collect()
}

fn wrap(text: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in printable(text).split(' ') {
        match lines.last_mut() {
            Some(line) if line.width() + word.width() < LINE => line.extend([" ", word]),
            Some(_) => lines.push(format!("  {word}")),
            None => lines.push(word.to_owned()),
        }
    }
    lines
}

fn facts(facts: &[(String, String)]) -> Vec<String> {
    let pair = |(label, value): &(String, String)| [printable(label), printable(value)];
    let grid: Vec<Vec<String>> =
        facts.chunks(FACTS_PER_LINE).map(|line| line.iter().flat_map(pair).collect()).collect();
    let widths = widths(grid.iter());
    grid.iter().map(|cells| line(cells, &widths, |column| column % 2 == 0)).collect()
}

fn table(table: &Table) -> Vec<String> {
    let tails = table.tails();
    let texts = |row: &Row| -> Vec<String> {
        let cells = row.cells.iter().zip(&tails).map(|(cell, tail)| {
            let (text, rest, width) = tail.split(cell);
            format!("{}{rest:width$}", printable(text))
        });
        [printable(&row.label)].into_iter().chain(cells).collect()
    };
    let groups = [table.header.as_slice()].into_iter().chain(table.filled_groups());
    let groups: Vec<Vec<_>> = groups.map(|rows| rows.iter().map(texts).collect()).collect();
    let widths = widths(groups.iter().flatten());
    let rule = "─".repeat(widths.iter().sum::<usize>() + GAP.len() * table.columns());
    let mut lines = Vec::new();
    for rows in &groups {
        lines.extend(rows.iter().map(|cells| line(cells, &widths, |column| column == 0)));
        lines.push(rule.clone());
    }
    lines.extend(table.notes.iter().flat_map(|note| wrap(note)));
    lines
}

fn widths<'a>(rows: impl Iterator<Item = &'a Vec<String>>) -> Vec<usize> {
    let mut widths = Vec::new();
    for cells in rows {
        widths.resize(widths.len().max(cells.len()), 0);
        widths.iter_mut().zip(cells).for_each(|(width, cell)| *width = cell.width().max(*width));
    }
    widths
}

fn line(cells: &[String], widths: &[usize], is_label: fn(usize) -> bool) -> String {
    let padded = cells.iter().zip(widths).enumerate().map(|(column, (cell, width))| {
        let padding = " ".repeat(width - cell.width());
        if is_label(column) { format!("{cell}{padding}") } else { format!("{padding}{cell}") }
    });
    padded.collect::<Vec<_>>().join(GAP)
}
