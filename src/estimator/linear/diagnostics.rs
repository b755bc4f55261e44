//! Tests for serial correlation and strict exogeneity after `fe` and `fd`.
//!
//! Wooldridge (2010), *Econometric Analysis of Cross Section and Panel Data*, 2nd ed., §10.5.4, §10.6.3 and §10.7.1;
//! Drukker (2003), *Stata Journal* 3.

use serde::{Deserialize, Serialize};

use super::basis::Root;
use super::equation::Equation;
use super::model::{EXOGENOUS, Linear};
use super::ols::Estimated;
use super::regression::{Absorbed, Estimation};
use crate::error::{ErrorKind, Result, bail};
use crate::estimator::{Fit, Needs};
use crate::numeric::Matrix;
use crate::pass::design::Column;
use crate::pass::moments::CrossProducts;
use crate::pass::{Chunk, Data, Frame, Part, Transform, earlier_rows};
use crate::results::TestResult;
use crate::spec::formula::Term;
use crate::spec::model::{Diagnostic, ModelSpec, Vcov, snake_case};

type Refit<'a> = &'a dyn Fn(&Linear) -> Result<Estimated>;

pub fn supported(spec: &ModelSpec) -> Result<&'static [Diagnostic]> {
    Ok(match (spec.formula()?.has_instruments(), spec.weights.is_some() || spec.frequency.is_some()) {
        (true, _) => &[],
        (false, true) => &[Diagnostic::StrictExogeneity],
        (false, false) => &[Diagnostic::SerialCorrelation, Diagnostic::StrictExogeneity],
    })
}

/// What the diagnostics of `fe` need besides.
pub fn with_needs(model: &Linear, mut needs: Needs) -> Needs {
    if model.spec.wants(Diagnostic::StrictExogeneity) {
        let leads: Vec<Term> = model.formula.regressors.iter().map(|term| term.shifted(-1)).collect();
        needs.variables.extend(leads.iter().flat_map(Term::variables).cloned());
    }
    Needs { time: needs.time.or(model.spec.diagnostics.first().map(|_| "this diagnostic")), ..needs }
}

pub fn passes(model: &Linear) -> Vec<String> {
    model.spec.diagnostics.iter().map(|diagnostic| format!("the regression for `{}`", snake_case(diagnostic))).collect()
}

/// A diagnostic that these data cannot support says why, and leaves the model standing.
pub fn add(model: &Linear, data: &Data, estimated: Estimated, refit: Refit) -> Result<Fit> {
    let test = |diagnostic: &Diagnostic| match diagnostic {
        Diagnostic::SerialCorrelation => serial_correlation(model, data, &estimated),
        _ => strict_exogeneity(model, &estimated, refit),
    };
    let tests: Vec<Result<TestResult>> = model.spec.diagnostics.iter().map(test).collect();
    let mut fit = estimated.fit;
    for (name, test) in model.spec.diagnostics.iter().map(snake_case).zip(tests) {
        match test {
            Err(error) if error.kind() == ErrorKind::Model => {
                fit.warn(format!("`{name}` could not be tested: {error}"));
                fit.test(name, TestResult::unavailable(error.to_string()));
            }
            test => fit.test(name, test?),
        }
    }
    Ok(fit)
}

/// Replaces a frame by `[1, e_t − ρ₀ e_{t−1}, e_{t−1}]` on rows that have a predecessor, where `ρ₀` is the
/// correlation that the transformation gives to uncorrelated errors. Taking it per individual keeps the test right
/// on unbalanced panels.
#[derive(Serialize, Deserialize)]
struct LaggedResiduals {
    residual: Vec<f64>,
    differenced: bool,
    stride: i64,
}

#[typetag::serde]
impl Transform for LaggedResiduals {
    fn apply(&self, _: &Chunk, frame: &mut Frame) -> Result<()> {
        let residuals = frame.values.apply(&self.residual);
        let earlier = earlier_rows(&frame.rows.offsets, &frame.rows.periods, self.stride);
        let (mut values, mut keep) = (Matrix::zeros(residuals.len(), 3), vec![false; residuals.len()]);
        // The two deviations of an individual with two rows are always opposite, and so say nothing.
        for block in frame.rows.blocks().filter(|block| self.differenced || block.len() > 2) {
            let expected = if self.differenced { -0.5 } else { -1.0 / (block.len() - 1) as f64 };
            for (row, lag) in block.filter_map(|row| Some((row, residuals[earlier[row]? as usize]))) {
                (values[(row, 0)], values[(row, 1)], values[(row, 2)]) = (1.0, residuals[row] - expected * lag, lag);
                keep[row] = true;
            }
        }
        frame.values = values;
        frame.retain(&keep);
        Ok(())
    }
}

fn serial_correlation(model: &Linear, data: &Data, estimated: &Estimated) -> Result<TestResult> {
    let (differenced, residual) = (model.blueprint.sample.differenced, estimated.regression.solution.residual.clone());
    if data.layout.id.is_none() || model.formula.effects.iter().any(|effect| !effect.slopes.is_empty()) {
        bail!(Model, "the test needs several individuals, and no absorbed slopes");
    }
    let view = estimated.estimation.view.then(LaggedResiduals { residual, differenced, stride: data.layout.stride() });
    let gram = data.run(CrossProducts(view.clone()))?;
    let pairs = gram[(0, 0)];
    if pairs == 0.0 {
        bail!(Model, "the test needs individuals with three rows, in consecutive periods");
    }
    let (root, vcov) = (Root::of(&gram, pairs)?, Vcov::Cluster(Vec::new()));
    let estimation = Estimation {
        view,
        root,
        n: pairs,
        absorbed: Absorbed::default(),
        vcov,
        small_sample: differenced,
        scores: None,
    };
    let column = |index: usize| Column { index, ..Column::default() };
    let regressors = if differenced { vec![column(2)] } else { vec![column(0), column(2)] };
    let mut regression = estimation.regress(data, &Equation::least_squares(&column(1), &regressors), &[])?;
    if !differenced {
        regression.df = Some(regression.residual_df);
    }
    Ok(regression.test_zero(|_, column| column.index == 2))
}

/// Adds each kept regressor that is not a factor: its lead after `fe`, its level after `fd`.
fn strict_exogeneity(model: &Linear, estimated: &Estimated, refit: Refit) -> Result<TestResult> {
    let outcome = model.formula.outcome()?;
    let is_kept = |column: &&Column| !column.is_level && estimated.fit.terms.contains(&column.name);
    let kept: Vec<&Term> = estimated.survey.parts[EXOGENOUS]
        .iter()
        .filter(is_kept)
        .map(|column| &model.formula.regressors[column.term])
        .collect();
    if kept.iter().flat_map(|term| term.variables()).any(|variable| variable.parts().contains(&outcome)) {
        bail!(
            Model,
            "a regressor built from the outcome cannot be strictly exogenous; use `diff_gmm` for a dynamic model"
        );
    }
    let undifferenced = model.blueprint.sample.differenced;
    let terms = kept.into_iter().map(|term| term.shifted(if undifferenced { 0 } else { -1 })).collect();
    let mut wider = model.clone();
    wider.spec.save.clear();
    wider.spec.constraints.clear();
    wider.added = Some(wider.blueprint.add(Part { terms, undifferenced, ..Part::default() }));
    let Estimated { survey, regression, .. } = refit(&wider)?;
    let is_original =
        |column: &Column| column.is_intercept() || super::instruments::has(&survey.parts[EXOGENOUS], column);
    Ok(regression.test_zero(|_, column| !is_original(column)))
}
