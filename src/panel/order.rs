//! Whether the files are ordered by id, and where they can be cut between individuals.

use std::ops::Range;

use arrow::array::Array;
use serde::{Deserialize, Serialize};

use super::keys::Keys;
use crate::source::{Part, Slice};

/// Adjacent rows of one individual.
#[derive(Clone, Serialize, Deserialize)]
struct Run {
    id: Vec<u8>,
    rows: usize,
}

/// The ids of a stretch of rows, reduced to what joining it to its neighbours takes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Order {
    /// Whether the ids ascend by value, and whether by length and then value, as `f9`, `f10` do. Either proves that
    /// no individual comes back.
    ascending: [bool; 2],
    first: Run,
    last: Run,
    /// Where the first and the second individual start, as positions in the whole data.
    start: usize,
    second: Option<usize>,
    pub longest: usize,
}

fn ascends(earlier: &[u8], later: &[u8]) -> [bool; 2] {
    [earlier < later, (earlier.len(), earlier) < (later.len(), later)]
}

impl Order {
    /// `position` gives a key's place in the whole data.
    pub fn of(keys: &Keys, position: impl Fn(usize) -> usize) -> Option<Self> {
        match keys {
            Keys::Words(words) => Self::of_runs(
                words.len(),
                |row| words[row],
                |a, b| [a < b; 2],
                |word| word.to_be_bytes().into(),
                position,
            ),
            Keys::Bytes(bytes) => Self::of_runs(bytes.len(), |row| bytes.value(row), ascends, <[u8]>::to_vec, position),
        }
    }

    fn of_runs<K: Eq + Copy>(
        rows: usize,
        key: impl Fn(usize) -> K,
        ascends: impl Fn(K, K) -> [bool; 2],
        bytes: impl Fn(K) -> Vec<u8>,
        position: impl Fn(usize) -> usize,
    ) -> Option<Self> {
        let last = key(rows.checked_sub(1)?);
        let (mut ascending, mut second, mut start, mut longest) = ([true; 2], None, 0, 0);
        for row in (1..rows).filter(|&row| key(row) != key(row - 1)) {
            ascending = both(ascending, ascends(key(row - 1), key(row)));
            (second, longest, start) = (second.or(Some(row)), longest.max(row - start), row);
        }
        Some(Self {
            ascending,
            first: Run { id: bytes(key(0)), rows: second.unwrap_or(rows) },
            last: Run { id: bytes(last), rows: rows - start },
            start: position(0),
            second: second.map(position),
            longest: longest.max(rows - start),
        })
    }

    pub fn is_ascending(&self) -> bool {
        self.ascending.contains(&true)
    }

    /// Adds the rows that follow, and returns where the first new individual among them starts.
    pub fn append(&mut self, mut later: Self) -> Option<usize> {
        let mut cut = Some(later.start);
        if self.last.id == later.first.id {
            let rows = self.last.rows + later.first.rows;
            self.longest = self.longest.max(rows);
            if self.second.is_none() {
                self.first.rows = rows;
            }
            if later.second.is_none() {
                later.last.rows = rows;
            }
            cut = later.second;
        } else {
            self.ascending = both(self.ascending, ascends(&self.last.id, &later.first.id));
        }
        self.ascending = both(self.ascending, later.ascending);
        (self.second, self.longest, self.last) = (self.second.or(cut), self.longest.max(later.longest), later.last);
        cut
    }
}

fn both(a: [bool; 2], b: [bool; 2]) -> [bool; 2] {
    [a[0] & b[0], a[1] & b[1]]
}

/// The source's parts laid end to end, so that a stretch of the data is one range of positions.
pub struct Extent {
    /// The first position of each part, then the number of rows.
    starts: Vec<usize>,
}

impl Extent {
    pub fn new(parts: &[Part]) -> Self {
        let ends = parts.iter().scan(0, |end, part| {
            *end += part.rows;
            Some(*end)
        });
        Self { starts: std::iter::once(0).chain(ends).collect() }
    }

    pub fn rows(&self) -> usize {
        self.starts[self.starts.len() - 1]
    }

    /// Stretches of a size worth a task. A part is sliced only when it is large, as each slice decodes the part's
    /// dictionaries again.
    pub fn stretches(&self) -> Vec<Range<usize>> {
        let target = (self.rows() / 16).clamp(1 << 16, 1 << 20);
        let mut cuts = vec![0];
        for part in self.starts.windows(2) {
            let (rows, slices) = (part[1] - part[0], ((part[1] - part[0]) / target).max(1));
            for end in (1..=slices).map(|slice| part[0] + rows * slice / slices) {
                if end - cuts[cuts.len() - 1] >= target / 4 * 3 || end == self.rows() {
                    cuts.push(end);
                }
            }
        }
        between(&cuts)
    }

    pub fn slices(&self, rows: &Range<usize>) -> Vec<Slice> {
        let first = self.starts.partition_point(|start| *start <= rows.start) - 1;
        let parts = self.starts.windows(2).enumerate().skip(first).take_while(|(_, ends)| ends[0] < rows.end);
        let within = |ends: &[usize]| rows.start.max(ends[0]) - ends[0]..rows.end.min(ends[1]) - ends[0];
        parts.map(|(part, ends)| Slice { part, rows: within(ends) }).collect()
    }
}

pub fn between(cuts: &[usize]) -> Vec<Range<usize>> {
    crate::pass::blocks(cuts).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_split_finds_the_same_order_and_cuts_between_individuals() {
        for (ids, ascending) in [([1, 1, 1, 2, 2, 2, 2, 5], true), ([1, 1, 2, 2, 2, 2, 1, 3], false)] {
            for size in 1..=ids.len() {
                let piece =
                    |(index, ids): (usize, &[u64])| Order::of(&Keys::Words(ids.to_vec()), |row| index * size + row);
                let mut pieces = ids.chunks(size).enumerate().filter_map(piece);
                let mut order = pieces.next().unwrap();
                assert!(pieces.filter_map(|piece| order.append(piece)).all(|cut| ids[cut] != ids[cut - 1]));
                assert_eq!((order.is_ascending(), order.longest), (ascending, 4));
            }
        }
    }

    #[test]
    fn large_parts_are_sliced_and_small_ones_joined() {
        let extent = Extent::new(
            &[[200_000].as_slice(), &[1_000; 60]]
                .concat()
                .iter()
                .map(|&rows| Part { file: 0, rows })
                .collect::<Vec<_>>(),
        );
        let stretches = extent.stretches();
        assert_eq!(stretches, between(&[0, 66_666, 133_333, 200_000, 250_000, 260_000]));
        let slices = extent.slices(&(199_990..201_005));
        assert_eq!(
            slices.iter().map(|slice| (slice.part, slice.rows.clone())).collect::<Vec<_>>(),
            [(0, 199_990..200_000), (1, 0..1_000), (2, 0..5)]
        );
    }
}
