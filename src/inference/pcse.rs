//! Panel-corrected standard errors (Beck and Katz 1995), without an N × N matrix.
//!
//! With `σ_ij = Σ_s e_is e_js / S` over the `S` periods common to all individuals, the meat `Σ_t Σ_ij σ_ij x_it x_jt'`
//! equals `Σ_t Σ_s a_ts a_ts' / S`, where `a_ts = Σ_i x_it e_is` is a sum over individuals.

use serde::{Deserialize, Serialize};

use crate::error::{Result, bail};
use crate::numeric::Matrix;
use crate::pass::coverage::Coverage;
use crate::pass::{Data, Rows, View};

#[derive(Clone, Serialize, Deserialize)]
pub struct Contemporaneous {
    periods: Vec<i64>,
    common: Vec<i64>,
}

impl Contemporaneous {
    pub fn new(data: &Data, view: &View, width: usize) -> Result<Self> {
        let coverage = data.run(Coverage(view.clone()))?;
        let common: Vec<i64> = coverage
            .rows
            .iter()
            .filter(|(_, rows)| **rows == coverage.individuals)
            .map(|(period, _)| *period)
            .collect();
        if common.is_empty() {
            bail!(
                Model,
                "`vcov: pcse` needs a period in which every individual has a row, and there is none; use `driscoll_kraay`"
            );
        }
        let what = format!("panel-corrected errors over {} periods", coverage.rows.len());
        data.claim_sum(coverage.rows.len() * common.len() * width, &what, "use `driscoll_kraay`")?;
        Ok(Self { periods: coverage.rows.into_keys().collect(), common })
    }

    /// A chunk's part of the `a_ts`: a row for each `t` and column of `x`, a column for each `s`.
    pub fn products(&self, rows: &Rows, columns: &Matrix, residuals: &[f64]) -> Matrix {
        let (width, individuals) = (columns.cols(), rows.blocks().len());
        let mut wide = Matrix::zeros(individuals, self.periods.len() * width);
        let mut errors = Matrix::zeros(individuals, self.common.len());
        for (individual, block) in rows.blocks().enumerate() {
            for row in block {
                let (period, root) = (rows.periods[row], rows.weight(row).sqrt());
                let place = self.periods.partition_point(|other| *other < period);
                (0..width).for_each(|col| wide[(individual, place * width + col)] = root * columns[(row, col)]);
                if let Ok(place) = self.common.binary_search(&period) {
                    errors[(individual, place)] = root * residuals[row];
                }
            }
        }
        wide.t_times(&errors)
    }

    pub fn meat(&self, products: &Matrix) -> Matrix {
        let (width, pairs) = (products.rows() / self.periods.len(), self.periods.len() * self.common.len());
        Matrix::from_values(width, pairs, products.values().to_vec())
            .outer_gram()
            .scaled(1.0 / self.common.len() as f64)
    }
}
