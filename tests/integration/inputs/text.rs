//! CSV and its relatives, as people save them.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::{assert_same, estimate, estimate_table, panel, present, read_back};
use crate::support::{Table, Workspace};

/// The panel with commas between its fields, and a column of text that no model uses.
fn plain_text() -> String {
    let columns = ["id", "t", "y", "x"].map(|name| panel().numbers(name));
    let row = |row: usize| format!("{},Zürich\n", columns.each_ref().map(|column| column[row].to_string()).join(","));
    format!("id,t,y,x,city\n{}", (0..columns[0].len()).map(row).collect::<String>())
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

/// One column `v` of a file whose delimiter is `delimiter`, with further `keys` of `data`.
fn column_file(space: &Workspace, delimiter: char, values: &[&str], keys: &str) -> String {
    let rows: String = values.iter().enumerate().map(|(row, value)| format!("{row}{delimiter}{value}\n")).collect();
    space.write("v.csv", format!("id{delimiter}v\n{rows}"));
    format!("data: {{path: v.csv, id: id, {keys}}}\nmodels: {{m: {{estimator: ols, formula: id ~ v}}}}")
}

fn column(delimiter: char, values: &[&str], keys: &str) -> Table {
    let space = Workspace::new();
    read_back(&space, &column_file(&space, delimiter, values, keys), "v")
}

#[test]
fn every_usual_form_gives_the_same_estimates() {
    let text = plain_text();
    let european = text.replace(',', ";").replace('.', ",");
    let quoted: String = text.lines().map(|line| format!("\"{}\"\n", line.replace(',', "\",\""))).collect();
    let indexed: String = text.lines().enumerate().map(|(row, line)| format!("{row},{line}\n")).collect();
    let forms: [(&str, &str, Vec<u8>); 18] = [
        ("byte-order mark", "a.csv", format!("\u{feff}{text}").into()),
        ("UTF-16 LE with tabs", "a.txt", utf16(&format!("\u{feff}{}", text.replace(',', "\t")), u16::to_le_bytes)),
        ("UTF-16 BE", "a.csv", utf16(&format!("\u{feff}{text}"), u16::to_be_bytes)),
        ("UTF-16 unmarked", "a.csv", utf16(&text, u16::to_le_bytes)),
        ("Windows-1252 with decimal commas", "A.CSV", european.chars().map(|c| c as u8).collect()),
        ("gzip", "a.tsv.gz", gzip(text.replace(',', "\t").as_bytes())),
        ("gzip in two members", "a.csv.gz", [gzip(&text.as_bytes()[..99]), gzip(&text.as_bytes()[99..])].concat()),
        ("CRLF", "a.csv", text.replace('\n', "\r\n").into()),
        ("CR and no last line end", "a.csv", text.trim_end().replace('\n', "\r").into()),
        ("pipes", "a.csv", text.replace(',', "|").into()),
        ("declared delimiter", "a.csv", format!("sep=;\n{european}").into()),
        ("title", "a.csv", format!("A \"panel, by id\n\nSource: t,,,,\n{text}").into()),
        ("empty rows", "a.csv", text.replace('\n', "\n\n,,,,\n").into()),
        ("spaces", "a.csv", text.replace(',', " , ").into()),
        ("delimiters at the ends", "a.csv", text.replace('\n', ",\n").into()),
        ("all quoted", "a.csv", quoted.into()),
        ("quotes and line ends in a field", "a.csv", text.replace("Zürich", "\"a \"\"b\"\",\nc\"").into()),
        ("unnamed index", "a.csv", indexed[1..].into()),
    ];
    let (space, plain) = (Workspace::new(), estimate_table(&panel()));
    for (form, file, bytes) in forms {
        space.write(file, bytes);
        assert_same(&estimate(&space, file), &plain, form);
    }
}

#[test]
fn numbers_are_read_by_the_mark_that_their_column_shows() {
    let numbers = |delimiter, values: &[&str], keys| column(delimiter, values, keys).numbers("v");
    assert_eq!(numbers(';', &["1.234", "1,5", "−2", "1 000,25"], ""), [1234.0, 1.5, -2.0, 1000.25]);
    assert_eq!(numbers(',', &["\"1,234\"", "1.5", "+2", "1E-2", ".5"], ""), [1234.0, 1.5, 2.0, 0.01, 0.5]);
    assert_eq!(numbers(',', &["1.234", "2"], ""), [1.234, 2.0]);
    assert_eq!(numbers(',', &["TRUE", "false"], ""), [1.0, 0.0]);
    assert_eq!(numbers('\t', &["1,234", "2"], "decimal: comma"), [1.234, 2.0]);
    assert_eq!(numbers('\t', &["1,234", "2"], "decimal: point"), [1234.0, 2.0]);
}

#[test]
fn doubtful_numbers_are_refused_with_their_line_and_the_mend() {
    let space = Workspace::new();
    let cases: [(char, &[&str], &[&str]); 5] = [
        (',', &["7", "\"1,234\"", "5"], &["1,234", "line 3", "data.decimal"]),
        (';', &["7", "1.234", "5"], &["1.234", "line 3", "data.decimal"]),
        (';', &["1.5", "2,5", "5"], &["1.5", "2,5", "one way"]),
        (',', &["1.5", "2.5", "n.a.", "4"], &["n.a.", "line 4", "data.missing"]),
        (',', &["$5", "$6", "$7"], &["$5", "line 2"]),
    ];
    for (delimiter, values, words) in cases {
        space.run(&column_file(&space, delimiter, values, ""), &[]).fails(3, words).fails(3, &["`v`", "v.csv"]);
    }
}

#[test]
fn missing_marks_are_missing_among_numbers_and_values_among_words() {
    let marks = ["1", "", "NA", ".", "NaN", "#N/A", ".a", "inf", "-99.0", "n.a."];
    let numbers = present(&column(',', &marks, "missing: [-99, n.a.]"), "v");
    assert_eq!((numbers[0], numbers.iter().flatten().count(), numbers.len()), (Some(1.0), 1, marks.len()));
    assert_eq!(column(',', &["ZA", "NA", ""], "").texts("v"), ["ZA", "NA", ""]);
    let space = Workspace::new();
    let run = space.run(&column_file(&space, ',', &["ZA", "NA", "ZA", "NA"], ""), &[]);
    assert!(run.ok().model("m").warns("\"NA\" is a level"));
}

#[test]
fn text_is_decoded_by_its_encoding() {
    let space = Workspace::new();
    space.write("a.csv", b"id,v\n1,\xa3\xf3d\xbc\n2,\x80\n");
    let first = |keys| read_back(&space, &format!("data: {{path: a.csv, id: id, {keys}}}"), "v").texts("v");
    assert_eq!(first(""), ["£ód¼", "€"]);
    assert_eq!(first("encoding: iso-8859-2")[0], "Łódź");
    space.call(&["describe", "a.csv"]).fails(0, &["Windows-1252", "line 2", "data.encoding"]);
}

#[test]
fn a_type_holds_for_the_whole_file_however_late_it_shows() {
    let space = Workspace::new();
    let rows: String = (1..=20_000).map(|row| format!("{row},{row},1.250\n")).collect();
    space.write("a.csv", format!("id,v,w\n{rows}007,0.5,\"1,5\"\n"));
    let table = read_back(&space, "data: {path: a.csv, id: id}", "v");
    let value_of = |id: &str| table.numbers("v")[table.texts("id").iter().position(|other| other == id).unwrap()];
    assert_eq!((table.rows(), value_of("7"), value_of("007")), (20_001, 7.0, 0.5));
    let table = read_back(&space, "data: {path: a.csv, id: id, where: v = 7}", "w");
    assert_eq!(table.numbers("w"), [1250.0]);
}

#[test]
fn long_ids_keep_every_digit() {
    let space = Workspace::new();
    for ids in [["9007199254740992", "9007199254740993"], ["123456789012345678901234", "123456789012345678901235"]] {
        space.write("a.csv", format!("id,v\n{},1\n{},2\n", ids[0], ids[1]));
        assert_eq!(read_back(&space, "data: {path: a.csv, id: id}", "v").texts("id"), ids);
    }
}

#[test]
fn a_cross_section_finds_its_header_below_a_title() {
    let space = Workspace::new();
    space.write("a.csv", "Wages in 2020;;\n\nv;w;z\n1,5;2;3\n2,5;3;4\n");
    assert_eq!(read_back(&space, "data: {path: a.csv}", "v").numbers("v"), [1.5, 2.5]);
}

#[test]
fn a_broken_file_is_refused_with_its_place() {
    let (space, text) = (Workspace::new(), plain_text());
    let zipped = gzip(text.as_bytes());
    let cases: [(Vec<u8>, &[&str]); 9] = [
        (format!("{text}12,0,1.5").into(), &["line 74", "3 fields"]),
        (format!("{text}12,0,1,5,2,Bern\n").into(), &["line 74", "6 fields"]),
        (text.replacen("Zürich", "\"Zürich", 1).into(), &["line 2", "quote"]),
        (text.replacen("city", "x", 1).into(), &["`x`", "two columns"]),
        (format!("{text}{text}").into(), &["line 74"]),
        (zipped[..zipped.len() - 20].into(), &["cannot read"]),
        (b"PK\x03\x04 a spreadsheet".into(), &["not text"]),
        (Vec::new(), &["empty"]),
        (format!("{text}12,0,1\0\0\0,2,Bern\n").into(), &["zero byte"]),
    ];
    for (bytes, words) in cases {
        space.write("a.csv", bytes);
        estimate(&space, "a.csv").fails(3, words).fails(3, &["a.csv"]);
    }
    space.write("a.csv", "id,t,y,x\n");
    estimate(&space, "a.csv").fails(3, &["no rows"]);
}
