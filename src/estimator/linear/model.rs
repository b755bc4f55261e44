//! What the single-equation linear estimators share: a formula, its sample and its columns.

use super::basis::Root;
use super::equation::Equation;
use super::regression::{Absorbed, Estimation};
use crate::error::Result;
use crate::estimator::{Fit, Needs, Setting};
use crate::inference::meat::{cluster_variables, with_vcov_needs};
use crate::pass::design::Column;
use crate::pass::{Blueprint, Data, Part, SampleSpec, Survey, View};
use crate::spec::formula::Formula;
use crate::spec::model::{ModelSpec, Supports, Vcov};

/// The blueprint's first parts. An estimator may add more.
pub const OUTCOME: usize = 0;
pub const EXOGENOUS: usize = 1;
pub const ENDOGENOUS: usize = 2;
pub const EXCLUDED: usize = 3;

#[derive(Clone)]
pub struct Linear {
    pub spec: ModelSpec,
    pub formula: Formula,
    pub vcov: Vcov,
    pub blueprint: Blueprint,
    /// A further part of the blueprint that holds exogenous regressors.
    pub added: Option<usize>,
    /// Whether the endogenous regressors are listed before the exogenous ones.
    pub endogenous_first: bool,
}

impl Linear {
    pub fn new(spec: ModelSpec, setting: &Setting, supports: Supports) -> Result<Self> {
        spec.check(supports)?;
        let (formula, vcov) = (spec.formula()?.clone(), spec.vcov());
        let mut blueprint = Blueprint::new(SampleSpec::of(&spec));
        blueprint.sample.current = cluster_variables(&vcov, setting.id.as_deref());
        blueprint.add_number(formula.outcome()?);
        blueprint.add(Part::of(&formula.regressors).beside(&formula.endogenous));
        blueprint.add(Part::of(&formula.endogenous).beside(&formula.regressors));
        blueprint.add(Part::of(&formula.instruments).beside(&formula.regressors));
        Ok(Self { spec, formula, vcov, blueprint, added: None, endogenous_first: false })
    }

    /// Reads `robust` as clustering on the individual.
    pub fn robust_by_individual(self) -> Self {
        Self { vcov: self.vcov.robust_by_individual(), ..self }
    }

    pub fn needs(&self) -> Needs {
        with_vcov_needs(Needs::of(&self.blueprint), &self.vcov)
    }

    /// The passes of a regression whose cross-products are `products`, in words.
    pub fn passes(&self, products: &str) -> Vec<String> {
        let residuals = match self.vcov {
            Vcov::Iid => "residuals, if the cross-products are ill-conditioned",
            Vcov::Cluster(_) => "residuals and scores, unless the cross-products give them",
            _ => "residuals and scores",
        };
        ["rows, levels and centres", products, residuals].map(String::from).into()
    }

    pub fn equation(&self, survey: &Survey) -> Equation {
        let intercept = self.formula.intercept.then(Column::intercept);
        let with = |last: usize| {
            let parts = [EXOGENOUS].into_iter().chain(self.added).chain([last]);
            intercept.iter().chain(parts.flat_map(|part| &survey.parts[part])).cloned().collect()
        };
        let instruments = self.formula.has_instruments().then(|| with(EXCLUDED));
        let mut regressors: Vec<Column> = with(ENDOGENOUS);
        if self.endogenous_first {
            regressors[usize::from(self.formula.intercept)..].rotate_right(survey.parts[ENDOGENOUS].len());
        }
        Equation { outcome: survey.parts[OUTCOME][0].clone(), regressors, instruments }
    }

    /// For regressions with the model's `vcov` on `n` observations of a view.
    pub fn estimation(&self, view: View, root: Root, n: f64) -> Estimation {
        let small_sample = self.spec.small_sample.unwrap_or(true);
        Estimation { view, root, n, absorbed: Absorbed::default(), vcov: self.vcov.clone(), small_sample, scores: None }
    }

    /// A fit that has its outcome and the counts of its sample so far.
    pub fn start(&self, data: &Data, survey: &Survey) -> Fit {
        Fit::on(data, &survey.census, &survey.parts[OUTCOME][0].name)
    }
}
