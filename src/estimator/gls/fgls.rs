//! One step of feasible GLS from pooled residuals: `β = (X'Ω⁻¹X)⁻¹X'Ω⁻¹y`, with covariance `(X'Ω⁻¹X)⁻¹`.
//!
//! Wooldridge (2010), *Econometric Analysis of Cross Section and Panel Data*, 2nd ed., §10.4.3; Parks (1967), *Journal
//! of the American Statistical Association* 62. It matches Stata's `xtgls` and plm's `pggls`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::serial::{Combined, PraisWinsten, no_pairs, stationary};
use super::structures::{Pooled, Weighted};
use crate::error::{Result, bail};
use crate::estimator::linear::basis::Root;
use crate::estimator::linear::equation::{Equation, Solution};
use crate::estimator::linear::goodness;
use crate::estimator::linear::model::Linear;
use crate::estimator::linear::prediction::{Effects, Prediction};
use crate::estimator::linear::regression::Regression;
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::numeric::Matrix;
use crate::pass::coverage::balanced_periods;
use crate::pass::moments::CrossProducts;
use crate::pass::{Chunk, Data, Pass, Survey, View, earlier_rows, register, sums};
use crate::spec::model::{ModelSpec, Supports, snake_case};

/// Individual variances from fewer rows than this give erratic weights.
const FEW_ROWS: f64 = 5.0;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Fgls {
    /// The covariance of the errors.
    structure: Structure,
    /// Whether the errors also follow an AR(1) that all individuals share.
    #[serde(default)]
    ar1: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "FglsStructure")]
enum Structure {
    /// Any covariance between periods, the same for all individuals.
    Unrestricted,
    /// A variance for each individual.
    Heteroskedastic,
    /// Any covariance between individuals, the same in all periods.
    Correlated,
}

struct FeasibleGls {
    model: Linear,
    options: Fgls,
}

impl Options for Fgls {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let model = Linear::new(spec, setting, Supports { weights: true, vcovs: &["iid"], ..Supports::BASIC })?;
        model.formula.plain()?;
        Ok(Box::new(FeasibleGls { model, options: self }))
    }
}

impl Estimator for FeasibleGls {
    fn needs(&self) -> Needs {
        let is_timed = self.options.ar1 || self.options.structure != Structure::Heteroskedastic;
        Needs { id: Some("`fgls`"), time: is_timed.then_some("this `fgls`"), ..self.model.needs() }
    }

    fn passes(&self) -> Vec<String> {
        let serial: &[&str] =
            if self.options.ar1 { &["autocorrelations", "cross-products of the transformed rows"] } else { &[] };
        let own: &[&str] = match self.options.structure {
            Structure::Unrestricted => &["covariance of the residuals", "weighted cross-products"],
            Structure::Heteroskedastic => &["weighted cross-products"],
            Structure::Correlated => {
                &["covariance of the residuals, by windows of periods", "weighted cross-products, likewise"]
            }
        };
        let further = serial.iter().chain(own).map(|pass| (*pass).to_owned());
        self.model.passes("cross-products").into_iter().chain(further).collect()
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let model = &self.model;
        let (survey, gram) =
            model.blueprint.survey_with(data, |view| CrossProducts::new(data, &view.then(Weighted)))?;
        let (equation, mut fit) = (model.equation(&survey), model.start(data, &survey));
        let step = Step { model, data, equation: &equation, n: survey.census.n };
        let mut view = survey.view.then(Weighted);
        let mut pooled = step.solve(&view, &gram)?;
        if self.options.ar1 {
            let rho = mean_autocorrelation(data, &view, &pooled)?;
            fit.stat("rho_ar", rho);
            view = view.then(PraisWinsten { rho, stride: data.layout.stride() });
            pooled = step.on(&view)?;
        }
        let solution = self.weighted(&step, &survey, &view, &pooled)?;
        if solution.problem.regressors.omitted != pooled.problem.regressors.omitted {
            bail!(
                Model,
                "the estimated covariance is so near singular that it makes the regressors collinear; choose another `structure`, or use `ols` with `vcov: cluster`"
            );
        }
        let vcov = format!("GLS, {}", snake_case(&self.options.structure));
        Regression::with_covariance(solution.bread(), solution, vcov).report(&mut fit);
        goodness::report_sizes(&mut fit, &survey.census);
        if self.options.structure == Structure::Heteroskedastic && survey.census.sizes.min < FEW_ROWS {
            fit.warn(format!("some individuals' variances rest on fewer than {FEW_ROWS} rows, so their weights are erratic and the standard errors too small"));
        }
        fit.saved = Prediction::of(&fit, model, &survey).map(|it| it.with(Effects::None));
        Ok(fit)
    }
}

impl FeasibleGls {
    fn weighted(&self, step: &Step, survey: &Survey, view: &View, pooled: &Solution) -> Result<Solution> {
        let (data, individuals) = (step.data, survey.census.individuals as usize);
        let pooled = Pooled { view, residual: &pooled.residual, mean_square: pooled.ssr / step.n, individuals };
        let what = format!("`structure: {}`", snake_case(&self.options.structure));
        let periods = || balanced_periods(data, survey, &what, "`structure: heteroskedastic`");
        match self.options.structure {
            Structure::Heteroskedastic => step.on(&pooled.heteroskedastic()),
            Structure::Unrestricted => step.on(&pooled.unrestricted(data, periods()?)?),
            Structure::Correlated => {
                let gram = pooled.correlated(data, periods()?)?;
                step.equation.solve(&Root::of(&gram, gram[(0, 0)])?, &self.model.spec.constraints)
            }
        }
    }
}

/// Least squares on one transformation of the rows after another.
struct Step<'a> {
    model: &'a Linear,
    data: &'a Data<'a>,
    equation: &'a Equation,
    n: f64,
}

impl Step<'_> {
    fn on(&self, view: &View) -> Result<Solution> {
        self.solve(view, &self.data.run(CrossProducts::new(self.data, view)?)?)
    }

    fn solve(&self, view: &View, gram: &Matrix) -> Result<Solution> {
        let estimation = self.model.estimation(view.clone(), Root::of(gram, gram[(0, 0)])?, self.n);
        let solution = estimation.regress(self.data, self.equation, &self.model.spec.constraints)?.solution;
        solution.refuse_perfect_fit(&estimation.root).map(|()| solution)
    }
}

/// The mean of `Σ e_t e_{t−1} / Σ e_{t−1}²` over the individuals that have rows one period apart.
fn mean_autocorrelation(data: &Data, view: &View, pooled: &Solution) -> Result<f64> {
    let sum = data.run(Autocorrelations(view.then(Combined(pooled.residual.clone()))))?;
    if sum.individuals == 0.0 { Err(no_pairs()) } else { stationary(sum.total / sum.individuals) }
}

#[derive(Serialize, Deserialize)]
struct Autocorrelations(View);

sums! {
    struct AutocorrelationSum {
        total: f64,
        individuals: f64,
    }
}

register!(Autocorrelations);

impl Pass for Autocorrelations {
    type Sum = AutocorrelationSum;

    fn add(&self, sum: &mut AutocorrelationSum, chunk: &Chunk) -> Result<()> {
        let frame = self.0.frame(chunk)?;
        let earlier = earlier_rows(&frame.rows.offsets, &frame.rows.periods, self.0.sample.stride);
        let residuals = frame.values.col(0);
        for block in frame.rows.blocks() {
            let pairs = block.filter_map(|row| Some((residuals[row], residuals[earlier[row]? as usize])));
            let (products, squares) =
                pairs.fold((0.0, 0.0), |(products, squares), (now, lag)| (products + now * lag, squares + lag * lag));
            if squares > 0.0 {
                sum.total += products / squares;
                sum.individuals += 1.0;
            }
        }
        Ok(())
    }
}
