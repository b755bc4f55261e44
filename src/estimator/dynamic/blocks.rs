//! A chunk's instrument matrix `Z`, held as one dense block for the rows of each period and equation.
//!
//! A block has only the columns that its period fills, so the work follows the instruments of one row, not all of
//! them, and every product runs down the individuals of a chunk.

use super::history::History;
use super::instruments::{Instruments, Source};
use super::stack::{LEVELS, Stack, Stacking, TRANSFORMED, Transformation};
use crate::numeric::{Matrix, vector};
use crate::pass::Chunk;

/// Up to so many, dot products cost less than packing the operands of a matrix product.
const FEW_PRODUCTS: usize = 20;

pub struct SparseInstruments {
    blocks: Vec<Block>,
    /// For each row of the stack, the number of its individual among the stack's.
    owners: Vec<usize>,
    individuals: usize,
    width: usize,
}

struct Block {
    equation: usize,
    /// Rows of the stack.
    rows: Vec<usize>,
    /// Columns of `Z`.
    columns: Vec<usize>,
    values: Matrix,
}

impl Block {
    fn new(stack: &Stack, history: &History, sources: &[(Source, usize)], equation: usize, rows: Vec<usize>) -> Self {
        let (mut values, mut columns) = (Vec::with_capacity(rows.len() * sources.len()), Vec::new());
        let (mut earlier, lookup) = (Vec::new(), history.of(&rows));
        for &(source, column) in sources {
            let start = values.len();
            match source {
                Source::Standard(index) => {
                    let column = stack.values[equation].col(index);
                    values.extend(rows.iter().map(|&row| column[row]));
                }
                Source::Level { slot, distance } => lookup.push(slot, distance, &mut values),
                Source::Change { slot, distance, earlier_distance } => {
                    earlier.clear();
                    lookup.push(slot, distance, &mut values);
                    lookup.push(slot, earlier_distance, &mut earlier);
                    vector::add_scaled(&mut values[start..], -1.0, &earlier);
                }
            }
            values[start..].iter_mut().for_each(|value| *value = if value.is_nan() { 0.0 } else { *value });
            // Most time dummies are zero throughout a period.
            if values[start..].iter().all(|value| *value == 0.0) {
                values.truncate(start);
            } else {
                columns.push(column);
            }
        }
        Self { equation, values: Matrix::from_values(rows.len(), columns.len(), values), rows, columns }
    }

    /// Adds `factor × block' × right` to the block's rows of `sum`, at the columns `places`.
    fn add_product(&self, sum: &mut Matrix, factor: f64, right: &Matrix, places: impl Iterator<Item = usize>) {
        let product = (self.columns.len() * right.cols() > FEW_PRODUCTS).then(|| self.values.t_times(right));
        for ((col, right), place) in right.columns().enumerate().zip(places) {
            let target = sum.col_mut(place);
            for (own, (left, &row)) in self.values.columns().zip(&self.columns).enumerate() {
                target[row] += factor * product.as_ref().map_or_else(|| vector::dot(left, right), |it| it[(own, col)]);
            }
        }
    }
}

impl SparseInstruments {
    pub fn new(instruments: &Instruments, chunk: &Chunk, stack: &Stack) -> Self {
        let (rows, history) = (&stack.frame.rows, History::new(chunk, &stack.frame.rows));
        let mut found = Vec::new();
        for (equation, (classes, present)) in instruments.classes.iter().zip(&stack.present).enumerate() {
            let usual = rows.len().div_ceil(classes.len()).max(rows.blocks().len());
            let mut members: Vec<Vec<usize>> = classes.iter().map(|_| Vec::with_capacity(usual)).collect();
            for (row, &period) in rows.periods.iter().enumerate().filter(|(row, _)| present[*row]) {
                members[instruments.class_of(period)].push(row);
            }
            for (rows, sources) in members.into_iter().zip(classes).filter(|(rows, _)| !rows.is_empty()) {
                found.push(Block::new(stack, &history, sources, equation, rows));
            }
        }
        found.retain(|block| !block.columns.is_empty());
        let mut owners = Vec::with_capacity(rows.len());
        rows.blocks().enumerate().for_each(|(individual, block)| owners.resize(block.end, individual));
        Self { blocks: found, owners, individuals: rows.blocks().len(), width: instruments.len() }
    }

    /// `Z'A`, given the rows of `A` in each equation.
    pub fn t_times(&self, parts: &[Matrix]) -> Matrix {
        let mut sum = Matrix::zeros(self.width, parts[0].cols());
        for block in &self.blocks {
            block.add_product(&mut sum, 1.0, &parts[block.equation].pick_rows(&block.rows), 0..);
        }
        sum
    }

    /// `Z × weights`, in each of so many equations.
    pub fn apply(&self, weights: &[f64], equations: usize) -> Vec<Vec<f64>> {
        let mut parts = vec![vec![0.0; self.owners.len()]; equations];
        for block in &self.blocks {
            let (part, values) =
                (&mut parts[block.equation], block.values.apply(&vector::pick(weights, &block.columns)));
            block.rows.iter().zip(values).for_each(|(&row, value)| part[row] = value);
        }
        parts
    }

    /// `Z_i'e_i`, as one row for each individual.
    pub fn individual_moments(&self, residuals: &[Vec<f64>]) -> Matrix {
        let mut moments = Matrix::zeros(self.individuals, self.width);
        for block in &self.blocks {
            let owners = vector::pick(&self.owners, &block.rows);
            let residuals = vector::pick(&residuals[block.equation], &block.rows);
            for (values, &column) in block.values.columns().zip(&block.columns) {
                let target = moments.col_mut(column);
                for ((&owner, residual), value) in owners.iter().zip(&residuals).zip(values) {
                    target[owner] += residual * value;
                }
            }
        }
        moments
    }

    /// Adds `factor × Z'Z` over the rows of one equation.
    pub fn add_squares(&self, sum: &mut Matrix, factor: f64, equation: usize) {
        for (_, block) in self.of(equation) {
            block.add_product(sum, factor, &block.values, block.columns.iter().copied());
        }
    }

    /// Adds the share of `Σ Z_i'H Z_i` that comes from one side of the diagonal of `H`, the covariance that the stacked
    /// errors would have if those in levels were independent with unit variance and there were no effects.
    pub fn add_off_diagonal(&self, half: &mut Matrix, stacking: &Stacking, stack: &Stack) {
        if stacking.transformation == Transformation::Fd {
            let starts = &stack.starts;
            self.add_links(half, -1.0, TRANSFORMED, |row| starts[row]);
            if stacking.links_equations {
                self.add_links(half, 1.0, LEVELS, |row| row);
                self.add_links(half, -1.0, LEVELS, |row| starts[row]);
            }
        } else if stacking.links_equations {
            self.add_deviation_links(half, stack);
        }
    }

    /// Adds `weight × z_r z_s'` for each transformed row `r` whose partner `s` is a row of `equation`. The partners of
    /// one block lie at one distance in time, and so in one block too.
    fn add_links(&self, half: &mut Matrix, weight: f64, equation: usize, partner: impl Fn(usize) -> usize) {
        let mut homes: Vec<Option<(u32, u32)>> = vec![None; self.owners.len()];
        for (number, block) in self.of(equation) {
            block.rows.iter().zip(0..).for_each(|(&row, place)| homes[row] = Some((number as u32, place)));
        }
        for (_, block) in self.of(TRANSFORMED) {
            let partners: Vec<_> = block.rows.iter().map(|&row| homes[partner(row)]).collect();
            let Some(other) = partners.iter().flatten().next().map(|home| &self.blocks[home.0 as usize]) else {
                continue;
            };
            let mut values = Vec::with_capacity(partners.len() * other.columns.len());
            for column in other.values.columns() {
                values.extend(partners.iter().map(|home| home.map_or(0.0, |(_, place)| column[place as usize])));
            }
            let aligned = Matrix::from_values(partners.len(), other.columns.len(), values);
            block.add_product(half, weight, &aligned, other.columns.iter().copied());
        }
    }

    /// A forward deviation involves every later row, so each levels block is transformed like a regressor.
    fn add_deviation_links(&self, half: &mut Matrix, stack: &Stack) {
        for (_, levels) in self.of(LEVELS) {
            let mut spread = Matrix::zeros(stack.len(), levels.columns.len());
            for (target, values) in spread.columns_mut().zip(levels.values.columns()) {
                levels.rows.iter().zip(values).for_each(|(&row, value)| target[row] = *value);
            }
            let deviations = stack.transform(&spread);
            for (_, block) in self.of(TRANSFORMED) {
                block.add_product(half, 1.0, &deviations.pick_rows(&block.rows), levels.columns.iter().copied());
            }
        }
    }

    fn of(&self, equation: usize) -> impl Iterator<Item = (usize, &Block)> {
        self.blocks.iter().enumerate().filter(move |(_, block)| block.equation == equation)
    }
}
