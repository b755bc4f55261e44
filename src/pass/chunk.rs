//! What a pass sees of the data.

use std::ops::Range;

/// A cache-sized run of whole individuals, each in time order.
#[derive(Clone, Copy)]
pub struct Chunk<'a> {
    /// One for each variable of the [`Layout`](super::Layout), by slot; empty where the scan does not need it.
    /// A missing value is NaN, and no value is infinite.
    pub columns: &'a [&'a [f64]],
    /// By slot, false if no value is missing.
    pub has_missing: &'a [bool],
    /// Each row's place on the [`TimeAxis`](super::TimeAxis); without a time column, its place in the individual.
    pub periods: &'a [i64],
    /// The first row of each individual, then the number of rows. Without id and time, every row is an individual.
    pub offsets: &'a [usize],
}

impl Chunk<'_> {
    pub fn rows(&self) -> usize {
        self.periods.len()
    }
}

/// The rows of each individual, given its offsets.
pub fn blocks(offsets: &[usize]) -> impl ExactSizeIterator<Item = Range<usize>> + Clone {
    offsets.windows(2).map(|pair| pair[0]..pair[1])
}

/// For each row, the same individual's row that lies `distance` earlier on the time axis (later, if negative).
pub fn earlier_rows(offsets: &[usize], periods: &[i64], distance: i64) -> Vec<Option<u32>> {
    let mut found = Vec::with_capacity(periods.len());
    if distance == 1 && !periods.is_empty() {
        // Only the row before can be it, so there is nothing to search for.
        found.push(None);
        found.extend(periods.windows(2).zip(0..).map(|(pair, row)| (pair[1] - pair[0] == 1).then_some(row)));
        blocks(offsets).filter(|block| !block.is_empty()).for_each(|block| found[block.start] = None);
        return found;
    }
    for block in blocks(offsets) {
        let mut candidate = block.start;
        found.extend(periods[block.clone()].iter().map(|period| {
            let wanted = period - distance;
            while candidate + 1 < block.end && periods[candidate] < wanted {
                candidate += 1;
            }
            (periods[candidate] == wanted).then_some(candidate as u32)
        }));
    }
    found
}
