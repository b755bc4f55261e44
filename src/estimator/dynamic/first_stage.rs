//! How well the instruments of difference GMM predict the transformed regressors.
//!
//! Earlier levels say little about the changes of a persistent series: Blundell and Bond (1998), *Journal of
//! Econometrics* 87, §3. The statistic is the classical F, and so only a guide.

use crate::error::Result;
use crate::estimator::Fit;
use crate::estimator::linear::basis::{Basis, Root};
use crate::estimator::linear::equation::Equation;
use crate::estimator::linear::instruments::report_first_stage;
use crate::numeric::{Matrix, factor, vector};
use crate::pass::design::Column;
use crate::results::TestResult;

/// A regressor of which the instruments leave no more than this share is one of them.
const SPANNED: f64 = 1e-8;

/// The F statistic of each regressor that is not an instrument.
pub struct FirstStages(Vec<(String, TestResult)>);

impl FirstStages {
    /// From `Z'Z`, `Z'X` and the root of the transformed rows, whose weight is their number.
    pub fn new(instruments: &Matrix, moments: &Matrix, regressors: &Basis, root: &Root) -> Result<Self> {
        let explained = factor::whitener(instruments).times(moments);
        let (mut included, mut instrumented): (Vec<Column>, Vec<(&Column, f64)>) = (Vec::new(), Vec::new());
        for (place, column) in regressors.columns.iter().enumerate() {
            let total = root.squares(regressors.combinations.col(place));
            match total - vector::squared_norm(explained.col(place)) {
                left if left > SPANNED * total => instrumented.push((column, left)),
                _ => included.push(column.clone()),
            }
        }
        let (excluded, df) = (explained.rows() as f64 - included.len() as f64, root.weight - explained.rows() as f64);
        let test = |(column, ssr): (&Column, f64)| {
            let restricted = Equation::least_squares(column, &included).solve(root, &[])?.ssr;
            Ok((column.name.clone(), TestResult::f((restricted - ssr) / excluded / (ssr / df), excluded, df)))
        };
        instrumented.into_iter().map(test).collect::<Result<_>>().map(Self)
    }

    pub fn report(&self, fit: &mut Fit) {
        self.0.iter().for_each(|(term, test)| report_first_stage(fit, term, test.clone()));
    }
}
