//! Kernels on the blocks of a column: runs of rows, given by their offsets, that are usually only a few long.

use std::ops::Range;

use super::Matrix;
use super::vector::vectorised;

/// The sums of each block's rows, each row times its factor.
pub fn totals(offsets: &[usize], values: &Matrix, factors: Option<&[f64]>) -> Matrix {
    let mut sums = Matrix::zeros(offsets.len().saturating_sub(1), values.cols());
    // Several columns at once share the cost of a short loop, and their additions do not wait for each other.
    let mut first = 0;
    while first < values.cols() {
        first += match values.cols() - first {
            1 => sum_columns::<1>(offsets, values, factors, first, &mut sums),
            2 => sum_columns::<2>(offsets, values, factors, first, &mut sums),
            3 | 6 => sum_columns::<3>(offsets, values, factors, first, &mut sums),
            5 | 9 | 10 => sum_columns::<5>(offsets, values, factors, first, &mut sums),
            _ => sum_columns::<4>(offsets, values, factors, first, &mut sums),
        };
    }
    sums
}

/// Sums `N` columns from `first` on, and returns `N`.
fn sum_columns<const N: usize>(
    offsets: &[usize],
    values: &Matrix,
    factors: Option<&[f64]>,
    first: usize,
    sums: &mut Matrix,
) -> usize {
    let columns: [&[f64]; N] = std::array::from_fn(|col| values.col(first + col));
    let factors = factors.map(|factors| &factors[..values.rows()]);
    for (block, ends) in offsets.windows(2).enumerate() {
        assert!(ends[1] <= values.rows());
        let mut totals = [0.0; N];
        for row in ends[0]..ends[1] {
            let factor = factors.map_or(1.0, |factors| factors[row]);
            totals.iter_mut().zip(columns).for_each(|(total, column)| *total += column[row] * factor);
        }
        totals.into_iter().enumerate().for_each(|(col, total)| sums[(block, first + col)] = total);
    }
    N
}

/// Each block's value on all of its rows.
pub fn repeated(offsets: &[usize], values: &[f64]) -> Vec<f64> {
    let mut repeated = Vec::new();
    spread(offsets, values, &mut repeated);
    repeated
}

/// [`repeated`], into a buffer that serves many columns.
pub fn spread(offsets: &[usize], values: &[f64], repeated: &mut Vec<f64>) {
    // Each block is written in whole strides, and the next one overwrites the excess.
    const STRIDE: usize = 12;
    let rows = offsets.last().copied().unwrap_or(0);
    repeated.resize(rows + STRIDE, 0.0);
    let places = repeated.as_mut_slice();
    vectorised(
        #[inline(always)]
        || {
            for (ends, value) in offsets.windows(2).zip(values) {
                let mut row = ends[0];
                while row < ends[1] {
                    places[row..row + STRIDE].copy_from_slice(&[*value; STRIDE]);
                    row += STRIDE;
                }
            }
        },
    );
    repeated.truncate(rows);
}

/// Appends the values in some runs of a column, less `centre`; with `DIFFERENCED`, less the value before each too.
pub fn append_runs<const DIFFERENCED: bool>(column: &[f64], runs: &[Range<usize>], centre: f64, values: &mut Vec<f64>) {
    // As in `spread`, a short run is written as a whole stride.
    const STRIDE: usize = 12;
    let (start, count) = (values.len(), runs.iter().map(Range::len).sum::<usize>());
    values.resize(start + count + STRIDE, 0.0);
    let mut places = &mut values[start..];
    let value = |now: f64, before: f64| if DIFFERENCED { now - before - centre } else { now - centre };
    vectorised(
        #[inline(always)]
        move || {
            for run in runs {
                let (now, before) = (&column[run.start..], &column[run.start - usize::from(DIFFERENCED)..]);
                if let (Some(now), Some(before), ..=STRIDE) =
                    (now.first_chunk::<STRIDE>(), before.first_chunk::<STRIDE>(), run.len())
                {
                    let stride: [f64; STRIDE] = std::array::from_fn(|row| value(now[row], before[row]));
                    places[..STRIDE].copy_from_slice(&stride);
                } else {
                    let pairs = places[..run.len()].iter_mut().zip(now.iter().zip(before));
                    pairs.for_each(|(place, (now, before))| *place = value(*now, *before));
                }
                places = &mut places[run.len()..];
            }
        },
    );
    values.truncate(start + count);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_of_any_length_are_gathered_up_to_the_end_of_the_column() {
        let (column, runs) = (Vec::from_iter((0..50).map(|row| f64::from(row * row))), [1..2, 4..16, 17..40, 41..50]);
        let mut values = vec![7.0];
        append_runs::<false>(&column, &runs, 0.5, &mut values);
        append_runs::<true>(&column, &runs, 0.5, &mut values);
        let rows = || runs.iter().cloned().flatten();
        let plain = rows().map(|row| column[row]).chain(rows().map(|row| column[row] - column[row - 1]));
        assert!(values[0] == 7.0 && values[1..].iter().copied().eq(plain.map(|value| value - 0.5)));
    }

    #[test]
    fn totals_and_spread_match_plain_loops_at_any_width() {
        let offsets = [0, 1, 14, 14, 17, 42];
        let factors: Vec<f64> = (0..42).map(|row| f64::from(row % 3)).collect();
        for width in 0..13 {
            let values = Matrix::from_fn(42, width, |row, col| (row * col + 1) as f64);
            let plain = |block: usize, col: usize| {
                (offsets[block]..offsets[block + 1]).map(|row| values[(row, col)] * factors[row]).sum()
            };
            assert_eq!(totals(&offsets, &values, Some(&factors)), Matrix::from_fn(5, width, plain));
        }
        let mut repeated = vec![9.0; 100];
        spread(&offsets, &[1.0, 2.0, 3.0, 4.0, 5.0], &mut repeated);
        assert_eq!(repeated, [vec![1.0], vec![2.0; 13], vec![4.0; 3], vec![5.0; 25]].concat());
    }
}
