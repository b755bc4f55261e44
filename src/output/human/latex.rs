//! Blocks as LaTeX that needs no package.

use super::table::{Block, Cell, Row, Table, printable};

/// `\@nodocument` is `\relax` once a document has begun, so the file serves both alone and under `\input`.
const OPENING: &str = r"% Compile this file alone, or \input it into a document. It needs no package.
\expandafter\ifx\csname @nodocument\endcsname\relax
  \def\panelmillend{}
\else
  \documentclass{article}
  \setlength{\textwidth}{7.5in}\setlength{\oddsidemargin}{-0.5in}
  \begin{document}
  \def\panelmillend{\end{document}}
\fi
% A character that pdfLaTeX has no font for is shown by its code; XeLaTeX and LuaLaTeX print it.
\providecommand{\panelmillchar}[2]{\ifdefined\Umathchar#1\else[U+#2]\fi}
";
const CLOSING: &str = "\\panelmillend\n";
/// A tabular cannot break across pages, so a longer table becomes several.
const ROWS_PER_PAGE: usize = 40;
/// Latin letters that the default font encoding lacks.
const NOT_IN_OT1: &str = "ÐÞðþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲųſ";
const GREEK: [&str; 25] = [
    r"\alpha",
    r"\beta",
    r"\gamma",
    r"\delta",
    r"\epsilon",
    r"\zeta",
    r"\eta",
    r"\theta",
    r"\iota",
    r"\kappa",
    r"\lambda",
    r"\mu",
    r"\nu",
    r"\xi",
    "o",
    r"\pi",
    r"\rho",
    r"\varsigma",
    r"\sigma",
    r"\tau",
    r"\upsilon",
    r"\phi",
    r"\chi",
    r"\psi",
    r"\omega",
];

pub fn render(blocks: &[Block]) -> String {
    let block = |block: &Block| match block {
        Block::Heading(text) => format!("\\subsection*{{{}}}\n", escape(text)),
        Block::Paragraph(text) => format!("{}\n", escape(text)),
        Block::Facts(facts) => {
            facts.iter().map(|(label, value)| format!("{}: {}\\par\n", escape(label), escape(value))).collect()
        }
        Block::Table(content) => table(content),
        // For the author, not for the paper's readers.
        Block::Warning(text) => format!("% Warning: {}\n", printable(text)),
        Block::Failure(text) => format!("\\textbf{{Failed:}} {}\n", escape(text)),
    };
    let body = blocks.iter().map(block).collect::<Vec<_>>().join("\n");
    format!("{OPENING}\n{body}\n{CLOSING}")
}

fn table(table: &Table) -> String {
    let header: String = table.header.iter().map(row).collect();
    let opening = format!("\\begin{{tabular}}{{l{}}}\n\\hline\\hline\n{header}", "c".repeat(table.columns()));
    let closing = "\\hline\\hline\n\\end{tabular}\\par\n";
    // The stars hang into the space between the columns.
    let (mut text, mut on_page) = (format!("\\begin{{center}}\n\\setlength{{\\tabcolsep}}{{10pt}}\n{opening}"), 0);
    for (place, next) in table.filled_groups().flat_map(|rows| rows.iter().enumerate()) {
        if on_page >= ROWS_PER_PAGE && !next.label.is_empty() {
            text += &format!("{closing}\\medskip\n{opening}");
            on_page = 0;
        }
        if place == 0 || on_page == 0 {
            text += "\\hline\n";
        }
        text += &row(next);
        on_page += 1;
    }
    text += closing;
    text.extend(table.notes.iter().map(|note| format!("\\smallskip{{\\footnotesize {}\\par}}\n", escape(note))));
    text + "\\end{center}\n"
}

fn row(row: &Row) -> String {
    let cells = row.cells.iter().map(|cell| match cell {
        Cell::Text(text) => escape(text),
        Cell::Figure(text, 0) | Cell::Statistic(text) => figure(text),
        Cell::Figure(text, stars) => format!("{}\\rlap{{$^{{{}}}$}}", figure(text), "*".repeat(*stars)),
    });
    format!("{} \\\\\n", [escape(&row.label)].into_iter().chain(cells).collect::<Vec<_>>().join(" & "))
}

fn figure(text: &str) -> String {
    text.replace('-', "$-$").replace('<', "$<$").replace('>', "$>$").replace('%', "\\%")
}

fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for character in printable(text).chars() {
        match character {
            '#' | '$' | '%' | '&' | '_' | '{' | '}' => escaped.extend(['\\', character]),
            '\\' => escaped.push_str("\\textbackslash{}"),
            '^' => escaped.push_str("\\textasciicircum{}"),
            '~' => escaped.push_str("\\textasciitilde{}"),
            '|' => escaped.push_str("\\textbar{}"),
            '"' => escaped.push_str("\\texttt{\\char34}"),
            '<' | '>' => escaped.extend(['$', character, '$']),
            // After the end of a row, these would be arguments of its `\\`.
            '[' | '*' if escaped.trim().is_empty() => escaped.extend(['{', character, '}']),
            // These would join the character before them in a ligature.
            '-' | '\'' | '`' if escaped.ends_with([character, '!', '?']) => escaped.extend(['{', '}', character]),
            '²' => escaped.push_str("$^2$"),
            'α'..='ω' => escaped.extend(["$", GREEK[character as usize - 'α' as usize], "$"]),
            ' '..='~' | '–' | '—' | '‘' | '’' | '“' | '”' | '…' => escaped.push(character),
            'À'..='ſ' if character.is_alphabetic() && !NOT_IN_OT1.contains(character) => escaped.push(character),
            _ => escaped += &format!("\\panelmillchar{{{character}}}{{{:04X}}}", character as u32),
        }
    }
    escaped
}
