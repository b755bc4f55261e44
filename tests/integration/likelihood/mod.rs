//! The likelihood models, on simulated data with an outcome for each.

mod beyond;
mod failures;
mod inference;
mod panels;
mod properties;

use crate::support::{Random, Run, Table, Workspace, each, numbered};

const PERIODS: usize = 5;

fn flag(condition: bool) -> f64 {
    f64::from(condition)
}

fn logistic(random: &mut Random) -> f64 {
    (1.0 / random.uniform() - 1.0).ln()
}

fn exponential(random: &mut Random) -> f64 {
    -random.uniform().ln()
}

/// Gamma with mean 1 and variance 1/2.
fn gamma(random: &mut Random) -> f64 {
    0.5 * (exponential(random) + exponential(random))
}

fn poisson(random: &mut Random, mean: f64) -> f64 {
    let (mut count, mut time) = (0.0, exponential(random));
    while time < mean {
        (count, time) = (count + 1.0, time + exponential(random));
    }
    count
}

/// Every outcome has the index `0.2 + 0.5x`. The selection `d` has the index `0.3 + 0.8z` and an error whose
/// correlation with the outcomes' is 0.5. Outcomes named `panel_…` add an effect of standard deviation 0.8.
fn simulated(individuals: usize) -> Table {
    let (rows, random) = (individuals * PERIODS, &mut Random::new(7));
    let [x, z, u, noise] = [(); 4].map(|()| random.normals(rows));
    let (effects, multipliers) = (random.normals(individuals), each(individuals, |_| gamma(random)));
    let index = each(rows, |row| 0.2 + 0.5 * x[row]);
    let error = each(rows, |row| 0.5 * u[row] + 0.75f64.sqrt() * noise[row]);
    let (y, d) = (each(rows, |row| index[row] + error[row]), each(rows, |row| flag(0.3 + 0.8 * z[row] + u[row] > 0.0)));
    let (w, effect) = (each(rows, |row| z[row] + u[row]), |row: usize| 0.8 * effects[row / PERIODS]);
    let level = |value: f64| flag(value > -0.3) + flag(value > 0.7);
    let seen = |row: usize, value: f64| (d[row] == 1.0).then_some(value);
    Table::panel(individuals, PERIODS)
        .with("binary", each(rows, |row| flag(y[row] > 0.0)))
        .with("logistic", each(rows, |row| flag(index[row] + logistic(random) > 0.0)))
        .with("uneven", each(rows, |row| flag(index[row] + error[row] * (0.4 * z[row]).exp() > 0.0)))
        .with("instrumented", each(rows, |row| flag(y[row] - 0.4 * w[row] > 0.0)))
        .with("level", each(rows, |row| level(y[row])))
        .with("logistic_level", each(rows, |row| level(index[row] + logistic(random))))
        .with(
            "option",
            each(rows, |row| {
                let times = [0.0, index[row], -index[row]].map(|utility| exponential(random) / utility.exp());
                ["a", "b", "c"][(0..3).min_by(|&a, &b| times[a].total_cmp(&times[b])).unwrap()]
            }),
        )
        .with("low", each(rows, |row| (y[row] > -1.0).then_some(y[row].floor())))
        .with("high", each(rows, |row| (y[row] < 2.0).then_some(y[row].floor().max(-2.0) + 1.0)))
        .with("seen", each(rows, |row| seen(row, y[row])))
        .with("seen_binary", each(rows, |row| seen(row, flag(y[row] > 0.0))))
        .with("treated", each(rows, |row| y[row] + d[row]))
        .with("count", each(rows, |row| poisson(random, index[row].exp())))
        .with(
            "dispersed",
            each(rows, |row| {
                let mean = index[row].exp() * gamma(random);
                poisson(random, mean)
            }),
        )
        .with("inflated", each(rows, |row| flag(logistic(random) > z[row] - 0.5) * poisson(random, index[row].exp())))
        .with("time", each(rows, |row| index[row].exp() * exponential(random).powf(0.7)))
        .with("output", each(rows, |row| index[row] + 0.4 * noise[row] - u[row].abs()))
        .with("panel_y", each(rows, |row| y[row] + effect(row)))
        .with("panel_binary", each(rows, |row| flag(y[row] + effect(row) > 0.0)))
        .with("panel_logistic", each(rows, |row| flag(index[row] + effect(row) + logistic(random) > 0.0)))
        .with("panel_level", each(rows, |row| level(y[row] + effect(row))))
        .with("panel_count", each(rows, |row| poisson(random, (index[row] + effect(row)).exp())))
        .with("panel_gamma", each(rows, |row| poisson(random, index[row].exp() * multipliers[row / PERIODS])))
        .with("f", each(rows, |row| (1 + row % 3) as f64))
        .with("g", each(rows, |row| ["north", "south", "west"][row * 7 % 11 % 3]))
        .with("x", x.clone())
        .with("z", z.clone())
        .with("w", w.clone())
        .with("y", y.clone())
        .with("d", d.clone())
}

/// A model's keys, and the true values of some of its terms.
type Case = (&'static str, &'static [(&'static str, f64)]);

const POOLED: &[Case] = &[
    ("estimator: probit, formula: binary ~ x", &[("(Intercept)", 0.2), ("x", 0.5)]),
    ("estimator: logit, formula: logistic ~ x", &[("x", 0.5)]),
    ("estimator: hetprobit, formula: uneven ~ x, scale: ~ z", &[("outcome/x", 0.5), ("scale/z", 0.4)]),
    ("estimator: ivprobit, formula: instrumented ~ x | w ~ z", &[("outcome/w", -0.4), ("rho", 0.5), ("sigma", 1.0)]),
    ("estimator: biprobit, equations: {a: binary ~ x, b: d ~ z}", &[("a/x", 0.5), ("b/z", 0.8), ("rho", 0.5)]),
    ("estimator: oprobit, formula: level ~ x", &[("x", 0.5), ("cut1", -0.5), ("cut2", 0.5)]),
    ("estimator: ologit, formula: logistic_level ~ x", &[("x", 0.5), ("cut2", 0.5)]),
    ("estimator: mlogit, formula: option ~ x", &[("b/x", 0.5), ("c/x", -0.5)]),
    ("estimator: tobit, formula: y ~ x, lower: 0, upper: 1.5", &[("x", 0.5), ("sigma", 1.0)]),
    ("estimator: truncreg, formula: y ~ x, lower: -0.5", &[("x", 0.5), ("sigma", 1.0)]),
    ("estimator: intreg, formula: ~ x, interval: [low, high]", &[("(Intercept)", 0.2), ("sigma", 1.0)]),
    ("estimator: heckman, formula: seen ~ x, selection: d ~ z", &[("outcome/(Intercept)", 0.2), ("rho", 0.5)]),
    ("estimator: heckman, formula: seen ~ x, selection: d ~ z, method: two_step", &[("lambda", 0.5)]),
    ("estimator: heckprobit, formula: seen_binary ~ x, selection: d ~ z", &[("outcome/x", 0.5), ("rho", 0.5)]),
    ("estimator: treatment, formula: treated ~ x, treatment: d ~ z", &[("outcome/d", 1.0), ("rho", 0.5)]),
    ("estimator: poisson, formula: count ~ x", &[("x", 0.5)]),
    ("estimator: negbin, formula: dispersed ~ x", &[("x", 0.5), ("alpha", 0.5)]),
    ("estimator: zip, formula: inflated ~ x, inflate: ~ z", &[("count/x", 0.5), ("inflate/z", 1.0)]),
    ("estimator: duration, formula: time ~ x", &[("x", 0.5), ("sigma", 0.7)]),
    ("estimator: frontier, formula: output ~ x", &[("(Intercept)", 0.2), ("sigma_u", 1.0), ("sigma_v", 0.4)]),
];

const PANEL: &[Case] = &[
    ("estimator: probit, formula: panel_binary ~ x, effects: random", &[("x", 0.5), ("sigma_u", 0.8)]),
    ("estimator: logit, formula: panel_logistic ~ x, effects: random", &[("x", 0.5), ("sigma_u", 0.8)]),
    ("estimator: logit, formula: panel_logistic ~ x, effects: fixed", &[("x", 0.5)]),
    ("estimator: oprobit, formula: panel_level ~ x, effects: random", &[("cut2", 0.5), ("sigma_u", 0.8)]),
    ("estimator: tobit, formula: panel_y ~ x, lower: 0, effects: random", &[("sigma_e", 1.0), ("sigma_u", 0.8)]),
    ("estimator: poisson, formula: panel_count ~ x, effects: random, mixing: normal", &[("sigma_u", 0.8)]),
    ("estimator: poisson, formula: panel_gamma ~ x, effects: random", &[("x", 0.5), ("alpha", 0.5)]),
    ("estimator: poisson, formula: panel_count ~ x, effects: fixed, vcov: robust", &[("x", 0.5)]),
];

/// A pipeline on `data.parquet` whose models are named `m0`, `m1` and so on.
fn pipeline(keys: &str, models: &[impl AsRef<str>]) -> String {
    format!("data: {{path: data.parquet{keys}}}\nmodels:\n{}", numbered(models))
}

fn run(table: &Table, yaml: &str) -> Run {
    let space = Workspace::new();
    space.parquet("data.parquet", table);
    space.run(yaml, &[])
}

fn fit_rows(table: &Table, models: &[impl AsRef<str>]) -> Run {
    run(table, &pipeline("", models))
}

const KEYS: &str = ", id: id, time: t";

fn fit_panel(table: &Table, models: &[impl AsRef<str>]) -> Run {
    run(table, &pipeline(KEYS, models))
}

/// What the panel's first model saves, with the run.
fn saved(table: &Table, model: &str) -> (Run, Table) {
    let space = Workspace::new();
    space.parquet("data.parquet", table);
    let run = space.run(&pipeline(KEYS, &[model]), &[]);
    run.ok();
    (run, Table::read(space.path("out/saved")))
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}
