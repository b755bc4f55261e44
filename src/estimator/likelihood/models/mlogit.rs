//! The multinomial logit, `P(y = j) ∝ exp(x'β_j)` with `β = 0` for the base, as Stata's `mlogit`.
//!
//! Wooldridge (2010), *Econometric Analysis of Cross Section and Panel Data*, 2nd ed., §16.2.

use super::prelude::*;
use crate::error::{fault, suggest};
use crate::estimator::likelihood::kernel::pairs;
use crate::estimator::likelihood::objective::Pooled;
use crate::numeric::vector;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// The outcome whose coefficients are zero. The default is the lowest.
    #[schemars(extend("type" = ["string", "number", "boolean"]))]
    base: Option<String>,
    /// Partial effects on each outcome's probability.
    margins: Option<Margins>,
}

struct Mlogit {
    side: Side,
    base: Option<String>,
}

/// It has an index for each level but the base.
#[derive(Serialize, Deserialize)]
pub struct Multinomial {
    pub base: usize,
}

#[typetag::serde]
impl Kernel for Multinomial {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        let (mut all, mut shares) = (Derivatives::zeros(responses[0].len(), indices.len()), Vec::new());
        for (row, level) in responses[0].iter().map(|level| *level as usize).enumerate() {
            shares.clear();
            shares.extend(indices.iter().map(|index| index[row]).chain([0.0]));
            let chosen = if level == self.base { indices.len() } else { level - usize::from(level > self.base) };
            let own = shares[chosen];
            all.values[row] = own - vector::softmax(&mut shares);
            // The other shares add up to `1 − p` without cancellation.
            let rest = |index: usize| shares[..index].iter().chain(&shares[index + 1..]).sum::<f64>();
            for (index, first) in all.first.iter_mut().enumerate() {
                first[row] = if index == chosen { rest(index) } else { -shares[index] };
            }
            for ((a, b), second) in pairs(indices.len()).zip(&mut all.second) {
                second[row] = shares[a] * if a == b { -rest(a) } else { shares[b] };
            }
        }
        all
    }
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let mut plan = Plan { margins: self.margins, ..Plan::new(spec, setting, Units::Rows, FITTED)? };
        let side = plan.with_formula(Range::Level)?;
        plan.estimator(Mlogit { side, base: self.base })
    }
}

impl Mlogit {
    fn base(&self, labels: &[String]) -> Result<usize> {
        let Some(base) = &self.base else { return Ok(0) };
        let is_same_number = |label: &String| base.parse::<f64>().is_ok_and(|base| label.parse() == Ok(base));
        let place = labels.iter().position(|label| label == base).or_else(|| labels.iter().position(is_same_number));
        place.ok_or_else(|| {
            fault!(
                Model,
                "the outcome is never `{base}` in the rows used, so that cannot be the `base`; {}",
                suggest(base, labels)
            )
        })
    }
}

impl Model for Mlogit {
    fn estimate(&self, study: Study) -> Result<Fit> {
        let (shares, labels) = (study.shares(0)?, study.labels());
        let base = self.base(&labels)?;
        let equation =
            |level: usize| study.equation(&labels[level], self.side).starting_at((shares[level] / shares[base]).ln());
        let blocks = (0..labels.len()).filter(|level| *level != base).map(equation).collect();
        let density: Arc<dyn Kernel> = Arc::new(Multinomial { base });
        let problem = study.problem(blocks, Arc::new(Pooled(density.clone())))?;
        let mut fit = study.report(study.maximise(&problem)?, &Quantity::probabilities(&labels, &density))?;
        study.report_null(&mut fit, self.side.intercept.then_some(study.shares_log_likelihood()?));
        Ok(fit)
    }
}
