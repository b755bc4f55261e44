//! Models in which every individual has its own coefficients, `y_it = x_it'β_i + ε_it`, and `E β_i` is estimated.
//!
//! Both start from each individual's least squares, `b_i` with covariance `V_i`, and from `Γ`, the covariance of the
//! `b_i` over the `G` individuals. Hsiao (2014), *Analysis of Panel Data*, 3rd ed., ch. 6.

mod individual;
pub mod mean_group;
mod saved;
pub mod swamy;

use serde::{Deserialize, Serialize};

use self::individual::{Individuals, Unfit};
use crate::error::{Result, bail};
use crate::estimator::linear::basis::Centring;
use crate::estimator::linear::components::{pooled_fit, within_root};
use crate::estimator::linear::equation::{Equation, Solution};
use crate::estimator::linear::model::Linear;
use crate::estimator::{Fit, Setting};
use crate::inference::wald;
use crate::numeric::Matrix;
use crate::pass::design::{Column, names};
use crate::pass::moments::{PanelMoments, SplitProducts};
use crate::pass::{Chunk, Data, Extremes, Merge, Pass, Survey, register, sums};
use crate::spec::model::{ModelSpec, Supports};

const PASSES: [&str; 3] =
    ["rows, levels and centres", "cross-products within and between individuals", "each individual's regression"];

fn model(spec: ModelSpec, setting: &Setting) -> Result<Linear> {
    let model = Linear::new(spec, setting, Supports { saves: Supports::WITH_EFFECTS, ..Supports::PLAIN })?;
    model.formula.plain()?;
    Ok(model)
}

/// The individuals' regressions, summed up. Their coefficients belong to the centred columns and are measured from
/// the pooled ones, so that their spread keeps its digits.
struct Regressions {
    survey: Survey,
    individuals: Individuals,
    /// To the reported coefficients.
    centring: Centring,
    summary: Summary,
    /// It has its terms and counts so far.
    fit: Fit,
}

#[derive(Serialize, Deserialize)]
struct Summarise {
    individuals: Individuals,
    with_precisions: bool,
}

sums! {
    struct Summary {
        /// The cross-products of `(1, b_i)`.
        coefficients: Matrix,
        /// `Σ V_i⁻¹` bordered by `Σ V_i⁻¹b_i` and `Σ b_i'V_i⁻¹b_i`.
        precisions: Matrix,
        has_exact_fit: bool,
        rows: f64,
        sizes: Extremes,
        /// Individuals and rows left out, by [`Unfit`].
        unfit: [[u64; 2]; 2],
    }
}

register!(Summarise);

impl Pass for Summarise {
    type Sum = Summary;

    fn add(&self, sum: &mut Summary, chunk: &Chunk) -> Result<()> {
        let (mut coefficients, mut precisions) = (Vec::new(), Vec::new());
        self.individuals.each(&self.individuals.view.frame(chunk)?, |block, outcome| {
            match outcome {
                Err(unfit) => sum.unfit[unfit as usize].merge([1, block.len() as u64]),
                Ok(own) => {
                    sum.rows += block.len() as f64;
                    sum.sizes.add(block.len() as f64);
                    sum.has_exact_fit |= own.variance == 0.0;
                    coefficients.push(1.0);
                    coefficients.extend_from_slice(&own.coefficients);
                    if self.with_precisions && own.variance > 0.0 {
                        let scale = own.variance.sqrt().recip();
                        precisions.extend(own.rows.values().iter().map(|value| value * scale));
                    }
                }
            }
            Ok(())
        })?;
        sum.coefficients.merge(self.individuals.outer_products(coefficients));
        sum.precisions.merge(self.individuals.outer_products(precisions));
        Ok(())
    }
}

impl Regressions {
    fn run(model: &Linear, data: &Data, with_precisions: bool) -> Result<Self> {
        let (survey, moments) = model.blueprint.survey_with(data, |view| SplitProducts::new(data, view, false))?;
        let (equation, mut fit) = (model.equation(&survey), model.start(data, &survey));
        let pooled = pooled_on_estimable(&equation, &moments)?;
        fit.terms = pooled.problem.regressors.names();
        fit.omitted = names(&equation.regressors).into_iter().filter(|name| !fit.terms.contains(name)).collect();

        let individuals = Individuals::new(&survey, &pooled);
        let summary = data.run(Summarise { individuals: individuals.clone(), with_precisions })?;
        summary.report(&mut fit)?;
        let centring = Centring { shift: pooled.estimates(), matrix: pooled.problem.centring.matrix };
        Ok(Self { survey, individuals, centring, summary, fit })
    }

    /// The fit with these estimates of the mean coefficients.
    fn finish(self, estimates: &[f64], covariance: &Matrix, vcov: &str) -> Fit {
        let mut fit = self.fit;
        (fit.estimates, fit.covariance) =
            (self.centring.reported(estimates), self.centring.matrix.sandwich(covariance));
        fit.vcov = vcov.to_owned();
        let slopes: Vec<usize> = (usize::from(self.individuals.has_intercept)..estimates.len()).collect();
        wald::test_model(&mut fit, &slopes, &Matrix::identity(estimates.len()));
        fit
    }
}

/// Pooled least squares without the regressors that no individual could estimate, such as those that never vary
/// beside an intercept.
fn pooled_on_estimable(equation: &Equation, moments: &PanelMoments) -> Result<Solution> {
    let mut equation = equation.clone();
    if equation.regressors.first().is_some_and(Column::is_intercept) {
        equation.regressors = within_root(moments)?.basis(&equation.regressors).columns;
    }
    let pooled = pooled_fit(&equation, moments)?;
    if pooled.problem.regressors.len() == 0 {
        bail!(Model, "no regressor is left to estimate; add one, or an intercept");
    }
    Ok(pooled)
}

impl Summary {
    fn count(&self) -> f64 {
        self.coefficients[(0, 0)]
    }

    fn mean(&self) -> Vec<f64> {
        self.coefficients.col(0)[1..].iter().map(|total| total / self.count()).collect()
    }

    /// `Γ`, with the divisor `G − 1`.
    fn spread(&self) -> Matrix {
        let mean = self.mean();
        let mut squares = self.coefficients.pick(&Vec::from_iter(1..=mean.len()));
        squares.add_outer(-self.count(), &mean, &mean);
        squares.plus_transpose().scaled(0.5 / (self.count() - 1.0))
    }

    fn report(&self, fit: &mut Fit) -> Result<()> {
        let size = fit.terms.len();
        let reasons = [
            (Unfit::TooFewRows, "too_few_rows", format!("no more rows than the {size} coefficients")),
            (
                Unfit::Collinear,
                "collinear_individual",
                "regressors that are constant or collinear in their rows".into(),
            ),
        ];
        let mut left_out = Vec::new();
        for (unfit, key, reason) in reasons {
            let [individuals, rows] = self.unfit[unfit as usize];
            if individuals > 0 {
                fit.dropped_rows.insert(key.to_owned(), rows);
                left_out.push(format!("{individuals} with {reason}"));
            }
        }
        let left_out = left_out.join("; ");
        if self.count() < 2.0 {
            let why = if left_out.is_empty() { left_out } else { format!(" (left out: {left_out})") };
            bail!(Model, "fewer than two individuals have a regression of their own{why}; use fewer terms, or `fe`");
        } else if !left_out.is_empty() {
            fit.warn(format!("individuals without a regression of their own are left out: {left_out}"));
        }
        fit.count("n_obs", self.rows);
        fit.count("n_groups", self.count());
        fit.count("n_per_group_min", self.sizes.min);
        fit.count("n_per_group_max", self.sizes.max);
        Ok(())
    }
}
