//! The chunks of a panel against a plain computation on the same rows.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use arrow::array::{Float64Array, Int64Array, StringArray};
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;
use rand::rngs::ChaCha8Rng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::memory::Budget;
use crate::spec::data::DataSpec;
use crate::spec::formula::TermList;

const ROOMY: usize = 1 << 30;
const TERMS: &str = "x, lag(x), lead(x, 2), diff(x), mean(x), demean(x), first(x), i(id), i(t)";

/// An id, a time and a value.
type Row = (i64, i64, Option<f64>);

/// Ordered by id and time, with gaps, missing values and one individual longer than a chunk.
fn rows(individuals: i64) -> Vec<Row> {
    let (mut random, mut rows) = (ChaCha8Rng::seed_from_u64(1), Vec::new());
    for id in 0..individuals {
        for time in 0..if id == 7 { 3_000 } else { 30 } {
            if time == 0 || random.random_bool(0.8) {
                rows.push((3 * id, 2 * time, random.random_bool(0.9).then(|| f64::from(random.random_range(0..100)))));
            }
        }
    }
    rows
}

fn shuffled(mut rows: Vec<Row>) -> Vec<Row> {
    rows.shuffle(&mut ChaCha8Rng::seed_from_u64(2));
    rows
}

fn write(path: &Path, rows: &[Row]) {
    let columns: [(&str, ArrayRef); 4] = [
        ("id", Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.0)))),
        ("name", Arc::new(StringArray::from_iter_values(rows.iter().map(|row| format!("firm number {}", row.0))))),
        ("t", Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.1)))),
        ("x", Arc::new(Float64Array::from_iter(rows.iter().map(|row| row.2)))),
    ];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    // A row group has several pages, and its columns give up their dictionaries on the way, except for `t`.
    let properties = WriterProperties::builder()
        .set_max_row_group_row_count(Some(10_007))
        .set_data_page_row_count_limit(1_000)
        .set_dictionary_page_size_limit(400)
        .build();
    let mut writer = ArrowWriter::try_new(File::create(path).unwrap(), batch.schema(), Some(properties)).unwrap();
    writer.write(&batch).unwrap();
    writer.close().unwrap();
}

fn open(path: &Path, id: &str, (threads, limit): (usize, usize)) -> Panel {
    let threads = Arc::new(rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap());
    let resources =
        Resources { budget: Budget { limit }, threads, spill_dir: std::env::temp_dir(), progress: Arc::new(()) };
    let data = DataSpec { path: vec![path.to_owned()], ..DataSpec::default() };
    let variables = TERMS.parse::<TermList>().unwrap().0.iter().flat_map(|term| term.variables().cloned()).collect();
    let request = PanelRequest { id: Some(id.into()), time: Some("t".into()), variables, ..PanelRequest::default() };
    Panel::open(&Source::open(&data, &IndexMap::new(), &resources).unwrap(), &request, &resources).unwrap()
}

/// The bits of each chunk's rows.
fn scan(panel: &Panel) -> Vec<Vec<[u64; 9]>> {
    let mut chunks = Vec::new();
    for shard in 0..panel.count() {
        let mut collect = |chunk: &Chunk| {
            let ids = chunk.columns[7];
            assert!(
                blocks(chunk.offsets)
                    .all(|rows| ids[rows.start] == ids[rows.end - 1] && chunk.periods[rows].is_sorted())
            );
            chunks.push(
                (0..chunk.rows()).map(|row| std::array::from_fn(|slot| chunk.columns[slot][row].to_bits())).collect(),
            );
            Ok(())
        };
        panel.read(shard, &Vec::from_iter(0..9), usize::MAX, &mut collect).unwrap();
    }
    chunks
}

fn assert_terms(panel: &Panel, rows: &[Row]) {
    let mut individuals: BTreeMap<i64, BTreeMap<i64, f64>> = BTreeMap::new();
    for (id, time, x) in rows {
        individuals.entry(*id).or_default().insert(*time, x.unwrap_or(f64::NAN));
    }
    let mean = |history: &BTreeMap<i64, f64>| {
        let present: Vec<f64> = history.values().copied().filter(|x| !x.is_nan()).collect();
        present.iter().sum::<f64>() / present.len() as f64
    };
    let means: Vec<f64> = individuals.values().map(mean).collect();
    let times = panel.layout().variables[8].dictionary.as_ref().unwrap();
    let times: Vec<i64> = (0..times.len()).map(|code| times.label(code).parse().unwrap()).collect();
    let found = scan(panel).concat();
    assert_eq!((found.len(), panel.summary().individuals), (rows.len(), individuals.len() as u64));
    for row in found.into_iter().map(|row| row.map(f64::from_bits)) {
        let (history, mean, time) =
            (&individuals[&(3 * row[7] as i64)], means[row[7] as usize], times[row[8] as usize]);
        let at = |time| history.get(&time).copied().unwrap_or(f64::NAN);
        let expected = [at(time), at(time - 2), at(time + 4), at(time) - at(time - 2), mean, at(time) - mean, at(0)];
        assert!(
            row.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-10 || (a.is_nan() && b.is_nan())),
            "{row:?} {expected:?}"
        );
    }
}

#[test]
fn ordered_files_are_cut_between_individuals_and_read_alike_from_every_store() {
    let (file, mut rows) = (tempfile::Builder::new().suffix(".parquet").tempfile().unwrap(), rows(2_600));
    rows.sort_by_key(|(id, time, _)| (*id, if id % 2 == 0 { *time } else { -time }));
    write(file.path(), &rows);
    let (kept, spilled) = (open(file.path(), "id", (2, ROOMY)), open(file.path(), "id", (1, 1 << 20)));
    assert_terms(&kept, &rows);
    let chunks = scan(&kept);
    assert!((0..8).all(|_| scan(&spilled) == chunks && scan(&kept) == chunks));
    assert!(kept.count() > 1 && kept.summary().ordered);
    assert!(kept.summary().spilled_bytes == 0 && spilled.summary().spilled_bytes > 0);
}

#[test]
fn shuffled_rows_give_the_same_chunks_for_any_threads_and_memory() {
    let (file, rows) = (tempfile::Builder::new().suffix(".parquet").tempfile().unwrap(), shuffled(rows(2_800)));
    write(file.path(), &rows);
    let (kept, spilled) = (open(file.path(), "id", (1, ROOMY)), open(file.path(), "id", (3, 1 << 20)));
    assert_terms(&spilled, &rows);
    assert!(scan(&kept) == scan(&spilled));
    assert!(kept.count() > 1 && !kept.summary().ordered);
    assert!(kept.summary().spilled_bytes == 0 && spilled.summary().spilled_bytes > 0);
}

/// Several runs that are each ordered by id: a few periods in each, and the last for the later individuals only.
fn in_runs(mut rows: Vec<Row>) -> Vec<Row> {
    rows.sort_by_key(|(id, time, _)| if *id > 6_000 && *time == 0 { 9 } else { time / 14 % 5 });
    rows
}

#[test]
fn runs_are_merged_into_the_same_chunks_for_any_threads_and_memory() {
    let (file, rows) = (tempfile::Builder::new().suffix(".parquet").tempfile().unwrap(), in_runs(rows(2_800)));
    write(file.path(), &rows);
    for id in ["id", "name"] {
        let (open, parked) = (open(file.path(), id, (1, ROOMY)), open(file.path(), id, (3, 1 << 20)));
        assert!(matches!(open.reader.survey.arrangement, Arrangement::InPlace { .. }));
        assert_terms(&parked, &rows);
        assert!(scan(&open) == scan(&parked));
        assert!(open.count() > 1 && !open.summary().ordered && open.summary().spilled_bytes == 0);
    }
}

#[test]
fn text_ids_group_as_numbers_do() {
    for (rows, ordered) in [(rows(200), true), (shuffled(rows(200)), false)] {
        let file = tempfile::Builder::new().suffix(".parquet").tempfile().unwrap();
        write(file.path(), &rows);
        let panel = open(file.path(), "name", (2, ROOMY));
        assert_terms(&panel, &rows);
        assert_eq!(panel.summary().ordered, ordered);
    }
}
