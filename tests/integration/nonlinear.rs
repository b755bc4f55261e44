//! `nls` and `nonlinear_gmm`.

use crate::support::{Random, Run, Table, assert_close, each, run_numbered};

/// `y = 1 + 2·x^0.7 + e`, with `x` zero in some rows and `z` an instrument for it.
fn curve(rows: usize) -> Table {
    let mut random = Random::new(11);
    let z = random.normals(rows);
    let x = each(rows, |row| if row % 50 == 0 { 0.0 } else { (z[row] + 0.3 * random.normal()).exp() });
    let y = each(rows, |row| (row % 37 != 0).then_some(1.0 + 2.0 * x[row].powf(0.7) + 0.5 * random.normal()));
    let weights = each(rows, |row| 1.0 + (row % 4) as f64);
    Table::panel(rows / 5, 5).with("x", x).with("y", y).with("z", z).with("w", weights)
}

fn run_with(table: &Table, models: &[&str], flags: &[&str]) -> Run {
    run_numbered(table, 300, models, flags)
}

fn run(table: &Table, models: &[&str]) -> Run {
    run_with(table, models, &[])
}

const POWER: &str = "parameters: {a: 0, b: 1, c: 1}, residuals: ['y - a - b * power(x, c)']";

#[test]
fn both_recover_a_power_curve_the_same_way_on_any_threads() {
    let gmm = format!("estimator: nonlinear_gmm, {POWER}, instruments: [z, I(z^2), I(z^3)], iterate: true");
    let (table, nls) = (curve(2_000).shuffled(1), format!("estimator: nls, {POWER}"));
    let run = run_with(&table, &[&nls, &gmm], &["--threads", "3"]);
    for model in ["m0", "m1"].map(|name| run.ok().model(name)) {
        [("a", 1.0), ("b", 2.0), ("c", 0.7)].into_iter().for_each(|(term, truth)| model.assert_recovers(term, truth));
        assert_eq!(model.0["dropped_rows"]["missing"], 55);
    }
    assert_eq!(
        run.results_text,
        run_with(&table, &[&nls, &gmm], &["--threads", "1", "--memory-limit", "1MB"]).results_text
    );
}

#[test]
fn a_linear_residual_gives_the_linear_estimators() {
    let line = "parameters: {a: 0, b: 0}, residuals: ['y - a - b * x']";
    for keys in ["vcov: iid", "vcov: cluster, weights: w", "vcov: {newey_west: 2}", "vcov: robust, frequency: w"] {
        let run = run(
            &curve(300),
            &[
                &format!("estimator: nls, {line}, {keys}"),
                &format!("estimator: ols, formula: y ~ x, {keys}"),
                &format!("estimator: nonlinear_gmm, {line}, instruments: [z, I(z^2)], {keys}"),
                &format!("estimator: gmm, formula: y ~ 1 | x ~ z + I(z^2), {keys}"),
            ],
        );
        for (nonlinear, linear) in [("m0", "m1"), ("m2", "m3")].map(|(a, b)| (run.ok().model(a), run.model(b))) {
            assert_close(nonlinear.estimate("b"), linear.estimate("x"), 1e-8);
            assert_close(nonlinear.std_error("a"), linear.std_error("(Intercept)"), 1e-8);
        }
        assert_close(run.model("m0").stat("rmse"), run.model("m1").stat("rmse"), 1e-9);
        assert_close(run.model("m2").test("hansen").statistic, run.model("m3").test("hansen").statistic, 1e-7);
    }
}

#[test]
fn cases_constraints_and_reparametrisations_give_the_same_fit() {
    let run = run(
        &curve(300),
        &[
            "estimator: nls, parameters: {a: 0, b: 1}, residuals: ['y - a - b * sqrt(x)']",
            &format!("estimator: nls, {POWER}, constraints: [c = 0.5]"),
            "estimator: nls, parameters: {a: 0, b: 0}, \
             residuals: ['CASE WHEN x > 0 THEN y - a - exp(b + log(x + 1e-300) / 2) ELSE -a + y END']",
        ],
    );
    let (plain, constrained, logged) = (run.ok().model("m0"), run.model("m1"), run.model("m2"));
    assert_close(constrained.std_error("b"), plain.std_error("b"), 1e-8);
    assert_close(logged.estimate("b").exp(), plain.estimate("b"), 1e-8);
    assert_close(logged.std_error("b"), plain.std_error("b") / plain.estimate("b"), 1e-7);
}

#[test]
fn several_residuals_give_the_method_of_moments() {
    let table = curve(300);
    let moments = "parameters: {mu: 1, v: 1}, residuals: ['z - mu', 'power(z - mu, 2) - v']";
    let run = run(&table, &[&format!("estimator: nonlinear_gmm, {moments}")]);
    let mean = table.numbers("z").iter().sum::<f64>() / 300.0;
    let variance = table.numbers("z").iter().map(|z| (z - mean).powi(2)).sum::<f64>() / 300.0;
    assert_close(run.ok().model("m0").estimate("v"), variance, 1e-8);
    assert_close(run.model("m0").std_error("mu"), (variance / 300.0).sqrt(), 1e-8);
}

#[test]
fn a_perfect_fit_and_distant_or_flat_starts_converge() {
    let table =
        curve(100).with("exact", curve(100).numbers("z").iter().map(|z| 3.0 * (0.4 * z).exp()).collect::<Vec<_>>());
    let run = run(
        &table,
        &[
            "estimator: nls, parameters: {a: 1, b: 0}, residuals: ['exact - a * exp(b * z)']",
            "estimator: nls, parameters: {a: 1e9, b: 0, c: 1}, residuals: ['y - a - b * power(x, c)']",
            &format!("estimator: nls, {POWER}"),
            "estimator: nls, parameters: {a: 0, b: 0, c: 0}, residuals: ['y - a - b * power(x + 1e-300, c)']",
        ],
    );
    run.ok().model("m3").assert_agrees(run.model("m2"), 1e-6);
    assert_close(run.ok().model("m0").estimate("b"), 0.4, 1e-12);
    run.model("m1").assert_agrees(run.model("m2"), 1e-6);
}

#[test]
fn mistakes_are_refused_with_their_mend() {
    let cases = [
        ("{a: 1, b: 1}", "y - a", 2, "`b` is in none"),
        ("{a: 1}", "y - a * xx", 2, "xx"),
        ("{a: 1}", "y - floor(a * x)", 2, "has no derivative"),
        ("{a: 1}", "CASE WHEN x > a THEN y ELSE z END", 2, "has no derivative"),
        ("{a: 1}", "y - x ^ a", 2, "power("),
        ("{a: 1}", "y - ln(a * z)", 4, "not finite"),
        ("{a: 1, b: 1}", "y - a * b * x", 4, "`b` is not identified"),
    ];
    for (parameters, residual, code, words) in cases {
        run(&curve(50), &[&format!("estimator: nls, parameters: {parameters}, residuals: ['{residual}']")])
            .fails(code, &[words]);
    }
    run(&curve(50), &[&format!("estimator: nonlinear_gmm, {POWER}, instruments: [z]")]).fails(4, &["order condition"]);
}
