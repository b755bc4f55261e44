//! `anderson_hsiao`, `diff_gmm` and `system_gmm`.

use crate::support::{Random, Run, Table, assert_close, each, run_numbered};

const ALL_LAGS: &str = "formula: y ~ lag(y) + x, gmm: [{terms: [y], lags: [2, 99]}]";
const EFFICIENT: &str = "iv: [x], steps: 2, vcov: robust";

/// A stationary `y = 0.5 lag(y) + x + a + e`, where `w` responds to the previous error and `c` never moves.
fn panel(individuals: usize, periods: usize) -> Table {
    const BURN_IN: usize = 30;
    let mut random = Random::new(3);
    let mut rows = Vec::new();
    for _ in 0..individuals {
        let (effect, mut y, mut error) = (random.normal(), 0.0, 0.0);
        for period in 0..BURN_IN + periods {
            let (x, w) = (random.normal(), 0.5 * error + random.normal());
            error = random.normal();
            y = 0.5 * y + x + effect + error;
            rows.extend((period >= BURN_IN).then_some([y, x, w, 0.1 + effect]));
        }
    }
    let add = |table: Table, (column, name): (usize, &str)| table.with(name, each(rows.len(), |row| rows[row][column]));
    ["y", "x", "w", "c"].into_iter().enumerate().fold(Table::panel(individuals, periods), add)
}

fn with_holes(table: &Table) -> Table {
    let (mut random, x) = (Random::new(4), table.numbers("x"));
    let x = each(x.len(), |row| (random.uniform() > 0.05).then_some(x[row]));
    table.clone().with("x", x).filter(|_| random.uniform() > 0.1)
}

fn run_with(table: &Table, models: &[&str], flags: &[&str]) -> Run {
    run_numbered(table, 1_000, models, flags)
}

fn run(table: &Table, models: &[&str]) -> Run {
    run_with(table, models, &[])
}

#[test]
fn each_estimator_recovers_the_parameters_across_gaps() {
    let predetermined = "formula: y ~ lag(y) + x + w, gmm: [{terms: [y], lags: [2, 3]}, {terms: [w], lags: [1, 2]}]";
    let run = run(
        &with_holes(&panel(2_000, 7)),
        &[
            "estimator: anderson_hsiao, formula: y ~ lag(y) + x, vcov: cluster",
            &format!("estimator: diff_gmm, {predetermined}, {EFFICIENT}"),
            &format!("estimator: diff_gmm, {predetermined}, {EFFICIENT}, transform: fod"),
            &format!("estimator: system_gmm, {predetermined}, {EFFICIENT}"),
        ],
    );
    for name in ["m0", "m1", "m2", "m3"] {
        run.ok().model(name).assert_recovers("lag(y,1)", 0.5);
        run.model(name).assert_recovers("x", 1.0);
    }
    for model in ["m1", "m2", "m3"].map(|name| run.model(name)) {
        model.assert_recovers("w", 0.0);
        assert!(model.test("ar1").statistic < -5.0 && model.test("ar2").p_value > 0.001);
        assert!(model.test("hansen").p_value > 0.001);
    }
    assert!(run.model("m2").stat("n_obs") > run.model("m1").stat("n_obs"));
    assert_eq!(run.model("m0").terms(), ["(Intercept)", "lag(y,1)", "x"]);
}

/// Arellano and Bover (1995): with every lag on a balanced panel, the transformation does not matter.
#[test]
fn deviations_and_differences_agree_when_all_lags_are_used() {
    let keys = "formula: y ~ lag(y) + x, gmm: [{terms: [y], lags: [2, 99]}, {terms: [x], lags: [1, 99]}], vcov: robust";
    let table = panel(200, 5);
    for estimator in ["diff_gmm", "system_gmm"] {
        for steps in [1, 2] {
            let model = |transform| format!("estimator: {estimator}, {keys}, steps: {steps}, transform: {transform}");
            let run = run(&table, &[&model("fd"), &model("fod")]);
            let (differences, deviations) = (run.ok().model("m0"), run.model("m1"));
            differences.assert_agrees(deviations, 1e-8);
            assert_close(differences.test("hansen").statistic, deviations.test("hansen").statistic, 1e-8);
            assert_close(differences.test("ar2").statistic, deviations.test("ar2").statistic, 1e-8);
        }
    }
}

#[test]
fn one_collapsed_lag_is_anderson_hsiao() {
    let run = run(
        &with_holes(&panel(300, 6)),
        &[
            "estimator: anderson_hsiao, formula: y ~ lag(y) + x - 1, vcov: cluster, small_sample: false",
            "estimator: diff_gmm, formula: y ~ lag(y) + x, iv: [x], vcov: robust, \
             gmm: [{terms: [y], lags: [2, 2], collapse: true}]",
            "estimator: anderson_hsiao, formula: y ~ lag(y) + x - 1",
        ],
    );
    run.ok().model("m0").assert_agrees(run.model("m1"), 1e-9);
    assert!(run.model("m1").0["tests"].get("hansen").is_none());
    let [pooled, stacked] = ["m2", "m1"].map(|name| run.model(name).test("first_stage_f/lag(y,1)"));
    assert_close(stacked.statistic, pooled.statistic, 1e-9);
    assert_eq!(stacked.df, pooled.df);
}

#[test]
fn results_do_not_depend_on_row_order_threads_or_memory() {
    let table = with_holes(&panel(900, 6));
    let model = format!("estimator: system_gmm, {ALL_LAGS}, {EFFICIENT}");
    let (ordered, shuffled) = (run(&table, &[&model]), table.shuffled(1));
    let tight = run_with(&shuffled, &[&model], &["--threads", "1", "--memory-limit", "1MB"]);
    assert_eq!(tight.ok().results_text, run_with(&shuffled, &[&model], &["--threads", "3"]).results_text);
    tight.model("m0").assert_agrees(ordered.ok().model("m0"), 1e-10);
}

#[test]
fn a_huge_offset_in_an_exogenous_regressor_moves_only_the_intercept() {
    let (table, model) = (panel(300, 5), format!("estimator: system_gmm, {ALL_LAGS}, {EFFICIENT}"));
    let x: Vec<f64> = table.numbers("x").iter().map(|x| x + 1e8).collect();
    let (plain, moved) = (run(&table, &[&model]), run(&table.with("x", x), &[&model]));
    for term in ["lag(y,1)", "x"] {
        assert_close(moved.ok().model("m0").estimate(term), plain.ok().model("m0").estimate(term), 1e-6);
        assert_close(moved.model("m0").std_error(term), plain.model("m0").std_error(term), 1e-6);
    }
}

#[test]
fn the_outcomes_units_change_no_test_of_the_instruments() {
    let table = panel(300, 5);
    let in_dollars = table.clone().with("y", table.numbers("y").iter().map(|y| y * 1e8).collect::<Vec<_>>());
    let keys = "formula: y ~ lag(y) + x + w, gmm: [{terms: [y], lags: [2, 3]}, {terms: [w], lags: [1, 2]}]";
    let model = format!("estimator: diff_gmm, {keys}, {EFFICIENT}");
    let runs = [&table, &in_dollars].map(|table| run(table, &[&model]));
    for name in ["hansen", "diff_hansen_gmm_1", "diff_hansen_gmm_2", "diff_hansen_iv"] {
        let [plain, scaled] = runs.each_ref().map(|run| run.ok().model("m0").test(name).statistic);
        assert_close(scaled, plain, 1e-6);
    }
}

#[test]
fn a_row_outside_the_sample_gives_the_base_level_if_it_starts_a_difference() {
    let keys = "formula: y ~ lag(y) + i(t), gmm: [{terms: [y], lags: [2, 3]}], iv: [i(t)], sample: t >= 3";
    let run = run(&panel(200, 5), &[&format!("estimator: system_gmm, {keys}")]);
    assert_eq!(run.ok().model("m0").terms(), ["(Intercept)", "lag(y,1)", "t::3", "t::4"]);
    assert_eq!(run.model("m0").stat("n_obs"), 400.0);
}

#[test]
fn a_constant_regressor_is_omitted_and_a_constraint_holds() {
    let keys = "estimator: diff_gmm, formula: y ~ lag(y) + c + x, gmm: [{terms: [y], lags: [2, 2]}], iv: [x, c]";
    let run =
        run(&panel(200, 5), &[&format!("{keys}, transform: fod"), &format!("{keys}, constraints: [x = 2 * lag(y)]")]);
    assert_eq!(run.ok().model("m0").0["omitted"], serde_json::json!(["c"]));
    assert_eq!((run.model("m0").stat("n_instruments"), run.model("m0").stat("n_obs")), (4.0, 600.0));
    assert_eq!(run.model("m1").estimate("x"), 2.0 * run.model("m1").estimate("lag(y,1)"));
    assert_eq!((run.model("m0").test("sargan").df, run.model("m1").test("sargan").df), (vec![2], vec![3]));
}

#[test]
fn too_many_instruments_give_warnings_and_degrees_of_freedom_from_the_rank() {
    let run = run(&panel(20, 10), &[&format!("estimator: diff_gmm, {ALL_LAGS}, {EFFICIENT}")]);
    let model = run.ok().model("m0");
    assert!(model.warns("more instruments (37) than individuals (20)") && model.warns("generalised inverse"));
    assert!(model.warns("only 20 clusters"));
    assert_eq!(model.test("hansen").df, [18]);
}

#[test]
fn instruments_too_many_for_memory_are_refused_but_fit_when_collapsed() {
    let (table, limit) = (panel(40, 90), ["--memory-limit", "64MB"]);
    run_with(&table, &[&format!("estimator: diff_gmm, {ALL_LAGS}, iv: [x]")], &limit)
        .fails(4, &["instruments", "collapse", "--memory-limit"]);
    let collapsed =
        "estimator: diff_gmm, formula: y ~ lag(y) + x, gmm: [{terms: [y], lags: [2, 9], collapse: true}], iv: [x]";
    run_with(&table, &[collapsed], &limit).ok().model("m0").assert_recovers("lag(y,1)", 0.5);
}

#[test]
fn bounds_bracket_a_sound_estimate_and_expose_an_invalid_one() {
    let invalid = "formula: y ~ lag(y) + x, iv: [lag(y), x]";
    let models = [format!("{ALL_LAGS}, iv: [x]"), invalid.to_owned()];
    let [sound, unsound] = models.map(|keys| format!("estimator: diff_gmm, {keys}, diagnostics: [bounds]"));
    let run = run(&panel(800, 6), &[&sound, &unsound, "estimator: fe, formula: y ~ lag(y) + x"]);
    let bounds = &run.ok().model("m0").0["tests"]["bounds"];
    assert_close(bounds["within"].as_f64().unwrap(), run.model("m2").estimate("lag(y,1)"), 1e-10);
    assert!(bounds["inside"] == 1.0 && !run.model("m0").warns("outside"));
    assert!(run.model("m1").warns("outside the within estimate") && run.model("m1").warns("no valid instrument"));
}

#[test]
fn mistakes_are_refused_with_their_mend() {
    let table = panel(40, 4);
    let gmm = |keys: &str| format!("estimator: diff_gmm, {ALL_LAGS}, {keys}");
    let cases = [
        (gmm("steps: 3"), 2, "`steps` is 1 or 2"),
        (gmm("iv_levels: [x]"), 2, "system_gmm"),
        (gmm("weights: c"), 2, "weights"),
        (gmm("vcov: {cluster: [t]}"), 2, "on the individual only"),
        (gmm("sample: t = 2"), 4, "add the exogenous ones to `iv`"),
        (gmm("sample: id = 0, vcov: robust"), 4, "at least two individuals"),
        (gmm("sample: t = 1"), 4, "the sample is empty"),
        ("estimator: diff_gmm, formula: y ~ lag(y)".into(), 2, "no instruments"),
        ("estimator: diff_gmm, formula: y ~ lag(y), gmm: [{terms: [y], lags: [3, 2]}]".into(), 2, "nearest lag"),
        ("estimator: anderson_hsiao, formula: y ~ x".into(), 2, "add `lag(y,1)`"),
        ("estimator: anderson_hsiao, formula: y ~ lag(y)*x".into(), 2, "has no instrument"),
    ];
    for (model, code, words) in cases {
        run(&table, &[&model]).fails(code, &[words]);
    }
}
