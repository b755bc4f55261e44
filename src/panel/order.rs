//! How nearly the rows are ordered by id: wholly, in a few runs as with a file a year, or not at all.

use std::ops::Range;

use arrow::array::Array;
use serde::{Deserialize, Serialize};

use super::keys::Keys;

/// More runs than this are never merged.
pub const MOST_RUNS: usize = 64;

/// A row's position in the whole data, and its id.
#[derive(Clone, Serialize, Deserialize)]
pub struct Mark {
    pub position: usize,
    pub id: Vec<u8>,
}

/// A row at one end of a stretch, and how many adjacent rows have its id.
#[derive(Clone, Serialize, Deserialize)]
struct End {
    mark: Mark,
    rows: usize,
}

/// The ids of a stretch of rows, reduced to what joining it to its neighbours and cutting it into shards take.
#[derive(Clone, Serialize, Deserialize)]
pub struct Order {
    /// The rows on both sides of the first places where the ids fall: by value, and by length and then value, as
    /// `f9`, `f10` rise. Between two falls of either kind no individual comes back.
    falls: [Vec<[Mark; 2]>; 2],
    /// Evenly spaced rows.
    samples: Vec<Mark>,
    first: End,
    last: End,
    /// Where the second individual starts.
    second: Option<usize>,
    /// The most adjacent rows with one id.
    pub longest: usize,
}

/// The stretches in which the ids do not fall.
pub struct Runs {
    pub by_length: bool,
    /// Of each, in order: its first row, its samples and its last row.
    pub marks: Vec<Vec<Mark>>,
}

fn falls(earlier: &[u8], later: &[u8]) -> [bool; 2] {
    [later < earlier, (later.len(), later) < (earlier.len(), earlier)]
}

impl Order {
    /// `position` gives a key's place in the whole data, and `sampled` says which keys to keep.
    pub fn of(keys: &Keys, position: impl Fn(usize) -> usize, sampled: impl Iterator<Item = usize>) -> Option<Self> {
        let (rows, mark) = match keys {
            Keys::Words(words) => (words.len(), &(|row: usize| words[row].to_be_bytes().into()) as &dyn Fn(_) -> _),
            Keys::Bytes(bytes) => (bytes.len(), &(|row| bytes.value(row).to_vec()) as &dyn Fn(_) -> _),
        };
        let mark = |row: usize| Mark { position: position(row), id: mark(row) };
        let last = mark(rows.checked_sub(1)?);
        let changes = match keys {
            Keys::Words(words) => Changes::of(rows, |row| words[row], |a, b| [b < a; 2]),
            Keys::Bytes(bytes) => Changes::of(rows, |row| bytes.value(row), falls),
        };
        Some(Self {
            falls: changes.falls.map(|rows| rows.into_iter().map(|row| [mark(row - 1), mark(row)]).collect()),
            samples: sampled.take_while(|row| *row < rows).map(mark).collect(),
            first: End { mark: mark(0), rows: changes.ends.start },
            last: End { mark: last, rows: rows - changes.ends.end },
            second: (changes.ends.start < rows).then(|| position(changes.ends.start)),
            longest: changes.longest,
        })
    }

    /// The number of runs, or some number above [`MOST_RUNS`].
    pub fn run_count(&self) -> usize {
        1 + self.falls[0].len().min(self.falls[1].len())
    }

    /// Adds the rows that follow, and returns where the first new individual among them starts.
    pub fn append(&mut self, mut later: Self) -> Option<usize> {
        let (before, after) = (&self.last.mark, &later.first.mark);
        for ((all, more), has_fallen) in self.falls.iter_mut().zip(later.falls).zip(falls(&before.id, &after.id)) {
            all.extend(has_fallen.then(|| [before.clone(), after.clone()]).into_iter().chain(more));
            all.truncate(MOST_RUNS);
        }
        let mut cut = Some(after.position);
        if before.id == after.id {
            let rows = self.last.rows + later.first.rows;
            self.longest = self.longest.max(rows);
            if self.second.is_none() {
                self.first.rows = rows;
            }
            if later.second.is_none() {
                later.last.rows = rows;
            }
            cut = later.second;
        }
        self.samples.append(&mut later.samples);
        (self.second, self.longest, self.last) = (self.second.or(cut), self.longest.max(later.longest), later.last);
        cut
    }

    /// Needs at most [`MOST_RUNS`].
    pub fn into_runs(mut self) -> Runs {
        let by_length = self.falls[1].len() < self.falls[0].len();
        let inner = std::mem::take(&mut self.falls[usize::from(by_length)]).into_iter().flatten();
        let ends: Vec<Mark> = [self.first.mark].into_iter().chain(inner).chain([self.last.mark]).collect();
        let mut samples = self.samples.into_iter().peekable();
        let run = |[first, last]: &[Mark; 2]| {
            let own = std::iter::from_fn(|| samples.next_if(|sample| sample.position <= last.position));
            [first.clone()].into_iter().chain(own).chain([last.clone()]).collect()
        };
        Runs { by_length, marks: ends.as_chunks().0.iter().map(run).collect() }
    }
}

/// Where the id changes in one batch.
struct Changes {
    falls: [Vec<usize>; 2],
    /// From the end of the first individual to the start of the last.
    ends: Range<usize>,
    longest: usize,
}

impl Changes {
    fn of<K: Eq + Copy>(rows: usize, key: impl Fn(usize) -> K, falls: impl Fn(K, K) -> [bool; 2]) -> Self {
        let mut found = Self { falls: Default::default(), ends: rows..0, longest: 0 };
        for row in (1..rows).filter(|&row| key(row) != key(row - 1)) {
            for (rows, has_fallen) in found.falls.iter_mut().zip(falls(key(row - 1), key(row))) {
                if has_fallen && rows.len() < MOST_RUNS {
                    rows.push(row);
                }
            }
            (found.longest, found.ends) = (found.longest.max(row - found.ends.end), found.ends.start.min(row)..row);
        }
        Self { longest: found.longest.max(rows - found.ends.end), ..found }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_split_finds_the_same_runs_and_cuts_between_individuals() {
        let cases: [(_, &[_]); 2] =
            [([1, 1, 1, 2, 2, 2, 2, 5], &[(0, 7)]), ([1, 1, 2, 2, 2, 2, 1, 3], &[(0, 5), (6, 7)])];
        for (ids, runs) in cases {
            for size in 1..=ids.len() {
                let piece = |(index, ids): (usize, &[u64])| {
                    Order::of(&Keys::Words(ids.to_vec()), |row| index * size + row, 0..1)
                };
                let mut pieces = ids.chunks(size).enumerate().filter_map(piece);
                let mut order = pieces.next().unwrap();
                assert!(pieces.filter_map(|piece| order.append(piece)).all(|cut| ids[cut] != ids[cut - 1]));
                assert_eq!((order.run_count(), order.longest), (runs.len(), 4));
                let marks = order.into_runs().marks;
                assert!(marks.iter().all(|run| run.is_sorted_by_key(|mark| (mark.position, &mark.id))));
                assert!(marks.iter().map(|run| (run[0].position, run[run.len() - 1].position)).eq(runs.to_vec()));
            }
        }
    }
}
