//! Which row stands at each position of the output, and where the files are cut.

use std::ops::Range;

use super::Args;
use super::draw::{Draws, Stream};
use crate::error::{Result, bail};

pub const FIRST_YEAR: i64 = 2001;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Order {
    /// By id, then year
    Id,
    /// A folder with a file for each year, each ordered by id
    Period,
    /// In random order
    Shuffled,
}

/// A row's place in the panel; both count from 0.
#[derive(Clone, Copy)]
pub struct Cell {
    pub individual: u64,
    pub period: u64,
}

pub struct Layout {
    order: Order,
    draws: Draws,
    individuals: u64,
    periods: u64,
    /// Periods of the first individual.
    first_periods: u64,
    /// Rows before any are left out.
    positions: u64,
    missing: f64,
    pub files: u64,
    pub is_folder: bool,
}

impl Layout {
    pub fn new(args: &Args) -> Result<Self> {
        let by_period = args.layout == Order::Period;
        if by_period && (args.files.is_some() || args.giant > 0.0) {
            bail!(Usage, "--layout period writes a file for each year, so it takes neither --files nor --giant");
        }
        let others = (args.individuals - 1) * args.periods;
        let first_periods = args.periods.max((others as f64 * args.giant / (1.0 - args.giant)).round() as u64);
        if first_periods > 1 << 40 {
            bail!(Usage, "--giant {} gives one individual {first_periods} periods; lower it", args.giant);
        }
        let positions = first_periods + others;
        let files = if by_period { args.periods } else { args.files.unwrap_or(1) };
        if files > positions {
            bail!(Usage, "--files {files} is more than the {positions} rows");
        }
        Ok(Self {
            order: args.layout,
            draws: Draws { seed: args.seed },
            individuals: args.individuals,
            periods: args.periods,
            first_periods,
            positions,
            missing: args.missing,
            files,
            is_folder: by_period || args.files.is_some(),
        })
    }

    pub fn file_stem(&self, file: u64) -> String {
        match self.order {
            Order::Period => format!("year-{}", FIRST_YEAR + file as i64),
            Order::Id | Order::Shuffled => format!("part-{file:06}"),
        }
    }

    /// The positions in a file. Earlier files are no shorter than later ones.
    pub fn span(&self, file: u64) -> Range<u64> {
        let start = |file: u64| file * (self.positions / self.files) + file.min(self.positions % self.files);
        start(file)..start(file + 1)
    }

    /// The row at a position, unless it is left out.
    pub fn cell(&self, position: u64) -> Option<Cell> {
        let cell = match self.order {
            Order::Id => self.by_id(position),
            Order::Period => Cell { individual: position % self.individuals, period: position / self.individuals },
            Order::Shuffled => self.by_id(self.draws.permute(position, self.positions)),
        };
        (!self.draws.happens(self.missing, Stream::Missing, cell.individual, cell.period)).then_some(cell)
    }

    fn by_id(&self, position: u64) -> Cell {
        match position.checked_sub(self.first_periods) {
            None => Cell { individual: 0, period: position },
            Some(rest) => Cell { individual: 1 + rest / self.periods, period: rest % self.periods },
        }
    }
}
