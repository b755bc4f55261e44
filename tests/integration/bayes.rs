//! Bayesian regression.

use crate::dense::Gls;
use crate::support::{Random, Run, Table, Workspace, assert_close, each};

fn sample(rows: usize) -> Table {
    let mut random = Random::new(5);
    let x = random.normals(rows);
    let counts = each(rows, |row| 1 + row as i64 % 3);
    Table::default().with("y", each(rows, |row| 3.0 + x[row] + random.normal())).with("x", x).with("count", counts)
}

fn run(table: &Table, keys: &str) -> Run {
    let space = Workspace::new();
    space.parquet("rows.parquet", table);
    let models =
        format!("  m: {{estimator: bayes, formula: y ~ x, {keys}}}\n  ols: {{estimator: ols, formula: y ~ x}}");
    space.run(&format!("data: {{path: rows.parquet}}\nmodels:\n{models}"), &[])
}

#[test]
fn the_flat_prior_gives_the_intervals_of_least_squares() {
    let run = run(&sample(12), "seed: 1");
    let (bayes, ols) = (run.ok().model("m"), run.model("ols"));
    for end in ["conf_low", "conf_high"] {
        let [got, want] = [bayes, ols].map(|model| model.row("coefficients", "x")[end].as_f64().unwrap());
        assert_close(got, want, 1e-10);
    }
    assert_close(bayes.std_error("x"), ols.std_error("x") * (10.0f64 / 8.0).sqrt(), 1e-10);
    // 20.48318 is the 97.5% point of chi-squared with 10 degrees of freedom.
    let low = bayes.row("coefficients", "sigma2")["conf_low"].as_f64().unwrap();
    assert_close(low, 10.0 * ols.stat("rmse").powi(2) / 20.48318, 1e-6);
    assert!(bayes.row("coefficients", "x")["p_value"].is_null() && bayes.warns("change nothing"));
}

#[test]
fn the_conjugate_prior_acts_as_further_rows_and_frequencies_as_repeated_ones() {
    let (table, prior) = (sample(9), "prior: {mean: 1, variance: 0.25, shape: 3, scale: 2}");
    let repeated = table.take((0..9).flat_map(|row| std::iter::repeat_n(row, 1 + row % 3)));
    let with = |values: Vec<f64>, more: [f64; 2]| [values, more.to_vec()].concat();
    let columns = [with(vec![1.0; 18], [2.0, 0.0]), with(repeated.numbers("x"), [0.0, 2.0])];
    let augmented = Gls::ordinary(&with(repeated.numbers("y"), [2.0, 2.0]), &columns);
    let variance = (2.0 + augmented.ssr / 2.0) / (3.0 + 9.0 - 1.0);
    for run in [run(&repeated, prior), run(&table, &format!("{prior}, frequency: count"))] {
        augmented.assert_is(run.ok().model("m"), &["(Intercept)", "x"], variance);
        assert_close(run.model("m").estimate("sigma2"), variance, 1e-10);
    }
}

#[test]
fn an_improper_prior_or_posterior_is_refused() {
    run(&sample(20), "prior: {variance: 0, shape: 1, scale: 1}").fails(2, &["positive `variance`"]);
    run(&sample(6), "level: 0.9").fails(4, &["no standard deviation"]);
}
