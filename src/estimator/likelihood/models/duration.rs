//! Parametric models of a spell's length, as Stata's `streg, time`: `ln t = x'β + σw`, or Gompertz's hazard
//! `exp(x'β + γt)`.
//!
//! With `H` the cumulative hazard and `h` the hazard of `ln t`, a row adds `event × ln h(t) − H(t) + H(entry)`. A gamma
//! frailty of variance `θ` turns `H` into `ln(1 + θH)/θ`. Lancaster (1990), *The Econometric Analysis of Transition
//! Data*, ch. 3 and 4.

use super::prelude::*;
use crate::estimator::likelihood::parameters::Link;
use crate::spec::expr::Function;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    /// A column that is 1 if the spell ended and 0 if it was censored. By default all ended.
    event: Option<String>,
    /// A column with the time from which the row was observed. The default is 0.
    entry: Option<String>,
    /// The default is `weibull`.
    distribution: Option<Distribution>,
    /// Multiplies each row's hazard by an unobserved factor.
    frailty: Option<Frailty>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Distribution {
    Exponential,
    Weibull,
    Lognormal,
    Loglogistic,
    Gompertz,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Frailty {
    Gamma,
}

struct Duration {
    side: Side,
    /// The part that holds `ln t`.
    logarithm: usize,
    spells: Spells,
}

/// The indices are `x'β`, then `ln σ` or `γ` unless the spells are exponential, then `ln θ` if they are frail.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Spells {
    pub distribution: Distribution,
    pub is_frail: bool,
    /// Places among the responses, after the time.
    pub entry: Option<usize>,
    pub event: Option<usize>,
    /// Subtracted from `ln t`.
    pub centre: f64,
}

/// `(eˣ − 1)/x`, whose `k`-th derivative is `∫₀¹ sᵏ exp(sx) ds`.
fn relative_growth<const N: usize>(x: Jet<N>) -> Jet<N> {
    if x.value.abs() > 1.0 {
        return (x.exp() - 1.0) / x;
    }
    let (mut term, mut sums) = (1.0, [0.0; 3]);
    for power in (1..=20).map(f64::from) {
        sums = [sums[0] + term / power, sums[1] + term / (power + 1.0), sums[2] + term / (power + 2.0)];
        term *= x.value / power;
    }
    x.chain(sums)
}

impl Spells {
    /// `H` and `ln h` at a time, without the frailty.
    fn baseline<const N: usize>(&self, time: f64, index: Jet<N>, shape: Jet<N>) -> [Jet<N>; 2] {
        let z = || (-index + (time.ln() - self.centre)) * (-shape).exp();
        match self.distribution {
            Distribution::Exponential | Distribution::Weibull => {
                let z = z();
                [z.exp(), z - shape]
            }
            Distribution::Lognormal => {
                let z = z();
                let cumulative = -(-z).ln_normal_cdf();
                [cumulative, z.ln_normal_pdf() - shape + cumulative]
            }
            Distribution::Loglogistic => {
                let z = z();
                [z.softplus(), -(-z).softplus() - shape]
            }
            Distribution::Gompertz => {
                let level = index + time.ln();
                [level.exp() * relative_growth(shape * time), level + shape * time]
            }
        }
    }

    fn hazards<const N: usize>(&self, time: f64, indices: [Jet<N>; N]) -> [Jet<N>; 2] {
        let shape = if self.distribution == Distribution::Exponential { Jet::constant(0.0) } else { indices[1 % N] };
        let [cumulative, ln_hazard] = self.baseline(time, indices[0], shape);
        if !self.is_frail {
            return [cumulative, ln_hazard];
        }
        let (ln_theta, grown) = (indices[N - 1], cumulative * indices[N - 1].exp());
        let slope = (1.0 + grown.value).recip();
        let thinning = grown.chain([grown.value.ln_1p(), slope, -slope * slope]);
        [thinning * (-ln_theta).exp(), ln_hazard - thinning]
    }

    fn density<const N: usize>(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        Derivatives::of::<N>(indices, |row, indices| {
            let [cumulative, ln_hazard] = self.hazards(responses[0][row], indices);
            let has_ended = self.event.is_none_or(|event| responses[event][row] == 1.0);
            let from_zero = if has_ended { ln_hazard - cumulative } else { -cumulative };
            match self.entry.map(|entry| responses[entry][row]).filter(|entry| *entry > 0.0) {
                Some(entry) => from_zero + self.hazards(entry, indices)[0],
                None => from_zero,
            }
        })
    }
}

#[typetag::serde]
impl Kernel for Spells {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        match (self.distribution == Distribution::Exponential, self.is_frail) {
            (true, false) => self.density::<1>(responses, indices),
            (false, true) => self.density::<3>(responses, indices),
            _ => self.density::<2>(responses, indices),
        }
    }
}

impl Options for Keys {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let mut plan = Plan::new(spec, setting, Units::Rows, &[])?;
        let side = plan.with_formula(Range::Duration)?;
        // Optional, so that a time of zero is refused and not dropped as a missing logarithm.
        let logarithm = plan.optional_number(Expr::Call(Function::Log, Box::new(plan.responses[0].0.clone())));
        let mut add = |name: String, range| {
            plan.blueprint.sample.current.push(Expr::Column(name.clone()));
            plan.response(&Expr::Column(name), range);
            plan.responses.len() - 1
        };
        let spells = Spells {
            distribution: self.distribution.unwrap_or(Distribution::Weibull),
            is_frail: self.frailty.is_some(),
            entry: self.entry.map(|name| add(name, Range::Entry)),
            event: self.event.map(|name| add(name, Range::Binary)),
            centre: 0.0,
        };
        plan.estimator(Duration { side, logarithm, spells })
    }
}

impl Duration {
    /// The blocks before the frailty's, and what they subtract from `ln t`.
    fn blocks(&self, study: &Study, ended: f64) -> Result<(Vec<Block>, f64)> {
        let (equation, mean) = (study.equation("", self.side), study.summary(0).spread.mean);
        let level = (mean / ended).ln();
        Ok(match self.spells.distribution {
            Distribution::Exponential => (vec![equation.starting_at(level)], 0.0),
            Distribution::Gompertz => {
                let gamma = Block::constant("gamma", Link::Identity, 0.0, &study.root).located(0.0, mean.recip());
                (vec![equation.starting_at(-level), gamma], 0.0)
            }
            _ => {
                let regression = study.regression(equation, self.logarithm)?;
                (vec![regression.block, study.scale("sigma", regression.sigma)], regression.centre)
            }
        })
    }
}

impl Model for Duration {
    fn estimate(&self, study: Study) -> Result<Fit> {
        let n = study.survey.census.n;
        let events = self.spells.event.map_or(n, |event| study.summary(event).count(1.0));
        if events == 0.0 {
            bail!(Model, "no spell ends in the rows used, so there is no hazard to estimate; check `event`");
        }
        let (mut blocks, centre) = self.blocks(&study, events / n)?;
        let spells = Spells { centre, ..self.spells };
        let mut fit = if spells.is_frail {
            blocks.push(study.scale("theta", 0.5));
            let problem = study.problem(blocks, pooled(spells))?;
            let hardy = problem.with(pooled(Spells { is_frail: false, ..spells }));
            study.report_tested(study.maximise_dispersed(&hardy, &problem)?, "lr_frailty", &[])?
        } else {
            study.report(study.maximise(&study.problem(blocks, pooled(spells))?)?, &[])?
        };
        fit.count("n_events", events);
        Ok(fit)
    }
}
