//! Hausman-Taylor, feasible GLS, AR(1) errors, individual slopes and Chamberlain's estimator.

use crate::dense::{Dense, Gls, dot};
use crate::support::{Random, Run, Table, Workspace, assert_close, each, reference_data};

const RHO: f64 = 0.5;
const TERMS: [&str; 2] = ["(Intercept)", "x"];

/// `y = 1 + 2x + u + e`, with `σ_u = 1` and AR(1) errors whose innovations have variance 1. `related` and the fixed
/// `school` go with `u`; `wage` adds both to `y`.
fn panel(individuals: usize, periods: usize) -> Table {
    let (rows, mut random) = (individuals * periods, Random::new(7));
    let [effect, level, extra] = [(); 3].map(|()| random.normals(individuals));
    let mut error = random.normals(rows);
    for row in 0..rows {
        error[row] =
            if row % periods == 0 { error[row] / (1.0 - RHO * RHO).sqrt() } else { error[row] + RHO * error[row - 1] };
    }
    let x = each(rows, |row| level[row / periods] + random.normal());
    let related = each(rows, |row| effect[row / periods] + random.normal());
    let school = each(rows, |row| level[row / periods] + effect[row / periods] + extra[row / periods]);
    let y = each(rows, |row| 1.0 + 2.0 * x[row] + effect[row / periods] + error[row]);
    let wage = each(rows, |row| y[row] - related[row] + 0.5 * school[row]);
    Table::panel(individuals, periods)
        .with("y", y)
        .with("x", x)
        .with("related", related)
        .with("school", school)
        .with("wage", wage)
}

/// Without a fifth of the rows, and with the first individual a singleton.
fn with_gaps(table: &Table) -> Table {
    let (mut random, id) = (Random::new(3), table.numbers("id"));
    table.filter(|row| row == 0 || (id[row] > 0.0 && random.uniform() > 0.2))
}

fn run_in(space: &Workspace, table: &Table, models: &str, flags: &[&str]) -> Run {
    space.parquet_in_groups("panel.parquet", table, 997);
    space.run(&format!("data: {{path: panel.parquet, id: id, time: t}}\nmodels:\n{models}"), flags)
}

fn run(table: &Table, model: &str) -> Run {
    run_in(&Workspace::new(), table, &format!("  m: {{{model}}}"), &[])
}

/// `Ω⁻¹` for AR(1) errors with unit innovations and an effect of variance `ratio`.
fn precision(table: &Table, rho: f64, ratio: f64) -> Dense {
    let (id, time) = (table.numbers("id"), table.numbers("t"));
    let within = |a: usize, b: usize| ratio + rho.powf((time[a] - time[b]).abs()) / (1.0 - rho * rho);
    Dense::from_fn(id.len(), id.len(), |a, b| if id[a] == id[b] { within(a, b) } else { 0.0 }).inverse().0
}

fn regressors(table: &Table) -> Vec<Vec<f64>> {
    vec![vec![1.0; table.rows()], table.numbers("x")]
}

#[test]
fn random_effects_with_ar1_errors_are_dense_gls_across_gaps() {
    let table = with_gaps(&panel(15, 8));
    let run = run(&table, "estimator: re, formula: y ~ x, ar1: true");
    let model = run.ok().model("m");
    let ratio = (model.stat("sigma_u") / model.stat("sigma_e")).powi(2);
    let gls = Gls::new(&table.numbers("y"), &regressors(&table), &precision(&table, model.stat("rho_ar"), ratio));
    gls.assert_is(model, &TERMS, gls.ssr / (table.rows() - 2) as f64);
    assert!(ratio > 0.0 && model.warns("biased on short panels"));
}

#[test]
fn fixed_effects_with_ar1_errors_are_dense_gls_given_the_first_rows() {
    let table = with_gaps(&panel(15, 8));
    let run = run(&table, "estimator: fe, formula: y ~ x, ar1: true, rho_ar: -0.6");
    // Given an individual's first error, a later one has the mean ρᵈ times it: so that path is one more regressor.
    let (id, time, rows) = (table.numbers("id"), table.numbers("t"), table.rows());
    let mut columns = vec![table.numbers("x")];
    for first in (0..rows).filter(|&row| row == 0 || id[row] != id[row - 1]) {
        columns
            .push(each(rows, |row| if id[row] == id[first] { (-0.6f64).powf(time[row] - time[first]) } else { 0.0 }));
        if first > 0 {
            columns.push(each(rows, |row| f64::from(id[row] == id[first])));
        }
    }
    let gls = Gls::new(&table.numbers("y"), &columns, &precision(&table, -0.6, 0.0));
    gls.assert_is(run.ok().model("m"), &["x"], gls.ssr / (rows - columns.len()) as f64);
    assert_eq!((run.model("m").stat("n_obs"), run.model("m").stat("n_groups")), ((rows - 15) as f64, 14.0));
}

#[test]
fn effects_with_ar1_errors_recover_a_long_panel() {
    let models = "  fe: {estimator: fe, formula: y ~ x, ar1: true}\n  re: {estimator: re, formula: y ~ x, ar1: true}";
    let run = run_in(&Workspace::new(), &panel(200, 80), models, &[]);
    for model in ["fe", "re"].map(|name| run.ok().model(name)) {
        model.assert_recovers("x", 2.0);
        assert_close(model.stat("rho_ar"), RHO, 0.06);
        assert_close(model.stat("sigma_e"), 1.0, 0.03);
        assert_close(model.stat("sigma_u"), 1.0, 0.15);
    }
}

/// The first example of `xtregar` in Stata's manual.
#[test]
fn fixed_effects_with_ar1_errors_give_the_grunfeld_estimates() {
    let data = format!("data: {{path: {}, id: firm, time: year}}", reference_data("grunfeld_ten.parquet"));
    let models = "models: {m: {estimator: fe, formula: invest ~ value + capital, ar1: true}}";
    let run = Workspace::new().run(&format!("{data}\n{models}"), &[]);
    let model = run.ok().model("m");
    assert_close(model.estimate("value"), 0.0949999, 1e-5);
    assert_close(model.std_error("capital"), 0.0293747, 1e-5);
    assert_close(model.estimate("(Intercept)"), -63.22022, 1e-5);
    assert_close(model.stat("rho_ar"), 0.67210608, 1e-5);
    assert_close(model.stat("sigma_u"), 91.507609, 1e-5);
    assert_close(model.stat("sigma_e"), 40.992469, 1e-5);
}

#[test]
fn prais_winsten_is_dense_gls_on_one_series() {
    let table = panel(1, 60);
    let run = run(&table, "estimator: ar1, formula: y ~ x");
    let (model, y) = (run.ok().model("m"), table.numbers("y"));
    let gls = Gls::new(&y, &regressors(&table), &precision(&table, model.stat("rho_ar"), 0.0));
    gls.assert_is(model, &TERMS, gls.ssr / 58.0);
    let (lagged, later) = (&gls.residuals[..59], &gls.residuals[1..]);
    assert_close(model.stat("rho_ar"), dot(lagged, later) / dot(lagged, lagged), 1e-8);
    let plain = Gls::ordinary(&y, &regressors(&table));
    let changes: f64 = plain.residuals.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum();
    assert_close(model.stat("durbin_watson"), changes / plain.ssr, 1e-9);
    assert_close(model.stat("durbin_watson_transformed"), 2.0, 0.2);
}

#[test]
fn groupwise_variances_follow_each_individuals_own_rows() {
    let table = with_gaps(&panel(12, 8));
    let (id, y, rows) = (table.numbers("id"), table.numbers("y"), table.rows());
    let residuals = Gls::ordinary(&y, &regressors(&table)).residuals;
    let weights = each(rows, |row| {
        let own: Vec<f64> = (0..rows).filter(|&other| id[other] == id[row]).map(|other| residuals[other]).collect();
        own.len() as f64 / dot(&own, &own)
    });
    let gls = Gls::new(&y, &regressors(&table), &Dense::from_fn(rows, rows, |a, b| f64::from(a == b) * weights[a]));
    let run = run(&table, "estimator: fgls, formula: y ~ x, structure: heteroskedastic");
    gls.assert_is(run.ok().model("m"), &TERMS, 1.0);
    assert!(run.model("m").warns("fewer than 5 rows"));
}

#[test]
fn weights_of_feasible_gls_rescale_the_rows() {
    let table = panel(20, 4);
    let roots = each(80, |row| 1.0 + (row % 7) as f64);
    let scaled = |name: &str| table.numbers(name).iter().zip(&roots).map(|(a, b)| a * b).collect::<Vec<_>>();
    let weighted = table.clone().with("w", each(80, |row| 1e6 * roots[row] * roots[row]));
    let rescaled = table.clone().with("y", scaled("y")).with("x", scaled("x"));
    let model = "estimator: fgls, formula: y ~ x - 1, structure: unrestricted";
    let (got, want) = (run(&weighted, &format!("{model}, weights: w")), run(&rescaled, model));
    got.ok().model("m").assert_agrees(want.ok().model("m"), 1e-9);
}

#[test]
fn hausman_taylor_recovers_a_fixed_regressor_on_an_unbalanced_panel() {
    let model = "estimator: hausman_taylor, formula: wage ~ x + related + school, endogenous: [related, school]";
    let run = run(&with_gaps(&panel(1500, 5)), &format!("{model}, vcov: robust"));
    for (term, truth) in [("(Intercept)", 1.0), ("x", 2.0), ("related", -1.0), ("school", 0.5)] {
        run.ok().model("m").assert_recovers(term, truth);
    }
}

#[test]
fn individual_slopes_leave_out_those_without_a_regression_and_are_saved() {
    let table = panel(10, 6).filter(|row| row >= 4);
    let (id, y, x) = (table.numbers("id"), table.numbers("y"), table.numbers("x"));
    let table = table.with("x", each(id.len(), |row| if id[row] == 1.0 { 0.1 } else { x[row] }));
    let own = each(8, |place| {
        let rows = 8 + 6 * place..14 + 6 * place;
        Gls::ordinary(&y[rows.clone()], &[vec![1.0; 6], x[rows].to_vec()])
    });
    let keys = "formula: y ~ x + school, save: [effects, fitted, residuals]";
    let (space, models) =
        (Workspace::new(), format!("  mean: {{estimator: mean_group, {keys}}}\n  swamy: {{estimator: swamy, {keys}}}"));
    let run = run_in(&space, &table, &models, &[]);
    let (mean, swamy) = (run.ok().model("mean"), run.model("swamy"));
    assert_close(mean.estimate("x"), own.iter().map(|fit| fit.estimates[1] / 8.0).sum(), 1e-10);
    assert_eq!((mean.stat("n_obs"), mean.stat("n_groups"), &mean.0["omitted"][0]), (48.0, 8.0, &"school".into()));
    assert_eq!(
        (&mean.0["dropped_rows"]["too_few_rows"], &mean.0["dropped_rows"]["collinear_individual"]),
        (&2.into(), &6.into())
    );

    let saved = |model: &str| Table::read(space.path(&format!("out/saved/{model}.parquet")));
    assert_close(saved("mean").numbers("effect_x")[0], own[0].estimates[1], 1e-10);
    let deviations =
        Dense::from_fn(2, 8, |term, place| (own[place].estimates[term] - mean.estimate(TERMS[term])) / 7f64.sqrt());
    let spread = deviations.times(&deviations.transposed());
    let weight = Dense::from_fn(2, 2, |a, b| spread.0[a][b] + own[0].bread.0[a][b] * own[0].ssr / 4.0).inverse().0;
    let pull = spread.times(&weight).apply(&each(2, |term| own[0].estimates[term] - swamy.estimate(TERMS[term])));
    let [intercept, slope] = [0, 1].map(|term| swamy.estimate(TERMS[term]) + pull[term]);
    let first = |column: &str| saved("swamy").numbers(column)[0];
    assert_close(first("effect_(Intercept)"), intercept, 1e-9);
    assert_close(first("effect_x"), slope, 1e-9);
    assert_close(first("fitted"), intercept + slope * x[8], 1e-9);
    assert_close(first("fitted") + first("residual"), y[8], 1e-12);
}

const ALL: &str = "
  taylor: {estimator: hausman_taylor, formula: &f y ~ x + related, endogenous: [related], method: amemiya_macurdy}
  chamberlain: {estimator: chamberlain, formula: *f}
  periods: {estimator: fgls, formula: *f, structure: unrestricted}
  variances: {estimator: fgls, formula: *f, structure: heteroskedastic, ar1: true}
  prais: {estimator: ar1, formula: *f, vcov: cluster}
  fixed: {estimator: fe, formula: *f, ar1: true}
  random: {estimator: re, formula: *f, ar1: true}
  mean: {estimator: mean_group, formula: *f}
  swamy: {estimator: swamy, formula: *f}
  bayes: {estimator: bayes, formula: *f}";

#[test]
fn results_do_not_depend_on_threads_memory_row_order_or_origin() {
    let (space, table) = (Workspace::new(), panel(700, 5));
    let base = run_in(&space, &table, ALL, &["--threads", "1"]);
    let tight = run_in(&space, &table, ALL, &["--threads", "3", "--memory-limit", "16MB"]);
    assert_eq!(base.ok().results_text, tight.ok().results_text);
    let shuffled = run_in(&space, &table.shuffled(1), ALL, &[]);
    let far = |name: &str| table.numbers(name).iter().map(|value| value + 1e9).collect::<Vec<_>>();
    let moved = run_in(&space, &table.clone().with("x", far("x")).with("y", far("y")), ALL, &[]);
    for name in base.results["models"].as_object().unwrap().keys() {
        shuffled.ok().model(name).assert_agrees(base.model(name), 1e-8);
        assert_close(moved.ok().model(name).estimate("x"), base.model(name).estimate("x"), 1e-6);
        assert_close(moved.model(name).std_error("x"), base.model(name).std_error("x"), 1e-5);
    }
}

#[test]
fn what_cannot_be_estimated_is_refused_with_the_reason() {
    let (short, long) = (panel(30, 6), panel(4, 12));
    let (ragged, alternate) = (short.filter(|row| row != 8), long.filter(|row| (row + row / 12) % 2 == 0));
    let explosive = long.clone().with("y", each(48, |row| (-1.5f64).powi(row as i32 % 12)));
    let cases = [
        (&ragged, "fgls, formula: y ~ x, structure: unrestricted", 4, "only 29 of the 30 individuals"),
        (&ragged, "chamberlain, formula: y ~ x", 4, "balanced panel"),
        (
            &ragged,
            "hausman_taylor, formula: y ~ x + school, endogenous: school, method: amemiya_macurdy",
            4,
            "period 2",
        ),
        (&short, "fgls, formula: y ~ x, structure: correlated", 4, "as many periods as individuals"),
        (&long, "fgls, formula: y ~ x, structure: unrestricted", 4, "as many individuals as periods"),
        (&long, "fgls, formula: y ~ x + i(t), structure: correlated", 4, "singular"),
        (&short, "chamberlain, formula: y ~ x", 4, "36 moments"),
        (&short, "hausman_taylor, formula: y ~ x + school, endogenous: [x, school]", 4, "order condition"),
        (&short, "hausman_taylor, formula: y ~ x + school, endogenous: [schol]", 2, "did you mean `school`"),
        (&panel(1, 9), "re, formula: y ~ x, ar1: true", 4, "too few individuals"),
        (&short, "swamy, formula: y ~ x + i(t)", 4, "fewer than two individuals"),
        (&short, "ar1, formula: y ~ I(2*y)", 4, "exactly"),
        (&alternate, "ar1, formula: y ~ x", 4, "one period apart"),
        (&explosive, "ar1, formula: y ~ x", 4, "stationary"),
        (&short, "fgls, formula: y ~ x", 2, "structure"),
        (&short, "swamy, formula: y ~ x, vcov: cluster", 2, "no `vcov: cluster`"),
        (&short, "fe, formula: y ~ x, rho_ar: 0.5", 2, "needs `ar1: true`"),
        (&short, "fe, formula: y ~ x, ar1: true, weights: x", 2, "takes no `weights`"),
    ];
    for (table, model, code, words) in cases {
        run(table, &format!("estimator: {model}")).fails(code, &[words]);
    }
}

#[test]
fn correlated_errors_give_the_same_bytes_when_the_periods_need_several_windows() {
    let (table, space) = (panel(6, 45_000), Workspace::new());
    let model = "  m: {estimator: fgls, formula: y ~ x, structure: correlated}";
    let passes = || space.json("out/manifest.json")["panels"][0]["passes"].as_u64().unwrap();
    let (roomy, few) = (run_in(&space, &table, model, &[]), passes());
    let tight = run_in(&space, &table, model, &["--memory-limit", "16MB"]);
    assert!(passes() > few);
    assert_eq!(tight.ok().results_text, roomy.ok().results_text);
}
