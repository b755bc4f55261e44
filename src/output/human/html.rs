//! Blocks as HTML.

use super::table::{Block, Cell, Row, Table, Tail, printable};

pub fn render(blocks: &[Block]) -> String {
    let block = |block: &Block| match block {
        Block::Heading(text) => format!("<h3>{}</h3>\n", escape(text)),
        Block::Paragraph(text) => format!("<p>{}</p>\n", escape(text)),
        Block::Facts(facts) => {
            let fact = |(label, value): &(String, String)| {
                format!("<div><dt>{}</dt><dd>{}</dd></div>\n", escape(label), escape(value))
            };
            format!("<dl>\n{}</dl>\n", facts.iter().map(fact).collect::<String>())
        }
        Block::Table(content) => table(content),
        Block::Warning(text) => format!("<p class=\"warning\"><b>Warning</b> {}</p>\n", escape(text)),
        Block::Failure(text) => format!("<p class=\"failure\"><b>Failed</b> {}</p>\n", escape(text)),
    };
    blocks.iter().map(block).collect()
}

fn table(table: &Table) -> String {
    let tails = table.tails();
    let group = |rows: &[Row], tag: &str, cell_tag: &str| {
        format!("<{tag}>\n{}</{tag}>\n", rows.iter().map(|next| row(next, cell_tag, &tails)).collect::<String>())
    };
    let body: String = table.filled_groups().map(|rows| group(rows, "tbody", "td")).collect();
    let notes: String = table.notes.iter().map(|note| format!("<p class=\"note\">{}</p>\n", escape(note))).collect();
    let (header, columns) = (group(&table.header, "thead", "th"), table.columns());
    format!("<div class=\"table\" style=\"--columns:{columns}\"><table>\n{header}{body}</table></div>\n{notes}")
}

fn row(row: &Row, tag: &str, tails: &[Tail]) -> String {
    let cell = |(cell, tail): (&Cell, &Tail)| {
        let (text, rest, width) = tail.split(cell);
        let text = if matches!(cell, Cell::Text(_)) { escape(text) } else { escape(text).replace('-', "−") };
        format!("<{tag}>{text}<span style=\"width:{width}ch\">{}</span></{tag}>", escape(&rest))
    };
    let class = if row.label.is_empty() { " class=\"minor\"" } else { "" };
    let cells: String = row.cells.iter().zip(tails).map(cell).collect();
    format!("<tr{class}><th>{}</th>{cells}</tr>\n", escape(&row.label))
}

/// Safe between tags and within quoted attributes, in HTML and in SVG.
pub fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities.into_iter().fold(printable(text), |text, (character, entity)| text.replace(character, entity))
}
