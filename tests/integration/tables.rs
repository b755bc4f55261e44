//! The tables on stdout, `table.md`, `table.tex` and `report.html`.

use std::process::Command;

use serde_json::json;

use crate::support::{Random, Run, Table, Workspace, each, repository};

const MODEL: &str = "[*]<script>alert(1)</script> | \\input{x} $a_b$ 50% #1 & ~^";
const COLUMN: &str = "<img src=x onerror=\"f()\">{";
const LEVELS: [&str; 6] = [
    " base",
    "\u{1b}[2Jwiped",
    "two\nlines\\end{document}",
    "Łódź ðą 北京 σ \u{202e}",
    "[a](javascript:f) *b* `c`",
    "^^5cundefined",
];

fn employment() -> (Workspace, Run) {
    let space = Workspace::new();
    let run = space.run_file(&repository("pipelines/employment.yaml"), &[]);
    run.ok();
    (space, run)
}

/// Names that are markup in some format, a model that fails, and ids that must not leave.
fn awkward() -> (Workspace, Run) {
    let (space, mut random) = (Workspace::new(), Random::new(1));
    let table = Table::panel(60, 4)
        .with("id", each(240, |row| format!("secret-{}", row / 4)))
        .with("level", each(240, |_| LEVELS[random.below(LEVELS.len())]))
        .with("many", each(240, |row| (row % 70) as i64))
        .with(COLUMN, random.normals(240))
        .with("y", random.normals(240));
    space.parquet("confidential/panel.parquet", &table);
    let pipeline = json!({
        "data": {"path": "confidential/panel.parquet", "id": "id", "time": "t"},
        "derive": {"copy": "y * 0 + 1"},
        "models": {
            MODEL: {"estimator": "ols", "formula": format!("y ~ `{COLUMN}` + level + copy + log(I(y + 1))")},
            "* long": {"estimator": "ols", "formula": format!("`{COLUMN}` ~ i(many) + lag(y)")},
            "- empty": {"estimator": "fe", "formula": "y ~ level", "sample": "t > 9"},
        },
        "tests": {"1. <b>": {"test": "wald", "model": "* long", "hypothesis": ["lag(y,1) = 0"]}},
    });
    let run = space.run(&pipeline.to_string(), &[]);
    run.fails(4, &[]);
    (space, run)
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for part in parts {
        assert!(words.contains(part), "no {part:?} in\n{text}");
    }
}

#[test]
fn every_format_has_the_models_side_by_side() {
    let (space, run) = employment();
    assert_has(
        &run.stdout,
        &["1,031 observations, 140 individuals", "R² within", "w -0.364* -0.368*** -0.417*** -0.342***"],
    );
    assert_has(&run.stdout, &["Observations 1,031 1,031 891 1,031", "hausman 24.661 χ²(2) <0.001"]);
    let markdown =
        ["| Model | ols | within | first_differences | fgls |", "| w | -0.364* | -0.368*** |", "| (0.116) |"];
    assert_has(&space.read("out/table.md"), &markdown);
    let latex =
        ["first\\_differences", "& $-$0.368\\rlap{$^{***}$} &", "Observations & 1,031 & 1,031 & 891 & 1,031 \\\\"];
    assert_has(&space.read("out/table.tex"), &latex);
    let report = ["<figcaption>w</figcaption>", "<title>1976: 80 rows</title>", "n ~ w + k - 1", "xxh3:", "Dropped: "];
    assert_has(&space.read("out/report.html"), &report);
}

#[test]
fn a_rerun_elsewhere_gives_the_same_bytes() {
    let ((first, first_run), (second, second_run)) = (employment(), employment());
    assert_eq!(first_run.stdout, second_run.stdout);
    for file in ["out/table.md", "out/table.tex", "out/report.html"] {
        assert_eq!(first.read(file), second.read(file));
    }
}

#[test]
fn failures_warnings_and_omissions_are_shown_but_no_id_or_path() {
    let (space, run) = awkward();
    assert_has(&run.stdout, &["Omitted: copy", "Rows dropped: 60 (missing values)"]);
    let files = ["out/table.md", "out/table.tex", "out/report.html"].map(|file| space.read(file));
    for text in files.iter().chain([&run.stdout]) {
        assert_has(text, &["Failed", "the sample is empty", "Warning", "infinite or undefined", "omitted"]);
        assert!(!text.contains("secret") && !text.contains("confidential") && !text.contains("NaN"), "{text}");
        assert!(!text.contains(|c: char| c != '\n' && c.is_control() || c == '\u{202e}'), "{text}");
    }
}

#[test]
fn names_stay_text_in_html() {
    let report = awkward().0.read("out/report.html");
    assert_has(&report, &["&lt;script&gt;alert(1)", "&lt;img src=x onerror=&quot;f()&quot;&gt;", "北京"]);
    let ours = "!DOCTYPE html head meta title style body header section article h1 h2 h3 p b div dl dt dd table thead \
                tbody tr th td span figure figcaption svg g path circle rect text";
    for tag in report.split('<').skip(1).map(|rest| rest.split('>').next().unwrap()) {
        let name = tag.trim_start_matches('/').split(' ').next().unwrap();
        assert!(ours.split(' ').any(|known| known == name), "<{tag}>");
        assert!(tag.matches('"').count() % 2 == 0 && !tag.contains("href"), "<{tag}>");
    }
    assert_eq!(report.matches("<b>").count(), report.matches("</b>").count());
}

#[test]
fn names_stay_text_in_markdown() {
    let markdown = awkward().0.read("out/table.md");
    assert_has(&markdown, &[r"\[a\](javascript:f) \*b\* \`c\`", r"two\\nlines", r"\$a_b\$"]);
    assert!(!markdown.contains('<'), "{markdown}");
    let borders = |line: &str| line.replace("\\\\", "").replace("\\|", "").matches('|').count();
    assert!(markdown.lines().take_while(|line| !line.is_empty()).all(|line| borders(line) == 4), "{markdown}");
}

#[test]
fn names_stay_text_in_latex() {
    let latex = awkward().0.read("out/table.tex");
    let escaped =
        [r"{[}*]$<$script$>$", r"\textbackslash{}input\{x\} \$a\_b\$ 50\% \#1 \&", r"\panelmillchar{北}{5317}"];
    assert_has(&latex, &escaped);
    assert_eq!(latex.matches(r"\end{document}").count(), 1);
}

#[test]
#[ignore = "needs pdflatex"]
fn the_latex_compiles_alone_and_within_a_paper() {
    let alphabets = Workspace::new();
    let name = |first: char| (first..='\u{3ff}').take(32).filter(|c| !c.is_control()).collect::<String>();
    let models =
        (' '..'\u{3ff}').step_by(32).map(|first| (name(first), json!({"estimator": "ols", "formula": "n ~ w"})));
    let data = json!({"path": repository("sample_data/abdata.parquet")});
    alphabets.run(&json!({"data": data, "models": serde_json::Map::from_iter(models)}).to_string(), &[]).ok();
    for space in [employment().0, awkward().0, alphabets] {
        space.write(
            "paper.tex",
            r"\documentclass{article}\begin{document}\input{out/table}\input{out/table}\typeout{the end}\end{document}",
        );
        for (file, proof) in [("out/table.tex", "table.pdf"), ("paper.tex", "the end")] {
            let flags = ["-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", file];
            let output = Command::new("pdflatex").current_dir(space.path("")).args(flags).output().unwrap();
            let log = String::from_utf8_lossy(&output.stdout);
            assert!(output.status.success() && log.contains(proof), "{log}");
        }
    }
}
