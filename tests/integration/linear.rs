//! Identities and invariances of the static linear estimators, on an unbalanced panel with gaps and missing values.

use crate::support::{Model, PANEL, Random, Run, Table, Workspace, assert_close, each};

/// `firm` and `kind` cross individuals; `region` and `fixed` are constant inside them.
pub fn messy_panel(individuals: usize, seed: u64) -> Table {
    let (periods, mut random) = (7, Random::new(seed));
    let rows = individuals * periods;
    let (effects, fixed) = (random.normals(individuals), random.normals(individuals));
    let (z, noise) = (random.normals(rows), random.normals(rows));
    let x = each(rows, |row| effects[row / periods] + z[row] + random.normal());
    let v = each(rows, |_| Some(random.normal()).filter(|_| random.below(20) > 0));
    let firm = each(rows, |row| if random.below(4) == 0 { random.below(9) } else { row / periods % 9 } as i64);
    let y = each(rows, |row| {
        x[row] - 0.5 * v[row].unwrap_or(0.0) + effects[row / periods] + 0.2 * firm[row] as f64 + noise[row]
    });
    let table = Table::panel(individuals, periods).with("y", y).with("x", x).with("v", v).with("z", z);
    table
        .with("firm", firm)
        .with("fixed", each(rows, |row| fixed[row / periods]))
        .with("region", each(rows, |row| (row / periods % 11) as i64))
        .with("kind", each(rows, |_| random.below(70) as i64))
        .with("weight", each(rows, |_| 0.5 + random.uniform()))
        .with("count", each(rows, |_| 1 + random.below(3) as i64))
        .filter(|_| random.below(8) > 0)
}

/// Runs `models`, each the inside of a YAML mapping, as `m0`, `m1` and so on.
pub fn run_models<S: AsRef<str>>(space: &Workspace, table: &Table, models: &[S]) -> Run {
    space.parquet("panel.parquet", table);
    let models = models.iter().enumerate().map(|(index, keys)| format!("  m{index}: {{{}}}\n", keys.as_ref()));
    space.run(&format!("{PANEL}models:\n{}", models.collect::<String>()), &[])
}

pub fn fit<S: AsRef<str>>(table: &Table, models: &[S]) -> Run {
    run_models(&Workspace::new(), table, models)
}

#[track_caller]
pub fn assert_same_slopes(a: Model, b: Model, terms: &[&str]) {
    for term in terms {
        assert_close(a.estimate(term), b.estimate(term), 1e-8);
        assert_close(a.std_error(term), b.std_error(term), 1e-8);
    }
}

#[test]
fn within_equals_dummies() {
    for keys in ["vcov: iid", "vcov: hc1, weights: weight", "vcov: {cluster: [firm]}, frequency: count"] {
        let run = fit(
            &messy_panel(40, 1),
            &[
                format!("estimator: fe, formula: y ~ x + v, {keys}"),
                format!("estimator: ols, formula: y ~ x + v + i(id), {keys}"),
            ],
        );
        assert_same_slopes(run.ok().model("m0"), run.model("m1"), &["x", "v"]);
    }
}

#[test]
fn within_equals_differences_with_two_periods() {
    let models = ["estimator: fe, formula: y ~ x + v", "estimator: fd, formula: y ~ x + v - 1"];
    let table = messy_panel(80, 2);
    let periods = table.numbers("t");
    let run = fit(&table.filter(|row| periods[row] < 2.0), &models);
    assert_same_slopes(run.ok().model("m0"), run.model("m1"), &["x", "v"]);
}

#[test]
fn mundlak_has_the_within_slopes() {
    let models = ["estimator: fe, formula: y ~ x + v + fixed", "estimator: mundlak, formula: y ~ x + v + fixed"];
    let run = fit(&messy_panel(60, 3), &models);
    assert_eq!(run.ok().model("m0").0["omitted"][0], "fixed");
    assert_close(run.model("m1").estimate("x"), run.model("m0").estimate("x"), 1e-9);
}

#[test]
fn frequencies_act_as_repeated_rows() {
    let table = messy_panel(40, 4);
    let counts = table.numbers("count");
    let repeated = table.take((0..table.rows()).flat_map(|row| std::iter::repeat_n(row, counts[row] as usize)));
    let repeated = repeated.clone().with("t", each(repeated.rows(), |row| row as i64));
    let models = ["ols, vcov: hc1", "fe, vcov: cluster", "fe", "ols, vcov: {cluster: [id, firm]}"];
    let with = |keys: &str| models.map(|model| format!("formula: y ~ x + v, estimator: {model}{keys}"));
    let (weighted, plain) = (fit(&table, &with(", frequency: count")), fit(&repeated, &with("")));
    for name in ["m0", "m1", "m2", "m3"] {
        weighted.ok().model(name).assert_agrees(plain.ok().model(name), 1e-9);
        assert_eq!(weighted.model(name).stat("n_obs"), plain.model(name).stat("n_obs"));
    }
}

#[test]
fn large_offsets_and_scales_change_only_the_units() {
    let table = messy_panel(60, 5);
    let moved = |name: &str, factor: f64, offset: f64| -> Vec<f64> {
        table.numbers(name).iter().map(|value| factor * value + offset).collect()
    };
    let other = table.clone().with("x", moved("x", 1.0, 1e8)).with("z", moved("z", 1e-9, 0.0));
    let other = other.with("y", moved("y", 1.0, -1e7));
    let models = ["ols", "fe", "fd", "be", "re", "re, method: mle", "mundlak"];
    let models = models.map(|model| format!("formula: y ~ x + z, vcov: cluster, estimator: {model}"));
    let (plain, shifted) = (fit(&table, &models), fit(&other, &models));
    for name in (0..models.len()).map(|index| format!("m{index}")) {
        let (plain, shifted) = (plain.ok().model(&name), shifted.ok().model(&name));
        assert_close(shifted.estimate("x"), plain.estimate("x"), 1e-6);
        assert_close(shifted.std_error("x"), plain.std_error("x"), 1e-6);
        assert_close(shifted.std_error("z"), 1e9 * plain.std_error("z"), 1e-6);
    }
}

#[test]
fn a_constraint_equals_its_substitution() {
    for estimator in ["ols", "fe", "fd", "be"] {
        let run = fit(
            &messy_panel(50, 6),
            &[
                format!("estimator: {estimator}, formula: y ~ x + z, constraints: [x = 2*z], vcov: cluster"),
                format!("estimator: {estimator}, formula: y ~ I(2*x + z), vcov: cluster"),
            ],
        );
        let (constrained, substituted) = (run.ok().model("m0"), run.model("m1"));
        assert_close(constrained.estimate("z"), substituted.estimate("I(2*x+z)"), 1e-9);
        assert_close(constrained.std_error("x"), 2.0 * substituted.std_error("I(2*x+z)"), 1e-9);
    }
}

/// A factor of many levels is summed in sparse pieces; the same dummies as plain columns are not.
#[test]
fn a_factor_of_many_levels_equals_its_dummies() {
    let mut table = messy_panel(150, 7);
    let kinds = table.numbers("kind");
    for level in 1..70 {
        table = table.with(&format!("d{level}"), each(kinds.len(), |row| f64::from(kinds[row] == f64::from(level))));
    }
    let dummies = (1..70).map(|level| format!("d{level}")).collect::<Vec<_>>().join(" + ");
    let models = [
        "ols, vcov: {cluster: [id, firm]}, weights: weight",
        "ols, vcov: {newey_west: 2}",
        "fe, vcov: hc1",
        "fe, vcov: {driscoll_kraay: 1}",
        "fd, vcov: cluster",
        "be, vcov: robust",
        "re, vcov: {cluster: [region]}",
    ];
    let with = |terms: &str| models.map(|model| format!("formula: y ~ x + v + {terms}, estimator: {model}"));
    let (sparse, dense) = (fit(&table, &with("i(kind)")), fit(&table, &with(&dummies)));
    for name in (0..models.len()).map(|index| format!("m{index}")) {
        let (sparse, dense) = (sparse.ok().model(&name), dense.ok().model(&name));
        assert_same_slopes(sparse, dense, &["x", "v"]);
        assert_close(sparse.std_error("kind::33"), dense.std_error("d33"), 1e-8);
    }
}

#[test]
fn a_model_gives_the_same_bytes_alone_and_among_others() {
    let models = ["fe", "re", "be", "ols", "fe"].map(|name| format!("estimator: {name}, formula: y ~ x + v"));
    let table = messy_panel(50, 8);
    let together = fit(&table, &models);
    for (index, model) in models.iter().enumerate() {
        assert_eq!(fit(&table, &[model]).ok().model("m0").0, together.ok().model(&format!("m{index}")).0);
    }
}

#[test]
fn saved_parts_add_up_to_the_outcome() {
    let (table, space) = (messy_panel(30, 9), Workspace::new());
    let run = run_models(&space, &table, &["estimator: fe, formula: y ~ x, save: [residuals, fitted, effects]"]);
    let (model, saved) = (run.ok().model("m0"), Table::read(space.path("out/saved/m0.parquet")));
    let [residual, fitted, effect] = ["residual", "fitted", "effect"].map(|name| saved.numbers(name));
    let (y, x) = (table.numbers("y"), table.numbers("x"));
    for row in 0..table.rows() {
        assert_close(fitted[row] + residual[row] - y[row], 0.0, 1e-10);
        let index = model.estimate("(Intercept)") + model.estimate("x") * x[row];
        assert_close(index + effect[row] - fitted[row], 0.0, 1e-10);
    }
}

#[test]
fn a_model_that_cannot_be_estimated_says_why() {
    let table = messy_panel(20, 10);
    let refused = |keys: &str, code: i32, words: &str| _ = fit(&table, &[keys]).fails(code, &[words]);
    refused("estimator: fe, formula: y ~ x, sample: t = 3", 4, "no individual has two rows");
    refused("estimator: ols, formula: y ~ x, sample: t > 99", 4, "the sample is empty");
    refused("estimator: ols, formula: y ~ x, sample: id = 3, vcov: cluster", 4, "at least two groups");
    refused("estimator: ols, formula: y ~ x, weights: z", 3, "negative weight");
    refused("estimator: ols, formula: y ~ x, frequency: weight", 3, "not a whole number");
    refused("estimator: re, formula: y ~ x, weights: weight", 2, "weights");
    refused("estimator: fe, formula: y ~ 1 | x ~ fixed", 4, "order condition");
}

#[test]
fn scores_that_cancel_in_every_cluster_give_no_statistic() {
    let table = Table::regression(12).with("region", each(200, |row| (row / 50) as i64));
    let (times, outcomes) = (table.numbers("t"), table.numbers("y"));
    let table = table.with("above", each(times.len(), |row| i64::from(outcomes[row] > 1.0)));
    let by_region = |keys: &str| format!("{keys}, vcov: {{cluster: [region]}}");
    let cases = [
        ("estimator: fe, formula: y ~ x, vcov: {driscoll_kraay: 1}".to_owned(), "x"),
        ("estimator: fe, formula: y ~ x, vcov: {cluster: [t]}".to_owned(), "x"),
        (by_region("estimator: ols, formula: y ~ i(region)"), "region::3"),
        (by_region("estimator: re, method: mle, formula: y ~ i(region)"), "region::3"),
        (by_region("estimator: logit, formula: above ~ i(region), margins: average"), "region::3"),
        (by_region("estimator: sur, equations: {a: y ~ i(region), b: z ~ i(region)}"), "a/region::3"),
    ];
    let mut models: Vec<String> = cases.iter().map(|(keys, _)| keys.clone()).collect();
    models.push(by_region("estimator: ols, formula: y ~ x + i(region)"));
    let run = fit(&table.filter(|row| times[row] < 2.0), &models);
    for (index, (keys, term)) in cases.iter().enumerate() {
        let model = run.ok().model(&format!("m{index}"));
        assert_eq!(model.std_error(term), 0.0, "{keys}");
        assert!(model.row("coefficients", term)["p_value"].is_null() && model.warns("no variance"), "{keys}");
    }
    let margin = run.model("m4").row("margins", "region::3");
    assert!(margin["std_error"] == 0.0 && margin["p_value"].is_null());
    assert!(run.model("m6").std_error("region::3") > 0.0 && !run.model("m6").warns("no variance"));
}

#[test]
fn moments_that_cancel_in_every_cluster_give_no_statistic() {
    let table = Table::regression(12).with("g", each(200, |row| (row / 70) as i64));
    let curve = "parameters: {a: 0, b: 0, c: 0}, residuals: [y - a - b*g - c*g*g], instruments: [i(g)]";
    let cases = [
        ("gmm", "formula: y ~ i(g)", "g::2"),
        ("equations_gmm", "equations: {a: y ~ i(g)}", "a/g::2"),
        ("nonlinear_gmm", curve, "c"),
    ];
    for (estimator, keys, term) in cases {
        let run = fit(&table, &[format!("estimator: {estimator}, {keys}, vcov: {{cluster: [g]}}")]);
        // The weight is made of rounding errors, which on some CPUs leave it singular.
        if run.code != 0 {
            run.fails(4, &["too few clusters"]);
            continue;
        }
        let model = run.model("m0");
        assert!(model.std_error(term) == 0.0 && model.warns("no variance"), "{estimator}");
    }
}

#[test]
fn an_exact_fit_is_warned_of() {
    let models = ["ols, formula: I(2*x + 1) ~ x", "fe, formula: fixed ~ x", "fe, formula: y ~ x"];
    let run = fit(&messy_panel(20, 11), &models.map(|model| format!("estimator: {model}")));
    assert_eq!(["m0", "m1", "m2"].map(|name| run.ok().model(name).warns("exactly")), [true, true, false]);
}

/// Past one shard, errors clustered by id come from fourth moments; those by a copy of the id, from the residuals.
#[test]
fn errors_from_one_pass_equal_those_from_the_residuals() {
    let (table, space) = (messy_panel(22_000, 12), Workspace::new());
    let table = table.clone().with("copy", table.numbers("id"));
    let passes = || space.json("out/manifest.json")["panels"][0]["passes"].as_u64().unwrap();
    let run = |vcov: &str, models: &[&str]| {
        let models = models.iter().map(|model| format!("estimator: {model}, vcov: {vcov}"));
        (run_models(&space, &table, &models.collect::<Vec<_>>()), passes())
    };
    let plain = [
        "fe, formula: y ~ x + v + fixed",
        "fe, formula: y ~ v - 1 | x ~ z",
        "ols, formula: y ~ x + v + fixed",
        "ols, formula: y ~ x - 1",
        "fd, formula: y ~ v | x ~ z",
        "re, formula: y ~ x + v + fixed",
    ];
    // These would lose too many digits, or have residuals with a mean.
    let hard = ["fe, formula: I(1e5*x + y) ~ x", "fe, formula: y ~ x, constraints: [(Intercept) = 5]"];
    for (models, fewest) in [(&plain[..], 1), (&hard[..1], 2), (&hard[1..], 2)] {
        let ((quick, few), (slow, more)) = (run("cluster", models), run("{cluster: [copy]}", models));
        assert_eq!((few, more), (fewest, 2));
        for name in (0..models.len()).map(|index| format!("m{index}")) {
            quick.ok().model(&name).assert_agrees(slow.ok().model(&name), 1e-10);
        }
        // Among the others, `fe` is served by the richer pass of `re`.
        assert!(models.len() == 1 || run("cluster", &models[..1]).0.ok().model("m0").0 == quick.model("m0").0);
    }
}
