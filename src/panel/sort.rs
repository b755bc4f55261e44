//! Sorts one bucket by id and time, and gathers its records into columns. The records themselves never move.

use std::hash::Hash;

use arrow::buffer::{Buffer, ScalarBuffer};

use super::group::from_zero;
use super::rows::{Group, Rows};
use super::scatter::Paging;
use crate::numeric::vector::prefetch;
use crate::pass::blocks;

/// A bucket's pages, in memory. A record's address is its page's number, shifted, plus its place in the page.
pub struct Records {
    pub paging: Paging,
    pub pages: Vec<ScalarBuffer<u64>>,
}

/// How many records ahead of the one in use are fetched, and how many are turned into columns at a time.
const AHEAD: usize = 32;
const TILE: usize = 8;

/// What sorting needs of a record. The period is used only where it is known to be small.
#[derive(Clone, Copy, Default)]
struct Key {
    rank: u32,
    period: u32,
    address: u32,
}

impl Records {
    fn get(&self, address: u32) -> &[u64] {
        let Paging { row_words, shift, .. } = self.paging;
        &self.pages[address as usize >> shift][(address as usize & ((1 << shift) - 1)) * row_words..][..row_words]
    }

    /// The addresses in order of id and period, and the offsets of the individuals among them. `span` bounds the
    /// periods, and promises that they differ within an individual. Without it, ties go by the other columns.
    pub fn sort(&self, span: Option<usize>) -> (Vec<u32>, Vec<usize>) {
        let id_words = self.paging.id_words;
        let (mut rows, individuals) = match id_words {
            1 => self.rank(|record| record[0]),
            _ => self.rank(|record| &record[..id_words]),
        };
        let span = span.filter(|span| *span <= 4 * rows.len());
        if let Some(span) = span {
            rows = counting_sort(&rows, span, |row| row.period).0;
        }
        let (rows, offsets) = counting_sort(&rows, individuals, |row| row.rank);
        let mut order: Vec<u32> = rows.iter().map(|row| row.address).collect();
        if span.is_none() {
            blocks(&offsets)
                .for_each(|rows| order[rows].sort_unstable_by_key(|address| &self.get(*address)[id_words..]));
        }
        (order, offsets)
    }

    /// Each record's key, ranked among the distinct ids, and the number of those.
    fn rank<'a, Id: Hash + Ord + Copy>(&'a self, id: impl Fn(&'a [u64]) -> Id) -> (Vec<Key>, usize) {
        let Paging { id_words, row_words, shift } = self.paging;
        let count = self.pages.iter().map(|page| page.len() / row_words).sum::<usize>();
        let (mut ids, mut keys) = (Vec::with_capacity(count), Vec::with_capacity(count));
        for (page, words) in self.pages.iter().enumerate() {
            let records = words.chunks_exact(row_words);
            ids.extend(records.clone().map(&id));
            let key = |(place, record): (usize, &[u64])| Key {
                rank: 0,
                period: record[id_words] as u32,
                address: ((page << shift) + place) as u32,
            };
            keys.extend(records.enumerate().map(key));
        }
        let mut numbers = foldhash::HashMap::with_capacity_and_hasher((count / 4).min(1 << 15), Default::default());
        for (id, key) in ids.into_iter().zip(&mut keys) {
            let next = numbers.len() as u32;
            key.rank = *numbers.entry(id).or_insert(next);
        }
        let mut distinct = Vec::from_iter(numbers);
        distinct.sort_unstable_by_key(|(id, _)| *id);
        let mut rank_of = vec![0; distinct.len()];
        distinct.iter().zip(0..).for_each(|((_, number), rank)| rank_of[*number as usize] = rank);
        keys.iter_mut().for_each(|key| key.rank = rank_of[key.rank as usize]);
        (keys, distinct.len())
    }

    /// The individuals that start at `offsets` in `order`.
    pub fn gather(&self, order: &[u32], offsets: &[usize], needed: &[bool]) -> Group {
        let (Paging { id_words, row_words, .. }, first) = (self.paging, offsets[0]);
        let order = &order[first..offsets[offsets.len() - 1]];
        // The periods, and then the needed columns.
        let values = (id_words + 1..).zip(needed).filter_map(|(word, needed)| needed.then_some(word));
        let mut gathered: Vec<(usize, Vec<u64>)> =
            std::iter::once(id_words).chain(values).map(|word| (word, Vec::with_capacity(order.len()))).collect();
        for (tile, addresses) in order.chunks(TILE).enumerate() {
            let later = order.iter().skip(tile * TILE + AHEAD).take(TILE);
            later.for_each(|address| prefetch(self.get(*address).as_ptr(), row_words));
            let mut records: [&[u64]; TILE] = [&[]; TILE];
            records.iter_mut().zip(addresses).for_each(|(record, address)| *record = self.get(*address));
            for (word, column) in &mut gathered {
                column.extend(records[..addresses.len()].iter().map(|record| record[*word]));
            }
        }
        let mut ids = Vec::with_capacity((offsets.len() - 1) * id_words);
        blocks(offsets).for_each(|rows| ids.extend_from_slice(&self.get(order[rows.start - first])[..id_words]));
        let mut gathered = gathered.into_iter().map(|(_, column)| column);
        let mut next = |needed: bool| Buffer::from_vec(needed.then(|| gathered.next()).flatten().unwrap_or_default());
        let periods = next(true).into();
        let columns = needed.iter().map(|needed| next(*needed).into()).collect();
        Group { offsets: from_zero(offsets), rows: Rows { ids: ids.into(), periods, columns } }
    }
}

/// A stable sort by a `digit` below `bound`, with the offset at which each digit starts.
fn counting_sort(keys: &[Key], bound: usize, digit: impl Fn(&Key) -> u32) -> (Vec<Key>, Vec<usize>) {
    let mut offsets = vec![0; bound + 2];
    keys.iter().for_each(|key| offsets[digit(key) as usize + 2] += 1);
    (2..offsets.len()).for_each(|index| offsets[index] += offsets[index - 1]);
    let mut sorted = vec![Key::default(); keys.len()];
    for key in keys {
        let next = &mut offsets[digit(key) as usize + 1];
        sorted[*next] = *key;
        *next += 1;
    }
    offsets.pop();
    (sorted, offsets)
}
