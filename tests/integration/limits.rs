//! The limits of `docs/limits.md`: what is within one runs, and what is past it is refused.

use crate::support::{PANEL, Run, Table, Workspace, each};

fn with_formula(space: &Workspace, terms: &str) -> Run {
    space.run(&format!("{PANEL}models:\n  m:\n    estimator: ols\n    formula: y ~ {terms}"), &[])
}

fn with_derived(space: &Workspace, sql: &str) -> Run {
    space.run(&format!("{PANEL}derive:\n  w: {sql}\nmodels: {{m: {{estimator: ols, formula: y ~ w}}}}"), &[])
}

fn nested(function: &str, depth: usize) -> String {
    format!("{}x{}", format!("{function}(").repeat(depth), ")".repeat(depth))
}

#[test]
fn the_size_of_a_pipeline() {
    let space = Workspace::with_panel();
    let padded =
        |bytes: usize| format!("{PANEL}models: {{m: {{estimator: ols, formula: y ~ x}}}}\n#{}", "-".repeat(bytes));
    space.run(&padded(1_000_000), &[]).ok();
    space.run(&padded(1 << 20), &[]).fails(2, &["limit of 1 MB"]);
    space.call(&["run", "/dev/zero"]).fails(2, &["limit of 1 MB"]);
    space.run(&format!("{PANEL}models: {}{}", "[".repeat(5_000), "]".repeat(5_000)), &[]).fails(2, &["limit"]);
}

#[test]
fn aliases_and_the_number_of_models() {
    let space = Workspace::with_panel();
    let level =
        |depth: usize| format!("a{}: &a{} [{}]\n", depth + 1, depth + 1, vec![format!("*a{depth}"); 9].join(","));
    space.run(&format!("a0: &a0 x\n{}", each(12, level).concat()), &[]).fails(2, &["aliases", "limit"]);
    let models = |count: usize| {
        let copies = each(count - 1, |index| format!("  m{index}: *first\n")).concat();
        format!("{PANEL}models:\n  first: &first {{estimator: ols, formula: y ~ x}}\n{copies}")
    };
    let run = space.run(&models(1_000), &[]);
    assert_eq!(run.ok().model("m998").0, run.model("first").0);
    space.run(&models(1_001), &[]).fails(2, &["more than 1000 models"]);
}

#[test]
fn nesting_and_operators() {
    let space = Workspace::with_panel();
    let sum = |terms: usize| vec!["x"; terms].join(" + ");
    with_formula(&space, &nested("asinh", 60)).ok();
    with_derived(&space, &nested("", 60)).ok();
    with_formula(&space, &format!("I({})", sum(200))).ok();
    with_derived(&space, &sum(1_000)).ok();
    for function in ["abs", "lag", "", "-"] {
        with_formula(&space, &format!("I({})", nested(function, 20_000))).fails(2, &["line 5", "limit of 64"]);
        with_derived(&space, &nested(function, 20_000)).fails(2, &["line 3", "more than 64"]);
    }
    with_formula(&space, &nested("", 20_000)).fails(2, &["limit of 64"]);
    with_formula(&space, &format!("I({})", sum(1_002))).fails(2, &["limit of 1000 operators"]);
    with_derived(&space, &sum(1_002)).fails(2, &["more than 1000 operators"]);
}

#[test]
fn a_long_chain_of_derived_columns_runs() {
    let chain = each(2_000, |index| format!("  w{}: w{index} + 1\n", index + 1)).concat();
    let models = "models: {m: {estimator: ols, formula: w2000 ~ x}}";
    let run = Workspace::with_panel().run(&format!("{PANEL}derive:\n  w0: x\n{chain}{models}"), &[]);
    crate::support::assert_close(run.ok().model("m").estimate("(Intercept)"), 2_000.0, 1e-9);
}

#[test]
fn lags_and_terms() {
    let space = Workspace::with_panel();
    with_formula(&space, "lag(x, 1000)").fails(4, &["sample is empty"]);
    for lag in ["lag(x, 1001)", "lead(x, 1:1000000000)", "lag(x, 99999999999999999999999)"] {
        with_formula(&space, lag).fails(2, &["limit of 1000 periods"]);
    }
    with_formula(&space, "lag(x, 1:1000):lag(z, 1:1000)").fails(2, &["limit of 5000 terms"]);
    with_formula(&space, &each(40, |index| format!("(a{index} + b{index} + c{index})")).join(":"))
        .fails(2, &["limit of 5000 terms"]);
}

#[test]
fn levels_clusters_and_ids() {
    let space = Workspace::new();
    let table = Table::panel(2_600, 2).with("y", each(5_200, |row| (row % 7) as f64));
    let columns = [("fine", 5_001), ("a", 150), ("b", 151)];
    let table = columns
        .into_iter()
        .fold(table, |table, (name, levels)| table.with(name, each(5_200, |row| row as i64 % levels)));
    space.parquet("panel.parquet", &table);
    with_formula(&space, "i(fine)").fails(2, &["limit of 5000", "absorb it", "| fine"]);
    with_formula(&space, "i(a):i(b)").fails(2, &["absorb"]);
    with_formula(&space, "a | fine").ok();
    with_formula(&space, "a\n    vcov: {cluster: [id, t, a, b, fine]}").fails(2, &["up to 4"]);
    space.parquet("panel.parquet", &Table::regression(1).with("id", each(200, |row| "i".repeat(4_090 + row / 5))));
    with_formula(&space, "x").fails(3, &["limit of 4096"]);
}
