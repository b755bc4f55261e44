//! Blocks as GitHub-flavoured Markdown.

use super::table::{Block, Cell, Row, Table, printable};

pub fn render(blocks: &[Block]) -> String {
    let block = |block: &Block| match block {
        Block::Heading(text) => format!("## {}\n", escape(text)),
        Block::Paragraph(text) => paragraph(text),
        Block::Facts(facts) => {
            facts.iter().map(|(label, value)| format!("- {}", paragraph(&format!("{label}: {value}")))).collect()
        }
        Block::Table(content) => table(content),
        Block::Warning(text) => format!("**Warning:** {}\n", escape(text)),
        Block::Failure(text) => format!("**Failed:** {}\n", escape(text)),
    };
    blocks.iter().map(block).collect::<Vec<_>>().join("\n")
}

fn table(table: &Table) -> String {
    // Markdown has one row of titles, so the others open the body.
    let mut rows = table.header.iter().chain(table.groups.iter().flatten()).map(row);
    let mut text = rows.next().unwrap_or_default();
    text += &format!("|:---|{}\n", ":---:|".repeat(table.columns()));
    text.extend(rows);
    text.extend(table.notes.iter().map(|note| format!("\n{}", paragraph(note))));
    text
}

fn row(row: &Row) -> String {
    let cells = row.cells.iter().map(|cell| match cell {
        Cell::Text(text) | Cell::Statistic(text) => escape(text),
        // Stars at the end of a cell open no emphasis.
        Cell::Figure(text, stars) => format!("{}{}", text.replace('<', "&lt;"), "*".repeat(*stars)),
    });
    format!("| {} |\n", [escape(&row.label)].into_iter().chain(cells).collect::<Vec<_>>().join(" | "))
}

/// At the start of a line, `-`, `+` and `1.` would open a list, and spaces a block of code.
fn paragraph(text: &str) -> String {
    let text = escape(text.trim_start());
    let (digits, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(0));
    let guard = if rest.starts_with(['-', '+', '.', ')']) { "\\" } else { "" };
    format!("{digits}{guard}{rest}\n")
}

fn escape(text: &str) -> String {
    let characters: Vec<char> = printable(text).chars().collect();
    let is_in_word = |at: usize| {
        at > 0 && characters[at - 1].is_alphanumeric() && characters.get(at + 1).is_some_and(|c| c.is_alphanumeric())
    };
    let mut escaped = String::new();
    for (at, &character) in characters.iter().enumerate() {
        match character {
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '&' => escaped.push_str("&amp;"),
            '_' if is_in_word(at) => escaped.push('_'),
            '\\' | '`' | '*' | '_' | '[' | ']' | '|' | '~' | '$' | '#' => escaped.extend(['\\', character]),
            _ => escaped.push(character),
        }
    }
    escaped
}
