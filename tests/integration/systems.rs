//! `gmm` for one equation, and the estimators for systems.

use crate::support::{Model, Random, Run, Table, Workspace, assert_close, each, numbered};

const MARKET: &str = "equations: {demand: q ~ p + income, supply: q ~ p + cost + rain}, endogenous: [p]";
const EXACT_MARKET: &str = "equations: {demand: q ~ p + income, supply: q ~ p + cost}, endogenous: [p]";

/// Demand `q = 10 − p + income + u` meets supply `q = 2 + p − cost + rain/2 + v`, with correlated errors.
fn market(rows: usize) -> Table {
    let mut random = Random::new(8);
    let [income, cost, rain, u, v] = [(); 5].map(|()| random.normals(rows));
    let p = each(rows, |row| (8.0 + income[row] + cost[row] - 0.5 * rain[row] + 0.5 * u[row] - v[row]) / 2.0);
    let q = each(rows, |row| 10.0 - p[row] + income[row] + u[row]);
    let counts = each(rows, |row| 1 + (row % 3) as i64);
    let climate = each(rows, |row| ["dry", "mild", "wet"][(rain[row] + 1.5).clamp(0.0, 2.0) as usize]);
    let table = Table::panel(rows / 4, 4).with("p", p).with("q", q).with("count", counts).with("climate", climate);
    table.with("income", income).with("cost", cost).with("rain", rain)
}

fn prepare(table: &Table, models: &[&str]) -> Workspace {
    let space = Workspace::new();
    space.parquet_in_groups("market.parquet", table, 500);
    let models = numbered(models);
    space.write("market.yaml", format!("data: {{path: market.parquet}}\nmodels:\n{models}"));
    space
}

fn run(table: &Table, models: &[&str]) -> Run {
    prepare(table, models).run_file("market.yaml".as_ref(), &[])
}

#[track_caller]
fn assert_equation_agrees(system: Model, equation: &str, single: Model) {
    for term in single.terms() {
        assert_close(system.estimate(&format!("{equation}/{term}")), single.estimate(term), 1e-9);
        assert_close(system.std_error(&format!("{equation}/{term}")), single.std_error(term), 1e-9);
    }
}

#[test]
fn simultaneous_estimators_recover_supply_and_demand() {
    let models = ["system_2sls", "3sls", "equations_gmm"].map(|estimator| format!("estimator: {estimator}, {MARKET}"));
    let run = run(&market(4_000), &models.each_ref().map(String::as_str));
    for model in ["m0", "m1", "m2"].map(|name| run.ok().model(name)) {
        for (term, truth) in [("demand/p", -1.0), ("demand/income", 1.0), ("supply/p", 1.0), ("supply/rain", 0.5)] {
            model.assert_recovers(term, truth);
        }
        assert!(model.test("first_stage_f/demand/p").statistic > 100.0);
    }
}

#[test]
fn the_estimators_coincide_where_theory_says() {
    let single = "formula: q ~ income | p ~ cost + rain";
    let run = run(
        &market(400),
        &[
            &format!("estimator: system_2sls, {MARKET}"),
            &format!("estimator: ols, {single}"),
            &format!("estimator: 3sls, {EXACT_MARKET}, vcov: robust, small_sample: false"),
            &format!("estimator: equations_gmm, {EXACT_MARKET}"),
            "estimator: equations_gmm, equations: {demand: q ~ income | p ~ cost + rain}, vcov: {cluster: [id]}",
            &format!("estimator: gmm, {single}, vcov: {{cluster: [id]}}"),
            &format!("estimator: gmm, {single}, vcov: iid"),
            &format!("estimator: 3sls, {MARKET}"),
            &format!("estimator: equations_gmm, {MARKET}, vcov: iid"),
        ],
    );
    assert_equation_agrees(run.ok().model("m0"), "demand", run.model("m1"));
    let first_stage = run.model("m1").test("first_stage_f/p").statistic;
    assert_close(run.model("m0").test("first_stage_f/demand/p").statistic, first_stage, 1e-9);
    run.model("m2").assert_agrees(run.model("m3"), 1e-9);
    assert_equation_agrees(run.model("m4"), "demand", run.model("m5"));
    assert_close(run.model("m6").estimate("p"), run.model("m1").estimate("p"), 1e-10);
    assert_close(run.model("m6").test("hansen").statistic, run.model("m1").test("sargan").statistic, 1e-9);
    assert_close(run.model("m7").estimate("supply/p"), run.model("m8").estimate("supply/p"), 1e-9);
}

#[test]
fn sur_on_the_same_regressors_is_least_squares_until_a_constraint_links_them() {
    let sur = "estimator: sur, equations: {a: q ~ income + cost, b: p ~ income + cost}";
    let linked = format!("{sur}, constraints: [a/income = b/income]");
    let run = run(&market(400), &[sur, "estimator: ols, formula: q ~ income + cost", &linked]);
    assert_close(run.ok().model("m0").estimate("a/cost"), run.model("m1").estimate("cost"), 1e-10);
    assert_eq!(run.model("m2").estimate("a/income"), run.model("m2").estimate("b/income"));
    assert!(run.model("m2").std_error("a/income") < run.model("m0").std_error("a/income"));
}

#[test]
fn frequencies_act_as_repeated_rows_and_order_does_not_matter() {
    let table = market(200);
    let repeated = table.take((0..200).flat_map(|row| vec![row; 1 + row % 3])).shuffled(2);
    let models = [
        format!("estimator: 3sls, {MARKET}, iterate: true"),
        format!("estimator: equations_gmm, {MARKET}"),
        "estimator: gmm, formula: q ~ income | p ~ cost + rain, iterate: true".to_owned(),
    ];
    let counted = models.each_ref().map(|keys| format!("{keys}, frequency: count"));
    let counted = run(&table, &counted.each_ref().map(String::as_str));
    let repeated = run(&repeated, &models.each_ref().map(String::as_str));
    for name in ["m0", "m1", "m2"] {
        counted.ok().model(name).assert_agrees(repeated.ok().model(name), 1e-8);
    }
}

#[test]
fn the_scale_of_analytic_weights_does_not_matter() {
    let table = market(200).with("heavy", each(200, |row| 1e3 * (1 + row % 3) as f64));
    let sur = |weights| {
        format!("estimator: sur, equations: {{a: q ~ income, b: p ~ cost}}, iterate: true, weights: {weights}")
    };
    let run = run(&table, &[&sur("count"), &sur("heavy")]);
    run.ok().model("m0").assert_agrees(run.model("m1"), 1e-8);
    assert_close(run.model("m0").stat("log_likelihood"), run.model("m1").stat("log_likelihood"), 1e-10);
}

#[test]
fn an_exactly_identified_system_implies_the_least_squares_reduced_form() {
    let incomplete = "equations: {demand: q ~ p + income}, instruments: [income, cost]";
    let run = run(
        &market(400),
        &[
            &format!("estimator: 3sls, {EXACT_MARKET}, reduced_form: true"),
            "estimator: sur, equations: {q: q ~ income + cost, p: p ~ income + cost}",
            &format!("estimator: 3sls, {incomplete}, reduced_form: true"),
        ],
    );
    for term in run.ok().model("m1").terms() {
        let figure = |model: &str, name: &str| run.model(model).row("reduced_form", term)[name].as_f64().unwrap();
        assert_close(figure("m0", "estimate"), run.model("m1").estimate(term), 1e-9);
        assert_close(figure("m0", "std_error"), run.model("m1").std_error(term), 1e-9);
        assert_close(figure("m2", "estimate"), run.model("m1").estimate(term), 1e-9);
    }
    assert!(run.model("m2").warns("by least squares"));
}

#[test]
fn check_names_the_equation_that_is_not_identified() {
    let order = "equations: {demand: q ~ p + income + cost, supply: q ~ p + cost}, endogenous: [p]";
    let rank = "equations: {demand: q ~ p + income, supply: p ~ q + income}, instruments: [income, cost]";
    for (keys, condition) in
        [(order, "`demand` fails the order condition"), (rank, "`demand` fails the rank condition")]
    {
        let space = prepare(&market(40), &[&format!("estimator: 3sls, {keys}")]);
        space.call(&["check", "market.yaml"]).fails(4, &[condition]);
    }
}

#[test]
fn a_text_column_counts_as_several_instruments_and_a_square_of_the_price_as_none() {
    let run = run(
        &market(400),
        &[
            "estimator: system_2sls, equations: {demand: q ~ p + I(p^2)}, instruments: [climate]",
            "estimator: system_2sls, equations: {demand: q ~ p + I(p^2), other: income ~ cost + rain}, endogenous: [p]",
        ],
    );
    for model in ["m0", "m1"].map(|name| run.ok().model(name)) {
        assert_eq!(model.test("first_stage_f/demand/I(p^2)").df[0], 2);
    }
}

#[test]
fn weak_instruments_and_few_clusters_are_warned_of() {
    let run = run(
        &market(400),
        &[
            "estimator: gmm, formula: q ~ income | p ~ count",
            "estimator: gmm, formula: q ~ 1 | p ~ cost + rain + income + count, vcov: {cluster: [t]}",
        ],
    );
    assert!(run.ok().model("m0").warns("weak"));
    assert!(run.model("m1").warns("only 4 clusters") && run.model("m1").warns("generalised inverse"));
    assert_eq!(run.model("m1").test("hansen").df, [2]);
}

#[test]
fn each_equations_residuals_are_saved() {
    let space = prepare(&market(40), &[&format!("estimator: 3sls, {MARKET}, save: [residuals]")]);
    let run = space.run_file("market.yaml".as_ref(), &[]);
    let (model, data) = (run.ok().model("m0"), market(40));
    let fitted = ["p", "income"].map(|term| model.estimate(&format!("demand/{term}")) * data.numbers(term)[0]);
    let residual = data.numbers("q")[0] - model.estimate("demand/(Intercept)") - fitted[0] - fitted[1];
    assert_close(Table::read(space.path("out/saved")).numbers("demand/residual")[0], residual, 1e-9);
}

#[test]
fn mistakes_are_refused_with_their_mend() {
    let cases = [
        ("estimator: sur, equations: {a: q ~ cost, b: I(1 - q) ~ cost}", 4, "equation `b` are zero or follow"),
        ("estimator: sur, equations: {a: q ~ cost}, formula: q ~ cost", 2, "remove `formula`"),
        ("estimator: sur, equations: {a/b: q ~ cost}", 2, "rename it"),
        ("estimator: 3sls, equations: {a: q ~ p + cost}, endogenous: [costs]", 2, "did you mean `cost`"),
        ("estimator: 3sls, equations: {a: q ~ p}, instruments: [q, cost]", 2, "left-hand side"),
        ("estimator: 3sls, equations: {a: q ~ 1 | p ~ cost}", 2, "only `equations_gmm`"),
        ("estimator: system_2sls, equations: {a: q ~ cost}, vcov: robust", 2, "no `vcov: robust`"),
        ("estimator: gmm, formula: q ~ 1 | p ~ cost, small_sample: true", 2, "no small-sample factor"),
    ];
    for (model, code, words) in cases {
        run(&market(40), &[model]).fails(code, &[words]);
    }
}
