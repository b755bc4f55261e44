//! Designs with many indicators, in time that does not grow with their number.
//!
//! A few individuals meet only a few levels. So a chunk is cut into pieces of whole individuals, and each piece is
//! summed over the columns that are not zero in it.

use std::borrow::Cow;
use std::hash::{BuildHasher, Hasher};

use foldhash::fast::FixedState;

use super::design::Design;
use super::{Chunk, Frame, Merge, Rows, View};
use crate::error::Result;
use crate::numeric::{Matrix, vector};

/// With fewer indicator columns, one dense product is faster.
const MANY: usize = 64;
/// A piece ends once it has met so many.
const IN_A_PIECE: usize = 24;

/// Where a piece's columns stand among the view's.
pub enum Places {
    All,
    Some { columns: Vec<usize>, width: usize },
}

impl Places {
    pub fn pick<'v>(&self, values: &'v [f64]) -> Cow<'v, [f64]> {
        match self {
            Self::All => values.into(),
            Self::Some { columns, .. } => vector::pick(values, columns).into(),
        }
    }

    /// The place of one of the piece's columns.
    #[inline]
    pub fn of(&self, column: usize) -> usize {
        if let Self::Some { columns, .. } = self { columns[column] } else { column }
    }

    /// The view's width, given the piece's.
    pub fn width(&self, own: usize) -> usize {
        if let Self::Some { width, .. } = self { *width } else { own }
    }

    /// The piece's columns among the view's zeros.
    pub fn widen<'m>(&self, values: &'m Matrix) -> Cow<'m, Matrix> {
        let Self::Some { columns, width } = self else { return Cow::Borrowed(values) };
        let mut wide = Matrix::zeros(values.rows(), *width);
        columns.iter().zip(values.columns()).for_each(|(&place, column)| wide.col_mut(place).copy_from_slice(column));
        Cow::Owned(wide)
    }

    pub fn add_vector(&self, sum: &mut Vec<f64>, later: &[f64]) {
        sum.resize(self.width(later.len()), 0.0);
        later.iter().enumerate().for_each(|(column, value)| sum[self.of(column)] += value);
    }

    /// Adds cross-products of the piece's columns.
    pub fn add_square(&self, sum: &mut Matrix, later: Matrix) {
        let Self::Some { columns, width } = self else { return sum.merge(later) };
        if sum.cols() == 0 {
            *sum = Matrix::zeros(*width, *width);
        }
        for (&place, values) in columns.iter().zip(later.columns()) {
            let sums = sum.col_mut(place);
            columns.iter().zip(values).for_each(|(&place, value)| sums[place] += value);
        }
    }
}

/// Finds the indicator columns that may be non-zero in a row. A clash of hashes only adds a column of zeros.
struct Indicators {
    /// The slots of each factor or interaction of factors.
    factors: Vec<Vec<usize>>,
    columns: Vec<(u64, usize)>,
}

fn signature(levels: impl Iterator<Item = (usize, f64)>) -> u64 {
    let mut hasher = FixedState::default().build_hasher();
    for (slot, level) in levels {
        hasher.write_usize(slot);
        hasher.write_u64((level + 0.0).to_bits());
    }
    hasher.finish()
}

impl Indicators {
    fn of(design: &Design) -> Self {
        let mut found = Self { factors: Vec::new(), columns: Vec::new() };
        for (column, recipe) in design.recipes.iter().enumerate().filter(|(_, recipe)| !recipe.indicators.is_empty()) {
            let slots = || recipe.indicators.iter().map(|(slot, _)| *slot);
            if !found.factors.iter().any(|factor| factor.iter().copied().eq(slots())) {
                found.factors.push(slots().collect());
            }
            found.columns.push((signature(recipe.indicators.iter().copied()), column));
        }
        found.columns.sort_unstable();
        found
    }

    /// Adds the row's columns to the sorted `met`.
    fn meet(&self, chunk: &Chunk, row: u32, met: &mut Vec<usize>) {
        for slots in &self.factors {
            let key = signature(slots.iter().map(|&slot| (slot, chunk.columns[slot][row as usize])));
            let from = &self.columns[self.columns.partition_point(|(other, _)| *other < key)..];
            for (_, column) in from.iter().take_while(|(other, _)| *other == key) {
                if let Err(place) = met.binary_search(column) {
                    met.insert(place, *column);
                }
            }
        }
    }
}

impl View {
    /// Shows `visit` the chunk's frame, whole or in pieces. No design column may have missing values in the sample.
    pub fn pieces(&self, chunk: &Chunk, mut visit: impl FnMut(Frame, &Places) -> Result<()>) -> Result<()> {
        let recipes = &self.design.recipes;
        let dense: Vec<usize> = (0..recipes.len()).filter(|&column| recipes[column].indicators.is_empty()).collect();
        let copies = self.transforms.iter().map(|transform| transform.copies()).product::<Option<usize>>();
        let Some(copies) = copies.filter(|_| recipes.len() - dense.len() >= MANY.max(dense.len())) else {
            return visit(self.frame(chunk)?, &Places::All);
        };
        let (rows, indicators) = (self.sample.rows(chunk)?, Indicators::of(&self.design));
        let (mut first, mut met) = (0, dense.clone());
        for (individual, block) in rows.blocks().enumerate() {
            let earlier = rows.earlier.get(block.clone()).unwrap_or_default();
            rows.index[block.clone()].iter().chain(earlier).for_each(|&row| indicators.meet(chunk, row, &mut met));
            if met.len() >= dense.len() + IN_A_PIECE || block.end == rows.len() {
                let frame = self.piece(chunk, rows.of_individuals(first..individual + 1), &met)?;
                let in_copy = |copy: usize| met.iter().map(move |column| copy * recipes.len() + column);
                let columns = (0..copies).flat_map(in_copy).collect();
                visit(frame, &Places::Some { columns, width: copies * recipes.len() })?;
                first = individual + 1;
                met.clone_from(&dense);
            }
        }
        Ok(())
    }

    fn piece(&self, chunk: &Chunk, rows: Rows, columns: &[usize]) -> Result<Frame> {
        let mut values = Vec::with_capacity(rows.len() * columns.len());
        columns.iter().for_each(|&column| self.design.recipes[column].gather(chunk, &rows, &mut values));
        self.transformed(chunk, Frame { values: Matrix::from_values(rows.len(), columns.len(), values), rows })
    }
}
