//! Ordered probit and logit: `P(y ≤ j) = F(cut_j − x'β)`, as Stata's `oprobit`, `ologit`, `xtoprobit` and `xtologit`.
//!
//! McKelvey and Zavoina (1975), *Journal of Mathematical Sociology* 4.

use super::effects::{Effects, Error, RandomEffects, Treatment};
use super::prelude::*;
use crate::estimator::likelihood::kernel::Noise;
use crate::estimator::likelihood::objective::Pooled;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// `random` gives each individual a normal effect.
    effects: Option<Effects>,
    /// Quadrature nodes for that effect. The default is 12.
    points: Option<usize>,
    /// Partial effects on each outcome's probability.
    margins: Option<Margins>,
}

struct OrderedModel {
    noise: Noise,
    side: Side,
    treatment: Treatment,
}

/// The indices are `x'β` and the cut points below and above the row's category.
#[derive(Serialize, Deserialize)]
pub struct Ordered {
    pub noise: Noise,
    pub highest: f64,
}

#[typetag::serde]
impl Kernel for Ordered {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::collect(responses[0].len(), |row| {
            let (level, mean) = (responses[0][row], indices[0][row]);
            let lower = Jet { first: [-1.0, 1.0, 0.0], ..Jet::constant(indices[1][row] - mean) };
            let upper = Jet { first: [-1.0, 0.0, 1.0], ..Jet::constant(indices[2][row] - mean) };
            self.noise.ln_between((level > 0.0).then_some(lower), (level < self.highest).then_some(upper))
        })
    }
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let noise = if spec.estimator == "ologit" { Noise::Logistic } else { Noise::Normal };
        let treatment = Treatment::new(self.effects, self.points)?.never_fixed()?;
        let mut plan = treatment.plan(spec, setting, self.margins, FITTED)?;
        let side = plan.with_formula(Range::Level)?;
        plan.estimator(OrderedModel { noise, side, treatment })
    }
}

impl Model for OrderedModel {
    fn estimate(&self, study: Study) -> Result<Fit> {
        let shares = study.shares(0)?;
        let cuts: Vec<f64> = (1..shares.len()).map(|cut| self.noise.quantile(shares[..cut].iter().sum())).collect();
        let density: Arc<dyn Kernel> = Arc::new(Ordered { noise: self.noise, highest: cuts.len() as f64 });
        let blocks = vec![study.equation_with("", self.side, Intercept::Implied), Block::cuts(cuts)];
        let quantities = Quantity::probabilities(&study.labels(), &density);
        let mut fit = if let Treatment::Normal { points } = self.treatment {
            let error = Error::Latent(self.noise.variance());
            RandomEffects { blocks, density, quantities, error }.estimate(&study, points)?
        } else {
            let problem = study.problem(blocks, Arc::new(Pooled(density)))?;
            let mut fit = study.report(study.maximise(&problem)?, &quantities)?;
            study.report_null(&mut fit, Some(study.shares_log_likelihood()?));
            fit
        };
        if study.data.layout.variables[study.responses[0].slot].dictionary.is_some() {
            let order = study.labels().join(" < ");
            fit.warn(format!("the outcome is text, taken in the order {order}; code it as numbers for another order"));
        }
        Ok(fit)
    }
}
