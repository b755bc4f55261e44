//! Matches two runs' input files, by name and then by content.

use std::collections::{HashMap, VecDeque};
use std::fmt::{self, Display};

use indexmap::IndexMap;

use crate::source::InputFile;

pub enum Change<'a> {
    Added(&'a InputFile),
    Removed(&'a InputFile),
    Altered(&'a InputFile, &'a InputFile),
    /// The same content under another name.
    Moved(&'a InputFile, &'a InputFile),
    /// The same size, but the two fingerprints cover different columns.
    Incomparable(&'a InputFile),
}

pub fn changes<'a>(old: &'a [InputFile], new: &'a [InputFile]) -> Vec<Change<'a>> {
    let (old, new) = (by_path(old), by_path(new));
    let mut added = HashMap::<_, VecDeque<&InputFile>>::new();
    for files in new.iter().filter(|(path, _)| !old.contains_key(*path)).map(|(_, files)| files) {
        added.entry(&files[0].fingerprint).or_default().push_back(files[0]);
    }
    let mut changes = Vec::new();
    for (path, before) in &old {
        changes.extend(match new.get(path) {
            Some(after) => change_in_place(before, after),
            None => Some(match added.get_mut(&before[0].fingerprint).and_then(VecDeque::pop_front) {
                Some(after) => Change::Moved(before[0], after),
                None => Change::Removed(before[0]),
            }),
        });
    }
    let mut added: Vec<&InputFile> = added.into_values().flatten().collect();
    added.sort_by_key(|file| &file.path);
    changes.into_iter().chain(added.into_iter().map(Change::Added)).collect()
}

/// A file has an entry for each grouping that read other columns of it.
fn by_path(files: &[InputFile]) -> IndexMap<&str, Vec<&InputFile>> {
    let mut entries = IndexMap::<_, Vec<_>>::new();
    files.iter().for_each(|file| entries.entry(file.path.as_str()).or_default().push(file));
    entries
}

fn change_in_place<'a>(before: &[&'a InputFile], after: &[&'a InputFile]) -> Option<Change<'a>> {
    let same_cover = |old: &&'a InputFile| Some((*old, *after.iter().find(|new| new.covers == old.covers)?));
    let pairs: Vec<_> = before.iter().filter_map(same_cover).collect();
    if before[0].bytes != after[0].bytes || pairs.iter().any(|(old, new)| old.fingerprint != new.fingerprint) {
        Some(Change::Altered(before[0], after[0]))
    } else {
        pairs.is_empty().then_some(Change::Incomparable(after[0]))
    }
}

impl Display for Change<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Added(file) => write!(out, "{} is new", file.path),
            Self::Removed(file) => write!(out, "{} is gone", file.path),
            Self::Altered(old, new) if old.bytes == new.bytes => write!(out, "{} has changed (same size)", old.path),
            Self::Altered(old, new) => write!(out, "{} has changed ({} -> {} bytes)", old.path, old.bytes, new.bytes),
            Self::Moved(old, new) => write!(out, "{} is now {}, with the same content", old.path, new.path),
            Self::Incomparable(file) => {
                write!(
                    out,
                    "{} has the same size, but other columns were read, so its content cannot be compared",
                    file.path
                )
            }
        }
    }
}
