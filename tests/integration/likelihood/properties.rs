//! What holds for every model: recovery, and invariance to order, units, weights and resources.

use super::*;
use crate::support::assert_close;

fn all_cases() -> Vec<&'static Case> {
    POOLED.iter().chain(PANEL).collect()
}

fn all_models() -> Vec<&'static str> {
    all_cases().iter().map(|case| case.0).collect()
}

fn assert_all_agree(got: &Run, want: &Run, models: usize, tolerance: f64) {
    for name in (0..models).map(|place| format!("m{place}")) {
        got.ok().model(&name).assert_agrees(want.ok().model(&name), tolerance);
    }
}

#[test]
fn every_model_recovers_its_parameters() {
    let run = fit_panel(&simulated(400), &all_models());
    for (place, (_, truths)) in all_cases().into_iter().enumerate() {
        truths.iter().for_each(|(term, truth)| run.ok().model(&format!("m{place}")).assert_recovers(term, *truth));
    }
}

#[test]
fn row_order_and_the_offset_and_scale_of_a_regressor_change_no_slope() {
    let table = simulated(80);
    let moved = table.clone().with("x", table.numbers("x").iter().map(|x| 1e11 + 1e6 * x).collect::<Vec<_>>());
    let (plain, moved) = (fit_panel(&table, &all_models()), fit_panel(&moved.shuffled(1), &all_models()));
    for name in (0..all_models().len()).map(|place| format!("m{place}")) {
        let (want, got) = (plain.ok().model(&name), moved.ok().model(&name));
        for term in want.terms().into_iter().filter(|term| !term.ends_with("(Intercept)") && !term.starts_with("cut")) {
            let unit = if term.ends_with('x') { 1e6 } else { 1.0 };
            assert!(
                (got.estimate(term) * unit - want.estimate(term)).abs() < 1e-6 * want.std_error(term),
                "{name} {term}"
            );
            assert_close(got.std_error(term) * unit, want.std_error(term), 1e-6);
        }
    }
}

#[test]
fn the_units_of_an_outcome_do_not_matter() {
    let table = simulated(60);
    let moved =
        |name: &str, offset: f64, unit: f64| table.numbers(name).iter().map(|y| offset + unit * y).collect::<Vec<_>>();
    let table = table.clone().with("far", moved("y", 1e9, 1e3)).with("tiny", moved("count", 0.0, 1e-12));
    let table = table.clone().with("huge", table.numbers("count").iter().map(|y| y * 1e13).collect::<Vec<_>>());
    let run = fit_rows(
        &table,
        &[
            "estimator: tobit, formula: y ~ x, lower: 0",
            "estimator: tobit, formula: far ~ x, lower: 1000000000",
            "estimator: poisson, formula: count ~ x, vcov: robust",
            "estimator: poisson, formula: tiny ~ x, vcov: robust",
            "estimator: poisson, formula: huge ~ x, vcov: robust",
        ],
    );
    for (got, want, unit) in [("m1", "m0", 1e3), ("m3", "m2", 1.0), ("m4", "m2", 1.0)] {
        assert_close(run.ok().model(got).estimate("x"), unit * run.model(want).estimate("x"), 1e-6);
        assert_close(run.model(got).std_error("x"), unit * run.model(want).std_error("x"), 1e-6);
    }
}

#[test]
fn a_frequency_is_a_repeated_row() {
    let table = simulated(50);
    let repeated = table.take((0..table.rows()).flat_map(|row| vec![row; 1 + row % 3]));
    let vcovs = ["iid", "robust", "opg", "{cluster: [id]}"].into_iter().cycle();
    let with_vcov = |(case, vcov): (&Case, _)| {
        format!("{}, vcov: {}", case.0, if case.0.contains("two_step") { "iid" } else { vcov })
    };
    let models: Vec<String> = POOLED.iter().zip(vcovs).map(with_vcov).collect();
    let counted: Vec<String> = models.iter().map(|model| format!("{model}, frequency: f")).collect();
    let (counted, repeated) = (fit_rows(&table, &counted), fit_rows(&repeated, &models));
    assert_all_agree(&counted, &repeated, models.len(), 1e-5);
    for stat in ["n_obs", "log_likelihood", "pseudo_r2", "bic"] {
        assert_close(counted.model("m0").stat(stat), repeated.model("m0").stat(stat), 1e-10);
    }
}

#[test]
fn analytic_weights_are_rescaled_to_mean_one() {
    let table = simulated(60);
    let table = table.clone().with("a", each(table.rows(), |row| 1e-5 * (1 + row % 3) as f64));
    let model = |keys: &str| format!("estimator: probit, formula: binary ~ x, margins: average, {keys}");
    let keys = ["weights: a", "frequency: f", "weights: a, vcov: opg", "frequency: f, vcov: opg"];
    let clustered = ["weights: a, vcov: {cluster: [id]}", "frequency: f, vcov: {cluster: [id]}"];
    let run = fit_rows(&table, &keys.into_iter().chain(clustered).map(model).collect::<Vec<_>>());
    // The frequencies have mean 2.
    for (weighted, counted, ratio) in [("m0", "m1", 2f64.sqrt()), ("m2", "m3", 2f64.sqrt()), ("m4", "m5", 1.0)] {
        let (weighted, counted) = (run.ok().model(weighted), run.model(counted));
        assert_close(weighted.estimate("x"), counted.estimate("x"), 1e-7);
        assert_close(weighted.std_error("x"), ratio * counted.std_error("x"), 1e-7);
        assert_close(2.0 * weighted.stat("log_likelihood"), counted.stat("log_likelihood"), 1e-10);
        let margin = |model: crate::support::Model| model.row("margins", "x")["estimate"].as_f64().unwrap();
        assert_close(margin(weighted), margin(counted), 1e-7);
    }
}

#[test]
fn constraints_are_a_change_of_regressors() {
    let run = fit_panel(
        &simulated(60),
        &[
            "estimator: oprobit, formula: level ~ x + z, constraints: [x = 2*z]",
            "estimator: oprobit, formula: level ~ I(2*x + z)",
            "estimator: biprobit, equations: {a: binary ~ x, b: d ~ z}, constraints: [rho = 0, b/(Intercept) = 0]",
            "estimator: probit, formula: d ~ z - 1",
            "estimator: duration, formula: time ~ x, constraints: [sigma = 1]",
            "estimator: duration, formula: time ~ x, distribution: exponential",
            "estimator: probit, formula: panel_binary ~ x, effects: random, constraints: [sigma_u = 0.5]",
        ],
    );
    for (constrained, term, plain, same) in
        [("m0", "z", "m1", "I(2*x+z)"), ("m0", "cut2", "m1", "cut2"), ("m2", "b/z", "m3", "z"), ("m4", "x", "m5", "x")]
    {
        assert_close(run.ok().model(constrained).estimate(term), run.model(plain).estimate(same), 1e-6);
        assert_close(run.model(constrained).std_error(term), run.model(plain).std_error(same), 1e-6);
    }
    assert_close(run.model("m4").stat("aic"), run.model("m5").stat("aic"), 1e-10);
    assert_eq!((run.model("m6").estimate("sigma_u"), run.model("m6").std_error("sigma_u")), (0.5, 0.0));
}

#[test]
fn collinear_terms_are_omitted_where_the_model_sees_them() {
    let run = fit_panel(
        &simulated(60),
        &[
            "estimator: logit, formula: logistic ~ x + I(2*x + 1), margins: average",
            "estimator: heckman, formula: seen ~ x + I(z*(1 - d)), selection: d ~ z",
            "estimator: poisson, formula: panel_count ~ x + mean(x), effects: fixed",
        ],
    );
    for (model, term) in [("m0", "I(2*x+1)"), ("m1", "outcome/I(z*(1-d))"), ("m2", "mean(x)")] {
        assert_eq!(run.ok().model(model).0["omitted"], serde_json::json!([term]));
    }
}

#[test]
fn results_are_the_same_bytes_on_any_threads_and_memory() {
    let space = Workspace::new();
    space.parquet_in_groups("data.parquet", &simulated(450).shuffled(2), 500);
    let yaml =
        pipeline(KEYS, &[PANEL[0].0, PANEL[7].0, "estimator: logit, formula: logistic ~ x + g, margins: average"]);
    let first = space.run(&yaml, &["--threads", "1"]);
    assert_eq!(
        first.ok().results_text,
        space.run(&yaml, &["--threads", "3", "--memory-limit", "8MB"]).ok().results_text
    );
}
