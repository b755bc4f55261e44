//! Margins against their closed forms, and the tests between models.

use super::*;
use crate::support::{Model, assert_close};

fn margin(model: Model, term: &str) -> f64 {
    model.row("margins", term)["estimate"].as_f64().unwrap()
}

fn density(z: f64) -> f64 {
    (-0.5 * z * z).exp() / std::f64::consts::TAU.sqrt()
}

#[test]
fn margins_follow_a_column_through_interactions_and_second_equations() {
    let table = simulated(80);
    let run = fit_rows(
        &table,
        &[
            "estimator: poisson, formula: count ~ x*g + log(time), exposure: f, margins: average",
            "estimator: hetprobit, formula: uneven ~ x + z, scale: ~ z, margins: at_means",
        ],
    );
    let ([x, z, time, exposure], groups) = (["x", "z", "time", "f"].map(|name| table.numbers(name)), table.texts("g"));
    let counts = run.ok().model("m0");
    let extra = |prefix: &str, group: &str| {
        if group == "north" { 0.0 } else { counts.estimate(&format!("{prefix}g::{group}")) }
    };
    let slope = |group: &str| counts.estimate("x") + extra("x:", group);
    let expected = |row: usize, group: &str| {
        let index = counts.estimate("(Intercept)") + extra("", group) + slope(group) * x[row];
        exposure[row] * index.exp() * time[row].powf(counts.estimate("log(time)"))
    };
    let average = |effect: &dyn Fn(usize) -> f64| mean(&each(table.rows(), effect));
    assert_close(margin(counts, "x"), average(&|row| expected(row, &groups[row]) * slope(&groups[row])), 1e-9);
    let through_log = |row: usize| expected(row, &groups[row]) * counts.estimate("log(time)") / time[row];
    assert_close(margin(counts, "time"), average(&through_log), 1e-9);
    assert_close(margin(counts, "g::west"), average(&|row| expected(row, "west") - expected(row, "north")), 1e-9);
    assert_eq!(counts.0["margins"].as_array().unwrap().len(), 4);

    let [constant, on_x, on_z, on_scale] =
        ["outcome/(Intercept)", "outcome/x", "outcome/z", "scale/z"].map(|term| run.model("m1").estimate(term));
    let (index, scale) = (constant + on_x * mean(&x) + on_z * mean(&z), (on_scale * mean(&z)).exp());
    assert_close(margin(run.model("m1"), "z"), density(index / scale) * (on_z - index * on_scale) / scale, 1e-9);
}

#[test]
fn margins_of_random_effects_average_over_the_effect() {
    let table = simulated(60);
    let run = fit_panel(&table, &[PANEL[0].0, PANEL[5].0].map(|keys| format!("{keys}, margins: average")));
    let average = |model: Model, effect: fn(f64, f64) -> f64| {
        let [constant, slope, sigma] = ["(Intercept)", "x", "sigma_u"].map(|term| model.estimate(term));
        slope * mean(&table.numbers("x").iter().map(|x| effect(constant + slope * x, sigma)).collect::<Vec<_>>())
    };
    let (probit, poisson) = (run.ok().model("m0"), run.model("m1"));
    assert_close(
        margin(probit, "x"),
        average(probit, |index, sigma| density(index / sigma.hypot(1.0)) / sigma.hypot(1.0)),
        1e-8,
    );
    assert_close(margin(poisson, "x"), average(poisson, |index, sigma| (index + 0.5 * sigma * sigma).exp()), 1e-8);
}

#[test]
fn the_score_test_of_a_logit_without_slopes_is_n_times_r_squared() {
    let models = [
        "estimator: logit, formula: binary ~ 1",
        "estimator: logit, formula: binary ~ x + g",
        "estimator: ols, formula: binary ~ x + g",
    ];
    let tests = "tests:\n  score: {test: score, restricted: m0, unrestricted: m1}\n  lr: {test: lr, restricted: m0, unrestricted: m1}";
    let run = run(&simulated(60), &(pipeline("", &models) + tests));
    assert_close(run.ok().test("score").statistic, 300.0 * run.model("m2").stat("r2"), 1e-9);
    assert_close(run.test("lr").statistic, run.model("m1").test("lr_model").statistic, 1e-9);
    assert_eq!((run.test("score").df, run.test("lr").df), (vec![3], vec![3]));
}

#[test]
fn vuong_changes_sign_with_the_order_and_counts_frequencies() {
    let table = simulated(100);
    let tests = "tests:\n  ab: {test: vuong, models: [m0, m1]}\n  ba: {test: vuong, models: [m1, m0]}";
    let vuong = |table: &Table, keys: &str| {
        let models = ["x", "z"].map(|regressor| format!("estimator: probit, formula: binary ~ {regressor}{keys}"));
        run(table, &(pipeline("", &models) + tests)).ok().clone()
    };
    let counted = vuong(&table, ", frequency: f");
    let repeated = vuong(&table.take((0..table.rows()).flat_map(|row| vec![row; 1 + row % 3])), "");
    assert!(counted.test("ab").statistic > 2.0);
    assert_close(counted.test("ba").statistic, -counted.test("ab").statistic, 1e-12);
    assert_close(counted.test("ab").statistic, repeated.test("ab").statistic, 1e-7);
}

#[test]
fn tests_between_models_refuse_what_is_not_comparable() {
    let models = [
        "estimator: probit, formula: binary ~ 1, sample: id > 0",
        "estimator: probit, formula: binary ~ x, sample: id < 59",
        "estimator: probit, formula: binary ~ x",
        "estimator: probit, formula: binary ~ x + z",
        "estimator: logit, formula: binary ~ z",
        "estimator: probit, formula: d ~ x + z",
    ];
    let cases = [
        ("test: lr, restricted: m0, unrestricted: m1", "different rows"),
        ("test: vuong, models: [m0, m1]", "different rows"),
        ("test: lr, restricted: m3, unrestricted: m2", "swap them"),
        ("test: score, restricted: m4, unrestricted: m3", "some terms left out"),
        ("test: lr, restricted: m2, unrestricted: m5", "same outcome"),
    ];
    let tests: String = cases.iter().enumerate().map(|(place, case)| format!("  t{place}: {{{}}}\n", case.0)).collect();
    let run = run(&simulated(60), &format!("{}tests:\n{tests}", pipeline("", &models)));
    for (place, (_, words)) in cases.iter().enumerate() {
        let test = &run.fails(4, &[]).results["tests"][format!("t{place}")];
        assert!(test["error"].as_str().is_some_and(|error| error.contains(words)), "{test}");
    }
}

#[test]
fn the_base_of_a_multinomial_logit_may_be_a_number() {
    let run = fit_rows(
        &simulated(60),
        &["estimator: mlogit, formula: level ~ x", "estimator: mlogit, formula: level ~ x, base: 2"],
    );
    assert_close(run.ok().model("m1").estimate("0/x"), -run.model("m0").estimate("2/x"), 1e-6);
}

#[test]
fn saved_probabilities_of_a_logit_have_the_outcome_s_mean() {
    let table = simulated(60);
    let (_, rows) = saved(&table, "estimator: logit, formula: logistic ~ x, save: [fitted, residuals]");
    assert_close(mean(&rows.numbers("fitted")), mean(&table.numbers("logistic")), 1e-8);
    assert_close(mean(&rows.numbers("residual")), 0.0, 1e-8);
    let (_, rows) = saved(&table, "estimator: oprobit, formula: level ~ x, save: [fitted]");
    assert_close(["fitted_0", "fitted_1", "fitted_2"].map(|name| rows.numbers(name)[7]).iter().sum(), 1.0, 1e-12);
}
