//! The estimates as long tables: `coefficients.parquet`, `vcov.parquet` and `statistics.parquet`.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, StringArray};
use arrow::datatypes::{DataType, Field};
use indexmap::IndexMap;

use super::Staging;
use super::parquet::{ParquetFile, number_field, numbers};
use crate::error::Result;
use crate::numeric::Matrix;
use crate::results::{Coefficient, Results, TestResult};

/// The covariance of one model's coefficients.
pub struct Covariance {
    pub terms: Vec<String>,
    pub matrix: Matrix,
}

pub fn write(staging: &Staging, results: &Results, covariances: &IndexMap<String, Covariance>) -> Result<()> {
    write_coefficients(staging, results)?;
    write_covariances(staging, covariances)?;
    write_statistics(staging, results)
}

fn text_field(name: &str) -> Field {
    Field::new(name, DataType::Utf8, true)
}

fn texts<'a>(values: impl IntoIterator<Item = &'a str>) -> ArrayRef {
    Arc::new(StringArray::from_iter(values.into_iter().map(Some)))
}

fn repeated(text: &str, rows: usize) -> ArrayRef {
    texts(std::iter::repeat_n(text, rows))
}

fn write_coefficients(staging: &Staging, results: &Results) -> Result<()> {
    type Figure = fn(&Coefficient) -> Option<f64>;
    let figures: [(&str, Figure); 6] = [
        ("estimate", |row| row.estimate),
        ("std_error", |row| row.std_error),
        ("statistic", |row| row.statistic),
        ("p_value", |row| row.p_value),
        ("conf_low", |row| row.conf_low),
        ("conf_high", |row| row.conf_high),
    ];
    let labels = ["model", "estimator", "term"].map(text_field);
    let fields = labels.into_iter().chain(figures.map(|(name, _)| number_field(name)));
    let mut file = ParquetFile::create(staging, "coefficients.parquet", fields.collect())?;
    for (name, model) in &results.models {
        let rows = &model.coefficients;
        let terms = texts(rows.iter().map(|row| row.term.as_str()));
        let labels = [repeated(name, rows.len()), repeated(&model.estimator, rows.len()), terms];
        file.append(labels.into_iter().chain(figures.map(|(_, figure)| numbers(rows.iter().map(figure)))).collect())?;
    }
    file.close()
}

fn write_covariances(staging: &Staging, covariances: &IndexMap<String, Covariance>) -> Result<()> {
    let fields = vec![text_field("model"), text_field("term"), text_field("other_term"), number_field("covariance")];
    let mut file = ParquetFile::create(staging, "vcov.parquet", fields)?;
    for (name, Covariance { terms, matrix }) in covariances {
        let (model, others) = (repeated(name, terms.len()), texts(terms.iter().map(String::as_str)));
        for (index, term) in terms.iter().enumerate() {
            let values = numbers((0..terms.len()).map(|other| Some(matrix[(other, index)])));
            file.append(vec![model.clone(), repeated(term, terms.len()), others.clone(), values])?;
        }
    }
    file.close()
}

/// A row of `statistics.parquet`. A top-level test has no model.
struct Statistic<'a> {
    model: Option<&'a str>,
    kind: &'static str,
    name: String,
    value: Option<f64>,
    test: Option<&'a TestResult>,
}

fn statistics(results: &Results) -> Vec<Statistic<'_>> {
    let mut rows = Vec::new();
    for (name, result) in &results.models {
        let model = Some(name.as_str());
        let row = |kind, name: &String, value| Statistic { model, kind, name: name.clone(), value, test: None };
        rows.extend(
            result.stats.iter().map(|(name, value)| row("stat", name, value.as_ref().and_then(|it| it.as_f64()))),
        );
        rows.extend(result.dropped_rows.iter().map(|(name, count)| row("dropped_rows", name, Some(*count as f64))));
        add_tests(&mut rows, model, &result.tests);
    }
    add_tests(&mut rows, None, &results.tests);
    rows
}

fn add_tests<'a>(rows: &mut Vec<Statistic<'a>>, model: Option<&'a str>, tests: &'a IndexMap<String, TestResult>) {
    for (name, test) in tests {
        rows.push(Statistic { model, kind: "test", name: name.clone(), value: test.statistic, test: Some(test) });
        for (figure, &value) in &test.figures {
            rows.push(Statistic { model, kind: "figure", name: format!("{name}.{figure}"), value, test: None });
        }
    }
}

fn write_statistics(staging: &Staging, results: &Results) -> Result<()> {
    let rows = statistics(results);
    let df = |position: usize| -> ArrayRef {
        Arc::new(Int64Array::from_iter(rows.iter().map(|row| row.test?.df.get(position).map(|df| *df as i64))))
    };
    let (fields, columns) = [
        (text_field("model"), Arc::new(StringArray::from_iter(rows.iter().map(|row| row.model))) as ArrayRef),
        (text_field("kind"), texts(rows.iter().map(|row| row.kind))),
        (text_field("name"), texts(rows.iter().map(|row| row.name.as_str()))),
        (number_field("value"), numbers(rows.iter().map(|row| row.value))),
        (Field::new("df1", DataType::Int64, true), df(0)),
        (Field::new("df2", DataType::Int64, true), df(1)),
        (number_field("p_value"), numbers(rows.iter().map(|row| row.test?.p_value))),
    ]
    .into_iter()
    .unzip();
    let mut file = ParquetFile::create(staging, "statistics.parquet", fields)?;
    file.append(columns)?;
    file.close()
}
