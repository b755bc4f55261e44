//! Solves sparse positive semi-definite systems with many right-hand sides.
//!
//! Conjugate gradients with a Jacobi preconditioner are quick on well-connected graphs. When they are not, the
//! thinly connected unknowns (chains and trees) are eliminated exactly in minimum-degree order, and only the core that
//! remains is iterated on. Saad (2003), *Iterative Methods for Sparse Linear Systems*, §9.2; George and Liu (1989).

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rayon::prelude::*;

use super::{Matrix, vector};

const QUICK_ITERATIONS: usize = 120;
pub const MAX_ITERATIONS: usize = 20_000;
const ELIMINATED_DEGREE: usize = 40;
/// A pivot this small beside the unknown's own scale marks a redundant unknown, which is set to zero.
pub const REDUNDANT: f64 = 1e-11;

type Row = Vec<(u32, f64)>;

pub struct SparseSystem {
    diagonal: Vec<f64>,
    /// Each unknown's sum of squares before anything was projected out.
    scales: Vec<f64>,
    /// Off-diagonal entries in column order.
    rows: Vec<Row>,
}

struct Eliminated {
    unknown: usize,
    inverse_pivot: f64,
    row: Row,
}

impl SparseSystem {
    /// `entries` lists each off-diagonal pair once, sorted, with the smaller index first.
    pub fn new(diagonal: Vec<f64>, scales: Vec<f64>, entries: &[((u32, u32), f64)]) -> Self {
        let mut degrees = vec![0; diagonal.len()];
        entries.iter().flat_map(|((a, b), _)| [a, b]).for_each(|&end| degrees[end as usize] += 1);
        let mut rows: Vec<Row> = degrees.into_iter().map(Vec::with_capacity).collect();
        for &((a, b), value) in entries {
            rows[a as usize].push((b, value));
            rows[b as usize].push((a, value));
        }
        Self { diagonal, scales, rows }
    }

    /// `targets` and the solution have one column for each unknown and one row for each right-hand side. Each side
    /// is iterated until its preconditioned squared residual is within its tolerance; `None` if one never is.
    pub fn solve(mut self, mut targets: Matrix, tolerances: &[f64]) -> Option<Matrix> {
        if let Some(solution) = self.conjugate_gradients(&targets, tolerances, QUICK_ITERATIONS) {
            return Some(solution);
        }
        let eliminated = self.eliminate(&mut targets);
        let mut solution = self.conjugate_gradients(&targets, tolerances, MAX_ITERATIONS)?;
        for Eliminated { unknown, inverse_pivot, row } in eliminated.iter().rev() {
            let mut values = targets.col(*unknown).to_vec();
            row.iter()
                .for_each(|&(other, entry)| vector::add_scaled(&mut values, -entry, solution.col(other as usize)));
            vector::scale(&mut values, *inverse_pivot);
            solution.col_mut(*unknown).copy_from_slice(&values);
        }
        Some(solution)
    }

    fn inverse_pivot(&self, unknown: usize) -> f64 {
        let pivot = self.diagonal[unknown];
        if pivot > REDUNDANT * self.scales[unknown] { pivot.recip() } else { 0.0 }
    }

    fn eliminate(&mut self, targets: &mut Matrix) -> Vec<Eliminated> {
        let mut room = self.rows.iter().map(Vec::len).sum::<usize>() + (1 << 20);
        let mut queue: BinaryHeap<_> =
            self.rows.iter().enumerate().map(|(unknown, row)| Reverse((row.len(), unknown))).collect();
        let mut done = vec![false; self.rows.len()];
        let mut eliminated = Vec::new();
        while let Some(Reverse((degree, unknown))) = queue.pop() {
            if done[unknown] || degree != self.rows[unknown].len() {
                continue;
            } else if degree > ELIMINATED_DEGREE || degree * degree > room {
                break;
            }
            let (inverse_pivot, row) = (self.inverse_pivot(unknown), std::mem::take(&mut self.rows[unknown]));
            let target = targets.col(unknown).to_vec();
            for &(neighbour, entry) in &row {
                let (index, factor) = (neighbour as usize, entry * inverse_pivot);
                vector::add_scaled(targets.col_mut(index), -factor, &target);
                self.diagonal[index] -= factor * entry;
                let theirs = &mut self.rows[index];
                if let Ok(position) = theirs.binary_search_by_key(&(unknown as u32), |entry| entry.0) {
                    theirs.remove(position);
                }
                for &(other, other_entry) in row.iter().filter(|(other, _)| *other != neighbour) {
                    let fill = -(entry * other_entry) * inverse_pivot;
                    match theirs.binary_search_by_key(&other, |entry| entry.0) {
                        Ok(position) => theirs[position].1 += fill,
                        Err(position) => {
                            theirs.insert(position, (other, fill));
                            room -= 1;
                        }
                    }
                }
                queue.push(Reverse((theirs.len(), index)));
            }
            (done[unknown], self.diagonal[unknown]) = (true, 0.0);
            eliminated.push(Eliminated { unknown, inverse_pivot, row });
        }
        eliminated
    }

    fn conjugate_gradients(&self, targets: &Matrix, tolerances: &[f64], iterations: usize) -> Option<Matrix> {
        let (sides, size) = (targets.rows(), targets.cols());
        let active: Vec<(usize, f64)> = (0..size)
            .map(|unknown| (unknown, self.inverse_pivot(unknown)))
            .filter(|(_, inverse)| *inverse > 0.0)
            .collect();
        let inner = |left: &Matrix, right: &Matrix, preconditioned: bool| {
            let mut sums = vec![0.0; sides];
            for &(unknown, inverse) in &active {
                let factor = if preconditioned { inverse } else { 1.0 };
                let products = left.col(unknown).iter().zip(right.col(unknown));
                sums.iter_mut().zip(products).for_each(|(sum, (a, b))| *sum += factor * a * b);
            }
            sums
        };
        let [mut solution, mut direction, mut image] = std::array::from_fn(|_| Matrix::zeros(sides, size));
        let mut residual = targets.clone();
        let mut before = vec![f64::INFINITY; sides];
        for _ in 0..iterations {
            let norms = inner(&residual, &residual, true);
            let open: Vec<bool> =
                norms.iter().zip(tolerances).map(|(norm, tolerance)| norm.is_nan() || norm > tolerance).collect();
            if !open.contains(&true) {
                return Some(solution);
            }
            let ratios = |below: &[f64]| -> Vec<f64> {
                (0..sides).map(|side| if open[side] { norms[side] / below[side] } else { 0.0 }).collect()
            };
            let carried = ratios(&before);
            for &(unknown, inverse) in &active {
                let updates = residual.col(unknown).iter().zip(&carried);
                direction
                    .col_mut(unknown)
                    .iter_mut()
                    .zip(updates)
                    .for_each(|(p, (r, beta))| *p = inverse * r + beta * *p);
            }
            self.multiply(&direction, &mut image);
            let lengths = ratios(&inner(&direction, &image, false));
            for &(unknown, _) in &active {
                for (side, length) in lengths.iter().enumerate() {
                    solution[(side, unknown)] += length * direction[(side, unknown)];
                    residual[(side, unknown)] -= length * image[(side, unknown)];
                }
            }
            before = norms;
        }
        None
    }

    fn multiply(&self, values: &Matrix, image: &mut Matrix) {
        image.values_mut().par_chunks_mut(values.rows()).with_min_len(512).enumerate().for_each(|(unknown, image)| {
            let mut first = 0;
            while first < image.len() {
                first += match image.len() - first {
                    1 => self.multiply_sides::<1>(unknown, values, first, image),
                    2 | 3 => self.multiply_sides::<2>(unknown, values, first, image),
                    4..10 => self.multiply_sides::<4>(unknown, values, first, image),
                    _ => self.multiply_sides::<10>(unknown, values, first, image),
                };
            }
        });
    }

    /// One unknown's image in `N` sides from `first` on, whose sums then stay in registers. Returns `N`.
    fn multiply_sides<const N: usize>(
        &self,
        unknown: usize,
        values: &Matrix,
        first: usize,
        image: &mut [f64],
    ) -> usize {
        let mut sums = [0.0; N];
        let mut add = |other: usize, entry: f64| {
            let sides = &values.values()[other * values.rows() + first..][..N];
            sums.iter_mut().zip(sides).for_each(|(sum, value)| *sum += entry * value);
        };
        add(unknown, self.diagonal[unknown]);
        self.rows[unknown].iter().for_each(|&(other, entry)| add(other as usize, entry));
        image[first..first + N].copy_from_slice(&sums);
        N
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_chain_is_solved_exactly() {
        let size = 30_000;
        let entries: Vec<_> = (1..size as u32).map(|index| ((index - 1, index), -1.0)).collect();
        let diagonal: Vec<f64> =
            (0..size).map(|index| if index == 0 || index == size - 1 { 1.0 } else { 2.0 }).collect();
        let targets = Matrix::from_fn(1, size, |_, index| f64::from(index == size - 1) - f64::from(index == 0));
        let solution = SparseSystem::new(diagonal.clone(), diagonal, &entries).solve(targets, &[1e-22]).unwrap();
        assert!(solution.values().windows(2).all(|pair| (pair[1] - pair[0] - 1.0).abs() < 1e-9));
    }
}
