//! The spatial lag and error models.

use crate::dense::{Dense, Gls, dot};
use crate::support::{Random, Run, Table, Workspace, assert_close, each};

type Edges = Vec<(usize, usize, f64)>;

const NEIGHBOURS: &str = "neighbours: {path: edges.csv, key: unit}";

/// Each cell of a square joined to those beside it.
fn lattice(side: usize) -> Edges {
    let onward = |cell: usize| [(cell % side + 1 < side, cell + 1), (cell / side + 1 < side, cell + side)];
    let pairs =
        (0..side * side).flat_map(|cell| onward(cell).into_iter().filter(|it| it.0).map(move |it| (cell, it.1)));
    pairs.flat_map(|(a, b)| [(a, b, 1.0), (b, a, 1.0)]).collect()
}

/// One-way edges of unequal weights; none starts from unit 0.
fn network(units: usize) -> Edges {
    let mut random = Random::new(2);
    let ends = (1..units).flat_map(|from| [1, 3, 7].map(|ahead| (from, (from + ahead) % units)));
    ends.map(|(from, to)| (from, to, 0.5 + random.uniform())).collect()
}

fn normalised(edges: &Edges, units: usize) -> Edges {
    let mut sums = vec![0.0; units];
    edges.iter().for_each(|&(from, _, weight)| sums[from] += weight);
    edges.iter().map(|&(from, to, weight)| (from, to, weight / sums[from])).collect()
}

/// `lagged` follows the lag model and `noisy` the error model, both with `1 + 2x` and the coefficient `rho`.
fn simulate(weights: &Edges, units: usize, rho: f64) -> Table {
    let mut random = Random::new(11);
    let (x, errors) = (random.normals(units), random.normals(units));
    let spread = |source: Vec<f64>| {
        (0..60).fold(source.clone(), |earlier, _| {
            let mut next = source.clone();
            weights.iter().for_each(|&(from, to, weight)| next[from] += rho * weight * earlier[to]);
            next
        })
    };
    let lagged = spread(each(units, |unit| 1.0 + 2.0 * x[unit] + errors[unit]));
    let noisy: Vec<f64> = spread(errors).iter().zip(&x).map(|(error, x)| 1.0 + 2.0 * x + error).collect();
    let keys = each(units, |unit| format!("u{unit}"));
    Table::default().with("unit", keys).with("lagged", lagged).with("noisy", noisy).with("x", x)
}

fn run_in(space: &Workspace, table: &Table, edges: &Edges, keys: &str, flags: &[&str]) -> Run {
    let lines: Vec<String> = edges.iter().map(|(from, to, weight)| format!("u{from},u{to},{weight}\n")).collect();
    space.write("edges.csv", format!("from,to,weight\n{}", lines.concat()));
    space.parquet("units.parquet", table);
    let lag = format!("lag: {{estimator: spatial_lag, formula: lagged ~ x, {NEIGHBOURS}, {keys}}}");
    let error = format!("error: {{estimator: spatial_error, formula: noisy ~ x, {NEIGHBOURS}, {keys}}}");
    space.run(&format!("data: {{path: units.parquet}}\nmodels:\n  {lag}\n  {error}"), flags)
}

fn run(table: &Table, edges: &Edges) -> Run {
    run_in(&Workspace::new(), table, edges, "", &[])
}

/// Checks the score, the likelihood and the inverse of the expected information at the reported estimates.
fn assert_dense_maximum(run: &Run, table: &Table, edges: &Edges) {
    let (units, n) = (table.rows(), table.rows() as f64);
    let mut weights = Dense::from_fn(units, units, |_, _| 0.0);
    edges.iter().for_each(|&(from, to, weight)| weights.0[from][to] = weight);
    let regressors = [vec![1.0; units], table.numbers("x")];
    for (name, outcome, parameter) in [("lag", "lagged", "rho"), ("error", "noisy", "lambda")] {
        let (model, y, is_lag) = (run.ok().model(name), table.numbers(outcome), name == "lag");
        let filter =
            Dense::from_fn(units, units, |a, b| f64::from(a == b) - model.estimate(parameter) * weights.0[a][b]);
        let (inverse, log_determinant) = filter.inverse();
        let mut columns = each(2, |col| if is_lag { regressors[col].clone() } else { filter.apply(&regressors[col]) });
        let fit = Gls::ordinary(&filter.apply(&y), &columns);
        let (variance, spread) = (fit.ssr / n, weights.times(&inverse));
        let index = Dense::of_columns(&regressors).apply(&fit.estimates);
        let moved = weights.apply(&each(units, |unit| y[unit] - f64::from(!is_lag) * index[unit]));
        let score = dot(&fit.residuals, &moved) / variance - spread.trace();
        assert_close(score * model.std_error(parameter), 0.0, 1e-6);
        let likelihood = log_determinant - n / 2.0 * ((std::f64::consts::TAU * variance).ln() + 1.0);
        assert_close(model.stat("log_likelihood"), likelihood, 1e-10);

        columns.push(if is_lag { spread.apply(&index) } else { vec![0.0; units] });
        let mut information = Dense::from_fn(3, 3, |a, b| dot(&columns[a], &columns[b]) / variance);
        let traces = spread.times(&spread).trace() + spread.transposed().times(&spread).trace();
        information.0[2][2] += traces - 2.0 * spread.trace().powi(2) / n;
        let covariance = information.inverse().0;
        for (place, term) in ["(Intercept)", "x", parameter].into_iter().enumerate() {
            assert_close(model.std_error(term), covariance.0[place][place].sqrt(), 1e-6);
        }
        assert_close(model.estimate("x"), fit.estimates[1], 1e-9);
    }
}

#[test]
fn one_way_edges_and_an_island_give_the_dense_maximum() {
    let (edges, weights) = (network(50), normalised(&network(50), 50));
    let table = simulate(&weights, 50, 0.7);
    let run = run(&table, &edges);
    assert_dense_maximum(&run, &table, &weights);
    assert!(run.model("lag").warns("no edge starts from 1 of the units"));
}

#[test]
fn weights_kept_as_given_give_the_dense_maximum() {
    let table = simulate(&lattice(7), 49, -0.15);
    assert_dense_maximum(&run_in(&Workspace::new(), &table, &lattice(7), "normalize: false", &[]), &table, &lattice(7));
}

#[test]
fn a_large_lattice_is_recovered_whatever_the_threads_or_order() {
    let (space, mut edges) = (Workspace::new(), lattice(30));
    let table = simulate(&normalised(&edges, 900), 900, 0.5);
    let base = run_in(&space, &table, &edges, "", &["--threads", "1"]);
    base.ok().model("lag").assert_recovers("rho", 0.5);
    base.model("error").assert_recovers("lambda", 0.5);
    assert!(base.model("error").test("moran").p_value < 1e-10);
    assert_eq!(base.results_text, run_in(&space, &table, &edges, "", &["--threads", "3"]).ok().results_text);
    edges.reverse();
    let shuffled = run_in(&space, &table.shuffled(4), &edges, "", &[]);
    ["lag", "error"].into_iter().for_each(|name| shuffled.ok().model(name).assert_agrees(base.model(name), 1e-7));
}

#[test]
fn the_edge_list_is_an_input_that_verify_watches() {
    let (space, table) = (Workspace::new(), simulate(&lattice(5), 25, 0.1));
    run_in(&space, &table, &lattice(5), "", &[]).ok();
    assert_eq!(space.read("out/manifest.json").matches("\"fingerprint\"").count(), 2);
    space.call(&["verify", "out"]).ok();
    space.write("edges.csv", space.read("edges.csv") + "u0,u24,1\n");
    let verdict = space.call(&["verify", "out"]);
    assert!(verdict.code == 5 && (verdict.stdout + &verdict.stderr).contains("edges.csv"));
}

#[test]
fn faulty_edges_and_units_are_named() {
    let table = simulate(&lattice(5), 25, 0.1);
    let faults = [
        ((3, 99, 1.0), "the unit u99"),
        ((0, 1, 2.0), "from u0 to u1 more than once"),
        ((4, 4, 1.0), "its own neighbour"),
        ((0, 9, -1.0), "negative weight"),
        ((0, 9, f64::NAN), "has no `weight`"),
    ];
    for (edge, words) in faults {
        run(&table, &[lattice(5), vec![edge]].concat()).fails(3, &["edges.csv", words]);
    }
    let incomplete = table.clone().with("x", each(25, |unit| (unit != 6).then_some(unit as f64)));
    run(&incomplete, &lattice(5)).fails(3, &["the unit u6"]);
    run(&table.take((0..25).chain([8])), &lattice(5)).fails(3, &["u8 in more than one row"]);
}

#[test]
fn a_factor_too_large_for_memory_is_refused() {
    let (units, mut random) = (6000, Random::new(9));
    let far = |from: usize, part: usize, draw: usize| (from, (from + 1 + part * 1900 + draw) % units, 1.0);
    let edges = each(3 * units, |edge| far(edge / 3, edge % 3, random.below(1900)));
    let run = run_in(&Workspace::new(), &simulate(&edges, units, 0.0), &edges, "", &["--memory-limit", "16MB"]);
    run.fails(4, &["sparse factor", "`method: 2sls`", "--memory-limit"]);
}
