//! The Poisson regression, `E y = exposure × exp(x'β)`, as Stata's `poisson` and `xtpoisson`.
//!
//! Cameron and Trivedi (2013), *Regression Analysis of Count Data*, 2nd ed., §3.2.

use super::effects::{Effects, Error, RandomEffects, Treatment};
use super::panel_poisson::{FixedPoisson, GammaPoisson};
use super::prelude::*;
use crate::estimator::likelihood::outcome::FRACTIONAL;
use crate::estimator::likelihood::problem::Problem;
use crate::numeric::elementary::exp_all;
use crate::numeric::special::{LN_SQRT_2PI, ln_factorial, stirling_error};
use crate::numeric::vector;
use crate::spec::expr::Function;
use crate::spec::model::Supports;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// A column whose logarithm enters with the coefficient 1.
    exposure: Option<String>,
    /// An effect for each individual.
    effects: Option<Effects>,
    /// The distribution of a random effect. The default is `gamma`.
    mixing: Option<Mixing>,
    /// Quadrature nodes for a normal effect. The default is 12.
    points: Option<usize>,
    /// Partial effects on the mean.
    margins: Option<Margins>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Mixing {
    Gamma,
    Normal,
}

/// The equation of a count's log mean.
#[derive(Clone, Copy)]
pub struct Counts {
    pub side: Side,
    /// The part that holds the logarithm of the exposure.
    exposure: Option<usize>,
}

impl Counts {
    pub fn new(plan: &mut Plan, exposure: Option<String>) -> Result<Self> {
        let side = plan.with_formula(Range::Count)?;
        let logarithm = exposure.map(|name| Expr::Call(Function::Log, Box::new(Expr::Column(name))));
        Ok(Self { side, exposure: logarithm.map(|expr| plan.blueprint.add_number(&expr)) })
    }

    pub fn equation(&self, study: &Study, prefix: &str) -> Result<Block> {
        self.equation_with(study, prefix, Intercept::of(self.side.intercept))
    }

    pub fn equation_with(&self, study: &Study, prefix: &str, intercept: Intercept) -> Result<Block> {
        let (mut block, mut level) =
            (study.equation_with(prefix, self.side, intercept), study.summary(0).spread.mean.ln());
        if !level.is_finite() {
            bail!(
                Model,
                "`{}` is zero in every row used, so it is perfectly predicted; check the sample",
                study.plan.outcome
            );
        } else if let Some(part) = self.exposure {
            let column = &study.survey.parts[part][0];
            block.offset = column.combination(study.root.width(), false);
            level -= column.centre;
        }
        Ok(block.starting_at(level))
    }

    /// The Poisson likelihood grows with the outcome's units, which the stopping rule must not follow far.
    pub fn free_of_units(study: &Study, problem: Problem) -> Problem {
        let mean = study.summary(0).spread.mean;
        Problem { magnifier: mean.clamp(1.0, 1e4) / mean, ..problem }
    }

    pub fn warn_of_fractions(study: &Study, mut fit: Fit) -> Fit {
        if study.summary(0).count(FRACTIONAL) > 0.0 && study.trusts_likelihood() {
            fit.warn(
                "the outcome is not always a whole number, so these standard errors do not hold; use `vcov: robust`",
            );
        }
        fit
    }
}

/// `yη − μ − ln y!` for `μ = exp η`. The three terms of a large count cancel, so it is measured from `η = ln y`.
#[inline]
fn ln_poisson(y: f64, index: f64, mean: f64) -> f64 {
    if y < 256.0 {
        return y * index - mean - ln_factorial(y);
    }
    let ln_y = y.ln();
    let gap = index - ln_y;
    y * (gap - gap.exp_m1()) - 0.5 * ln_y - LN_SQRT_2PI - stirling_error(y)
}

#[derive(Serialize, Deserialize)]
pub struct Poisson;

#[typetag::serde]
impl Kernel for Poisson {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        let (counts, mut means) = (&responses[0], exp_all(&indices[0]));
        let rows = counts.iter().zip(&indices[0]).zip(&means);
        let values = rows.map(|((y, index), mean)| ln_poisson(*y, *index, *mean)).collect();
        let residuals = vector::combined(counts, -1.0, &means);
        vector::scale(&mut means, -1.0);
        Derivatives::single([values, residuals, means])
    }
}

/// `exp η`.
#[derive(Serialize, Deserialize)]
pub struct CountMean;

#[typetag::serde]
impl Kernel for CountMean {
    fn evaluate(&self, _: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        let means = exp_all(&indices[0]);
        Derivatives::single([means.clone(), means.clone(), means])
    }
}

struct PoissonModel {
    counts: Counts,
    treatment: Treatment,
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let is_random = self.effects == Some(Effects::Random);
        if self.mixing.is_some() && !is_random {
            bail!(Usage, "`mixing` needs `effects: random`; add that, or remove it");
        } else if is_random && self.mixing != Some(Mixing::Normal) {
            Treatment::new(None, self.points)?;
            let mut plan =
                Plan { margins: self.margins, ..Plan::new(spec, setting, Units::Individuals, FITTED_AND_RESIDUALS)? };
            let counts = Counts::new(&mut plan, self.exposure)?;
            return plan.estimator(GammaPoisson(counts));
        }
        let treatment = Treatment::new(self.effects, self.points)?;
        let saves = if treatment == Treatment::Fixed { Supports::WITH_EFFECTS } else { FITTED_AND_RESIDUALS };
        let mut plan = treatment.plan(spec, setting, self.margins, saves)?;
        let counts = Counts::new(&mut plan, self.exposure)?;
        match treatment {
            Treatment::Fixed => plan.estimator(FixedPoisson(counts)),
            _ => plan.estimator(PoissonModel { counts, treatment }),
        }
    }
}

impl Model for PoissonModel {
    fn estimate(&self, study: Study) -> Result<Fit> {
        let (blocks, quantities) = (vec![self.counts.equation(&study, "")?], Quantity::only(CountMean));
        if let Treatment::Normal { points } = self.treatment {
            let model = RandomEffects { blocks, density: Arc::new(Poisson), quantities, error: Error::Absent };
            return Ok(Counts::warn_of_fractions(&study, model.estimate(&study, points)?));
        }
        let problem = Counts::free_of_units(&study, study.problem(blocks, pooled(Poisson))?);
        let mut fit = study.report(study.maximise(&problem)?, &quantities)?;
        study.report_null(&mut fit, study.null_log_likelihood(&problem)?);
        Ok(Counts::warn_of_fractions(&study, fit))
    }
}
