//! Reading a pipeline, its overrides, and how its models, tests and conditions bear on each other.

use panelmill::results::Results;
use panelmill::{ErrorKind, Overrides, Pipeline, RunOptions};

use crate::support::{PANEL, Table, Workspace, each};

const PIPELINE: &str = "\
data:
  path: panel.parquet
  id: id
  time: t
  where: t >= 0
derive:
  income: x + z
models:
  within:
    estimator: fe
    formula: y ~ income + lag(x)
    sample: t > 0
    vcov: cluster
  pooled:
    estimator: ols
    formula: y ~ income + z
    constraints: [income = 2]
tests:
  slope: {test: wald, model: within, hypothesis: [income = 1]}
  both: {test: hausman, consistent: within, efficient: pooled}
expect:
  - models.within.stats.n_obs = 160
  - models.within.stats.n_obs < models.pooled.stats.n_obs
  - tests.both.df[0] = 1
";

#[test]
fn a_mistake_is_shown_with_its_line_and_the_nearest_name() {
    let space = Workspace::with_panel();
    for (right, wrong, line, hint) in [
        ("models:", "modles:", 8, "did you mean `models`"),
        ("  time: t", "  tmie: t", 4, "did you mean `time`"),
        ("  id: id", "  id: ID", 3, "did you mean `id`"),
        ("  id: id", "  id: id\n  id: t", 4, "duplicate"),
        ("  id: id", "\tid: id", 3, "tab"),
        ("  id: id", "  id:\u{A0}id", 3, "no-break space"),
        ("t >= 0", "incom >= 0", 5, "did you mean `income`"),
        ("t >= 0", "t >= ${FROM}", 5, "--set FROM="),
        ("x + z", "x ^ 2", 7, "power"),
        ("x + z", "sqr(x)", 7, "did you mean `sqrt`"),
        ("estimator: fe", "estimator: mundlack", 10, "did you mean `mundlak`"),
        ("income + lag(x)", "inocme + lag(x)", 11, "did you mean `income`"),
        ("income + lag(x)", "income + lga(x)", 11, "did you mean `lag`"),
        ("income + lag(x)", "income + lag(x", 11, "expected `)`"),
        ("income + lag(x)", "income^2", 11, "I(x^2)"),
        ("t > 0", "incme > 0", 12, "did you mean `income`"),
        ("vcov: cluster", "vcv: cluster", 13, "did you mean `vcov`"),
        ("vcov: cluster", "vcov: clustr", 13, "did you mean `cluster`"),
        ("vcov: cluster", "vcov: {cluster: [firm]}", 13, "`firm` is not a column"),
        ("vcov: cluster", "level: high", 13, "a number"),
        ("income + z", "income + Z + w", 16, "model `pooled`"),
        ("[income = 2]", "[incom = 2]", 17, "did you mean `income`"),
        ("model: within", "model: withn", 19, "did you mean `within`"),
        ("[income = 1]", "[incom = 1]", 19, "did you mean `income`"),
        ("< models.pooled", "< models.poled", 23, "did you mean `pooled`"),
        ("tests.both.df[0] = 1", "both", 24, "not a condition"),
    ] {
        assert!(PIPELINE.contains(right));
        space.write("pipeline.yaml", PIPELINE.replacen(right, wrong, 1));
        for command in ["check", "run"] {
            space.call(&[command, "pipeline.yaml"]).fails(2, &[&format!("pipeline.yaml, line {line}:"), hint]);
        }
    }
    space.run(PANEL, &[]).fails(2, &["has no model"]);
    space.call(&["run", "panel.parquet"]).fails(2, &["not a text file"]);
    space.call(&["run", "absent.yaml"]).fails(2, &["absent.yaml"]);
    assert!(!space.path("out").exists());
}

#[test]
fn a_pipeline_reads_the_same_however_it_was_saved() {
    let space = Workspace::with_panel();
    let text = PIPELINE.replace("income", "größe");
    let want = space.run(&text, &[]).ok().results_text.clone();
    let marked = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    let utf16 = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [marked.clone().into_bytes(), utf16, encoding_rs::WINDOWS_1252.encode(&text).0.into_owned()] {
        space.write("saved.yaml", bytes);
        assert_eq!(space.run_file("saved.yaml".as_ref(), &[]).ok().results_text, want);
    }
}

#[test]
fn only_keeps_the_tests_and_conditions_that_need_no_other_model() {
    let space = Workspace::with_panel();
    let (all, one) = (space.run(PIPELINE, &[]), space.run(PIPELINE, &["--only", "within"]));
    let names = |section: &str| one.ok().results[section].as_object().unwrap().keys().cloned().collect::<Vec<_>>();
    assert_eq!([names("models"), names("tests")], [["within"], ["slope"]]);
    assert_eq!(one.model("within").0, all.ok().model("within").0);
    space.call(&["verify", "out"]).ok();
    space.run(&PIPELINE.replace("160", "161"), &["--only", "within"]).fails(5, &["161"]);
    space.run(PIPELINE, &["--only", "poled"]).fails(2, &["did you mean `pooled`"]);
}

#[test]
fn data_paths_start_from_the_pipeline_but_the_flag_from_the_working_directory() {
    let space = Workspace::with_panel();
    space.parquet("jobs/panel.parquet", &Table::regression(1).filter(|row| row < 50));
    space.write("jobs/job.yaml", format!("{PANEL}models: {{m: {{estimator: ols, formula: y ~ x}}}}"));
    let rows = |flags: &[&str]| space.run_file("jobs/job.yaml".as_ref(), flags).ok().model("m").stat("n_obs");
    assert_eq!([rows(&[]), rows(&["--data", "panel.parquet"])], [50.0, 200.0]);
}

#[test]
fn a_variable_is_a_value_and_never_structure() {
    let space = Workspace::with_panel();
    let yaml = format!("{PANEL}models: {{m: {{estimator: ols, formula: y ~ ${{X}}, level: ${{LEVEL:-0.8}}}}}}");
    let run = space.run(&yaml, &["--set", "X=lag(x, 1:2)"]);
    assert_eq!(run.ok().model("m").terms(), ["(Intercept)", "lag(x,1)", "lag(x,2)"]);
    assert_eq!(run.model("m").0["level"], 0.8);
    space.run(&yaml, &["--set", "X=x, vcov: robust"]).fails(2, &["line 2"]);
    space.run(&yaml, &["--set", "X=x", "--set", "LEVL=0.5"]).fails(0, &["no effect", "did you mean `LEVEL`"]);
    space.run(&yaml, &["--set", "X"]).fails(2, &["NAME=VALUE"]);
}

#[test]
fn a_failed_model_costs_only_itself_and_its_tests() {
    let space = Workspace::with_panel();
    let good = space.run(PIPELINE, &[]);
    let run = space.run(&PIPELINE.replace("constraints: [income = 2]", "sample: t > 9"), &[]);
    run.fails(4, &["model `pooled`", "sample is empty", "test `both`", "does not hold"]);
    assert_eq!(run.model("within").0, good.ok().model("within").0);
    assert_eq!(run.test("slope").statistic, good.test("slope").statistic);
    assert_eq!(run.model("pooled").0["status"], "failed");
    assert!(run.results["tests"]["both"]["error"].as_str().unwrap().contains("`pooled`"));
    assert!(!run.results_text.contains("pipeline.yaml"));
    assert_eq!(Table::read(space.path("out/coefficients.parquet")).texts("model"), ["within"; 3]);
}

#[test]
fn bad_data_for_one_model_keeps_its_exit_code_and_bad_data_for_all_writes_nothing() {
    let space = Workspace::with_panel();
    let run = space.run(&PIPELINE.replace("constraints: [income = 2]", "weights: z"), &[]);
    assert_eq!(run.fails(3, &["negative"]).model("within").0["status"], "ok");
    space.parquet("panel.parquet", &Table::regression(1).take((0..200).chain([7])));
    assert_eq!(space.run(PIPELINE, &[]).fails(3, &["`id`"]).results_text, run.results_text);
}

#[test]
fn a_condition_that_fails_shows_the_value_and_the_results_are_written() {
    let space = Workspace::with_panel();
    let conditions = [
        "models.within.coefficients[lag(x,1)].p_value >= 0",
        "models.within.status == ok",
        "models.within.stats.n_groups > 40",
        "models.within.stats.n_ob > 0",
    ];
    let run = space.run(&format!("{PIPELINE}  - {}", conditions.join("\n  - ")), &[]);
    run.fails(5, &["line 27", "the value is 40", "line 28", "did you mean `n_obs`"]).model("within");
    assert_eq!(space.json("out/manifest.json")["failed_expectations"], serde_json::json!(conditions[2..]));
}

#[test]
fn models_share_scans_and_do_not_disturb_each_other() {
    let space = Workspace::with_panel();
    let model = |name: &str| format!("{name}: {{estimator: {name}, formula: y ~ x + z, vcov: cluster}}");
    let passes = || space.json("out/manifest.json")["panels"][0]["passes"].as_u64().unwrap();
    let names = ["ols", "fe", "fd", "re"];
    let together = space.run(&format!("{PANEL}models: {{{}}}", names.map(model).join(", ")), &[]);
    let shared = passes();
    let alone = names.map(|name| {
        assert_eq!(
            space.run(&format!("{PANEL}models: {{{}}}", model(name)), &[]).ok().model(name).0,
            together.model(name).0
        );
        passes()
    });
    assert_eq!(Some(shared), alone.into_iter().max());
}

#[test]
fn a_warning_about_a_column_goes_to_the_models_that_use_it() {
    let space = Workspace::new();
    space.parquet("panel.parquet", &Table::regression(1).with("w", each(200, |row| row as f64)));
    let models = "models: {a: {estimator: ols, formula: y ~ log(w)}, b: {estimator: ols, formula: y ~ w}}";
    let run = space.run(&format!("{PANEL}{models}"), &[]);
    assert!(run.fails(0, &["warning: model `a`"]).model("a").warns("log(w)") && !run.model("b").warns("w"));
}

#[test]
fn the_library_loads_runs_and_reads_back() {
    let space = Workspace::with_panel();
    space.write("pipeline.yaml", PIPELINE.replace("160", "${ROWS}"));
    let load = |overrides: &Overrides| Pipeline::load(space.path("pipeline.yaml"), overrides);
    let mut overrides = Overrides::default();
    assert_eq!(load(&overrides).err().map(|error| error.kind()), Some(ErrorKind::Usage));
    overrides.variables.push(("ROWS".into(), "7".into()));
    let outcome = load(&overrides).unwrap().run(space.path("out"), &RunOptions::default()).unwrap();
    assert_eq!(outcome.faults().iter().map(|fault| fault.kind()).collect::<Vec<_>>(), [ErrorKind::Check]);
    assert_eq!(&Results::read(space.path("out")).unwrap(), outcome.results());
    assert_eq!(outcome.results().models["pooled"].coefficients[1].term, "income");
}
