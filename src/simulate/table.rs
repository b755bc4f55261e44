//! The simulated rows as Arrow batches.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};
use arrow::error::ArrowError;

use super::Args;
use super::design::{Design, Process};
use super::draw::{Draws, Stream};
use super::layout::{Cell, FIRST_YEAR, Layout};

pub struct Table {
    pub layout: Layout,
    process: Process,
    draws: Draws,
    text_ids: bool,
    categories: Option<i64>,
}

impl Table {
    pub fn new(args: &Args, process: Process, layout: Layout) -> Self {
        Self { layout, process, draws: Draws { seed: args.seed }, text_ids: args.text_ids, categories: args.categories }
    }

    pub fn batch(&self, positions: Range<u64>) -> Result<RecordBatch, ArrowError> {
        let cells: Vec<Cell> = positions.filter_map(|position| self.layout.cell(position)).collect();
        let keys = self.keys(&cells).into_iter().map(|(name, column)| (name.to_owned(), column));
        let names = self.process.outcomes().iter().map(|&name| name.to_owned()).chain(self.process.regressors());
        let values = names.zip(self.values(&cells));
        // Nullable, as the usual writers leave their columns.
        RecordBatch::try_from_iter_with_nullable(keys.chain(values).map(|(name, column)| (name, column, true)))
    }

    fn keys(&self, cells: &[Cell]) -> Vec<(&'static str, ArrayRef)> {
        let id: ArrayRef = if self.text_ids {
            Arc::new(StringArray::from_iter_values(cells.iter().map(|cell| format!("P{:012}", cell.individual + 1))))
        } else {
            integers(cells, 1, |cell| cell.individual)
        };
        let mut keys = vec![("id", id), ("year", integers(cells, FIRST_YEAR, |cell| cell.period))];
        if self.process.design == Design::WorkerFirm {
            keys.push(("firm", integers(cells, 1, |cell| self.process.firm(cell))));
        }
        if let Some(levels) = self.categories {
            let level = |cell: Cell| self.draws.bits(Stream::Category, cell.individual, cell.period) % levels as u64;
            keys.push(("category", integers(cells, 1, level)));
        }
        keys
    }

    /// The outcomes, then the regressors.
    fn values(&self, cells: &[Cell]) -> Vec<ArrayRef> {
        let outcomes = self.process.outcomes().len();
        let mut row = vec![0.0; outcomes + self.process.regressors().len()];
        let mut columns: Vec<Vec<f64>> = row.iter().map(|_| Vec::with_capacity(cells.len())).collect();
        for &cell in cells {
            let (y, x) = row.split_at_mut(outcomes);
            self.process.row(cell, y, x);
            columns.iter_mut().zip(&row).for_each(|(column, &value)| column.push(value));
        }
        columns.into_iter().map(|column| Arc::new(Float64Array::from(column)) as ArrayRef).collect()
    }
}

fn integers(cells: &[Cell], first: i64, offset: impl Fn(Cell) -> u64) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(cells.iter().map(|&cell| first + offset(cell) as i64)))
}
