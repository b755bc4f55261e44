//! The outer effects' normal equations, `D'W(I − P)D γ = D'W(I − P)V`, where `P` projects on the inner effects.
//!
//! `D'WPD = Σ h h'`, with one `h = D_i'W q` for each individual and each of its orthonormal inner columns `q`.

use std::sync::Arc;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::degrees::Degrees;
use super::levels::{Effects, Entries};
use super::projection::remove_inner;
use crate::error::{Result, bail, fault};
use crate::inference::meat::Grouping;
use crate::numeric::sparse::{MAX_ITERATIONS, SparseSystem};
use crate::numeric::{Matrix, vector};
use crate::pass::moments::claim_products;
use crate::pass::{Chunk, Data, Frame, Merge, Pass, View, register, sums};

pub const MEND: &str = "make the effect with the most levels `data.id`";
/// The most entries in the dense strip, unless it is very thin.
const STRIP_ENTRIES: usize = 1 << 21;
/// An individual that meets more unknowns outside the strip keeps its `h`, rather than filling in `h h'`.
const WIDE: usize = 64;
/// What one off-diagonal entry takes at its peak, in the hash table or in the solver's lists.
const ENTRY_BYTES: usize = 48;

#[derive(Serialize, Deserialize)]
pub struct NormalEquations {
    view: View,
    effects: Arc<Effects>,
    clusters: Vec<Grouping>,
    /// The first unknowns, of small effects such as years, meet most others; their rows are stored densely.
    strip: usize,
    most_entries: usize,
}

sums! {
    pub struct NormalSums {
        /// The cross-products that the inner effects leave.
        pub within: Matrix,
        /// The columns' weighted sums and sums of squares, before any effect is removed.
        totals: Vec<f64>,
        squares: Vec<f64>,
        /// The right-hand sides: a row for each column and a column for each unknown.
        targets: Matrix,
        /// The diagonal of `D'WD`.
        pub scales: Vec<f64>,
        matrix: Symmetric,
        pub degrees: Degrees,
    }
}

/// The matrix less `scales` on its diagonal.
#[derive(Default, Serialize, Deserialize)]
struct Symmetric {
    strip: Matrix,
    diagonal: Vec<f64>,
    entries: IndexMap<(u32, u32), f64, foldhash::fast::FixedState>,
    wide: Vec<Vec<(u32, f64)>>,
}

impl NormalEquations {
    pub fn new(data: &Data, view: &View, effects: &Arc<Effects>, clusters: Vec<Grouping>) -> Result<Self> {
        let (width, unknowns) = (view.design.width(), effects.unknowns());
        let is_diagonal = effects.inner.is_none() && effects.outer.len() == 1;
        let ends = effects.outer.iter().map(|outer| outer.end());
        let strip =
            ends.take_while(|end| !is_diagonal && (*end <= 16 || end * unknowns <= STRIP_ENTRIES)).last().unwrap_or(0);
        let bytes = 8 * unknowns * (3 * (width + strip + 4)).max(6 * width + 5 * strip + 12);
        claim_products(data, width, 2)?;
        data.claim(bytes, &format!("the normal equations of {unknowns} absorbed effects"), MEND)?;
        let most_entries = (data.state_budget() - bytes / 2) / ENTRY_BYTES;
        Ok(Self { view: view.clone(), effects: Arc::clone(effects), clusters, strip, most_entries })
    }
}

register!(NormalEquations);

impl Pass for NormalEquations {
    type Sum = NormalSums;

    fn start(&self) -> NormalSums {
        let unknowns = self.effects.unknowns();
        NormalSums {
            targets: Matrix::zeros(self.view.design.width(), unknowns),
            scales: vec![0.0; unknowns],
            matrix: Symmetric {
                strip: Matrix::zeros(self.strip, unknowns),
                diagonal: vec![0.0; unknowns],
                ..Symmetric::default()
            },
            degrees: Degrees::new(&self.effects, &self.clusters),
            ..NormalSums::default()
        }
    }

    fn add(&self, sums: &mut NormalSums, chunk: &Chunk) -> Result<()> {
        let mut frame = self.view.frame(chunk)?;
        sums.totals.merge(frame.values.t_apply(&frame.rows.weighted(frame.values.col(0))));
        sums.squares
            .merge(frame.values.columns().map(|column| vector::dot(&frame.rows.weighted(column), column)).collect());
        frame.values.col_mut(0).fill(0.0);
        let slopes = remove_inner(&self.effects, chunk, &mut frame);
        sums.within.merge(frame.gram());

        let (rows, outer) = (&frame.rows, &self.effects.outer);
        let levels: Vec<Vec<u32>> = outer.iter().map(|outer| outer.levels_of(chunk, rows)).collect();
        let entries: Vec<Entries> =
            outer.iter().zip(&levels).flat_map(|(outer, levels)| outer.entries(chunk, rows, levels)).collect();
        sums.add_rows(&frame, &entries);
        if self.effects.inner.is_some() && !entries.is_empty() {
            let mut loadings = Vec::new();
            for block in rows.blocks() {
                let constant = rows.weight_of(block.clone()).sqrt().recip();
                sums.matrix.subtract_outer(loadings_on(
                    &entries,
                    block.clone(),
                    |row| constant * rows.weight(row),
                    &mut loadings,
                ));
                for slope in &slopes {
                    sums.matrix.subtract_outer(loadings_on(
                        &entries,
                        block.clone(),
                        |row| slope[row] * rows.weight(row),
                        &mut loadings,
                    ));
                }
            }
        }
        sums.degrees.add(chunk, rows, &levels, &slopes, &self.clusters);
        Ok(())
    }

    fn check(&self, sums: &NormalSums) -> Result<()> {
        if sums.matrix.entries.len() + sums.matrix.wide.iter().map(Vec::len).sum::<usize>() > self.most_entries {
            bail!(
                Model,
                "more than {} links between absorbed effects do not fit in memory; {MEND}, or raise --memory-limit",
                self.most_entries
            );
        }
        Ok(())
    }
}

/// `D_i'q` for one individual, sorted by unknown.
fn loadings_on<'a>(
    entries: &[Entries],
    block: std::ops::Range<usize>,
    q: impl Fn(usize) -> f64,
    loadings: &'a mut Vec<(u32, f64)>,
) -> &'a [(u32, f64)] {
    loadings.clear();
    for entries in entries {
        for row in block.clone() {
            let (unknown, loading) = (entries.unknowns[row], q(row) * entries.value(row));
            match loadings.last_mut() {
                Some((last, sum)) if *last == unknown => *sum += loading,
                _ => loadings.push((unknown, loading)),
            }
        }
    }
    if !loadings.is_sorted_by(|a, b| a.0 < b.0) {
        loadings.sort_by_key(|(unknown, _)| *unknown);
        loadings.dedup_by(|later, kept| {
            kept.1 += if later.0 == kept.0 { later.1 } else { 0.0 };
            later.0 == kept.0
        });
    }
    loadings
}

impl Symmetric {
    /// `low` is at most `high`.
    #[inline]
    fn add(&mut self, low: u32, high: u32, value: f64) {
        if (low as usize) < self.strip.rows() {
            self.strip[(low as usize, high as usize)] += value;
        } else if low == high {
            self.diagonal[low as usize] += value;
        } else {
            *self.entries.entry((low, high)).or_default() += value;
        }
    }

    fn subtract_outer(&mut self, loadings: &[(u32, f64)]) {
        let in_strip = loadings.partition_point(|(unknown, _)| (*unknown as usize) < self.strip.rows());
        if loadings.len() - in_strip > WIDE {
            return self.wide.push(loadings.to_vec());
        }
        for (place, &(high, outer)) in loadings.iter().enumerate() {
            let (dense, sparse) = loadings[..=place].split_at(in_strip.min(place + 1));
            let column = self.strip.col_mut(high as usize);
            dense.iter().for_each(|&(low, inner)| column[low as usize] -= inner * outer);
            sparse.iter().for_each(|&(low, inner)| self.add(low, high, -inner * outer));
        }
    }

    /// Each `h` that was kept becomes a further unknown: the Schur complement of `[[A, h], [h', 1]]` is `A − h h'`.
    fn into_system(self, scales: &[f64]) -> SparseSystem {
        let mut diagonal = vector::combined(scales, 1.0, &self.diagonal);
        let mut entries: Vec<((u32, u32), f64)> = self.entries.into_iter().collect();
        for (high, column) in self.strip.columns().enumerate() {
            diagonal[high] += column.get(high).unwrap_or(&0.0);
            let above = column.iter().take(high).zip(0u32..).filter(|(value, _)| **value != 0.0);
            entries.extend(above.map(|(&value, low)| ((low, high as u32), value)));
        }
        for loadings in self.wide {
            entries.extend(loadings.into_iter().map(|(low, value)| ((low, diagonal.len() as u32), value)));
            diagonal.push(1.0);
        }
        entries.sort_unstable_by_key(|(place, _)| *place);
        let scales = scales.iter().copied().chain(std::iter::repeat(1.0)).take(diagonal.len()).collect();
        SparseSystem::new(diagonal, scales, &entries)
    }
}

impl Merge for Symmetric {
    fn merge(&mut self, later: Self) {
        self.strip.merge(later.strip);
        self.diagonal.merge(later.diagonal);
        later.entries.into_iter().for_each(|(place, value)| *self.entries.entry(place).or_default() += value);
        self.wide.extend(later.wide);
    }
}

impl NormalSums {
    /// `D'WD` and `D'WV`.
    fn add_rows(&mut self, Frame { rows, values }: &Frame, entries: &[Entries]) {
        if let Some(largest) = entries.last() {
            largest.prefetch(&self.targets);
            largest.prefetch(&self.matrix.strip);
        }
        let by_row = values.transposed();
        for (place, own) in entries.iter().enumerate() {
            for (row, &unknown) in own.unknowns.iter().enumerate() {
                let weighted = rows.weight(row) * own.value(row);
                vector::add_scaled(self.targets.col_mut(unknown as usize), weighted, by_row.col(row));
                self.scales[unknown as usize] += weighted * own.value(row);
                entries[..place]
                    .iter()
                    .for_each(|other| self.matrix.add(other.unknowns[row], unknown, weighted * other.value(row)));
            }
        }
    }

    /// The effects in each column, laid out as the right-hand sides are.
    pub fn solve(&mut self, effects: &Effects) -> Result<Matrix> {
        let (width, unknowns) = (self.targets.rows(), self.targets.cols());
        // No pivot is large beside an infinite scale, so these unknowns stay at zero.
        let mut scales = self.scales.clone();
        super::degrees::constant_slopes(effects, &self.scales).for_each(|(_, unknown)| scales[unknown] = f64::INFINITY);
        let (mut targets, matrix) = (self.targets.clone(), std::mem::take(&mut self.matrix));
        matrix.wide.iter().for_each(|_| targets.push_column(&vec![0.0; width]));
        // The second term is the rounding error of removing the inner effects, which no solution can fit.
        let tolerances: Vec<f64> =
            self.within.diagonal().iter().zip(&self.squares).map(|(left, raw)| 1e-21 * left + 1e-27 * raw).collect();
        let solution = matrix.into_system(&scales).solve(targets, &tolerances).ok_or_else(|| {
            fault!(Model, "the absorbed effects did not converge in {MAX_ITERATIONS} iterations, as their levels are too weakly connected; absorb coarser effects")
        })?;
        Ok(Matrix::from_values(width, unknowns, solution.values()[..width * unknowns].to_vec()))
    }

    /// The part of `within` that the outer effects explain.
    pub fn explained(&self, solution: &Matrix) -> Matrix {
        self.targets.transposed().t_times(&solution.transposed()).plus_transpose().scaled(0.5)
    }

    /// The first row and the diagonal of the cross-products before any effect is removed.
    pub fn raw_products(&self) -> Matrix {
        let entry = |row: usize, col: usize| match row.min(col) {
            0 => self.totals[row.max(col)],
            _ => f64::from(row == col) * self.squares[row],
        };
        Matrix::from_fn(self.totals.len(), self.totals.len(), entry)
    }
}
