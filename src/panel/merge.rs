//! Merges slices that are each ordered by id, such as those of a file a year, into one that is.

use std::sync::Arc;

use arrow::buffer::ScalarBuffer;
use arrow::datatypes::{ArrowNativeType, SchemaRef};

use super::Plan;
use super::arrangement::IdRange;
use super::group::CHUNK_ROWS;
use super::rows::Rows;
use crate::error::Result;
use crate::source::operator::{Batches, Operator, batches, leaf};
use crate::store::{Place, Store};

/// A batch ends with the individual that reaches this.
const MERGED_ROWS: usize = 2 * CHUNK_ROWS;

type Stream = Box<dyn Iterator<Item = Result<Rows>> + Send>;

enum Parked {
    Held(Rows),
    Spilled(Vec<Place>),
}

pub struct Merge {
    /// A partition for each slice.
    pub encoded: Plan,
    pub slices: usize,
    pub ids: IdRange,
    pub id_words: usize,
    /// Each open decoder holds a page of every column. If there is no memory for that, all slices but the last are
    /// first read one after another: into so many bytes of memory, and then into `store`.
    pub parking: Option<usize>,
    pub store: Store,
}

impl Merge {
    pub fn plan(self) -> Plan {
        leaf(self, 1)
    }

    /// `room` is what is left of the memory for parking.
    fn stream(self: &Arc<Self>, slice: usize, room: &mut Option<usize>) -> Result<Stream> {
        let rows = batches(&self.encoded, slice)?.map(|batch| Ok(Rows::from_batch(&batch?)));
        let Some(room) = room.as_mut().filter(|_| slice + 1 < self.slices) else { return Ok(Box::new(rows)) };
        let park = |rows: Result<Rows>| {
            let rows = rows?;
            let bytes: usize = rows.buffers().map(<[u8]>::len).sum();
            if bytes <= *room {
                *room -= bytes;
                return Ok(Parked::Held(rows));
            }
            rows.buffers().map(|buffer| self.store.keep(&[buffer])).collect::<Result<_>>().map(Parked::Spilled)
        };
        let (parked, merge): (Vec<Parked>, _) = (rows.map(park).collect::<Result<_>>()?, Arc::clone(self));
        Ok(Box::new(parked.into_iter().map(move |parked| match parked {
            Parked::Held(rows) => Ok(rows),
            Parked::Spilled(places) => {
                places.iter().map(|place| merge.store.load_all(place)).collect::<Result<_>>().map(Rows::from_buffers)
            }
        })))
    }

    /// The next batch of a stream that has rows of this shard.
    fn advance(&self, mut stream: Stream) -> Result<Option<Cursor>> {
        while let Some(rows) = stream.next().transpose()? {
            let keys = self.ids.comparable(&rows.ids, self.id_words);
            let next = count_below(&keys, &self.ids.from);
            let end = self.ids.below.as_ref().map_or(rows.len(), |below| count_below(&keys, below));
            if next < end {
                return Ok(Some(Cursor { stream, rows, keys, next, end }));
            } else if end < rows.len() {
                break;
            }
        }
        Ok(None)
    }

    fn next(&self, cursors: &mut Vec<Cursor>) -> Result<Option<Rows>> {
        for cursor in std::mem::take(cursors) {
            cursors.extend(if cursor.next < cursor.end { Some(cursor) } else { self.advance(cursor.stream)? });
        }
        let (words, Some(first)) = (self.id_words, cursors.first()) else { return Ok(None) };
        let places = match words {
            1 => interleave(cursors, |keys| keys.iter().copied()),
            _ => interleave(cursors, |keys| keys.chunks_exact(words)),
        };
        let placed = Placed { cursors, places: &places };
        let column = |(index, own): (usize, &ScalarBuffer<f64>)| match own.is_empty() {
            true => own.clone(),
            false => placed.column(1, |rows| &rows.columns[index]),
        };
        let rows = Rows {
            ids: placed.column(words, |rows| &rows.ids),
            periods: placed.column(1, |rows| &rows.periods),
            columns: first.rows.columns.iter().enumerate().map(column).collect(),
        };
        cursors.iter_mut().zip(places).for_each(|(cursor, places)| cursor.next += places.len());
        Ok(Some(rows))
    }
}

impl Operator for Merge {
    fn name(&self) -> &'static str {
        "PanelMerge"
    }

    fn schema(&self) -> SchemaRef {
        self.encoded.schema()
    }

    fn run(self: Arc<Self>, _partition: usize, _input: Batches) -> Result<Batches> {
        let mut room = self.parking;
        let start = |slice| self.stream(slice, &mut room).and_then(|stream| self.advance(stream)).transpose();
        let (mut cursors, schema) = ((0..self.slices).filter_map(start).collect::<Result<_>>()?, self.schema());
        let merged = std::iter::from_fn(move || self.next(&mut cursors).transpose());
        Ok(Box::new(merged.map(move |rows| rows?.into_batch(&schema))))
    }
}

/// A slice's batch in hand, whose rows from `next` to `end` are still to be merged.
struct Cursor {
    stream: Stream,
    rows: Rows,
    keys: ScalarBuffer<u64>,
    next: usize,
    end: usize,
}

/// How many of the ascending keys lie below `bound`, which is as wide as each.
fn count_below(keys: &[u64], bound: &[u64]) -> usize {
    let (mut low, mut high) = (0, keys.len() / bound.len());
    while low < high {
        let middle = low.midpoint(high);
        if keys[middle * bound.len()..][..bound.len()] < *bound { low = middle + 1 } else { high = middle }
    }
    low
}

/// For each cursor, the places of its next rows in the merged batch, which ends when a cursor runs out. Rows with one
/// id keep the order of the files.
fn interleave<'a, K: Ord + Copy, I: Iterator<Item = K>>(
    cursors: &'a [Cursor],
    split: impl Fn(&'a [u64]) -> I,
) -> Vec<Vec<u32>> {
    let start = |cursor: &'a Cursor| {
        let words = cursor.keys.len() / cursor.rows.len();
        let mut keys = split(&cursor.keys[cursor.next * words..cursor.end * words]);
        Some((keys.next()?, keys, Vec::with_capacity(2 * MERGED_ROWS / cursors.len())))
    };
    let (mut heads, mut count): (Vec<(K, I, Vec<u32>)>, u32) = (cursors.iter().filter_map(start).collect(), 0);
    'batch: while let Some(least) = heads.iter().map(|head| head.0).min().filter(|_| count < MERGED_ROWS as u32) {
        for (key, rest, places) in &mut heads {
            while *key == least {
                places.push(count);
                count += 1;
                let Some(next) = rest.next() else { break 'batch };
                *key = next;
            }
        }
    }
    heads.into_iter().map(|(.., places)| places).collect()
}

struct Placed<'a> {
    cursors: &'a [Cursor],
    places: &'a [Vec<u32>],
}

impl Placed<'_> {
    /// A merged column with `width` values in each row.
    fn column<T: ArrowNativeType>(&self, width: usize, own: impl Fn(&Rows) -> &[T]) -> ScalarBuffer<T> {
        let mut merged = vec![T::default(); width * self.places.iter().map(Vec::len).sum::<usize>()];
        for (cursor, places) in self.cursors.iter().zip(self.places) {
            let (values, places) = (&own(&cursor.rows)[cursor.next * width..], places.iter().map(|at| *at as usize));
            match width {
                1 => places.zip(values).for_each(|(place, value)| merged[place] = *value),
                _ => (places.zip(values.chunks(width)))
                    .for_each(|(place, row)| merged[place * width..][..width].copy_from_slice(row)),
            }
        }
        merged.into()
    }
}
