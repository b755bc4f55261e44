//! From `data.path` to the list of files, with their formats and the columns that their folders add.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};

use super::storage::{Location, Object};
use crate::error::{Error, Result, bail, fault};

const WILDCARDS: [char; 3] = ['*', '?', '['];
const MATCHING: MatchOptions =
    MatchOptions { case_sensitive: true, require_literal_separator: true, require_literal_leading_dot: false };
const READABLE: &str = "Parquet (.parquet), text (.csv, .tsv, .txt, also with .gz) and Stata (.dta)";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Parquet,
    Text,
    Stata,
}

pub struct Entry {
    pub object: Object,
    pub format: Format,
}

/// The data files in the order of their names, each once.
pub fn list(paths: &[PathBuf]) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for path in paths {
        let found = expand(path)?;
        if found.is_empty() {
            bail!(Data, "no data file is at {}; check `data.path`. The formats read are {READABLE}", path.display());
        }
        entries.extend(found);
    }
    entries.sort_by(|a, b| a.object.location.cmp(&b.object.location));
    let mut seen = BTreeSet::new();
    entries.retain(|entry| {
        let path = entry.object.location.to_path();
        let real = matches!(entry.object.location, Location::Local(_)).then(|| path.canonicalize().ok()).flatten();
        seen.insert((real.unwrap_or(path), folder_values(&entry.object.location)))
    });
    Ok(entries)
}

fn expand(path: &Path) -> Result<Vec<Entry>> {
    let location = Location::parse(path);
    let unlisted = |cause: io::Error| fault!(Data, "cannot read {location}: {cause}");
    let is_pattern = path.to_string_lossy().contains(WILDCARDS);
    let found = match &location {
        Location::S3(_) if is_pattern => matching_objects(path),
        _ if let Some(object) = location.find().map_err(unlisted)? => return Ok(vec![named_file(object)?]),
        Location::S3(_) => location.list(is_hidden),
        Location::Local(_) if path.is_dir() => location.list(is_hidden),
        Location::Local(_) if is_pattern => matching_files(path),
        Location::Local(_) if path.exists() => {
            Err(io::Error::other("it is a pipe or a device; save the data to a file"))
        }
        Location::Local(_) => Err(io::Error::other("there is no such file or folder; check `data.path`")),
    };
    data_among(found.map_err(unlisted)?)
}

fn is_hidden(name: &str) -> bool {
    name.starts_with(['_', '.'])
}

fn matching_files(path: &Path) -> io::Result<Vec<Object>> {
    // The folder that exists is taken as it is written, though its name may hold a bracket.
    let root = path.ancestors().find(|folder| folder.is_dir()).unwrap_or(Path::new(""));
    let rest = path.strip_prefix(root).unwrap_or(path);
    let pattern = Path::new(&Pattern::escape(&root.to_string_lossy())).join(rest);
    let mut objects = Vec::new();
    for found in glob::glob_with(&pattern.to_string_lossy(), MATCHING).map_err(io::Error::other)? {
        let found = found.map_err(io::Error::other)?;
        let mut names = found.strip_prefix(root).unwrap_or(&found).iter();
        if names.any(|name| is_hidden(&name.to_string_lossy()) && !path.iter().any(|written| written == name)) {
            continue;
        }
        let location = Location::Local(found);
        match location.find()? {
            Some(object) => objects.push(object),
            None => objects.extend(location.list(is_hidden)?),
        }
    }
    Ok(objects)
}

fn matching_objects(path: &Path) -> io::Result<Vec<Object>> {
    let text = path.to_string_lossy();
    let root = path.ancestors().find(|prefix| !prefix.to_string_lossy().contains(WILDCARDS)).unwrap_or(path);
    if root.iter().count() < 2 {
        return Err(io::Error::other("a bucket's name cannot hold a wildcard"));
    }
    let pattern = Pattern::new(text.trim_end_matches('/')).map_err(io::Error::other)?;
    let mut objects =
        Location::parse(root).list(|name| is_hidden(name) && !path.iter().any(|written| written == name))?;
    objects.retain(|object| object.location.to_path().ancestors().any(|key| pattern.matches_path_with(key, MATCHING)));
    Ok(objects)
}

fn extension(object: &Object) -> Option<String> {
    let name = object.location.to_path().file_name()?.to_string_lossy().to_lowercase();
    Some(name.rsplit_once('.')?.1.to_owned())
}

fn format_by_name(object: &Object) -> Option<Format> {
    let name = object.location.to_string().to_lowercase();
    match (name.trim_end_matches(".gz").rsplit_once('.')?.1, name.ends_with(".gz")) {
        ("parquet" | "parq" | "pq", false) => Some(Format::Parquet),
        ("dta", false) => Some(Format::Stata),
        ("csv" | "tsv" | "tab" | "psv" | "txt" | "dat", _) => Some(Format::Text),
        _ => None,
    }
}

/// Such as `2020.csv.zip`: to skip it would lose rows.
fn is_packed_data(object: &Object) -> bool {
    let name = object.location.to_string().to_lowercase();
    let [packing, format] = [0, 1].map(|from_end| name.rsplit('.').nth(from_end).unwrap_or_default());
    ["gz", "zip", "zst", "bz2", "xz", "lz4", "7z"].contains(&packing)
        && ["csv", "tsv", "dta", "parquet"].contains(&format)
}

/// Hive and Trino write Parquet files with no extension.
fn starts_as_parquet(object: &Object) -> Result<bool> {
    let start = object.open().and_then(|reader| reader.read(0..object.bytes.min(4)));
    Ok(start.map_err(|cause| Error::unreadable(&object.location.to_path(), cause))? == b"PAR1"[..])
}

fn named_file(object: Object) -> Result<Entry> {
    match format_by_name(&object) {
        Some(format) => Ok(Entry { object, format }),
        None if starts_as_parquet(&object)? => Ok(Entry { object, format: Format::Parquet }),
        None => {
            bail!(Data, "cannot tell the format of {} from its name. The formats read are {READABLE}", object.location)
        }
    }
}

/// Leaves out the notes and code books that come with a delivery, and says so.
fn data_among(objects: Vec<Object>) -> Result<Vec<Entry>> {
    let is_note = |object: &Object| extension(object).as_deref() == Some("txt");
    let has_other_data = objects.iter().any(|object| format_by_name(object).is_some() && !is_note(object));
    let mut entries = Vec::new();
    for object in objects {
        let format = match format_by_name(&object) {
            Some(_) if has_other_data && is_note(&object) => None,
            None if extension(&object).is_none() => starts_as_parquet(&object)?.then_some(Format::Parquet),
            format => format,
        };
        match format {
            Some(format) => entries.push(Entry { object, format }),
            None if is_packed_data(&object) => bail!(
                Data,
                "{} is compressed in a way that is not read. Unpack it, or leave it out of `data.path`. The formats read \
                 are {READABLE}",
                object.location
            ),
            // S3 consoles mark a folder with an empty object.
            None if object.bytes == 0 => {}
            None => tracing::warn!("{} is not read, since its name is not that of a data file", object.location),
        }
    }
    Ok(entries)
}

/// The `key=value` folders above a file, outermost first.
pub fn folder_values(location: &Location) -> Vec<(String, Option<String>)> {
    let path = location.to_path();
    let folders = path.parent().into_iter().flatten().filter_map(|name| name.to_str()?.split_once('='));
    let value = |text: &str| (!["", "__HIVE_DEFAULT_PARTITION__", "NULL"].contains(&text)).then(|| unescape(text));
    folders.filter(|(key, _)| !key.is_empty()).map(|(key, text)| (unescape(key), value(text))).collect()
}

fn unescape(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        let digits = piece.get(..2).filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()));
        match digits.and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].into_iter().chain(piece[2..].bytes())),
            None => bytes.extend([b'%'].into_iter().chain(piece.bytes())),
        }
    }
    String::from_utf8(bytes).unwrap_or_else(|_| text.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folders_are_unescaped() {
        let file = "data/city=S%C3%A3o%20Paulo/share=5%/year=__HIVE_DEFAULT_PARTITION__/a=b.parquet";
        let expected = [("city", Some("São Paulo")), ("share", Some("5%")), ("year", None)];
        let expected = expected.map(|(key, value)| (key.to_owned(), value.map(str::to_owned)));
        assert_eq!(folder_values(&Location::parse(Path::new(file))), expected);
    }
}
