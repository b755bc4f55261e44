//! Absorbed effects against their dummies, and on poorly connected designs.

use crate::linear::{assert_same_slopes, fit, messy_panel, run_models};
use crate::support::{Random, Table, Workspace, assert_close, each};

#[test]
fn absorbing_equals_dummies() {
    let pairs = [
        ("| id + firm + t", "+ i(id) + i(firm) + i(t)"),
        ("| firm + kind", "+ i(firm) + i(kind)"),
        ("| id + firm[z]", "+ i(id) + i(firm) + z:i(firm)"),
        ("| id[t] + firm", "+ i(id) + t:i(id) + i(firm)"),
        ("| region^t", "+ i(region)*i(t)"),
    ];
    // Classical errors count rows, so the panel is large enough to have no singletons.
    let table = messy_panel(120, 1);
    for (effects, dummies) in pairs {
        let model = |rest: &str| format!("estimator: ols, formula: 'y ~ x {rest}', weights: weight");
        let run = fit(&table, &[model(effects), model(dummies)]);
        assert_eq!(run.ok().model("m0").0["dropped_rows"]["singleton"], 0, "{effects}");
        assert_same_slopes(run.model("m0"), run.model("m1"), &["x"]);
        assert_close(run.model("m0").stat("r2"), run.model("m1").stat("r2"), 1e-9);
    }
}

#[test]
fn absorbing_with_instruments_equals_dummies() {
    let run = fit(
        &messy_panel(40, 2),
        &[
            "estimator: ols, formula: y ~ v | id + firm | x ~ z",
            "estimator: ols, formula: y ~ v + i(id) + i(firm) | x ~ z",
        ],
    );
    assert_same_slopes(run.ok().model("m0"), run.model("m1"), &["x", "v"]);
}

#[test]
fn a_regressor_that_the_effects_span_is_omitted() {
    let run =
        fit(&messy_panel(60, 3), &["estimator: ols, formula: y ~ I(1000*fixed + firm^2 - t) + x | id + firm + t"]);
    assert_eq!(run.ok().model("m0").terms(), ["x"]);
}

#[test]
fn singletons_are_dropped_until_none_is_left() {
    // Individuals 3 to 8 form a path of firms that hangs off firm 0 and unravels from its loose end.
    let firm = each(18, |row| if row < 6 { row % 2 } else if row == 6 { 0 } else { row.div_ceil(2) } as i64);
    let mut random = Random::new(4);
    let table = Table::panel(9, 2).with("firm", firm).with("x", random.normals(18)).with("y", random.normals(18));
    let run = fit(&table, &["estimator: ols, formula: y ~ x | id + firm"]);
    assert_eq!(run.ok().model("m0").0["dropped_rows"]["singleton"], 12);
    assert_eq!(run.model("m0").stat("n_obs"), 6.0);
}

/// Each worker links one firm to the next, so that the firms' effects fit the move exactly. What is left is the
/// variation inside each spell.
#[test]
fn a_long_chain_of_movers_is_solved() {
    let (workers, mut random) = (3000, Random::new(5));
    let rows = 4 * workers;
    let firm = each(rows, |row| (row / 4 + row % 4 / 2) as i64);
    let x = each(rows, |row| random.normal() + (firm[row] as f64 / 100.0).sin());
    let y = each(rows, |row| x[row] + random.normal() + firm[row] as f64 / 10.0);
    let table = Table::panel(workers, 4).with("firm", firm).with("x", x).with("y", y);
    let run = fit(&table, &["estimator: ols, formula: y ~ x | id + firm", "estimator: ols, formula: y ~ x | id^firm"]);
    assert_same_slopes(run.ok().model("m0"), run.model("m1"), &["x"]);
}

#[test]
fn saved_effects_add_up_to_the_fitted_value() {
    let (table, space) = (messy_panel(60, 6), Workspace::new());
    let run = run_models(&space, &table, &["estimator: fe, formula: y ~ x | firm, save: [fitted, effects]"]);
    let (slope, saved) = (run.ok().model("m0").estimate("x"), Table::read(space.path("out/saved/m0.parquet")));
    let [fitted, own, firms] = ["fitted", "effect_id", "effect_firm"].map(|name| saved.numbers(name));
    let (x, ids) = (table.numbers("x"), table.numbers("id"));
    for row in 0..table.rows() {
        assert_close(slope * x[row] + own[row] + firms[row] - fitted[row], 0.0, 1e-8);
        assert!(row == 0 || ids[row] != ids[row - 1] || (own[row] - own[row - 1]).abs() < 1e-8);
    }
    assert_close(firms.iter().sum::<f64>(), 0.0, 1e-8);
}
