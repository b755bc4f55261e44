//! The commands `describe` and `transform`.

use serde_json::{Value, json};

use crate::support::{Random, Table, Workspace, assert_close, each, repository};

fn describe(space: &Workspace, data: &str, flags: &[&str]) -> Value {
    let run = space.call(&[&["describe", data, "--json"], flags].concat());
    serde_json::from_str(&run.ok().stdout).unwrap()
}

const KEYS: [&str; 4] = ["--id", "id", "--time", "t"];

/// Individual `a` has a gap of two periods, `b` a repeated period, and one row has no id.
fn small_panel() -> Table {
    Table::default()
        .with("id", vec![Some("a"), Some("a"), Some("a"), Some("b"), Some("b"), Some("c"), None])
        .with("t", vec![2000, 2002, 2008, 2002, 2002, 2004, 2004i64])
        .with("x", vec![1.0, 2.0, 6.0, 10.0, 12.0, f64::NAN, 99.0])
        .with("the \"name\"", vec![Some("p"), None, Some("q"), None, Some("r"), Some("s"), None])
}

#[test]
fn the_shape_and_the_spreads_are_those_worked_by_hand() {
    let space = Workspace::new();
    space.parquet("a.parquet", &small_panel());
    space.csv("a.csv", &small_panel());
    let found = describe(&space, "a.parquet", &KEYS);
    assert_eq!((&found["rows"], &found["dropped_rows"]), (&json!(6), &json!({"missing_id_or_time": 1})));
    assert_eq!(found["individuals"], json!({"count": 3, "rows_min": 1, "rows_max": 3}));
    let periods = json!({
        "first": "2000", "last": "2008", "step": "2", "balanced": false, "gaps": 1, "individuals_with_gaps": 1,
        "periods_in_gaps": 2, "duplicates": 1, "rows": {"2000": 1, "2002": 3, "2004": 1, "2008": 1},
    });
    assert_eq!(found["periods"], periods);
    let (x, text) = (&found["columns"]["x"], &found["columns"]["the \"name\""]);
    assert_eq!((&x["missing"], &text["missing"], &text["holds"]), (&json!(1), &json!(2), &json!("text")));
    for (part, variance, min, max) in
        [("overall", 23.2, 1.0, 12.0), ("between", 32.0, 3.0, 11.0), ("within", 4.0, 4.2, 9.2)]
    {
        for (figure, want) in [("std_dev", f64::sqrt(variance)), ("min", min), ("max", max)] {
            assert_close(x[part][figure].as_f64().unwrap(), want, 1e-12);
        }
    }
    assert_eq!(describe(&space, "a.csv", &KEYS), found);
}

#[test]
fn the_employment_panel_is_printed_readably() {
    let data = repository("sample_data/abdata.parquet");
    let run = Workspace::new().call(&["describe", data.to_str().unwrap(), "--id", "firm", "--time", "year"]);
    for line in
        ["Rows: 1,031", "Individuals: 140", "7 to 9", "1976 to 1984, step 1", "Balanced: no", "Gaps: none", "between"]
    {
        assert!(run.ok().stdout.contains(line), "no {line:?} in\n{}", run.stdout);
    }
}

#[test]
fn a_description_keeps_its_digits_and_does_not_depend_on_the_machine() {
    let (space, noise) = (Workspace::new(), Random::new(2).normals(150_000));
    let table = Table::panel(30_000, 5).with("far", each(noise.len(), |row| 1e9 + noise[row])).with("x", noise);
    space.parquet_in_groups("a.parquet", &table.shuffled(1), 20_000);
    let found = describe(&space, "a.parquet", &[&KEYS[..], &["--threads", "1", "--memory-limit", "1MB"]].concat());
    assert_eq!(found, describe(&space, "a.parquet", &[&KEYS[..], &["--threads", "3"]].concat()));
    assert_eq!(found["periods"]["balanced"], true);
    for (part, truth) in [("overall", 1.0), ("between", 0.2f64.sqrt()), ("within", 0.8f64.sqrt())] {
        let [far, near] = ["far", "x"].map(|name| found["columns"][name][part]["std_dev"].as_f64().unwrap());
        assert_close(far, near, 1e-7);
        assert_close(near, truth, 0.02);
    }
}

#[test]
fn a_doubtful_column_does_not_stop_the_description() {
    let space = Workspace::new();
    space.write("d/a.csv", "x,y,extra\n1,1,1\n2,2,1\n");
    space.write("d/b.csv", "x,y\n6,n.a.\n");
    let found = describe(&space, "d", &[]);
    assert_eq!((&found["columns"]["x"]["mean"], &found["columns"]["x"]["within"]), (&json!(3.0), &Value::Null));
    let warnings = found["warnings"].to_string();
    assert!(warnings.contains("`extra`") && warnings.contains("n.a."), "{warnings}");
    let chosen = describe(&space, "d", &["--columns", "y", "--missing", "n.a.", "--where", "x > 1"]);
    assert_eq!((&chosen["columns"]["y"]["mean"], &chosen["columns"]["x"]), (&json!(2.0), &Value::Null));
    space.call(&["describe", "d", "--columns", "X"]).fails(2, &["`X`"]);
}

fn transform_space(table: &Table) -> Workspace {
    let space = Workspace::new();
    space.parquet_in_groups("a.parquet", table, 7_001);
    space.write("p.yaml", "data: {path: a.parquet, id: id, time: t}\nderive: {double: 2 * x}");
    space
}

#[test]
fn transformed_columns_follow_time_and_not_position() {
    let space = transform_space(&small_panel().take([2, 5, 0, 3, 1, 6]));
    let terms = "t + lag(x) + diff(double), demean(x) + x:double + lead(`the \"name\"`, 0:1)";
    space.call(&["transform", "p.yaml", "--terms", terms, "--to", "new/b.parquet"]).ok();
    let table = Table::read(space.path("new/b.parquet"));
    let (id, time) = (table.texts("id"), table.texts("t"));
    let mut order = each(table.rows(), |row| row);
    order.sort_by_key(|row| (&id[*row], &time[*row]));
    let expected = [
        ("id", ["a", "a", "a", "b", "c"]),
        ("t", ["2000", "2002", "2008", "2002", "2004"]),
        ("lag(x,1)", ["", "1.0", "", "", ""]),
        ("diff(double)", ["", "2.0", "", "", ""]),
        ("demean(x)", ["-2.0", "-1.0", "3.0", "0.0", ""]),
        ("x:double", ["2.0", "8.0", "72.0", "200.0", ""]),
        ("the \"name\"", ["p", "", "q", "", "s"]),
        ("lead(the \"name\",1)", [""; 5]),
    ];
    assert_eq!(table.names(), expected.map(|(name, _)| name));
    for (name, values) in expected {
        assert_eq!(table.take(order.clone()).texts(name), values, "{name}");
    }
}

#[test]
fn demeaned_columns_give_the_within_estimate_with_the_same_bytes_on_any_machine() {
    let mut random = Random::new(3);
    let space = transform_space(
        &Table::panel(20_000, 4).with("x", random.normals(80_000)).with("y", random.normals(80_000)).shuffled(1),
    );
    let written = [["--threads", "3"], ["--memory-limit", "1MB"]].map(|flags| {
        space
            .call(
                &[&["transform", "p.yaml", "--terms", "demean(y) + demean(x)", "--to", "b.parquet"], &flags[..]]
                    .concat(),
            )
            .ok();
        std::fs::read(space.path("b.parquet")).unwrap()
    });
    assert!(written[0] == written[1]);
    let pooled = space
        .run("data: {path: b.parquet}\nmodels: {m: {estimator: ols, formula: \"`demean(y)` ~ `demean(x)`\"}}", &[]);
    let within =
        space.run("data: {path: a.parquet, id: id, time: t}\nmodels: {m: {estimator: fe, formula: y ~ x}}", &[]);
    assert_close(pooled.ok().model("m").estimate("demean(x)"), within.ok().model("m").estimate("x"), 1e-9);
}

#[test]
fn a_failed_transform_leaves_no_file_and_spares_its_input() {
    let space = transform_space(&small_panel());
    let transform = |terms, to| space.call(&["transform", "p.yaml", "--terms", terms, "--to", to]);
    transform("x", "./a.parquet").fails(2, &["input"]);
    transform("x", "b.csv").fails(2, &[".parquet"]);
    transform("i(t)", "b.parquet").fails(2, &["dummies"]);
    transform("lag(doubel)", "b.parquet").fails(2, &["`double`"]);
    transform("lag(x", "b.parquet").fails(2, &["--terms"]);
    transform("x", "b.parquet").fails(3, &["2002"]);
    space.write("p.yaml", "data: {path: a.parquet, id: id}");
    transform("lag(x)", "b.parquet").fails(2, &["time"]);
    assert_eq!(std::fs::read_dir(space.path("")).unwrap().count(), 2);
}
