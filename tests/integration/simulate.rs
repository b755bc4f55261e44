//! `panelmill simulate`.

use std::collections::BTreeSet;
use std::fs::{self, File};

use parquet::file::reader::{FileReader, SerializedFileReader};
use serde_json::Value;

use crate::support::{Run, Table, Workspace, each, files_in};

fn simulate(space: &Workspace, flags: &str) -> Run {
    space.call(&["simulate"].into_iter().chain(flags.split_whitespace()).collect::<Vec<_>>())
}

fn table(flags: &str) -> Table {
    let space = Workspace::new();
    simulate(&space, &format!("--out panel.parquet {flags}")).ok();
    Table::read(space.path("panel.parquet"))
}

fn by_id(table: &Table) -> Table {
    let (id, year) = (table.numbers("id"), table.numbers("year"));
    let mut rows = each(table.rows(), |row| row);
    rows.sort_by_key(|&row| (id[row] as i64, year[row] as i64));
    table.take(rows)
}

#[test]
fn every_layout_holds_the_same_rows() {
    for design in ["static", "dynamic", "worker-firm", "poisson"] {
        let flags = format!("--design {design} --individuals 41 --periods 7 --missing 0.2 --categories 4");
        let ordered = table(&flags);
        assert_eq!(ordered, by_id(&ordered));
        assert!((200..260).contains(&ordered.rows()), "{} of 287 rows", ordered.rows());
        for layout in ["--layout period", "--layout shuffled --row-group-rows 50", "--layout shuffled --files 9"] {
            let other = table(&format!("{flags} {layout}"));
            assert_ne!(other, ordered);
            assert_eq!(by_id(&other), ordered, "{design} {layout}");
        }
    }
}

#[test]
fn the_bytes_follow_the_seed_and_not_the_threads() {
    let space = Workspace::new();
    let bytes = |flags: &str| {
        simulate(&space, &format!("--out panel.parquet --individuals 200 --row-group-rows 64 {flags}")).ok();
        fs::read(space.path("panel.parquet")).unwrap()
    };
    assert!(bytes("--threads 1") == bytes("--threads 4"));
    assert_ne!(table("--seed 1").numbers("y"), table("--seed 2").numbers("y"));
}

#[test]
fn a_file_a_period_holds_one_year() {
    let space = Workspace::new();
    simulate(&space, "--out years --individuals 30 --periods 3 --layout period --row-group-rows 7").ok();
    assert_eq!(files_in(&space.path("years"), "parquet").len(), 3);
    assert_eq!(Table::read(space.path("years/year-2002.parquet")).numbers("year"), [2002.0; 30]);
}

#[test]
fn csv_holds_the_same_numbers() {
    let space = Workspace::new();
    simulate(&space, "--out panel.csv --individuals 5 --regressors 1 --text-ids --row-group-rows 8").ok();
    let text = space.read("panel.csv");
    assert!(text.starts_with("id,year,y,x1\nP000000000001,2001,"), "{text}");
    let x: Vec<f64> = text.lines().skip(1).map(|line| line.rsplit(',').next().unwrap().parse().unwrap()).collect();
    assert_eq!(x, table("--individuals 5 --regressors 1").numbers("x1"));
}

#[test]
fn the_giant_has_its_share_of_the_rows() {
    let id = table("--individuals 91 --giant 0.1 --layout shuffled").numbers("id");
    assert_eq!((id.len(), id.iter().filter(|&&id| id == 1.0).count()), (1000, 100));
}

#[test]
fn a_tenth_of_the_workers_move_each_year() {
    let firm = table("--design worker-firm --individuals 1000 --periods 6 --firms 80").numbers("firm");
    let moves = firm.chunks(6).flat_map(|worker| worker.windows(2)).filter(|pair| pair[0] != pair[1]).count();
    assert!((420..580).contains(&moves), "{moves} moves in 5000 years");
    assert_eq!(firm.iter().map(|&firm| firm as i64).collect::<BTreeSet<_>>(), (1..=80).collect());
}

#[test]
fn wrong_flags_are_refused_and_nothing_is_written() {
    let space = Workspace::new();
    space.write("full/notes.txt", "mine");
    for (flags, word) in [
        ("--out panel.xlsx", ".parquet or .csv"),
        ("--out full --files 2", "new or empty folder"),
        ("--out panel.csv --missing 1", "below 1"),
        ("--out panel.csv --individuals 0", "--individuals"),
        ("--out panel.csv --firms 3", "worker-firm"),
        ("--out panel.csv --design system --regressors 1", "--regressors 2"),
        ("--out panel --layout period --giant 0.1", "--giant"),
        ("--out panel --individuals 1 --files 11", "10 rows"),
    ] {
        simulate(&space, flags).fails(2, &[word]);
    }
    assert_eq!(fs::read_dir(space.path("")).unwrap().count(), 1);
    assert_eq!(space.read("full/notes.txt"), "mine");
}

/// Runs the pipeline that `simulate` prints, and compares its estimates with the truth in the file's metadata.
fn assert_recovered(design: &str) {
    let space = Workspace::new();
    let printed = simulate(&space, &format!("--out panel.parquet --design {design} --individuals 800 --periods 6"));
    let reader = SerializedFileReader::new(File::open(space.path("panel.parquet")).unwrap()).unwrap();
    let mut entries = reader.metadata().file_metadata().key_value_metadata().into_iter().flatten();
    let entry = entries.find(|entry| entry.key == "panelmill.simulation").unwrap();
    let metadata: Value = serde_json::from_str(entry.value.as_deref().unwrap()).unwrap();
    let truth = metadata["truth"].as_object().unwrap();
    assert!(truth.len() >= 3);
    let run = space.run(&printed.ok().stdout, &[]);
    for (term, value) in truth {
        assert!(printed.stdout.contains(&format!("#   {term} ")));
        run.ok().model("simulated").assert_recovers(term, value.as_f64().unwrap());
    }
}

macro_rules! designs {
    ($($test:ident: $design:literal,)*) => {$(
        #[test]
        fn $test() {
            assert_recovered($design);
        }
    )*};
}

designs! {
    recovers_static: "static",
    recovers_random_effects: "random-effects",
    recovers_dynamic: "dynamic",
    recovers_system: "system",
    recovers_worker_firm: "worker-firm",
    recovers_probit: "probit",
    recovers_poisson: "poisson",
}
