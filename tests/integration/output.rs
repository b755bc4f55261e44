//! The results folder: its files, `save`, and what is never replaced.

use std::fs;

use serde_json::json;

use crate::support::{PANEL, Table, Workspace, assert_close, each};

const WITHIN: &str = "models: {within: {estimator: fe, formula: y ~ x + z}}\n";
const SAVING: &str = "{estimator: fe, formula: y ~ x + lag(z), save: [residuals, fitted, effects]}";

#[test]
fn the_parquet_tables_repeat_results_json() {
    let space = Workspace::with_panel();
    let run =
        space.run(&format!("{PANEL}{WITHIN}tests: {{sum: {{test: wald, model: within, hypothesis: x + z = 1}}}}"), &[]);
    let model = run.ok().model("within");
    let coefficients = Table::read(space.path("out/coefficients.parquet"));
    assert_eq!(coefficients.texts("term"), model.terms());
    assert_eq!(coefficients.texts("model"), ["within"; 3]);
    for figure in ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"] {
        let want = model.terms().into_iter().map(|term| model.row("coefficients", term)[figure].as_f64().unwrap());
        assert_eq!(coefficients.numbers(figure), want.collect::<Vec<_>>());
    }

    let vcov = Table::read(space.path("out/vcov.parquet"));
    assert_eq!((vcov.rows(), &*vcov.texts("term")[5], &*vcov.texts("other_term")[5]), (9, "x", "z"));
    let v = vcov.numbers("covariance");
    let gap = model.estimate("x") + model.estimate("z") - 1.0;
    assert_close(gap * gap / (v[4] + v[5] + v[7] + v[8]), run.test("sum").statistic, 1e-9);

    let statistics = Table::read(space.path("out/statistics.parquet"));
    let row = |name: &str| statistics.filter(|row| statistics.texts("name")[row] == name);
    assert_eq!(row("n_obs").numbers("value"), [200.0]);
    assert_eq!([row("f_effects").numbers("df1"), row("f_effects").numbers("df2")], [[39.0], [158.0]]);
    assert_eq!(
        (row("sum").texts("model")[0].as_str(), row("sum").numbers("p_value")[0]),
        ("", run.test("sum").p_value)
    );
}

#[test]
fn the_manifest_records_the_run() {
    let space = Workspace::with_panel();
    let data = "data: {path: panel.parquet, id: id, time: t, where: 't >= ${FROM}'}\n";
    let run = space.run(&format!("{data}{WITHIN}"), &["--set", "FROM=1", "--threads", "3", "--memory-limit", "64MB"]);
    assert_eq!(run.ok().model("within").0["dropped_rows"]["where"], 40);
    let manifest = space.json("out/manifest.json");
    assert_eq!(manifest["version"], env!("CARGO_PKG_VERSION"));
    assert_eq!(manifest["pipeline"]["data"]["where"], "t >= 1");
    let (input, panel, cost) = (&manifest["inputs"][0], &manifest["panels"][0], &manifest["run"]);
    assert_eq!((&input["path"], &input["covers"]), (&json!("panel.parquet"), &json!("the whole file")));
    assert_eq!(input["bytes"], fs::metadata(space.path("panel.parquet")).unwrap().len());
    assert_eq!((&panel["rows_read"], &panel["dropped_rows"]), (&json!(200), &json!({"where": 40})));
    assert_eq!((&cost["threads"], &cost["memory_limit_bytes"]), (&json!(3), &json!(64 << 20)));
    assert!(cost["peak_memory_bytes"].as_u64().unwrap() > 1 << 20 && panel["passes"].as_u64().unwrap() >= 1);
    space.assert_matches_its_manifest();
}

#[test]
fn all_but_the_manifest_has_the_same_bytes_anywhere() {
    let outputs = |flags: &[&str]| {
        let space = Workspace::new();
        space.parquet_in_groups("panel.parquet", &Table::regression(1).shuffled(2), 30);
        space.run(&format!("{PANEL}models: {{m: {SAVING}}}"), flags).ok();
        space.json("out/manifest.json")["outputs"].take()
    };
    assert_eq!(outputs(&["--threads", "1"]), outputs(&["--threads", "4", "--memory-limit", "1MB"]));
}

#[test]
fn saved_values_stand_under_their_own_id_and_time() {
    let (space, table) = (Workspace::new(), Table::regression(1));
    let named = table.clone().with("id", each(200, |row| format!("firm {}", row / 5)));
    space.parquet_in_groups("panel.parquet", &named.shuffled(3), 64);
    let run = space.run(&format!("{PANEL}models: {{m: {SAVING}}}"), &[]);
    let model = run.ok().model("m");
    let saved = Table::read(space.path("out/saved/m.parquet"));
    assert_eq!((saved.names(), saved.rows()), (vec!["id", "t", "residual", "fitted", "effect"], 160));
    let [y, x, z] = ["y", "x", "z"].map(|name| table.numbers(name));
    let [time, residual, fitted, effect] = ["t", "residual", "fitted", "effect"].map(|name| saved.numbers(name));
    for (index, id) in saved.texts("id").iter().enumerate() {
        let row = 5 * id["firm ".len()..].parse::<usize>().unwrap() + time[index] as usize;
        let slopes = model.estimate("x") * x[row] + model.estimate("lag(z,1)") * z[row - 1];
        assert_close(model.estimate("(Intercept)") + slopes + effect[index] - fitted[index], 0.0, 1e-10);
        assert_close(fitted[index] + residual[index] - y[row], 0.0, 1e-10);
    }
}

#[test]
fn a_cross_section_is_saved_by_row_and_keys_keep_their_names() {
    let (space, table) = (Workspace::new(), Table::regression(1));
    space.parquet("panel.parquet", &table.clone().with("fitted", table.numbers("id")));
    let models = "models: {m: {estimator: ols, formula: y ~ x, sample: id = 1, save: fitted}}";
    space.run(&format!("data: {{path: panel.parquet}}\n{models}"), &[]).ok();
    assert_eq!(Table::read(space.path("out/saved")).numbers("row"), [6.0, 7.0, 8.0, 9.0, 10.0]);
    space.run(&format!("data: {{path: panel.parquet, id: fitted, time: t}}\n{models}"), &[]).ok();
    assert_eq!(Table::read(space.path("out/saved")).names(), ["fitted", "t", "fitted_"]);
}

#[test]
fn any_model_name_makes_a_file_of_its_own_inside_the_folder() {
    let space = Workspace::with_panel();
    let long = "long".repeat(100);
    let names = ["../../up", "/absolute", "a/b", "a_b", "A_B", ".", "", "größe", "two\nlines", "-rf", &long];
    let models: Vec<String> = names.iter().map(|name| format!("{}: {SAVING}", json!(name))).collect();
    space.run(&format!("{PANEL}models: {{{}}}", models.join(", ")), &[]).ok();
    let files = space.list("out/saved");
    assert_eq!(
        files.iter().map(|file| file.to_lowercase()).collect::<std::collections::BTreeSet<_>>().len(),
        names.len()
    );
    assert!(files.iter().all(|file| file.is_ascii() && file.starts_with(char::is_alphanumeric)), "{files:?}");
    assert_eq!(space.list(""), ["out", "panel.parquet", "pipeline.yaml"]);
    let manifest = space.json("out/manifest.json");
    assert_eq!(manifest["saved"]["a_b"], "saved/a_b.parquet");
    assert!(names.iter().all(|name| space.path("out").join(manifest["saved"][name].as_str().unwrap()).is_file()));
}

#[test]
fn without_save_no_id_leaves_in_the_results() {
    let space = Workspace::new();
    space.parquet("panel.parquet", &Table::regression(1).with("id", each(200, |row| format!("patient{}", row / 5))));
    space.run(&format!("{PANEL}models: {{m: {SAVING}}}"), &[]).ok();
    let run = space.run(&format!("{PANEL}models: {{m: {{estimator: fe, formula: y ~ x | t, vcov: cluster}}}}"), &[]);
    assert!(!run.ok().stdout.contains("patient") && !run.stderr.contains("patient"));
    for name in space.list("out") {
        let bytes = fs::read(space.path("out").join(&name)).unwrap();
        assert!(!String::from_utf8_lossy(&bytes).contains("patient"), "{name}");
    }
}

#[test]
fn a_folder_that_holds_anything_else_is_never_replaced() {
    let pipeline = format!("{PANEL}models: {{m: {SAVING}}}");
    for (has_results, foreign) in [
        (false, "thesis.tex"),
        (false, "results.json"),
        (false, "manifest.json"),
        (true, "notes.txt"),
        (true, ".git/config"),
        (true, "saved/mine.parquet"),
    ] {
        let space = Workspace::with_panel();
        if has_results {
            space.run(&pipeline, &[]).ok();
        }
        space.write(&format!("out/{foreign}"), "{}");
        space.run(&pipeline, &[]).fails(2, &["will not be replaced", foreign.split('/').next().unwrap()]);
        assert_eq!(space.read(&format!("out/{foreign}")), "{}");
        assert_eq!(space.list(""), ["out", "panel.parquet", "pipeline.yaml"]);
    }
}

#[test]
fn the_folder_may_be_new_empty_or_behind_a_link() {
    let space = Workspace::with_panel();
    space.write("pipeline.yaml", format!("{PANEL}{WITHIN}"));
    fs::create_dir(space.path("empty")).unwrap();
    std::os::unix::fs::symlink("later", space.path("link")).unwrap();
    for folder in ["deep/down/new/", "empty", "link", "link"] {
        space.call(&["run", "pipeline.yaml", "--out", folder]).ok();
        assert!(space.path(folder).join("results.json").is_file());
    }
    assert!(space.path("link").is_symlink());
    space.call(&["run", "pipeline.yaml", "--out", "panel.parquet"]).fails(2, &["is a file"]);
    space.call(&["run", "pipeline.yaml", "--out", "."]).fails(2, &["working directory"]);
    space.call(&["run", "pipeline.yaml"]).ok();
    space.write("pipeline.yaml", format!("{PANEL}{WITHIN}output: results/named"));
    space.call(&["run", "pipeline.yaml"]).ok();
    assert_eq!(space.list("results"), ["named", "pipeline"]);
}

#[test]
fn results_and_data_are_kept_apart() {
    let space = Workspace::with_panel();
    space.run(&format!("{PANEL}models: {{m: {SAVING}}}"), &[]).ok();
    let on_saved = format!("{PANEL}models: {{m: {{estimator: ols, formula: residual ~ fitted}}}}");
    space.run(&on_saved, &["--data", "out/saved/m.parquet"]).fails(2, &["would be lost"]);
    space.parquet("data/panel.parquet", &Table::regression(1));
    let into = |folder: &str| space.call(&["fit", "data", "y ~ x", "--quiet", "--out", folder]);
    assert_eq!(into("data/_results").ok().stderr, "");
    into("data/results").fails(0, &["take the results for data"]);
}
