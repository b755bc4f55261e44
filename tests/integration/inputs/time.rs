//! Times of every kind, and their step.

use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, TimeUnit};

use super::{PERIODS, assert_same, estimate, estimate_table, panel};
use crate::support::{Table, Workspace, each};

/// Nobody is seen in the fourth period, which is a gap all the same.
fn with_a_gap(table: &Table) -> Table {
    table.filter(|row| row % PERIODS != 3)
}

fn timed(times: [&str; PERIODS], data_type: &DataType) -> Table {
    let texts: ArrayRef = Arc::new(StringArray::from(each(panel().rows(), |row| times[row % PERIODS])));
    with_a_gap(&panel().with("t", cast(&texts, data_type).unwrap()))
}

#[test]
fn the_step_is_inferred_and_printed() {
    use DataType::*;
    let month_ends = ["2019-11-30", "2019-12-31", "2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30"];
    let years = ["1967-07-01", "1968-07-01", "1969-07-01", "1970-07-01", "1971-07-01", "1972-07-01"];
    let weeks = ["2020-02-17", "2020-02-24", "2020-03-02", "2020-03-09", "2020-03-16", "2020-03-23"];
    // Clocks in Berlin went forward on 29 March.
    let days = ["2020-03-28", "2020-03-29", "2020-03-30", "2020-03-31", "2020-04-01", "2020-04-02"];
    let hours = ["18", "19", "20", "21", "22", "23"].map(|hour| format!("2020-01-01 {hour}:00:00"));
    let cases = [
        (["-4", "-2", "0", "2", "4", "6"], Int32, "step of 2"),
        (["2019Q3", "2019Q4", "2020Q1", "2020Q2", "2020Q3", "2020Q4"], Utf8, "step of 1 quarter"),
        (["2019-10", "2019-12", "2020-02", "2020-04", "2020-06", "2020-08"], Utf8, "step of 2 months"),
        (month_ends, Date32, "step of 1 month"),
        (month_ends, Utf8, "step of 1 month"),
        (years, Date64, "step of 12 months"),
        (years, Timestamp(TimeUnit::Nanosecond, None), "step of 12 months"),
        (weeks, Timestamp(TimeUnit::Millisecond, Some("+09:00".into())), "step of 7 days"),
        (days, Timestamp(TimeUnit::Microsecond, Some("Europe/Berlin".into())), "step of 1 day"),
        (hours.each_ref().map(String::as_str), Timestamp(TimeUnit::Second, None), "step of 3600 seconds"),
    ];
    let plain = estimate_table(&with_a_gap(&panel()));
    for (times, data_type, step) in cases {
        let run = estimate_table(&timed(times, &data_type));
        assert_same(&run, &plain, &format!("{} as {data_type}", times[0]));
        assert!(run.stderr.contains(step), "no {step:?} in {}", run.stderr);
    }
}

#[test]
fn dates_in_text_files_have_many_spellings() {
    let (space, plain) = (Workspace::new(), estimate_table(&with_a_gap(&panel())));
    let spellings =
        ["2021-03-#", "#/03/2021", "3/#/2021", "#.3.21", "#mar2021", "March #, 2021", "2021-03-#T00:00:00Z"];
    for spelling in spellings {
        let times = [10, 11, 12, 13, 14, 15].map(|day| spelling.replace('#', &day.to_string()));
        space.csv("panel.csv", &timed(times.each_ref().map(String::as_str), &DataType::Utf8));
        assert_same(&estimate(&space, "panel.csv"), &plain, spelling);
    }
}

#[test]
fn ambiguous_dates_name_the_key_that_settles_them() {
    let (space, plain) = (Workspace::new(), estimate_table(&with_a_gap(&panel())));
    let times = ["01/04/2020", "02/04/2020", "03/04/2020", "04/04/2020", "05/04/2020", "06/04/2020"];
    space.csv("panel.csv", &timed(times, &DataType::Utf8));
    space.parquet("panel.parquet", &timed(times, &DataType::Utf8));
    for file in ["panel.csv", "panel.parquet"] {
        estimate(&space, file).fails(3, &["01/04/2020", file, "data.date_order"]);
        for (order, step) in [("dmy", "step of 1 day"), ("mdy", "step of 1 month")] {
            let run = estimate(&space, &format!("{file}, date_order: {order}"));
            assert_same(&run, &plain, order);
            assert!(run.stderr.contains(step), "{order}");
        }
    }
}

#[test]
fn a_time_with_many_empty_periods_gives_a_warning() {
    let months = timed(["201910", "201911", "201912", "202001", "202002", "202003"], &DataType::Int64);
    assert!(estimate_table(&months).ok().model("m").warns("only 5 of the 94 periods of `t`"));
    assert!(!estimate_table(&with_a_gap(&panel())).ok().model("m").warns("periods"));
}

#[test]
fn a_given_step_overrides_the_inferred_one() {
    let space = Workspace::new();
    space.parquet("panel.parquet", &panel());
    let run = estimate(&space, "panel.parquet, step: 2");
    assert_eq!(run.ok().model("m").stat("n_obs"), 12.0 * 4.0);
}

#[test]
fn what_is_no_time_is_refused_with_its_value() {
    let refused = |times, data_type, words: &[&str]| {
        estimate_table(&timed(times, &data_type)).fails(3, words);
    };
    refused(["1", "1.25", "1.5", "1.75", "2", "2.25"], DataType::Float64, &["`t`", "1.25", "whole"]);
    refused(["2020Q1", "2020Q2", "2020-07", "2020Q4", "2021Q1", "2021Q2"], DataType::Utf8, &["2020Q1", "2020-07"]);
    refused(["1", "2", "3", "4", "5", "total"], DataType::Utf8, &["`t`", "total"]);
    refused(["13/01/2020", "01/14/2020", "", "", "", ""], DataType::Utf8, &["13/01/2020", "01/14/2020"]);
}
