//! Sorts one bucket by id and time, and gathers its records into columns. The records themselves never move.

use std::hash::Hash;

use arrow::buffer::ScalarBuffer;

use super::group::from_zero;
use super::rows::{Group, Rows};
use super::scatter::Paging;
use crate::pass::blocks;

/// A bucket's pages, in memory. A record's address is its page's number, shifted, plus its place in the page.
pub struct Records {
    pub paging: Paging,
    pub pages: Vec<ScalarBuffer<u64>>,
}

impl Records {
    fn get(&self, address: u32) -> &[u64] {
        let Paging { row_words, shift, .. } = self.paging;
        &self.pages[address as usize >> shift][(address as usize & ((1 << shift) - 1)) * row_words..][..row_words]
    }

    /// The addresses in order of id and period, and the offsets of the individuals among them. `span` bounds the
    /// periods, and promises that they differ within an individual. Without it, ties go by the other columns.
    pub fn sort(&self, span: Option<usize>) -> (Vec<u32>, Vec<usize>) {
        let Paging { id_words, row_words, shift } = self.paging;
        let addresses =
            self.pages.iter().enumerate().flat_map(|(page, words)| (page << shift..).take(words.len() / row_words));
        let addresses: Vec<u32> = addresses.map(|address| address as u32).collect();
        let (ranks, individuals) = match id_words {
            1 => ranks(addresses.iter().map(|address| self.get(*address)[0]).collect()),
            _ => ranks(addresses.iter().map(|address| &self.get(*address)[..id_words]).collect()),
        };
        let rows: Vec<(u32, u32)> = ranks.into_iter().zip(addresses).collect();
        let span = span.filter(|span| *span <= 4 * rows.len());
        let rows = match span {
            Some(span) => counting_sort(&rows, span, |(_, address)| self.get(address)[id_words] as usize).0,
            None => rows,
        };
        let (rows, offsets) = counting_sort(&rows, individuals, |(rank, _)| rank as usize);
        let mut order: Vec<u32> = rows.into_iter().map(|(_, address)| address).collect();
        if span.is_none() {
            blocks(&offsets)
                .for_each(|rows| order[rows].sort_unstable_by_key(|address| &self.get(*address)[id_words..]));
        }
        (order, offsets)
    }

    /// The individuals that start at `offsets` in `order`.
    pub fn gather(&self, order: &[u32], offsets: &[usize], needed: &[bool]) -> Group {
        let (id_words, first) = (self.paging.id_words, offsets[0]);
        let records: Vec<&[u64]> =
            order[first..offsets[offsets.len() - 1]].iter().map(|address| self.get(*address)).collect();
        let column = |(word, needed): (usize, &bool)| match needed {
            true => records.iter().map(|record| f64::from_bits(record[word])).collect(),
            false => Vec::new().into(),
        };
        let rows = Rows {
            periods: records.iter().map(|record| record[id_words] as i64).collect(),
            columns: (id_words + 1..).zip(needed).map(column).collect(),
            ids: blocks(offsets).flat_map(|rows| &records[rows.start - first][..id_words]).copied().collect(),
        };
        Group { offsets: from_zero(offsets), rows }
    }
}

/// Each key's place among the distinct keys, and their number.
fn ranks<K: Hash + Ord + Copy>(keys: Vec<K>) -> (Vec<u32>, usize) {
    let mut numbers =
        foldhash::HashMap::<K, u32>::with_capacity_and_hasher((keys.len() / 4).min(1 << 15), Default::default());
    let number = |key: &K| {
        let next = numbers.len() as u32;
        *numbers.entry(*key).or_insert(next)
    };
    let mut ranks: Vec<u32> = keys.iter().map(number).collect();
    let mut distinct = Vec::from_iter(numbers);
    distinct.sort_unstable_by_key(|(key, _)| *key);
    let mut rank_of = vec![0; distinct.len()];
    distinct.iter().zip(0..).for_each(|((_, number), rank)| rank_of[*number as usize] = rank);
    ranks.iter_mut().for_each(|rank| *rank = rank_of[*rank as usize]);
    (ranks, distinct.len())
}

/// A stable sort by a key below `bound`, with the offset at which each key starts.
fn counting_sort<T: Copy + Default>(items: &[T], bound: usize, key: impl Fn(T) -> usize) -> (Vec<T>, Vec<usize>) {
    let keys: Vec<u32> = items.iter().map(|item| key(*item) as u32).collect();
    let mut offsets = vec![0; bound + 2];
    keys.iter().for_each(|key| offsets[*key as usize + 2] += 1);
    (2..offsets.len()).for_each(|key| offsets[key] += offsets[key - 1]);
    let mut sorted = vec![T::default(); items.len()];
    for (item, key) in items.iter().zip(keys) {
        let next = &mut offsets[key as usize + 1];
        sorted[*next] = *item;
        *next += 1;
    }
    offsets.pop();
    (sorted, offsets)
}
