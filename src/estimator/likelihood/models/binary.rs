//! Probit and logit: `P(y = 1) = F(x'β)`, as Stata's `probit`, `logit`, `xtprobit` and `xtlogit`.
//!
//! Wooldridge (2010), *Econometric Analysis of Cross Section and Panel Data*, 2nd ed., §15.3 and §15.8.

use super::choice::ConditionalLogit;
use super::effects::{Effects, Error, RandomEffects, Treatment};
use super::prelude::*;
use crate::estimator::likelihood::kernel::{Noise, multiply, sign};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// An effect for each individual.
    effects: Option<Effects>,
    /// Quadrature nodes for a random effect. The default is 12.
    points: Option<usize>,
    /// Partial effects on the probability.
    margins: Option<Margins>,
}

struct BinaryModel {
    noise: Noise,
    side: Side,
    treatment: Treatment,
}

/// `ln F((2y − 1) η)`.
#[derive(Serialize, Deserialize)]
pub struct Binary(pub Noise);

#[typetag::serde]
impl Kernel for Binary {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        let signs: Vec<f64> = responses[0].iter().map(|outcome| sign(*outcome)).collect();
        let [values, mut first, second] = self.0.ln_cdf_all(&crate::numeric::vector::product(&signs, &indices[0]));
        multiply(&mut first, &signs);
        Derivatives::single([values, first, second])
    }
}

/// `Φ` of the index at this place.
#[derive(Serialize, Deserialize)]
pub struct NormalProbability(pub usize);

#[typetag::serde]
impl Kernel for NormalProbability {
    fn evaluate(&self, _: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::of::<2>(indices, |_, indices| indices[self.0].ln_normal_cdf().exp())
    }
}

/// The equation of a binary response, starting at its share of ones.
pub fn binary_equation(study: &Study, prefix: &str, side: Side, response: usize, noise: Noise) -> Result<Block> {
    Ok(study.equation(prefix, side).starting_at(noise.quantile(study.shares(response)?[1])))
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let noise = if spec.estimator == "logit" { Noise::Logistic } else { Noise::Normal };
        let treatment = Treatment::new(self.effects, self.points)?;
        let treatment = if noise == Noise::Logistic { treatment } else { treatment.never_fixed()? };
        let saves = if treatment == Treatment::Fixed { &[] } else { FITTED_AND_RESIDUALS };
        let mut plan = treatment.plan(spec, setting, self.margins, saves)?;
        let side = plan.with_formula(Range::Binary)?;
        match treatment {
            Treatment::Fixed => plan.estimator(ConditionalLogit(side)),
            _ => plan.estimator(BinaryModel { noise, side, treatment }),
        }
    }
}

impl Model for BinaryModel {
    fn estimate(&self, study: Study) -> Result<Fit> {
        let blocks = vec![binary_equation(&study, "", self.side, 0, self.noise)?];
        let density = Arc::new(Binary(self.noise));
        let quantities = vec![Quantity::probability("", density.clone(), 1.0)];
        if let Treatment::Normal { points } = self.treatment {
            let error = Error::Latent(self.noise.variance());
            return RandomEffects { blocks, density, quantities, error }.estimate(&study, points);
        }
        let problem = study.problem(blocks, pooled(Binary(self.noise)))?;
        let mut fit = study.report(study.maximise(&problem)?, &quantities)?;
        study.report_null(&mut fit, self.side.intercept.then_some(study.shares_log_likelihood()?));
        Ok(fit)
    }
}
