//! Stata files, most of them written here byte by byte in format 114.

use super::{PERIODS, assert_same, estimate, estimate_table, panel, present, read_back};
use crate::support::{Workspace, each};

const BYTE: u8 = 251;
const INT: u8 = 252;
const LONG: u8 = 253;
const FLOAT: u8 = 254;
const DOUBLE: u8 = 255;

/// A name, a storage type, a display format, and each value's bytes.
struct Variable(&'static str, u8, &'static str, Vec<Vec<u8>>);

fn padded(text: &str, length: usize) -> Vec<u8> {
    text.bytes().chain(std::iter::repeat(0)).take(length).collect()
}

fn doubles(name: &'static str, format: &'static str, values: Vec<f64>) -> Variable {
    Variable(name, DOUBLE, format, values.into_iter().map(|value| value.to_le_bytes().into()).collect())
}

fn dta(variables: &[Variable]) -> Vec<u8> {
    let (count, rows) = (variables.len(), variables[0].3.len());
    let mut bytes =
        [&[114, 2, 1, 0], &(count as u16).to_le_bytes()[..], &(rows as u32).to_le_bytes(), &[0; 99]].concat();
    bytes.extend(variables.iter().map(|variable| variable.1));
    bytes.extend(variables.iter().flat_map(|variable| padded(variable.0, 33)));
    bytes.extend(padded("", 2 * (count + 1)));
    bytes.extend(variables.iter().flat_map(|variable| padded(variable.2, 49)));
    // The names of the value labels, the variable labels and the end of the characteristics.
    bytes.extend(padded("", (33 + 81) * count + 5));
    (0..rows).for_each(|row| bytes.extend(variables.iter().flat_map(|variable| &variable.3[row])));
    bytes
}

/// The panel with text ids, and with times that start at `first` and are `step` apart.
fn panel_file(format: &'static str, first: f64, step: f64) -> Vec<u8> {
    let table = panel();
    dta(&[
        Variable("id", 8, "%8s", each(table.rows(), |row| padded(&format!("firm {}", row / PERIODS), 8))),
        doubles("t", format, each(table.rows(), |row| first + step * (row % PERIODS) as f64)),
        doubles("y", "%9.0g", table.numbers("y")),
        doubles("x", "%9.0g", table.numbers("x")),
    ])
}

#[test]
fn the_display_format_gives_the_unit_of_time() {
    let (space, plain) = (Workspace::new(), estimate_table(&panel()));
    let cases = [
        ("%ty", 1999.0, 1.0, "1999 to 2004, step 1\n"),
        ("%tq", -1.0, 1.0, "1959Q4 to 1961Q1, step 1 quarter"),
        ("%tm", 720.0, 6.0, "2020-01 to 2022-07, step 6 months"),
        ("%tdDD/NN/CCYY", 21_915.0, 7.0, "2020-01-01 to 2020-02-05, step 7 days"),
        ("%tc", 0.0, 86_400_000.0, "1960-01-01 to 1960-01-06, step 1 day"),
    ];
    for (format, first, step, periods) in cases {
        space.write("panel.dta", panel_file(format, first, step));
        assert_same(&estimate(&space, "panel.dta"), &plain, format);
        let described = space.call(&["describe", "panel.dta", "--id", "id", "--time", "t"]);
        assert!(described.ok().stdout.contains(periods), "{}", described.stdout);
    }
}

#[test]
fn missing_values_start_just_above_the_largest_number_of_each_type() {
    let space = Workspace::new();
    // The largest number, then `.`, `.a` and `.z`.
    let file = dta(&[
        Variable("b", BYTE, "%8.0g", [100u8, 101, 102, 127].map(|value| vec![value]).into()),
        Variable("n", INT, "%8.0g", [32_740i16, 32_741, 32_742, 32_767].map(|value| value.to_le_bytes().into()).into()),
        Variable("g", LONG, "%8.0g", [27, 26, 25, 0].map(|below| (i32::MAX - below).to_le_bytes().into()).into()),
        Variable(
            "s",
            FLOAT,
            "%8.0g",
            [-1, 0, 0x800, 0xd000].map(|above| (0x7f00_0000i32 + above).to_le_bytes().into()).into(),
        ),
        Variable(
            "w",
            DOUBLE,
            "%8.0g",
            [-1i64, 0, 1 << 40, 26 << 40].map(|above| ((0x7fe << 52) + above).to_le_bytes().into()).into(),
        ),
    ]);
    space.write("a.dta", file);
    let table = read_back(&space, "data: {path: a.dta}", "b + n + g + s + w");
    let largest = [100.0, 32_740.0, 2_147_483_620.0, f64::from(f32::MAX / 2.0), f64::MAX / 2.0];
    for (name, largest) in ["b", "n", "g", "s", "w"].into_iter().zip(largest) {
        assert_eq!(present(&table, name), [Some(largest), None, None, None], "{name}");
    }
}

#[test]
fn a_file_of_several_parts_is_read_in_order() {
    let (space, values) = (Workspace::new(), each(140_000, |row| row as f64));
    space.write("a.dta", dta(&[doubles("v", "%9.0g", values.clone())]));
    assert!(read_back(&space, "data: {path: a.dta}", "v").numbers("v") == values);
}

#[test]
fn a_damaged_file_is_named() {
    let (space, whole) = (Workspace::new(), panel_file("%ty", 2000.0, 1.0));
    for damaged in [&whole[..whole.len() - 3], &whole[..200], &[], b"id,t,y,x\n1,1,1,1\n"] {
        space.write("panel.dta", damaged);
        estimate(&space, "panel.dta").fails(3, &["panel.dta"]);
    }
}

/// The file is pandas's `to_stata(version=117, convert_strl=["town"])` of v = 1, 2, 3 and town = Malmö, Łódź, Malmö.
#[test]
fn strls_in_utf8_are_read_from_a_format_older_than_unicode() {
    let space = Workspace::new();
    space.write("a.dta", include_bytes!("pandas_117.dta"));
    let kept = |data: &str| read_back(&space, &format!("data: {{path: a.dta, {data}}}"), "v").numbers("v");
    assert_eq!(kept("where: town = 'Malmö'"), [1.0, 3.0]);
    assert_eq!(kept("where: town = 'Łódź'"), [2.0]);
    assert_eq!(kept("where: town = 'MalmÃ¶', encoding: latin1"), [1.0, 3.0]);
}
