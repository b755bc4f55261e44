//! The Poisson regression with fixed or gamma effects, as Stata's `xtpoisson, fe` and `xtpoisson, re`.
//!
//! Given their total `Y`, an individual's counts are multinomial with `p_t = exp η_t / Σ_s exp η_s`, whatever its effect.
//! That is the fixed-effects likelihood. A gamma effect multiplies it by the negative binomial probability of `Y`.
//! Hausman, Hall and Griliches (1984), *Econometrica* 52.

use super::negbin::NegativeBinomial;
use super::poisson::{CountMean, Counts, Poisson};
use super::prelude::*;
use crate::estimator::likelihood::batch::Batch;
use crate::estimator::likelihood::objective::{Contributions, Likelihood};
use crate::estimator::likelihood::prediction::{Formula, Output};
use crate::numeric::elementary::exp_all;
use crate::numeric::special::ln_factorial;
use crate::numeric::{Matrix, blocks, vector};
use crate::pass::{Chunk, Layout, Rule, blocks};

pub struct FixedPoisson(pub Counts);
pub struct GammaPoisson(pub Counts);

/// How each individual's total divides among its rows.
struct Division {
    /// `p_t`.
    shares: Vec<f64>,
    totals: Vec<f64>,
    /// `ln Σ exp η_t`.
    ln_sums: Vec<f64>,
    /// The multinomial log probabilities.
    values: Vec<f64>,
}

impl Division {
    fn of(batch: &Batch) -> Self {
        let (mut relative, mut ln_sums) = (batch.indices[0].clone(), Vec::with_capacity(batch.units().len()));
        for block in batch.rows.blocks() {
            let largest = relative[block.clone()].iter().fold(f64::NEG_INFINITY, |a, &b| if b > a { b } else { a });
            relative[block].iter_mut().for_each(|index| *index -= largest);
            ln_sums.push(largest);
        }
        let (mut shares, totals) = (exp_all(&relative), batch.by_unit(&batch.responses[0]));
        let mut values = Vec::with_capacity(totals.len());
        for ((block, ln_sum), &total) in batch.rows.blocks().zip(&mut ln_sums).zip(&totals) {
            let sum: f64 = shares[block.clone()].iter().sum();
            vector::scale(&mut shares[block.clone()], sum.recip());
            let rows = batch.responses[0][block.clone()].iter().zip(&relative[block]);
            let (own, ln_relative) = (rows.map(|(y, index)| y * index - ln_factorial(*y)).sum::<f64>(), sum.ln());
            values.push(own - total * ln_relative + ln_factorial(total));
            *ln_sum += ln_relative;
        }
        Self { shares, totals, ln_sums, values }
    }

    /// Each individual's amount, divided among its rows.
    fn divided(&self, batch: &Batch, amounts: &[f64]) -> Vec<f64> {
        vector::product(&batch.by_row(amounts), &self.shares)
    }

    /// `Σ_t m_t (x_t − x̄)(x_t − x̄)'` over all individuals, where `x̄ = Σ_t p_t x_t`.
    fn spread(&self, batch: &Batch, masses: &[f64]) -> Matrix {
        let roots: Vec<f64> = batch.rows.weighted(masses).iter().map(|mass| mass.max(0.0).sqrt()).collect();
        let regressors = &batch.regressors[0].values;
        let means = blocks::totals(&batch.rows.offsets, regressors, Some(&self.shares));
        let (mut deviations, mut repeated) = (Vec::with_capacity(regressors.values().len()), Vec::new());
        for (column, means) in regressors.columns().zip(means.columns()) {
            blocks::spread(&batch.rows.offsets, means, &mut repeated);
            deviations.extend(column.iter().zip(&repeated).zip(&roots).map(|((x, mean), root)| (x - mean) * root));
        }
        Matrix::from_values(regressors.rows(), regressors.cols(), deviations).gram()
    }
}

#[derive(Serialize, Deserialize)]
pub struct GivenCountTotal;

#[typetag::serde]
impl Likelihood for GivenCountTotal {
    fn contributions(&self, batch: &Batch) -> Contributions {
        let division = Division::of(batch);
        let means = division.divided(batch, &division.totals);
        let hessian = division.spread(batch, &means).scaled(-1.0);
        let scores = batch.scores(0, &[vector::combined(&batch.responses[0], -1.0, &means)]);
        Contributions { values: division.values, scores, hessian }
    }
}

#[derive(Serialize, Deserialize)]
pub struct GammaEffects;

#[typetag::serde]
impl Likelihood for GammaEffects {
    fn contributions(&self, batch: &Batch) -> Contributions {
        let division = Division::of(batch);
        let indices = [division.ln_sums.clone(), vec![batch.indices[1][0]; division.totals.len()]];
        let total = NegativeBinomial.evaluate(std::slice::from_ref(&division.totals), &indices);
        let expected = vector::combined(&division.totals, -1.0, &total.first[0]);
        let residuals = vector::combined(&batch.responses[0], -1.0, &division.divided(batch, &expected));
        let scores = batch.scores(0, &[residuals, division.divided(batch, &total.first[1])]);
        // Dividing the total's curvature among the rows adds their spread to `x̄x̄'`, which is taken out again.
        let divided: Vec<Vec<f64>> = total.second.iter().map(|second| division.divided(batch, second)).collect();
        let mut hessian = batch.hessian(0, &divided);
        let masses = division.divided(batch, &vector::combined(&expected, 1.0, &total.second[0]));
        hessian.add_block(0, 0, -1.0, &division.spread(batch, &masses));
        Contributions { values: vector::combined(&division.values, 1.0, &total.values), scores, hessian }
    }
}

/// Drops the individuals with only zeros or only one row.
#[derive(Serialize, Deserialize)]
struct DivisibleTotal(usize);

#[typetag::serde]
impl Rule for DivisibleTotal {
    fn reason(&self) -> &'static str {
        "all_zero_or_singleton"
    }

    fn apply(&self, chunk: &Chunk, _: Option<&[f64]>, keep: &mut [bool]) -> Result<()> {
        for block in blocks(chunk.offsets) {
            let (mut rows, mut is_positive, mut is_negative) = (0, false, false);
            for (&is_kept, &count) in keep[block.clone()].iter().zip(&chunk.columns[self.0][block.clone()]) {
                rows += usize::from(is_kept);
                is_positive |= is_kept & (count > 0.0);
                is_negative |= is_kept & (count < 0.0);
            }
            // A negative count stays, to be refused.
            if !is_negative && (rows < 2 || !is_positive) {
                keep[block].fill(false);
            }
        }
        Ok(())
    }
}

/// The row's expected part of its individual's total.
#[derive(Serialize, Deserialize)]
struct ShareOfTotal;

#[typetag::serde]
impl Formula for ShareOfTotal {
    fn columns(&self, batch: &Batch) -> Vec<Vec<f64>> {
        let division = Division::of(batch);
        vec![division.divided(batch, &division.totals)]
    }
}

/// The log of the individual's factor, plus the constant that centring took out of the index.
#[derive(Serialize, Deserialize)]
struct CountEffect(f64);

#[typetag::serde]
impl Formula for CountEffect {
    fn columns(&self, batch: &Batch) -> Vec<Vec<f64>> {
        let Division { totals, ln_sums, .. } = Division::of(batch);
        let effects: Vec<f64> =
            totals.iter().zip(ln_sums).map(|(total, ln_sum)| total.ln() - ln_sum + self.0).collect();
        vec![batch.by_row(&effects)]
    }
}

impl Model for FixedPoisson {
    fn rule(&self, responses: &[usize], _: &Layout) -> Result<Option<Arc<dyn Rule>>> {
        Ok(Some(Arc::new(DivisibleTotal(responses[0]))))
    }

    fn estimate(&self, study: Study) -> Result<Fit> {
        let block = self.0.equation_with(&study, "", Intercept::Implied)?;
        let problem = Counts::free_of_units(&study, study.problem(vec![block], Arc::new(GivenCountTotal))?);
        let maximum = study.maximise(&problem)?;
        let (position, constant) =
            (problem.at(&maximum.point), vector::dot(&problem.parameters.blocks[0].implied, &maximum.point));
        let means = Output::of_mean(0.0, ShareOfTotal);
        let effects = Output::effects(vec!["effect".to_owned()], CountEffect(constant));
        let fit =
            Fit { saved: study.saves(position, means.into_iter().chain([effects])), ..study.report(maximum, &[])? };
        Ok(Counts::warn_of_fractions(&study, fit))
    }
}

impl Model for GammaPoisson {
    fn estimate(&self, study: Study) -> Result<Fit> {
        let problem =
            study.problem(vec![self.0.equation(&study, "")?, study.scale("alpha", 0.5)], Arc::new(GammaEffects))?;
        let tested =
            study.maximise_dispersed(&Counts::free_of_units(&study, problem.with(pooled(Poisson))), &problem)?;
        Ok(Counts::warn_of_fractions(&study, study.report_tested(tested, "lr_effects", &Quantity::only(CountMean))?))
    }
}
