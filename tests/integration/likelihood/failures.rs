//! What cannot be estimated is named, and a variance at zero is reported as that.

use super::*;
use crate::support::assert_close;

/// Asserts that each model fails with an error that has its words.
#[track_caller]
fn assert_each_fails(table: &Table, cases: &[(&str, &[&str])]) {
    let run = fit_panel(table, &cases.iter().map(|case| case.0).collect::<Vec<_>>());
    run.fails(4, &[]);
    for (place, (keys, words)) in cases.iter().enumerate() {
        let model = run.model(&format!("m{place}"));
        let error = model.0["error"].as_str().unwrap_or_default();
        assert!(model.terms().is_empty() && words.iter().all(|word| error.contains(word)), "{keys}: {}", model.0);
    }
}

#[test]
fn perfect_prediction_names_its_term() {
    let table = simulated(60);
    let rare = |outcome: &str, value: f64| {
        let values = table.numbers(outcome);
        each(table.rows(), |row| flag(row % 9 == 0 && values[row] == value))
    };
    let (ones, zeros, lowest) = (rare("binary", 1.0), rare("count", 0.0), rare("level", 0.0));
    let single = ones.iter().position(|one| *one == 1.0).unwrap();
    let table = table.clone().with("single", each(table.rows(), |row| 1e6 * flag(row == single)));
    let table = table.with("ones", ones).with("zeros", zeros).with("lowest", lowest);
    assert_each_fails(
        &table,
        &[
            ("estimator: probit, formula: binary ~ x + y", &["perfectly predicted", "`y`"]),
            ("estimator: logit, formula: binary ~ x + y", &["perfectly predicted", "`y`"]),
            ("estimator: probit, formula: binary ~ x + ones", &["perfect prediction", "through `ones`,"]),
            ("estimator: logit, formula: binary ~ x + single", &["perfect prediction", "through `single`,"]),
            ("estimator: probit, formula: binary ~ x + I(x + ones)", &["perfect prediction", "`I(x+ones)`"]),
            ("estimator: probit, formula: binary ~ x + ones, effects: random", &["perfect prediction", "`ones`"]),
            ("estimator: logit, formula: binary ~ x + ones, effects: fixed", &["perfect prediction", "`ones`"]),
            ("estimator: ologit, formula: level ~ x + lowest", &["perfect prediction", "`lowest`"]),
            ("estimator: mlogit, formula: level ~ x + lowest", &["perfect prediction", "/lowest`"]),
            ("estimator: poisson, formula: count ~ x + zeros", &["perfect prediction", "`zeros`"]),
            ("estimator: poisson, formula: count ~ x + zeros, effects: fixed", &["perfect prediction", "`zeros`"]),
            ("estimator: negbin, formula: count ~ x + zeros", &["perfect prediction", "`zeros`"]),
            ("estimator: tobit, formula: y ~ x + lowest, lower: 0", &["perfect prediction", "`lowest`"]),
            ("estimator: heckman, formula: y ~ x, selection: binary ~ z + ones", &["`selection/ones`"]),
            ("estimator: probit, formula: binary ~ x, sample: binary = 1", &["`binary` has the same value"]),
            ("estimator: poisson, formula: count ~ x, sample: count = 0", &["`count` is zero in every row"]),
        ],
    );
}

#[test]
fn an_outcome_outside_its_range_is_named() {
    assert_each_fails(
        &simulated(60),
        &[
            ("estimator: probit, formula: level ~ x", &["`level` holds 2", "0 or 1"]),
            ("estimator: logit, formula: level ~ x, effects: fixed", &["`level` holds 2"]),
            ("estimator: heckprobit, formula: seen ~ x, selection: d ~ z", &["`seen`", "0 or 1"]),
            ("estimator: poisson, formula: y ~ x", &["`y`", "negative"]),
            ("estimator: poisson, formula: I(-count) ~ x, effects: fixed", &["negative"]),
            ("estimator: duration, formula: count ~ x", &["`count` holds 0", "positive"]),
            ("estimator: duration, formula: time ~ x, entry: f", &["`f`", "before the end"]),
            ("estimator: duration, formula: time ~ x, event: level", &["`level` holds 2"]),
            ("estimator: intreg, formula: ~ x, interval: [high, low]", &["`low`", "lower bound"]),
            ("estimator: oprobit, formula: y ~ x", &["`y` has more values than the limit"]),
            ("estimator: tobit, formula: y ~ x, lower: 100", &["every row is censored"]),
            ("estimator: mlogit, formula: option ~ x, base: e", &["never `e`"]),
        ],
    );
}

#[test]
fn a_likelihood_without_an_inner_maximum_says_why() {
    assert_each_fails(
        &simulated(60),
        &[
            (
                "estimator: biprobit, equations: {a: binary ~ 1, b: I(y > 0.5) ~ 1}",
                &["`rho` runs to its boundary at 1"],
            ),
            ("estimator: tobit, formula: y ~ x + I(y - x), lower: 0", &["fit it exactly"]),
            ("estimator: frontier, formula: I(x - time^3) ~ x", &["`sigma_v` runs to its boundary at 0"]),
            ("estimator: zip, formula: binary ~ x, inflate: ~ 1", &["`inflate/(Intercept)`", "no excess zeros"]),
            ("estimator: hetprobit, formula: binary ~ d, scale: ~ d", &["flat along", "/d`"]),
            ("estimator: probit, formula: I(mean(y) > 0) ~ x, effects: random", &["never changes within"]),
            ("estimator: logit, formula: binary ~ mean(x), effects: fixed", &["nothing to estimate"]),
            ("estimator: ivprobit, formula: binary ~ x | w ~ I(2*x)", &["order condition"]),
            ("estimator: logit, formula: binary ~ x, effects: random, weights: f", &["weights change within"]),
        ],
    );
}

#[test]
fn a_variance_at_zero_gives_the_simpler_model_and_a_warning() {
    let table = simulated(60);
    let table = table.clone().with("alternating", each(table.rows(), |row| flag(row % 2 == 0)));
    let run = fit_panel(
        &table,
        &[
            "estimator: negbin, formula: binary ~ x",
            "estimator: poisson, formula: binary ~ x",
            "estimator: probit, formula: alternating ~ x, effects: random, margins: average",
            "estimator: probit, formula: alternating ~ x",
            "estimator: frontier, formula: output ~ x, cost: true",
            "estimator: ols, formula: output ~ x",
        ],
    );
    for (model, simpler, term) in [("m0", "m1", "alpha"), ("m2", "m3", "sigma_u"), ("m4", "m5", "sigma_u")] {
        let (model, simpler) = (run.ok().model(model), run.model(simpler));
        assert!(model.warns(&format!("boundary {term} = 0")), "{}", model.0);
        assert!(model.estimate(term) == 0.0 && model.row("coefficients", term)["std_error"].is_null());
        assert_close(model.estimate("x"), simpler.estimate("x"), 1e-6);
        assert_close(model.stat("log_likelihood"), simpler.stat("log_likelihood"), 1e-10);
    }
    assert!(run.model("m4").warns("skewed the wrong way"));
    assert_close(run.model("m4").stat("mean_efficiency"), 1.0, 1e-12);
    assert_eq!(run.model("m0").test("overdispersion").p_value, 1.0);
}

#[test]
fn keys_that_do_not_apply_are_refused() {
    let table = simulated(10);
    for (keys, word) in [
        ("estimator: probit, formula: binary ~ x, effects: fixed", "only `logit` and `poisson`"),
        ("estimator: probit, formula: binary ~ x, points: 20", "`points`"),
        ("estimator: probit, formula: binary ~ x, vcov: hc1", "`vcov: hc1`"),
        ("estimator: logit, formula: binary ~ x, effects: fixed, margins: average", "`margins`"),
        ("estimator: logit, formula: binary ~ x, effects: random, frequency: f", "`frequency`"),
        ("estimator: poisson, formula: count ~ x | id", "`effects`"),
        ("estimator: poisson, formula: count ~ x, effects: random, points: 20", "`points`"),
        ("estimator: tobit, formula: y ~ x", "needs a limit"),
        ("estimator: heckman, formula: seen ~ x, selection: d ~ z, method: two_step, vcov: robust", "`vcov: robust`"),
        ("estimator: zip, formula: count ~ x, inflate: d ~ z", "`inflate` has no outcome"),
    ] {
        fit_panel(&table, &[keys]).fails(2, &[word]);
    }
    fit_rows(&table, &["estimator: probit, formula: binary ~ x, effects: random"]).fails(2, &["`data.id`"]);
}
