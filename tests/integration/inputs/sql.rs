//! `derive`, `where` and `sample` compute as a statistician expects.

use std::sync::Arc;

use arrow::array::{ArrayRef, Date32Array, Int8Array};
use serde_json::json;

use super::{present, read_back};
use crate::support::{Table, Workspace};

const BIG: i64 = (1 << 53) + 1;

fn space() -> Workspace {
    let table = Table::default()
        .with("small", Arc::new(Int8Array::from(vec![100, 7, -7])) as ArrayRef)
        .with("big", vec![BIG, BIG + 1, BIG - 1])
        .with("x", vec![4.0, f64::NAN, f64::INFINITY])
        .with("X", vec![1.0, 0.0, -0.0])
        .with("log.wage", vec![1.0, 2.0, 4.0])
        .with("odd \"name\"; --", vec![5.0, 6.0, 7.0])
        .with("flag", vec![true, false, true])
        .with("word", vec![Some("it's"), Some("10"), None])
        .with("city", vec![Some("Z\u{fc}rich"), Some("Zu\u{308}rich"), None])
        .with("day", Arc::new(Date32Array::from(vec![18_262, 18_293, 18_628])) as ArrayRef);
    let space = Workspace::new();
    space.parquet("a.parquet", &table);
    space
}

#[test]
fn expressions_have_their_statistical_meaning() {
    let nan = f64::NAN;
    let cases = [
        ("small / 2", [50.0, 3.5, -3.5]),
        ("1 / 2", [0.5; 3]),
        ("small * small", [10_000.0, 49.0, 49.0]),
        ("power(small, -1) * small", [1.0; 3]),
        ("log(small)", [100f64.ln(), 7f64.ln(), nan]),
        ("log(2, log.wage)", [0.0, 1.0, 2.0]),
        ("sqrt(small - 96)", [2.0, nan, nan]),
        ("1 / X", [1.0, nan, nan]),
        ("X = 0", [0.0, 1.0, 1.0]),
        ("x > 0", [1.0, nan, nan]),
        ("x IS NULL", [0.0, 1.0, 1.0]),
        ("coalesce(x, 0)", [4.0, 0.0, 0.0]),
        ("x > 0 OR flag", [1.0, nan, 1.0]),
        ("flag + (small > 0)", [2.0, 1.0, 1.0]),
        ("big = 9007199254740993", [1.0, 0.0, 0.0]),
        ("NOT X", [0.0, 1.0, 1.0]),
        ("NOT x > 5 AND NOT (flag = 0)", [1.0, 0.0, nan]),
        ("small > '50'", [1.0, 0.0, 0.0]),
        ("(small > 0) = flag -- a comment", [1.0, 0.0, 0.0]),
        ("big % 10", [3.0, 4.0, 2.0]),
        ("small % 0", [nan; 3]),
        ("small IN (7, 100.0) AND small NOT BETWEEN 8 AND 99", [1.0, 1.0, 0.0]),
        ("CASE WHEN small > 50 THEN 1 WHEN small > 0 THEN 0.5 END", [1.0, 0.5, nan]),
        ("round(small / 3, 1)", [33.3, 2.3, -2.3]),
        ("greatest(small, 7.5)", [100.0, 7.5, 7.5]),
        ("CAST(16777217 AS FLOAT)", [16_777_217.0; 3]),
        ("TRY_CAST(word AS DOUBLE)", [nan, 10.0, nan]),
        ("word = 'it''s'", [1.0, 0.0, nan]),
        ("city = 'Z\u{fc}rich'", [1.0, 1.0, nan]),
        ("'Zu\u{308}rich' <> city", [0.0, 0.0, nan]),
        ("city IN ('Bern', 'Z\u{fc}rich')", [1.0, 1.0, nan]),
        ("upper(word) LIKE 'IT%'", [1.0, 0.0, nan]),
        ("\"odd \"\"name\"\"; --\" - 5", [0.0, 1.0, 2.0]),
        ("EXTRACT(year FROM day)", [2020.0, 2020.0, 2021.0]),
        ("day >= '2020-02-01'", [0.0, 1.0, 1.0]),
        ("day - DATE '2020-01-01'", [0.0, 31.0, 366.0]),
        ("v0 * 2", [100.0, 7.0, -7.0]),
    ];
    let names: Vec<String> = (0..cases.len()).map(|index| format!("v{index}")).collect();
    let derive: serde_json::Map<_, _> =
        names.iter().zip(&cases).map(|(name, case)| (name.clone(), json!(case.0))).collect();
    let yaml = json!({"data": {"path": "a.parquet"}, "derive": derive}).to_string();
    let table = read_back(&space(), &yaml, &names.join(" + "));
    for (name, (sql, values)) in names.iter().zip(cases) {
        assert_eq!(present(&table, name), values.map(|value| Some(value).filter(|value| !value.is_nan())), "{sql}");
    }
}

#[test]
fn what_would_mislead_is_refused_with_the_mend() {
    let space = space();
    let deep = format!("{}x{}", "(".repeat(500), ")".repeat(500));
    let cases = [
        ("small ^ 2", "power"),
        ("flag & x > 0", "AND"),
        ("SMALL + 1", "did you mean `small`"),
        ("word = \"it\"", "single quotes"),
        ("1 < small < 5", "AND"),
        ("x <> NULL", "IS NOT NULL"),
        ("x--1", "comment"),
        ("mod(small, 2)", "a % b"),
        ("lag(x)", "formula"),
        ("random()", "reproduced"),
        ("lgo(x)", "`log`"),
        ("word + 1", "text"),
        ("day > 2020", "quotes"),
        ("x; DROP TABLE a", "complete expression"),
        ("(SELECT 1)", "query"),
        (&deep, "nested"),
    ];
    for (sql, hint) in cases {
        let yaml = format!(
            "data: {{path: a.parquet}}\nmodels: {{m: {{estimator: ols, formula: X ~ v}}}}\nderive:\n  v: {}",
            json!(sql)
        );
        space.run(&yaml, &[]).fails(2, &[hint, "derive.v"]);
    }
}

#[test]
fn a_derived_id_is_exact_or_refused() {
    let (space, pipeline) = (space(), |sql| format!("data: {{path: a.parquet, id: key}}\nderive: {{key: {sql}}}"));
    let ids = read_back(&space, &pipeline("big || '-' || flag"), "small").texts("key");
    assert!(ids.contains(&format!("{BIG}-true")), "{ids:?}");
    space.write("p.yaml", pipeline("big * 10 + flag"));
    space.call(&["transform", "p.yaml", "--terms", "small", "--to", "b.parquet"]).fails(3, &["`key`", "||"]);
}

#[test]
fn where_comes_before_lags_and_sample_after() {
    let space = Workspace::new();
    space.parquet("panel.parquet", &super::panel());
    let rows = |data: &str, model: &str| {
        let models = format!("models: {{m: {{estimator: ols, formula: y ~ lag(x), {model}}}}}");
        let run = space.run(
            &format!("data: {{path: panel.parquet, id: id, time: t, {data}}}\nderive: {{late: t >= 3}}\n{models}"),
            &[],
        );
        (run.ok().model("m").stat("n_obs"), run.model("m").0["dropped_rows"].clone())
    };
    let ((before, by_where), (after, by_sample)) = (rows("where: late", ""), rows("", "sample: late"));
    assert_eq!((before, &by_where["where"], &by_where["missing"]), (24.0, &json!(36), &json!(12)));
    assert_eq!((after, &by_sample["sample"]), (36.0, &json!(36)));
}

#[test]
fn only_a_kept_row_can_raise_a_warning() {
    let space = Workspace::new();
    space.parquet("panel.parquet", &super::panel());
    let warns = |filter: &str| {
        let rest = "derive: {v: ln(x)}\nmodels: {m: {estimator: ols, formula: y ~ v}}";
        space.run(&format!("data: {{path: panel.parquet, where: {filter}}}\n{rest}"), &[]).ok().model("m").warns("`x`")
    };
    assert!(warns("t >= 0") && !warns("x > 0"));
}
