//! An individual's values at other periods, from any row of the data, whether or not the model uses that row.

use crate::numeric::vector;
use crate::pass::{Chunk, Rows, blocks};

/// A row of the chunk, with the range of its individual's rows.
#[derive(Clone, Copy)]
struct Place {
    row: u32,
    start: u32,
    end: u32,
    /// How many of the rows before it follow each other without a gap; none, if the individual has a gap anywhere.
    unbroken: u32,
}

/// Some rows of a chunk, with the way to their individuals' other rows.
pub struct History<'a> {
    chunk: &'a Chunk<'a>,
    places: Vec<Place>,
    /// Up to this distance, a step back in time is a step back in the chunk for all the rows.
    unbroken: i64,
}

impl<'a> History<'a> {
    pub fn new(chunk: &'a Chunk<'a>, rows: &Rows) -> Self {
        let (mut places, mut individuals) = (Vec::with_capacity(rows.len()), blocks(chunk.offsets));
        for block in rows.blocks() {
            let index = &rows.index[block];
            let whole = individuals.find(|whole| whole.contains(&(index[0] as usize))).unwrap_or_default();
            let has_no_gap = chunk.periods[whole.end - 1] - chunk.periods[whole.start] + 1 == whole.len() as i64;
            let (start, end) = (whole.start as u32, whole.end as u32);
            let place = |&row: &u32| Place { row, start, end, unbroken: (row - start) * u32::from(has_no_gap) };
            places.extend(index.iter().map(place));
        }
        Self { chunk, places, unbroken: 0 }
    }

    /// The same for some of its rows.
    pub fn of(&self, rows: &[usize]) -> Self {
        let places = vector::pick(&self.places, rows);
        let unbroken = places.iter().map(|place| place.unbroken).min().unwrap_or(0).into();
        Self { chunk: self.chunk, places, unbroken }
    }

    /// Appends each row's value of a variable so far back in time, or NaN.
    pub fn push(&self, slot: usize, distance: i64, values: &mut Vec<f64>) {
        let (periods, column) = (self.chunk.periods, self.chunk.columns[slot]);
        if (0..=self.unbroken).contains(&distance) {
            values.extend(self.places.iter().map(|place| column[place.row as usize - distance as usize]));
        } else {
            values.extend(
                self.places.iter().map(|place| place.find(periods, distance).map_or(f64::NAN, |row| column[row])),
            );
        }
    }
}

impl Place {
    #[inline(always)]
    fn find(self, periods: &[i64], distance: i64) -> Option<usize> {
        let (whole, row) = (self.start as usize..self.end as usize, self.row as usize);
        let (wanted, without_gaps) = (periods[row] - distance, (row as i64 - distance) as usize);
        if whole.contains(&without_gaps) && periods[without_gaps] == wanted {
            Some(without_gaps)
        } else if wanted < periods[whole.start] {
            None
        } else {
            periods[whole.clone()].binary_search(&wanted).ok().map(|found| whole.start + found)
        }
    }
}
