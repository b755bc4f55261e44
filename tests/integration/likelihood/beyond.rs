//! Durations, frontiers and latent classes.

use super::*;
use crate::support::assert_close;

const DISTRIBUTIONS: [&str; 5] = ["exponential", "weibull", "lognormal", "loglogistic", "gompertz"];

#[test]
fn a_spell_cut_into_episodes_has_the_same_likelihood() {
    let random = &mut Random::new(4);
    let table = simulated(60);
    let frail: Vec<f64> = table.numbers("time").iter().map(|time| time / gamma(random).powf(0.7)).collect();
    let whole = table.with("time", frail.clone()).with("entry", vec![0.0; frail.len()]);
    let (ended, cut) = (whole.numbers("d"), |row: usize| frail[row / 2] * 0.4);
    let episodes = whole
        .take((0..2 * frail.len()).map(|row| row / 2))
        .with("entry", each(2 * frail.len(), |row| if row % 2 == 0 { 0.0 } else { cut(row) }))
        .with("time", each(2 * frail.len(), |row| if row % 2 == 0 { cut(row) } else { frail[row / 2] }))
        .with("d", each(2 * frail.len(), |row| ended[row / 2] * (row % 2) as f64));
    let keys = DISTRIBUTIONS.into_iter().chain(["weibull, frailty: gamma"]);
    let models: Vec<String> = keys
        .map(|keys| format!("estimator: duration, formula: time ~ x, event: d, entry: entry, distribution: {keys}"))
        .collect();
    let (whole, episodes) = (fit_rows(&whole, &models), fit_rows(&episodes, &models));
    for name in (0..models.len()).map(|place| format!("m{place}")) {
        episodes.ok().model(&name).assert_agrees(whole.ok().model(&name), 1e-5);
        assert_close(episodes.model(&name).stat("log_likelihood"), whole.model(&name).stat("log_likelihood"), 1e-10);
    }
}

#[test]
fn gompertz_frailty_and_delayed_entry_recover_their_parameters() {
    let (rows, random) = (3000, &mut Random::new(5));
    let x = random.normals(rows);
    // Each time inverts its cumulative hazard at an exponential draw.
    let gompertz = each(rows, |row| (0.02 * exponential(random) / (-4.0 + 0.5 * x[row]).exp()).ln_1p() / 0.02);
    let frail = each(rows, |row| (1.0 + 0.5 * x[row]).exp() * (exponential(random) / gamma(random)).powf(0.6));
    let table = Table::default().with("gompertz", gompertz).with("frail", frail).with("x", x);
    let run = fit_rows(
        &table.with("entry", each(rows, |_| 30.0 * random.uniform())),
        &[
            "estimator: duration, formula: gompertz ~ x, distribution: gompertz, entry: entry, sample: gompertz > entry",
            "estimator: duration, formula: frail ~ x, frailty: gamma",
        ],
    );
    [("(Intercept)", -4.0), ("x", 0.5), ("gamma", 0.02)]
        .iter()
        .for_each(|(term, truth)| run.ok().model("m0").assert_recovers(term, *truth));
    [("x", 0.5), ("sigma", 0.6), ("theta", 0.5)]
        .iter()
        .for_each(|(term, truth)| run.model("m1").assert_recovers(term, *truth));
    assert!(run.model("m1").test("lr_frailty").p_value < 1e-6);
}

#[test]
fn saved_efficiencies_rise_with_the_residual_and_have_the_reported_mean() {
    let (run, rows) = saved(&simulated(100), "estimator: frontier, formula: output ~ x, save: [residuals, effects]");
    let [residual, efficiency, inefficiency] =
        ["residual", "efficiency", "inefficiency"].map(|name| rows.numbers(name));
    assert_close(mean(&efficiency), run.model("m0").stat("mean_efficiency"), 1e-12);
    // The intercept's score equation makes the expected noise average zero.
    assert_close(mean(&inefficiency), -mean(&residual), 1e-6);
    assert!((1..rows.rows()).all(|row| (residual[row] > residual[0]) == (efficiency[row] > efficiency[0])));
}

/// Three classes with the shares 0.5, 0.3 and 0.2, and the slopes 1, −1 and 3.
fn three_classes() -> Table {
    let (rows, random) = (400, &mut Random::new(6));
    let (x, class) = (random.normals(rows), each(rows, |row| [0, 0, 0, 0, 0, 1, 1, 1, 2, 2][row / 4 % 10]));
    let y =
        each(rows, |row| [0.0, 2.0, -2.0][class[row]] + [1.0, -1.0, 3.0][class[row]] * x[row] + 0.5 * random.normal());
    Table::panel(rows / 4, 4).with("x", x).with("y", y).with("class", each(rows, |row| class[row] as f64 + 1.0))
}

#[test]
fn latent_classes_are_found_numbered_by_share_and_saved() {
    let (table, keys) = (three_classes(), "estimator: latent_class, formula: y ~ x, classes: 3, starts: 4");
    let (run, rows) = saved(&table, &format!("{keys}, save: [effects]"));
    for (term, truth) in
        [("class1/x", 1.0), ("class2/x", -1.0), ("class3/x", 3.0), ("class3/sigma", 0.5), ("class2/share", 0.3)]
    {
        run.model("m0").assert_recovers(term, truth);
    }
    let hits =
        rows.numbers("class").iter().zip(table.numbers("class")).filter(|(found, truth)| *found == truth).count();
    assert!(hits > 390, "{hits}");
    assert_close(mean(&rows.numbers("posterior_class2")), run.model("m0").estimate("class2/share"), 1e-6);
    fit_panel(&table.shuffled(1), &[format!("{keys}, seed: 9")]).ok().model("m0").assert_agrees(run.model("m0"), 1e-5);
    fit_rows(&table, &[keys]).ok().model("m0").assert_recovers("class3/x", 3.0);
}
