//! Random effects when some regressors are correlated with the effect: two-stage least squares on `v_it − θ_i v̄_i`.
//!
//! The instruments are the deviations of all time-varying regressors from their means, and the means of the exogenous
//! regressors: Hausman and Taylor (1981), *Econometrica* 49. Amemiya and MaCurdy (1986), *Econometrica* 54, add each
//! period's value of the time-varying exogenous ones. It follows Stata's `xthtaylor`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::{Result, bail, quoted, suggest};
use crate::estimator::linear::basis::Root;
use crate::estimator::linear::components::{Components, per_df, pooled_fit, sum_over_sizes, within_fit, within_root};
use crate::estimator::linear::equation::Equation;
use crate::estimator::linear::goodness::{self, product};
use crate::estimator::linear::instruments::has;
use crate::estimator::linear::model::Linear;
use crate::estimator::linear::prediction::{Effects, Prediction};
use crate::estimator::linear::re::{blended, in_copy};
use crate::estimator::linear::regression::Estimation;
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::numeric::vector;
use crate::pass::coverage::balanced_periods;
use crate::pass::design::{Column, names};
use crate::pass::moments::{CrossProducts, PanelMoments, SplitProducts, claim_products};
use crate::pass::transforms::Blend;
use crate::pass::{Chunk, Data, Frame, Survey, Transform};
use crate::results::TestResult;
use crate::spec::formula::{Term, TermList};
use crate::spec::model::{ModelSpec, Supports, Vcov};

/// The copies of the design in the final regression, after the quasi-demeaned one.
const DEVIATIONS: usize = 1;
const MEANS: usize = 2;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct HausmanTaylor {
    /// The formula's terms that are correlated with the individual effect.
    endogenous: Vec<TermList>,
    /// `hausman_taylor` (the default) or `amemiya_macurdy`.
    method: Option<Method>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "HausmanTaylorMethod")]
enum Method {
    HausmanTaylor,
    AmemiyaMacurdy,
}

struct InstrumentedEffects {
    model: Linear,
    /// Places among the formula's terms.
    endogenous: Vec<usize>,
    uses_histories: bool,
}

/// The regressors that are not collinear, without the intercept.
struct Roles {
    varying: Vec<Column>,
    fixed: Vec<Column>,
    exogenous: Vec<Column>,
}

impl Options for HausmanTaylor {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let supports = Supports { saves: Supports::WITH_EFFECTS, ..Supports::BASIC };
        let model = Linear::new(spec, setting, supports)?.robust_by_individual();
        let terms = &model.formula.plain()?.regressors;
        let place = |term: &Term| match terms.iter().position(|known| known == term) {
            Some(place) => Ok(place),
            None => {
                let hint = suggest(&term.to_string(), terms.iter().map(Term::to_string));
                bail!(Usage, "`endogenous` lists `{term}`, which is not a term of the formula; {hint}")
            }
        };
        let endogenous = TermList::flatten(&self.endogenous).iter().map(place).collect::<Result<Vec<_>>>()?;
        if endogenous.is_empty() {
            bail!(Usage, "`endogenous` is empty; list the terms that are correlated with the effect, or use `re`");
        } else if !model.formula.intercept {
            bail!(Usage, "`hausman_taylor` needs an intercept; remove `- 1` from the formula");
        }
        let uses_histories = self.method == Some(Method::AmemiyaMacurdy);
        Ok(Box::new(InstrumentedEffects { model, endogenous, uses_histories }))
    }
}

impl Estimator for InstrumentedEffects {
    fn needs(&self) -> Needs {
        let time = self.uses_histories.then_some("`method: amemiya_macurdy`");
        Needs { id: Some("`hausman_taylor`"), time, ..self.model.needs() }
    }

    fn passes(&self) -> Vec<String> {
        let mut passes = self.model.passes("cross-products within and between individuals");
        if self.uses_histories {
            passes.insert(2, "cross-products with each period's exogenous regressors".to_owned());
        }
        passes
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let model = &self.model;
        let (survey, moments) = model.blueprint.survey_with(data, |view| SplitProducts::new(data, view, true))?;
        let (mut equation, mut fit) = (model.equation(&survey), model.start(data, &survey));
        let roles = self.roles(&equation, &moments)?;
        let components = roles.components(&equation.outcome, &moments)?.admissible(&mut fit)?;

        let (width, blends) =
            (moments.within.cols(), [Blend::quasi_demeaned(components.ratio()), Blend::DEMEANED, Blend::MEANS]);
        claim_products(data, blends.len() * width, 1)?;
        let mut estimation = blended(model, &survey, &moments, &blends);
        let mut instruments = roles.instruments(width);
        if self.uses_histories {
            instruments.extend(add_histories(data, &survey, &roles, &mut estimation)?);
        }
        equation.instruments = Some(instruments);
        let regression = estimation.regress(data, &equation, &model.spec.constraints)?.asymptotic();
        regression.report(&mut fit);
        components.report(&mut fit);
        goodness::report_sizes(&mut fit, &survey.census);
        let solution = &regression.solution;
        let excess = solution.problem.instruments.len() as f64 - solution.free();
        if model.vcov == Vcov::Iid && excess > 0.0 {
            fit.test("sargan", TestResult::chi_squared(estimation.n * solution.step.criterion / solution.ssr, excess));
        }
        fit.detail = Some(Box::new(regression.contrast(&estimation)));
        fit.saved = Prediction::of(&fit, model, &survey).map(|it| it.with(Effects::Random(components.ratio())));
        Ok(fit)
    }
}

impl InstrumentedEffects {
    fn roles(&self, equation: &Equation, moments: &PanelMoments) -> Result<Roles> {
        let (within, mut slopes) = (within_root(moments)?, pooled_fit(equation, moments)?.problem.regressors.columns);
        slopes.retain(|column| !column.is_intercept());
        let (varying, fixed): (Vec<Column>, Vec<Column>) = slopes.iter().cloned().partition(|it| within.keeps(it));
        slopes.retain(|column| !self.endogenous.contains(&column.term));
        let roles = Roles { varying, fixed, exogenous: slopes };

        let instrumented: Vec<Column> = roles.fixed.iter().filter(|it| !has(&roles.exogenous, it)).cloned().collect();
        let available = roles.varying_exogenous().count();
        if roles.varying.is_empty() {
            bail!(Model, "no regressor varies within individuals; `hausman_taylor` needs one that does");
        } else if available < instrumented.len() {
            bail!(
                Model,
                "the order condition fails: each endogenous regressor that is fixed over time ({}) needs an exogenous one that varies, and there are {available}; add one, or shorten `endogenous`",
                quoted(names(&instrumented))
            );
        }
        Ok(roles)
    }
}

impl Roles {
    fn varying_exogenous(&self) -> impl Iterator<Item = &Column> {
        self.varying.iter().filter(|column| has(&self.exogenous, column))
    }

    /// `σ_e²` from the within regression, and `σ_u²` from what the fixed regressors leave of its effects.
    fn components(&self, outcome: &Column, moments: &PanelMoments) -> Result<Components> {
        let (n, individuals) = (sum_over_sizes(moments, |size| size), sum_over_sizes(moments, |_| 1.0));
        let within = within_fit(&Equation::least_squares(outcome, &self.varying), moments)?;
        per_df(0.0, n - individuals - within.free(), "rows for each individual")?;
        per_df(0.0, individuals - 1.0 - self.fixed.len() as f64, "individuals")?;
        let error = within.ssr / (n - individuals);

        // A regressor that moves in step with others, as age does with the year, differs from them by a fixed one.
        let (kept, mut regressors) = (&within.problem.regressors.columns, vec![Column::intercept()]);
        regressors.extend_from_slice(&self.fixed);
        for column in self.varying.iter().filter(|column| !has(kept, column)) {
            let less = within_fit(&Equation::least_squares(column, kept), moments)?.index();
            regressors.push(Column { less, ..column.clone() });
        }
        let (width, root) = (moments.within.cols(), moments.blended_root(&[Blend::MEANS, Blend::POOLED]));
        let levels = self.exogenous.iter().map(|column| in_copy(column, 1, width));
        let effects = Equation {
            outcome: Column { less: within.index(), ..outcome.clone() },
            regressors,
            instruments: Some([Column::intercept()].into_iter().chain(levels).collect()),
        };
        let solution = effects.solve(&Root { matrix: root, weight: n }, &[]).map_err(|error| {
            error.within(
                "in the regression of the effects on the fixed regressors, with the exogenous ones as instruments",
            )
        })?;
        let residual = &solution.residual[..width];
        let squares = product(&moments.between_individuals(), residual, residual);
        Ok(Components { effect: (squares - error * sum_over_sizes(moments, f64::recip)) / individuals, error })
    }

    fn instruments(&self, width: usize) -> Vec<Column> {
        let intercept = Column::intercept();
        let means = [&intercept].into_iter().chain(&self.exogenous).map(|column| in_copy(column, MEANS, width));
        means.chain(self.varying.iter().map(|column| in_copy(column, DEVIATIONS, width))).collect()
    }
}

/// Widens the view by the instruments of Amemiya and MaCurdy, and returns them. Beside a regressor's mean, its
/// deviations in all periods but the first span the same as its values.
fn add_histories(data: &Data, survey: &Survey, roles: &Roles, estimation: &mut Estimation) -> Result<Vec<Column>> {
    let periods = balanced_periods(data, survey, "`method: amemiya_macurdy`", "the default `method`")?;
    let (width, first) = (survey.view.design.width(), estimation.root.width());
    let sources = roles.varying_exogenous().flat_map(|column| (1..periods).map(move |period| (column, period)));
    let (mut columns, mut places) = (Vec::new(), Vec::new());
    for (column, period) in sources {
        places.push((in_copy(column, DEVIATIONS, width).index, period));
        columns.push(Column { index: first + columns.len(), centre: 0.0, ..column.clone() });
    }
    let what = format!("the cross-products of {} instruments", columns.len());
    data.claim_sum((first + columns.len()).pow(2), &what, "use the default `method`")?;
    estimation.view = estimation.view.then(Repeated(places));
    estimation.root = Root::of(&data.run(CrossProducts(estimation.view.clone()))?, estimation.n)?;
    Ok(columns)
}

/// For each column and period listed, adds a column with that period's value in all of the individual's rows.
#[derive(Serialize, Deserialize)]
struct Repeated(Vec<(usize, usize)>);

#[typetag::serde]
impl Transform for Repeated {
    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        for &(column, period) in &self.0 {
            let rows = frame.rows.blocks().flat_map(|block| std::iter::repeat_n(block.start + period, block.len()));
            frame.values.push_column(&vector::pick(frame.values.col(column), &rows.collect::<Vec<_>>()));
        }
        Ok(())
    }
}
