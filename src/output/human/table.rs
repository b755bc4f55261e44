//! What every rendering is made from: blocks of plain text and tables. Each format escapes the text in its own way.

pub enum Block {
    Heading(String),
    Paragraph(String),
    /// Labelled values that need no particular layout.
    Facts(Vec<(String, String)>),
    Table(Table),
    Warning(String),
    Failure(String),
}

#[derive(Default)]
pub struct Table {
    pub header: Vec<Row>,
    /// Rules stand between the groups. An empty one is not shown.
    pub groups: Vec<Vec<Row>>,
    pub notes: Vec<String>,
}

#[derive(Clone)]
pub struct Row {
    /// A row without a label belongs to the one above it, as a standard error does.
    pub label: String,
    pub cells: Vec<Cell>,
}

#[derive(Clone)]
pub enum Cell {
    Text(String),
    /// A formatted number, perhaps in brackets, and its stars of significance.
    Figure(String, usize),
    /// A formatted number of another kind than those around it, so that its point need not line up with theirs.
    Statistic(String),
}

impl Cell {
    pub const EMPTY: Self = Self::Text(String::new());

    pub fn figure(text: String) -> Self {
        Self::Figure(text, 0)
    }
}

impl Row {
    pub fn new(label: impl Into<String>, cells: impl IntoIterator<Item = Cell>) -> Self {
        Self { label: label.into(), cells: cells.into_iter().collect() }
    }

    pub fn titles<S: Into<String>>(label: &str, titles: impl IntoIterator<Item = S>) -> Self {
        Self::new(label, titles.into_iter().map(|title| Cell::Text(title.into())))
    }
}

impl Table {
    pub fn new(header: Row, rows: Vec<Row>) -> Self {
        Self { header: vec![header], groups: vec![rows], notes: Vec::new() }
    }

    /// Not counting the labels.
    pub fn columns(&self) -> usize {
        self.header.first().map_or(0, |row| row.cells.len())
    }

    pub fn filled_groups(&self) -> impl Iterator<Item = &[Row]> {
        self.groups.iter().map(Vec::as_slice).filter(|rows| !rows.is_empty())
    }

    pub fn tails(&self) -> Vec<Tail> {
        let mut tails = vec![Tail::default(); self.columns()];
        for (column, cell) in self.groups.iter().flatten().flat_map(|row| row.cells.iter().enumerate()) {
            if let Cell::Figure(text, stars) = cell {
                let (tail, rest) = (&mut tails[column], split_at_point(text).1);
                tail.digits = tail.digits.max(rest.trim_end_matches([')', ']']).len());
                tail.width = tail.width.max(rest.len() + stars);
            }
        }
        tails
    }
}

/// The room that a column's figures take from their decimal points on. Padding to it lines the points up.
#[derive(Clone, Copy, Default)]
pub struct Tail {
    digits: usize,
    width: usize,
}

impl Tail {
    /// A cell's text, and what follows it in a box of the given width. Stars and brackets hang past the other cells.
    pub fn split(self, cell: &Cell) -> (&str, String, usize) {
        match cell {
            Cell::Text(text) | Cell::Statistic(text) => (text, String::new(), self.width - self.digits),
            Cell::Figure(text, stars) => {
                let (whole, rest) = split_at_point(text);
                (whole, format!("{rest}{}", "*".repeat(*stars)), self.width)
            }
        }
    }
}

/// A figure's whole part, and all that follows it.
fn split_at_point(figure: &str) -> (&str, &str) {
    figure.split_at(figure.find(['.', ')', ']', '%']).unwrap_or(figure.len()))
}

/// Spells out the characters that would steer a terminal, break a line or reverse the text around them.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}
