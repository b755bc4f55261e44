//! Positions in the whole data, and the slices of files that they stand for.

use std::ops::Range;

use crate::source::{Part, Slice};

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
