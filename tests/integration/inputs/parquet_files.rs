//! Parquet: codecs, types, folders and damage.

use std::fs::{self, File};
use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int64Array, ListArray, StringArray, UInt64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int32Type};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::{WriterProperties, WriterVersion};

use super::{PERIODS, assert_same, estimate, estimate_table, panel};
use crate::support::{Table, Workspace, each};

fn stored_as(table: &Table, name: &str, data_type: &DataType) -> Table {
    table.clone().with(name, cast(table.batch().column_by_name(name).unwrap(), data_type).unwrap())
}

/// The given columns in the given order.
fn only(table: &Table, names: &[&str]) -> Table {
    let batch = table.batch();
    names.iter().fold(Table::default(), |kept, name| kept.with(name, batch.column_by_name(name).unwrap().clone()))
}

fn dictionary_of(values: DataType) -> DataType {
    DataType::Dictionary(Box::new(DataType::Int8), Box::new(values))
}

#[test]
fn every_codec_and_page_version_is_read() {
    let (space, batch, plain) = (Workspace::new(), panel().batch(), estimate_table(&panel()));
    let versions = [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0].into_iter().cycle();
    for (codec, version) in ["snappy", "gzip(6)", "brotli(1)", "zstd(3)", "lz4", "lz4_raw"].into_iter().zip(versions) {
        let properties = WriterProperties::builder()
            .set_compression(codec.parse::<Compression>().unwrap())
            .set_writer_version(version)
            .set_dictionary_enabled(version == WriterVersion::PARQUET_1_0)
            .set_write_batch_size(5)
            .set_data_page_row_count_limit(5)
            .set_max_row_group_row_count(Some(25));
        let file = File::create(space.path("panel.parquet")).unwrap();
        let mut writer = ArrowWriter::try_new(file, batch.schema(), Some(properties.build())).unwrap();
        writer.write(&batch).unwrap();
        writer.close().unwrap();
        assert_same(&estimate(&space, "panel.parquet"), &plain, codec);
    }
}

#[test]
fn ids_times_and_values_may_have_any_type() {
    use DataType::*;
    let plain = estimate_table(&panel());
    let ids = [UInt8, UInt64, Float32, Float64, Utf8, LargeUtf8, Utf8View, Decimal128(20, 0), dictionary_of(Int64)];
    let times = [Int8, UInt16, UInt64, Float32, Float64, Utf8, Decimal128(6, 2), dictionary_of(Int32), Int16];
    let values = [Float32, Float16, Decimal128(9, 4), Decimal128(38, 10), Decimal256(50, 4), Decimal64(12, 4)];
    for ((id, time), value) in ids.iter().zip(&times).zip(values.iter().cycle()) {
        let table = stored_as(&stored_as(&stored_as(&panel(), "id", id), "t", time), "x", value);
        assert_same(&estimate_table(&table), &plain, &format!("{id}, {time}, {value}"));
    }
}

#[test]
fn ids_that_a_double_would_confuse_stay_apart() {
    let (rows, plain) = (panel().rows(), estimate_table(&panel()));
    let individual = |row: usize| row / PERIODS;
    let ids: [ArrayRef; 4] = [
        Arc::new(Int64Array::from(each(rows, |row| i64::MIN + individual(row) as i64))),
        Arc::new(UInt64Array::from(each(rows, |row| u64::MAX - individual(row) as u64))),
        Arc::new(Float64Array::from(each(rows, |row| 1.0 + individual(row) as f64 * f64::EPSILON))),
        Arc::new(StringArray::from(each(rows, |row| format!("{}7", "0".repeat(individual(row)))))),
    ];
    for id in ids {
        let form = id.data_type().to_string();
        assert_same(&estimate_table(&panel().with("id", id)), &plain, &form);
    }
}

#[test]
fn files_are_matched_by_name_and_widened() {
    let (space, table) = (Workspace::new(), panel());
    let part = |remainder: usize| table.filter(|row| row % 3 == remainder);
    let list = ListArray::from_iter_primitive::<Int32Type, _, _>(each(part(0).rows(), |_| Some([Some(1)])));
    let nested = Table::default().with("tags", Arc::new(list) as ArrayRef);
    let first = ["x", "t", "y", "id"].iter().fold(nested, |kept, name| kept.with(name, part(0).batch()[name].clone()));
    space.parquet("d/a.parquet", &first);
    space.parquet(
        "d/deep/er/b.parquet",
        &stored_as(&stored_as(&part(1), "id", &DataType::Int8), "x", &DataType::Float32),
    );
    space.csv("d/c.csv", &part(2));
    space.parquet("d/empty.parquet", &stored_as(&table.take([]), "x", &DataType::Utf8));
    for skipped in ["d/_SUCCESS", "d/.a.parquet.crc", "d/_temporary/a.parquet", "d/README.txt"] {
        space.write(skipped, "not data");
    }
    let plain = estimate_table(&table);
    for path in ["d", "[d/c.csv, 'd/**/*.parquet']", "[d, d/a.parquet]"] {
        assert_same(&estimate(&space, path), &plain, path);
    }
}

#[test]
fn hive_folders_add_integer_and_text_columns() {
    let (space, table) = (Workspace::new(), panel());
    for (period, (half, region)) in (0..PERIODS).flat_map(|period| [(period, (0, "north%20east")), (period, (1, "7"))])
    {
        let rows = table.filter(|row| row % PERIODS == period && row / PERIODS % 2 == half);
        space.parquet(&format!("d/t={}/region={region}/part.parquet", period + 7), &only(&rows, &["id", "y", "x"]));
    }
    assert_same(&estimate(&space, "d"), &estimate_table(&table), "Hive folders");
    let yaml = "data: {path: d, id: id, time: t, where: t >= 9}\nmodels: {m: {estimator: ols, formula: y ~ region}}";
    let run = space.run(yaml, &[]);
    assert_eq!(run.ok().model("m").stat("n_obs"), 48.0);
    assert!(run.model("m").terms().contains(&"region::north east"));
}

#[test]
fn a_column_without_values_may_have_any_type() {
    let (space, table) = (Workspace::new(), panel());
    space.parquet("d/a.parquet", &table.filter(|row| row < 60));
    space.parquet("d/b.parquet", &table.filter(|row| row >= 60).with("x", vec![None::<&str>; 12]));
    assert_same(&estimate(&space, "d"), &estimate_table(&table.filter(|row| row < 60)), "null text among numbers");
}

#[test]
fn files_that_disagree_are_named() {
    let (space, table) = (Workspace::new(), panel());
    space.parquet("d/a.parquet", &table.filter(|row| row < 30));
    space.parquet("d/b.parquet", &only(&table.filter(|row| row >= 30), &["id", "t", "y"]));
    estimate(&space, "d").fails(3, &["`x`", "b.parquet"]);
    space.parquet("d/b.parquet", &stored_as(&table.filter(|row| row >= 30), "id", &DataType::Utf8));
    estimate(&space, "d").fails(3, &["`id`", "a.parquet", "b.parquet", "one type"]);
    space.write("d/c.csv.zip", "PK");
    estimate(&space, "d").fails(3, &["c.csv.zip", "Unpack"]);
}

#[test]
fn a_repeated_id_and_time_is_refused_across_files() {
    let (space, table) = (Workspace::new(), panel().with("id", each(72, |row| format!("firm {}", row / PERIODS))));
    space.parquet("d/a.parquet", &table);
    space.parquet("d/b.parquet", &table.take([7 * PERIODS + 4]));
    estimate(&space, "d").fails(3, &["firm 7", "4"]);
    estimate(&space, "d, where: t <> 4").ok();
}

#[test]
fn rows_without_an_id_or_a_time_are_counted() {
    let ids = each(72, |row| (row != 3).then_some((row / PERIODS) as i64));
    let times = each(72, |row| if row == 20 || row == 21 { f64::NAN } else { (row % PERIODS) as f64 });
    let run = estimate_table(&panel().with("id", ids).with("t", times));
    assert_same(&run, &estimate_table(&panel().filter(|row| ![3, 20, 21].contains(&row))), "missing keys");
    assert_eq!(run.model("m").0["dropped_rows"]["missing_id_or_time"], 3);
}

#[test]
fn an_unreadable_file_is_named_and_never_skipped() {
    let space = Workspace::new();
    space.parquet("d/good.parquet", &panel().filter(|row| row < 36));
    space.parquet("whole.parquet", &panel().filter(|row| row >= 36));
    let whole = fs::read(space.path("whole.parquet")).unwrap();
    let (mut pages, mut footer) = (whole.clone(), whole.clone());
    pages[4..300].fill(0xff);
    footer[whole.len() - 400..whole.len() - 8].fill(0xff);
    let without_start = [b"PAR1", &whole[600..]].concat();
    for damaged in [&whole[..whole.len() / 2], &[], b"id,t,y,x\n", &pages, &footer, &without_start] {
        space.write("d/bad.parquet", damaged);
        let run = estimate(&space, "d");
        assert!(!run.fails(3, &["bad.parquet"]).stderr.contains("panicked"), "{}", run.stderr);
    }
}

#[test]
fn a_path_without_rows_says_so() {
    let space = Workspace::new();
    space.parquet("none.parquet", &panel().take([]));
    space.write("folder/_SUCCESS", "");
    space.write("book.xlsx", "PK");
    estimate(&space, "none.parquet").fails(3, &["no rows"]);
    estimate(&space, "absent.parquet").fails(3, &["absent.parquet", "no such file"]);
    estimate(&space, "folder").fails(3, &["no data file", "folder"]);
    estimate(&space, "'*.dta'").fails(3, &["no data file"]);
    estimate(&space, "book.xlsx").fails(3, &["book.xlsx", ".csv"]);
}
