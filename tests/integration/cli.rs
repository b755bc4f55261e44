//! `fit`, `check`, `schema` and `completions`; logs and pipes.

use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::{PANEL, Table, Workspace, files_in, repository};

const WITHIN: &str = "models: {fe: {estimator: fe, formula: y ~ x + lag(z), vcov: cluster}}";
const FIT: [&str; 7] = ["fit", "panel.parquet", "y ~ x + lag(z)", "--id", "id", "--time", "t"];

#[test]
fn fit_gives_what_run_gives_and_writes_nothing() {
    let space = Workspace::with_panel();
    let fit = |flags: &[&str]| space.call(&[&FIT[..], &["--estimator", "fe", "--json"], flags].concat());
    let printed = fit(&["--vcov", "cluster"]).ok().stdout.clone();
    assert_eq!(space.list(""), ["panel.parquet"]);
    assert_eq!(printed, space.run(&format!("{PANEL}{WITHIN}"), &[]).ok().results_text);
    for (short, long) in [("cluster:id,t", "{cluster: [id, t]}"), ("driscoll_kraay:1", "{driscoll_kraay: 1}")] {
        assert_eq!(fit(&["--vcov", short]).ok().stdout, fit(&["--vcov", long]).ok().stdout);
        assert_ne!(fit(&["--vcov", short]).stdout, printed);
    }
    let run = fit(&["--where", "id < 10", "--option", "level=0.5", "--option", "save=residuals", "--out", "out"]);
    assert_eq!((run.ok().model("fe").stat("n_obs"), &run.model("fe").0["level"]), (40.0, &json!(0.5)));
    space.call(&["verify", "out"]).ok();
}

#[test]
fn fit_refuses_with_the_documented_codes() {
    let space = Workspace::with_panel();
    let fit = |flags: &[&str]| space.call(&[&FIT[..], flags].concat());
    fit(&["--estimator", "fee"]).fails(2, &["did you mean `fe`"]);
    fit(&["--vcov", "robst"]).fails(2, &["did you mean `robust`"]);
    fit(&["--option", "save=fitted"]).fails(2, &["--out"]);
    fit(&["--memory-limit", "plenty"]).fails(2, &["512MB"]);
    fit(&["--threads", "0"]).fails(2, &["--threads"]);
    fit(&["--sample", "t > 9"]).fails(4, &["sample is empty"]);
    fit(&["--spill-dir", "panel.parquet"]).fails(1, &["--spill-dir"]);
    space.call(&FIT[..5]).fails(2, &["--time"]);
    space.call(&["fit", "absent.parquet", "y ~ x"]).fails(3, &["absent.parquet"]);
}

#[test]
fn check_prints_the_passes_and_reads_no_row() {
    let space = Workspace::new();
    space.parquet("panel.parquet", &Table::regression(1).take([0, 0]).with("word", vec!["a", "b"]));
    space.write("pipeline.yaml", format!("{PANEL}{WITHIN}"));
    let check = space.call(&["check", "pipeline.yaml"]);
    assert!(check.ok().stdout.contains("fe (fe)") && check.stdout.contains("residuals and scores"), "{}", check.stdout);
    assert_eq!(space.list(""), ["panel.parquet", "pipeline.yaml"]);
    space.call(&["run", "pipeline.yaml"]).fails(3, &[]);
    space.write("pipeline.yaml", format!("{PANEL}{}", WITHIN.replace("y ~", "word ~")));
    space.call(&["check", "pipeline.yaml"]).fails(3, &["`word`"]);
}

#[test]
fn logs_are_json_lines_on_request_and_quiet_leaves_only_the_tables() {
    let space = Workspace::with_panel();
    let run = space.run(&format!("{PANEL}{WITHIN}\nexpect: models.fe.stats.n_obs > 999"), &["--log-format", "json"]);
    let lines: Vec<Value> = run.fails(5, &[]).stderr.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().all(|line| line["timestamp"].is_string() && line["message"].is_string()));
    assert_eq!((&lines[0]["rows"], &lines[0]["step"]), (&json!(200), &json!("1")));
    assert_eq!(lines.last().map(|line| (&line["level"], &line["exit_code"])), Some((&json!("ERROR"), &json!(5))));
    let quiet = space.run(&format!("{PANEL}{WITHIN}"), &["--quiet"]);
    assert_eq!((&*quiet.ok().stderr, &quiet.stdout), ("", &run.stdout));
    assert!(quiet.stdout.contains("lag(z,1)"));
}

#[test]
fn a_closed_pipe_is_success() {
    let space = Workspace::with_panel();
    space.write("pipeline.yaml", format!("{PANEL}{WITHIN}"));
    let closed = || Stdio::from(std::io::pipe().unwrap().1);
    for arguments in [&["run", "pipeline.yaml", "--out", "out"][..], &["schema"], &["completions", "bash"], &["--help"]]
    {
        let run = space.finish(space.command(arguments).stdout(closed()).stderr(closed()).output().unwrap());
        run.ok().model("fe");
    }
}

#[test]
fn completions_know_the_commands_and_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = Workspace::new().call(&["completions", shell]).ok().stdout.clone();
        assert!(script.contains("verify") && script.contains("memory-limit"), "{shell}");
    }
}

#[test]
fn the_schema_has_every_key_of_the_examples() {
    let schema: Value = serde_json::from_str(&Workspace::new().call(&["schema"]).ok().stdout).unwrap();
    let keys_of = |estimator: &Value| {
        let rules = schema["properties"]["models"]["additionalProperties"]["allOf"].as_array().unwrap();
        let rule = rules.iter().find(|rule| rule["if"]["properties"]["estimator"]["const"] == *estimator);
        &rule.unwrap_or_else(|| panic!("no estimator {estimator}"))["then"]["properties"]
    };
    let assert_known = |given: &Value, known: &Value| {
        given.as_object().unwrap().keys().for_each(|key| assert!(known.get(key).is_some(), "no key `{key}`"));
    };
    for file in files_in(&repository("pipelines"), "yaml") {
        let pipeline: Value = serde_saphyr::from_str(&std::fs::read_to_string(file).unwrap()).unwrap();
        assert_known(&pipeline, &schema["properties"]);
        assert_known(&pipeline["data"], &schema["properties"]["data"]["properties"]);
        pipeline["models"]
            .as_object()
            .unwrap()
            .values()
            .for_each(|model| assert_known(model, keys_of(&model["estimator"])));
    }
    assert!(keys_of(&json!("re")).get("method").is_some() && keys_of(&json!("ols")).get("method").is_none());
}
