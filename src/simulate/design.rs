//! The data-generating processes. Effects `a`, errors `e` and the noise in each regressor are standard normal.

use rand::RngExt;
use rand_distr::{Poisson, StandardNormal};
use serde_json::{Value, json};

use super::Args;
use super::draw::{Draws, Stream};
use super::layout::Cell;
use crate::error::{Result, bail};

const INTERCEPT: f64 = 1.0;
/// How much of the effects each regressor carries, in the designs where they are correlated.
const LOADING: f64 = 0.5;
const PERSISTENCE: f64 = 0.5;
/// Periods after which an innovation has decayed below rounding error.
const MEMORY: u64 = 60;
const MOVE_PROBABILITY: f64 = 0.1;
const WORKERS_PER_FIRM: u64 = 20;
/// The coefficient of the other outcome in each equation of the system.
const FEEDBACK: [f64; 2] = [0.5, -0.4];
const ERROR_CORRELATION: f64 = 0.5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Design {
    /// y = 1 + x'b + a + e, with the effect a correlated with x
    Static,
    /// The same with a independent of x
    RandomEffects,
    /// y = 1 + 0.5 lag(y) + x'b + a + e, stationary, with a independent of x
    Dynamic,
    /// Two simultaneous equations for y1 and y2, with correlated errors
    System,
    /// Worker, firm and year effects, all correlated with x; a tenth of the workers move each year
    WorkerFirm,
    /// y = 1 if x'b + a + e > 0, with a independent of x
    Probit,
    /// y is Poisson with mean exp(x'b + a/2), with a correlated with x
    Poisson,
}

pub struct Process {
    pub design: Design,
    draws: Draws,
    slopes: Vec<f64>,
    firms: u64,
}

impl Process {
    pub fn new(args: &Args) -> Result<Self> {
        if args.design == Design::System && args.regressors < 2 {
            bail!(Usage, "--design system needs --regressors 2 or more: each equation leaves one out");
        }
        if args.design != Design::WorkerFirm && args.firms.is_some() {
            bail!(Usage, "--firms needs --design worker-firm");
        }
        // 1/2, −1/4, 1/6, …: the index has a bounded variance however many regressors there are.
        let slopes = (1..=args.regressors).map(|k| if k % 2 == 1 { 0.5 } else { -0.5 } / f64::from(k)).collect();
        let firms = args.firms.unwrap_or(args.individuals.div_ceil(WORKERS_PER_FIRM));
        Ok(Self { design: args.design, draws: Draws { seed: args.seed }, slopes, firms })
    }

    pub fn outcomes(&self) -> &'static [&'static str] {
        if self.design == Design::System { &["y1", "y2"] } else { &["y"] }
    }

    pub fn regressors(&self) -> Vec<String> {
        (1..=self.slopes.len()).map(|k| format!("x{k}")).collect()
    }

    /// Fills a row's outcomes `y` and regressors `x`.
    pub fn row(&self, cell: Cell, y: &mut [f64], x: &mut [f64]) {
        let mut random = self.draws.generator(Stream::Row, cell.individual, cell.period);
        let error: f64 = random.sample(StandardNormal);
        x.fill_with(|| random.sample(StandardNormal));
        let effect = self.effect(cell);
        if matches!(self.design, Design::Static | Design::WorkerFirm | Design::Poisson) {
            x.iter_mut().for_each(|x| *x += LOADING * effect);
        }
        let index: f64 = x.iter().zip(&self.slopes).map(|(x, slope)| x * slope).sum();
        match self.design {
            Design::Static | Design::RandomEffects | Design::WorkerFirm => y[0] = INTERCEPT + index + effect + error,
            Design::Dynamic => {
                y[0] = (INTERCEPT + effect) / (1.0 - PERSISTENCE) + self.deviation(cell, index + error, x)
            }
            Design::System => y.copy_from_slice(&self.equilibrium(x, [error, random.sample(StandardNormal)])),
            Design::Probit => y[0] = f64::from(index + effect + error > 0.0),
            Design::Poisson => {
                y[0] = Poisson::new(libm::exp(index + effect / 2.0)).map_or(0.0, |law| random.sample(law))
            }
        }
    }

    /// The employer drawn at the worker's latest move.
    pub fn firm(&self, Cell { individual, period }: Cell) -> u64 {
        let moved = |period: &u64| self.draws.happens(MOVE_PROBABILITY, Stream::Move, individual, *period);
        self.draws.bits(Stream::Employer, individual, (1..=period).rfind(moved).unwrap_or(0)) % self.firms
    }

    fn effect(&self, cell: Cell) -> f64 {
        let own = self.draws.normal(Stream::Individual, cell.individual, 0);
        if self.design != Design::WorkerFirm {
            return own;
        }
        own + self.draws.normal(Stream::Firm, self.firm(cell), 0) + self.draws.normal(Stream::Year, 0, cell.period)
    }

    /// The dynamic outcome's distance from its long-run mean, `d_t = ρ d_{t−1} + v_t` with `v = x'b + e`.
    ///
    /// Each `v` is a draw of its own, so that a row costs one number for each earlier period and not one for each
    /// regressor. Moving `x` by its regression on the surprise in `v` then gives the pair its joint normal law.
    fn deviation(&self, Cell { individual, period }: Cell, provisional: f64, x: &mut [f64]) -> f64 {
        let variance = 1.0 + self.slopes.iter().map(|slope| slope * slope).sum::<f64>();
        let innovation = |period| variance.sqrt() * self.draws.normal(Stream::Innovation, individual, period);
        let surprise = (innovation(period) - provisional) / variance;
        x.iter_mut().zip(&self.slopes).for_each(|(x, slope)| *x += slope * surprise);
        let start = (variance / (1.0 - PERSISTENCE.powi(2))).sqrt() * self.draws.normal(Stream::Start, individual, 0);
        (period.saturating_sub(MEMORY)..=period)
            .fold(start, |earlier, period| PERSISTENCE * earlier + innovation(period))
    }

    /// Solves the two equations, of which the first has the odd regressors and the second the even ones.
    fn equilibrium(&self, x: &[f64], [first, second]: [f64; 2]) -> [f64; 2] {
        let errors = [first, ERROR_CORRELATION * first + (1.0 - ERROR_CORRELATION.powi(2)).sqrt() * second];
        let given = [0, 1].map(|equation| {
            let terms = x.iter().zip(&self.slopes).skip(equation).step_by(2);
            INTERCEPT + terms.map(|(x, slope)| x * slope).sum::<f64>() + errors[equation]
        });
        [0, 1].map(|own| (given[own] + FEEDBACK[own] * given[1 - own]) / (1.0 - FEEDBACK[0] * FEEDBACK[1]))
    }

    /// The keys of a model that estimates [`Process::truth`] consistently.
    pub fn model(&self) -> Value {
        let names = self.regressors();
        let sum = names.join(" + ");
        let formula = format!("y ~ {sum}");
        let half = |equation| names.iter().skip(equation).step_by(2).cloned().collect::<Vec<_>>().join(" + ");
        match self.design {
            Design::Static => json!({"estimator": "fe", "formula": formula, "vcov": "cluster"}),
            Design::RandomEffects => json!({"estimator": "re", "formula": formula, "vcov": "cluster"}),
            Design::Dynamic => json!({
                "estimator": "system_gmm",
                "formula": format!("y ~ lag(y) + {sum}"),
                "gmm": [{"terms": ["y"], "lags": [2, 3], "collapse": true}],
                "iv": names,
                "steps": 2,
                "vcov": "robust",
            }),
            Design::System => json!({
                "estimator": "3sls",
                "equations": {"first": format!("y1 ~ y2 + {}", half(0)), "second": format!("y2 ~ y1 + {}", half(1))},
                "instruments": names,
            }),
            Design::WorkerFirm => {
                json!({"estimator": "ols", "formula": format!("{formula} | id + firm + year"), "vcov": "cluster"})
            }
            Design::Probit => json!({"estimator": "probit", "formula": formula, "effects": "random"}),
            Design::Poisson => {
                json!({"estimator": "poisson", "formula": formula, "effects": "fixed", "vcov": "cluster"})
            }
        }
    }

    /// The parameters, by their term names in the results of [`Process::model`].
    pub fn truth(&self) -> Vec<(String, f64)> {
        let others: &[(&str, f64)] = match self.design {
            Design::Static | Design::WorkerFirm | Design::Poisson => &[],
            Design::RandomEffects => &[("(Intercept)", INTERCEPT)],
            Design::Dynamic => &[("(Intercept)", INTERCEPT), ("lag(y,1)", PERSISTENCE)],
            Design::Probit => &[("(Intercept)", 0.0), ("sigma_u", 1.0)],
            Design::System => &[
                ("first/(Intercept)", INTERCEPT),
                ("first/y2", FEEDBACK[0]),
                ("second/(Intercept)", INTERCEPT),
                ("second/y1", FEEDBACK[1]),
            ],
        };
        let prefixes = if self.design == Design::System { ["first/", "second/"] } else { [""; 2] };
        let terms = prefixes.iter().cycle().zip(self.regressors()).map(|(prefix, name)| format!("{prefix}{name}"));
        others.iter().map(|&(term, value)| (term.to_owned(), value)).chain(terms.zip(self.slopes.clone())).collect()
    }
}
