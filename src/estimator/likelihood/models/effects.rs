//! The `effects` key, and what every model with a normal random effect reports.

use super::prelude::*;
use crate::estimator::likelihood::objective::Pooled;
use crate::estimator::likelihood::random::{Averaged, NormalEffects};
use crate::estimator::likelihood::search::Maximum;
use crate::numeric::factor::Cholesky;
use crate::numeric::vector;

const DEFAULT_POINTS: usize = 12;
const POINTS: std::ops::RangeInclusive<usize> = 4..=200;
/// More nodes are advised if they would move an estimate by this share of its standard error, and the index by this
/// share of its error's.
const NOTICEABLE: [f64; 2] = [0.05, 1e-3];

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Effects {
    Random,
    Fixed,
}

/// How a model treats the individual.
#[derive(Clone, Copy, PartialEq)]
pub enum Treatment {
    Pooled,
    Normal { points: usize },
    Fixed,
}

impl Treatment {
    pub fn new(effects: Option<Effects>, points: Option<usize>) -> Result<Self> {
        match (effects, points.unwrap_or(DEFAULT_POINTS)) {
            (Some(Effects::Random), points) if POINTS.contains(&points) => Ok(Self::Normal { points }),
            (Some(Effects::Random), _) => {
                bail!(Usage, "`points` must lie between {} and {}", POINTS.start(), POINTS.end())
            }
            _ if points.is_some() => bail!(Usage, "`points` needs a normal random effect; remove it"),
            (Some(Effects::Fixed), _) => Ok(Self::Fixed),
            (None, _) => Ok(Self::Pooled),
        }
    }

    /// For a model that has no conditional likelihood.
    pub fn never_fixed(self) -> Result<Self> {
        if self == Self::Fixed {
            bail!(
                Usage,
                "only `logit` and `poisson` have `effects: fixed`; use `effects: random` and add `mean(x)` for each regressor"
            );
        }
        Ok(self)
    }

    /// A plan whose units follow from the effects.
    pub fn plan(
        self,
        spec: ModelSpec,
        setting: &Setting,
        margins: Option<Margins>,
        saves: &'static [crate::spec::model::Saved],
    ) -> Result<Plan> {
        let (units, advice) = match self {
            Self::Pooled => (Units::Rows, ""),
            Self::Normal { .. } => (Units::Individuals, ". If `sigma_u` is large, raise `points`"),
            Self::Fixed if margins.is_some() => {
                bail!(
                    Usage,
                    "`margins` depend on the effects, which `effects: fixed` does not estimate; remove the key"
                )
            }
            Self::Fixed => (Units::Conditioned, ""),
        };
        Ok(Plan { margins, advice, ..Plan::new(spec, setting, units, saves)? })
    }
}

/// The error beside the effect, in the latent outcome.
#[derive(Clone, Copy)]
pub enum Error {
    /// A discrete outcome's, with this variance.
    Latent(f64),
    /// It is the last of the model's blocks, and starts at this standard deviation.
    Estimated(f64),
    /// A count has none.
    Absent,
}

/// A pooled model that a normal effect is added to.
pub struct RandomEffects {
    pub blocks: Vec<Block>,
    pub density: Arc<dyn Kernel>,
    pub quantities: Vec<Quantity>,
    pub error: Error,
}

impl RandomEffects {
    pub fn estimate(mut self, study: &Study, points: usize) -> Result<Fit> {
        let unit = match self.error {
            Error::Absent => 1.0,
            _ if !study.tally.varies_within => bail!(
                Model,
                "the outcome never changes within an individual, so the effect cannot be told from the error; check `data.id`, or remove `effects`"
            ),
            Error::Latent(variance) => variance.sqrt(),
            Error::Estimated(sigma) => sigma,
        };
        self.blocks.push(study.scale("sigma_u", 0.7 * unit));
        let problem = study.problem(self.blocks, Arc::new(NormalEffects::new(self.density.clone(), points)))?;
        let tested = study.maximise_dispersed(&problem.with(Arc::new(Pooled(self.density.clone()))), &problem)?;
        let is_coarse = is_coarse(study, &tested.maximum, NormalEffects::new(self.density, 2 * points))?;

        let (coefficients, _) = problem.parameters.coefficients(&tested.maximum.point);
        let from_end = |place: usize| coefficients[coefficients.len() - place];
        let ratio = from_end(1) / if matches!(self.error, Error::Estimated(_)) { from_end(2) } else { unit };
        // A logistic probability bends within one unit of the index, less than its error's standard deviation.
        let sharpness = if matches!(self.error, Error::Latent(_)) { from_end(1) } else { ratio };
        for quantity in &mut self.quantities {
            quantity.kernel = Arc::new(Averaged::new(quantity.kernel.clone(), sharpness));
        }
        let mut fit = study.report_tested(tested, "lr_effects", &self.quantities)?;
        if !matches!(self.error, Error::Absent) {
            fit.stat("rho", ratio * ratio / (1.0 + ratio * ratio));
        }
        if is_coarse {
            fit.warn(format!(
                "{points} quadrature points are too few: twice as many would move the estimates; raise `points`"
            ));
        }
        Ok(fit)
    }
}

/// Whether one Newton step with the `finer` quadrature would move the estimates noticeably.
fn is_coarse(study: &Study, maximum: &Maximum, finer: NormalEffects) -> Result<bool> {
    if maximum.has_vanished {
        return Ok(false);
    }
    let (problem, every) = (&maximum.problem, study.sparseness());
    let gradient = |position| study.evaluate(position, every, None).map(|sum| sum.evaluation.gradient);
    let own = if every == 1 { maximum.evaluation.gradient.clone() } else { gradient(problem.at(&maximum.point))? };
    let gap = vector::combined(&gradient(problem.with(Arc::new(finer)).at(&maximum.point))?, -1.0, &own);
    let restriction = problem.restriction()?;
    let mut gap = restriction.basis.t_apply(&gap);
    vector::scale(&mut gap, every as f64);
    let step = Cholesky::skipping(&maximum.evaluation.information(&restriction), |_| 0.0).solve(&gap);
    Ok(vector::dot(&step, &gap).sqrt() > NOTICEABLE[0] && vector::squared_norm(&step).sqrt() > NOTICEABLE[1])
}
