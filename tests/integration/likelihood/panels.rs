//! Fixed and random effects, against the models that they equal.

use super::*;
use crate::support::{assert_close, numbered};

#[test]
fn fixed_effects_poisson_is_poisson_with_dummies() {
    let table = simulated(30).filter(|row| row % 7 != 0 && !(1..4).contains(&row));
    let (counts, ids) = (table.numbers("panel_count"), table.numbers("id"));
    let total =
        |row: usize| (0..counts.len()).filter(|&other| ids[other] == ids[row]).map(|other| counts[other]).sum::<f64>();
    let informative = table.filter(|row| ids[row] > 0.0 && total(row) > 0.0);
    let keys = "estimator: poisson, exposure: f, vcov: cluster, save: [fitted";
    let (fixed, own) = saved(&table, &format!("{keys}, effects], formula: panel_count ~ x + g, effects: fixed"));
    let (dummies, theirs) = saved(&informative, &format!("{keys}], formula: panel_count ~ x + g + i(id)"));
    let (fixed, dummies) = (fixed.model("m0"), dummies.model("m0"));
    for term in fixed.terms() {
        assert_close(fixed.estimate(term) - dummies.estimate(term), 0.0, 1e-7);
        assert_close(fixed.std_error(term), dummies.std_error(term), 1e-6);
    }
    assert_eq!(fixed.stat("n_groups_dropped"), 30.0 - dummies.stat("n_groups"));
    own.numbers("fitted")
        .iter()
        .zip(theirs.numbers("fitted"))
        .for_each(|(own, theirs)| assert_close(*own, theirs, 1e-6));
    assert_close(own.numbers("effect")[0], dummies.estimate("(Intercept)"), 1e-6);
}

#[test]
fn a_conditional_logit_of_two_periods_is_a_logit_in_differences() {
    let run = fit_panel(
        &simulated(300).filter(|row| row % PERIODS < 2),
        &[
            "estimator: logit, formula: panel_logistic ~ x, effects: fixed, vcov: robust",
            "estimator: choice, formula: panel_logistic ~ x, group: id, vcov: robust",
            // Dividing by a difference of zero leaves out the individuals who do not change.
            "estimator: logit, formula: I(0.5 + 0.5/diff(panel_logistic)) ~ diff(x) - 1, vcov: robust",
        ],
    );
    run.ok().model("m1").assert_agrees(run.model("m0"), 1e-9);
    assert_close(run.model("m0").estimate("x"), run.model("m2").estimate("diff(x)"), 1e-6);
    assert_close(run.model("m0").std_error("x"), run.model("m2").std_error("diff(x)"), 1e-6);
}

#[test]
fn a_conditional_logit_of_long_panels_nears_the_logit_with_dummies() {
    let (periods, random) = (1200, &mut Random::new(3));
    let x = random.normals(3 * periods);
    let y = each(x.len(), |row| flag([-3.0, 0.0, 3.0][row / periods] + 2.0 * x[row] + logistic(random) > 0.0));
    let table = Table::panel(3, periods).with("x", x).with("y", y);
    let run = fit_panel(
        &table,
        &["estimator: logit, formula: y ~ x, effects: fixed", "estimator: logit, formula: y ~ x + i(id)"],
    );
    run.ok().model("m0").assert_recovers("x", 2.0);
    assert_close(run.model("m0").estimate("x"), run.model("m1").estimate("x"), 3e-3);
    assert_close(run.model("m0").std_error("x"), run.model("m1").std_error("x"), 3e-3);
}

#[test]
fn choices_cluster_on_the_individual_who_faces_several_sets() {
    let (mut random, space) = (Random::new(8), Workspace::new());
    let x = random.normals(600);
    let utility = each(600, |row| x[row] + random.normal());
    let table = Table::panel(60, 10)
        .with("occasion", each(600, |row| (row / 2) as f64))
        .with("chosen", each(600, |row| f64::from(utility[row] > utility[row ^ 1])))
        .with("x", x);
    space.parquet("choices.parquet", &table);
    let model = |vcov| format!("estimator: choice, formula: chosen ~ x, group: occasion, vcov: {vcov}");
    let models = numbered(&[&model("cluster"), &model("{cluster: [id]}"), &model("robust")]);
    let run = space.run(&format!("data: {{path: choices.parquet, id: id}}\nmodels:\n{models}"), &[]);
    assert_eq!(["m0", "m1", "m2"].map(|name| run.ok().model(name).stat("n_clusters")), [60.0, 60.0, 300.0]);
    run.model("m0").assert_agrees(run.model("m1"), 1e-12);
}

#[test]
fn a_choice_set_with_a_frequency_is_a_repeated_set() {
    let table = simulated(60);
    let table = table.clone().with("f", each(table.rows(), |row| (1 + row / PERIODS % 2) as f64));
    let rows: Vec<usize> = (0..table.rows()).chain((0..table.rows()).filter(|row| row / PERIODS % 2 == 1)).collect();
    let repeated = table.take(rows.clone()).with("id", each(rows.len(), |row| (row / PERIODS) as i64));
    let keys = "estimator: choice, formula: logistic ~ x + g, group: id, vcov: robust";
    let (counted, repeated) = (fit_rows(&table, &[format!("{keys}, frequency: f")]), fit_rows(&repeated, &[keys]));
    counted.ok().model("m0").assert_agrees(repeated.ok().model("m0"), 1e-6);
    assert_eq!(counted.model("m0").stat("n_groups"), repeated.model("m0").stat("n_groups"));
}

#[test]
fn a_random_effects_tobit_that_censors_nothing_is_the_linear_model() {
    let table = simulated(60).filter(|row| row % 7 != 0 && row % 11 != 0);
    let run = fit_panel(
        &table,
        &[
            "estimator: tobit, formula: panel_y ~ x, lower: -100, effects: random, points: 4",
            "estimator: re, formula: panel_y ~ x, method: mle",
        ],
    );
    let (tobit, linear) = (run.ok().model("m0"), run.model("m1"));
    assert_close(tobit.stat("log_likelihood"), linear.stat("log_likelihood"), 1e-10);
    assert_close(tobit.estimate("sigma_u"), linear.stat("sigma_u"), 1e-6);
    assert_close(tobit.std_error("x"), linear.std_error("x"), 1e-6);
}

#[test]
fn too_few_quadrature_points_are_noticed() {
    let model =
        |points| format!("estimator: probit, formula: I(y + 8*mean(z) > 0) ~ x, effects: random, points: {points}");
    let run = fit_panel(&simulated(100), &[model(8), model(80)]);
    assert!(run.ok().model("m0").warns("raise `points`") && !run.model("m1").warns("raise `points`"));
}
