//! The logit given each set's number of ones: McFadden's (1974) choice model and Chamberlain's (1980) fixed-effects
//! logit, as Stata's `clogit` and `xtlogit, fe`.
//!
//! A set's likelihood is `Π p_t^y (1 − p_t)^(1−y) / P(Σ y = k)` for `p_t = Λ(x_t'β + c)` with any `c`. The denominator
//! and the moments of `S = Σ y_t x_t` given the total come from a forward and a backward recursion over the rows
//! (Gail, Lubin and Rubinstein 1981, *Biometrika* 68), in `T × k × K` steps. The score is `S − E S`, the Hessian `−Var S`.

use super::prelude::*;
use crate::estimator::likelihood::batch::Batch;
use crate::estimator::likelihood::objective::{Contributions, Likelihood};
use crate::numeric::{Matrix, vector};
use crate::pass::transforms::Within;
use crate::pass::{Chunk, Layout, Rule, blocks, totals};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// The column that names each row's choice set.
    group: String,
}

pub struct ConditionalLogit(pub Side);

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let mut plan = Plan::new(spec, setting, Units::ChoiceSets(self.group), &[])?;
        let side = plan.with_formula(Range::Binary)?;
        plan.estimator(ConditionalLogit(side))
    }
}

impl Model for ConditionalLogit {
    fn rule(&self, responses: &[usize], _: &Layout) -> Result<Option<Arc<dyn Rule>>> {
        Ok(Some(Arc::new(ChangingOutcome(responses[0]))))
    }

    fn estimate(&self, mut study: Study) -> Result<Fit> {
        // Moments of demeaned regressors do not cancel.
        study.survey.view = study.survey.view.then(Within);
        let problem = study.problem(vec![study.equation_with("", self.0, Intercept::Implied)], Arc::new(GivenTotal))?;
        let mut fit = study.report(study.maximise(&problem)?, &[])?;
        let equal_shares = study.evaluate(problem.at(&problem.parameters.start), 1, None)?.evaluation.value;
        study.report_null(&mut fit, Some(equal_shares));
        Ok(fit)
    }
}

/// Drops the sets whose outcome is always 0 or always 1.
#[derive(Serialize, Deserialize)]
struct ChangingOutcome(usize);

#[typetag::serde]
impl Rule for ChangingOutcome {
    fn reason(&self) -> &'static str {
        "constant_outcome"
    }

    fn apply(&self, chunk: &Chunk, _: Option<&[f64]>, keep: &mut [bool]) -> Result<()> {
        for block in blocks(chunk.offsets) {
            let is_always = |value: f64| block.clone().all(|row| !keep[row] || chunk.columns[self.0][row] == value);
            if is_always(0.0) || is_always(1.0) {
                keep[block].fill(false);
            }
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub struct GivenTotal;

/// Buffers for one set at a time. Ones and zeros trade places where that makes the total smaller.
#[derive(Default)]
struct Recursion {
    /// Each row's probabilities of a zero and of a one.
    odds: Vec<[f64; 2]>,
    /// For each row, the probabilities that the rows after it have 0, 1, … ones.
    later: Vec<f64>,
    /// For 0, 1, … ones in the rows so far: their probability, then `E[S; so many ones]`.
    earlier: Vec<f64>,
    row: Vec<f64>,
    sums: Vec<f64>,
}

impl Recursion {
    /// Chooses `c` so that the total is a likely one, which keeps all that matters far from underflow.
    fn place(&mut self, index: &[f64], sign: f64, total: f64) {
        let reach = index.iter().fold(0.0, |reach: f64, value| reach.max(value.abs())) + (index.len() as f64).ln();
        let (mut bracket, mut shift) = ([-reach, reach], (total / (index.len() as f64 - total)).ln());
        for _ in 0..200 {
            self.odds.clear();
            self.odds.extend(index.iter().map(|value| {
                let odds = (sign * value + shift).min(700.0).exp();
                [1.0 / (1.0 + odds), odds / (1.0 + odds)]
            }));
            let excess = self.odds.iter().map(|odds| odds[1]).sum::<f64>() - total;
            if excess.is_nan() || excess.abs() < 0.5 * total.sqrt() {
                break;
            }
            bracket[usize::from(excess > 0.0)] = shift;
            shift = 0.5 * (bracket[0] + bracket[1]);
        }
    }

    /// Returns the probability of the total.
    fn look_back(&mut self, total: usize) -> f64 {
        let (rows, width) = (self.odds.len(), total + 1);
        self.later.clear();
        self.later.resize((rows + 1) * width, 0.0);
        self.later[rows * width] = 1.0;
        for (row, &[zero, one]) in self.odds.iter().enumerate().rev() {
            let (own, next) = self.later[row * width..][..2 * width].split_at_mut(width);
            vector::add_scaled(own, zero, next);
            vector::add_scaled(&mut own[1..], one, &next[..total]);
        }
        self.later[total]
    }

    /// Fills each row's `E[y]` and `E[y × the sum S over the rows before it]`, both given the total.
    fn look_forward(&mut self, regressors: &Matrix, first: usize, total: usize, moments: &mut Matrix) {
        let (width, probability) = (regressors.cols() + 1, self.later[total]);
        self.earlier.clear();
        self.earlier.resize(total * width, 0.0);
        self.earlier[0] = 1.0;
        for (place, &[zero, one]) in self.odds.iter().enumerate() {
            let (later, most) = (&self.later[(place + 1) * (total + 1)..], place.min(total - 1));
            self.sums.clear();
            self.sums.resize(width, 0.0);
            for (ones, state) in self.earlier.chunks_exact(width).enumerate().take(most + 1) {
                vector::add_scaled(&mut self.sums, one * later[total - 1 - ones] / probability, state);
            }
            self.sums.iter().enumerate().for_each(|(col, sum)| moments[(first + place, col)] = *sum);
            self.row.clear();
            self.row.extend(regressors.columns().map(|column| column[first + place]));
            for ones in (1..=(place + 1).min(total - 1)).rev() {
                let (fewer, state) = self.earlier[(ones - 1) * width..][..2 * width].split_at_mut(width);
                vector::scale(state, zero);
                vector::add_scaled(state, one, fewer);
                vector::add_scaled(&mut state[1..], one * fewer[0], &self.row);
            }
            self.earlier[0] *= zero;
        }
    }
}

#[typetag::serde]
impl Likelihood for GivenTotal {
    fn contributions(&self, batch: &Batch) -> Contributions {
        let (rows, regressors, index) = (&batch.rows, &batch.regressors[0].values, &batch.indices[0]);
        let (mut moments, mut recursion) = (Matrix::zeros(rows.len(), regressors.cols() + 1), Recursion::default());
        let (mut values, mut residuals) = (Vec::new(), batch.responses[0].clone());
        for block in rows.blocks() {
            let outcomes = &mut residuals[block.clone()];
            let sign = if 2.0 * vector::sum(outcomes) > block.len() as f64 { -1.0 } else { 1.0 };
            outcomes.iter_mut().filter(|_| sign < 0.0).for_each(|outcome| *outcome = 1.0 - *outcome);
            let total = vector::sum(outcomes);
            recursion.place(&index[block.clone()], sign, total);
            let observed: f64 = outcomes.iter().zip(&recursion.odds).map(|(y, odds)| odds[*y as usize].ln()).sum();
            values.push(observed - recursion.look_back(total as usize).ln());
            recursion.look_forward(regressors, block.start, total as usize, &mut moments);
            outcomes
                .iter_mut()
                .zip(&moments.col(0)[block])
                .for_each(|(outcome, mean)| *outcome = sign * (*outcome - mean));
        }
        // E[SS'] = Σ_t E[y_t] x_t x_t' + Σ_t (x_t a_t' + a_t x_t'), where a_t is the second moment above.
        let mut halves = moments.pick_columns(&(1..moments.cols()).collect::<Vec<_>>());
        halves.add_scaled(0.5, &regressors.scaled_rows(moments.col(0)));
        let ones = vec![1.0; rows.len()];
        let means = totals(&rows.offsets, regressors, Some(moments.col(0)));
        let mut hessian = means.scaled_rows(&batch.units().weighted(&ones[..values.len()])).t_times(&means);
        hessian.add_scaled(-1.0, &halves.scaled_rows(&rows.weighted(&ones)).t_times(regressors).plus_transpose());
        Contributions { values, scores: batch.scores(0, &[residuals]), hessian }
    }

    fn scratch(&self, _: usize, longest: usize, size: usize) -> usize {
        (longest / 2 + 1).saturating_mul(longest + size)
    }
}
