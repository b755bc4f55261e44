//! Nonlinear GMM on the moments `Σ z_i e_ij(θ)` of each residual `j`, as Stata's `gmm`.
//!
//! The first weight is `I ⊗ (Z'Z)⁻¹`; the rest is linear GMM with the Jacobian of the moments in place of `Z'X`.
//! Hansen and Singleton (1982), *Econometrica* 50.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::model::{Nonlinear, Surveyed};
use super::search::{Position, Searcher};
use crate::error::{Result, bail};
use crate::estimator::gmm::efficient::{self, Efficient, Weighted};
use crate::estimator::gmm::scores::{MomentCovariance, Scores, claim_moments};
use crate::estimator::linear::basis::Root;
use crate::estimator::linear::prediction::{Effects, Prediction, SideBySide};
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, RowValues, Setting};
use crate::numeric::least_squares::Linearised;
use crate::numeric::linear_gmm::{Moments, Step};
use crate::numeric::{Matrix, vector};
use crate::pass::design::Column;
use crate::pass::{Data, Part};
use crate::spec::formula::TermList;
use crate::spec::model::{ModelSpec, Saved, Supports};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NonlinearGmm {
    /// Starting values, by name.
    parameters: IndexMap<String, f64>,
    /// SQL expressions in columns and parameters.
    residuals: Vec<String>,
    /// Formula terms. An intercept is added.
    #[serde(default)]
    #[schemars(skip_serializing)]
    instruments: Vec<TermList>,
    /// Repeats the second step until the estimates settle.
    #[serde(default)]
    iterate: bool,
}

struct MethodOfMoments {
    model: Nonlinear,
    /// A part of the blueprint.
    instruments: usize,
    iterate: bool,
}

impl Options for NonlinearGmm {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let vcov = efficient::check_keys(&spec, Supports { saves: &[Saved::Residuals], ..Supports::BASIC })?;
        let mut model = Nonlinear::new(self.parameters, self.residuals, (spec, vcov), setting)?;
        let instruments = model.blueprint.add(Part::of(&TermList::flatten(&self.instruments)));
        Ok(Box::new(MethodOfMoments { model, instruments, iterate: self.iterate }))
    }
}

impl Estimator for MethodOfMoments {
    fn needs(&self) -> Needs {
        self.model.needs()
    }

    fn passes(&self) -> Vec<String> {
        self.model.passes(efficient::passes(&self.model.vcov, self.iterate))
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        let surveyed = self.model.survey(data)?;
        let conditions = Conditions::new(&surveyed, &surveyed.survey.parts[self.instruments])?;
        let first = conditions.search(None, &self.model.start)?;
        let at_first = conditions.covariance(&first)?.matrix;
        let efficient = Efficient::new(&conditions, first, &at_first, self.iterate)?;

        let mut fit = Fit::on(data, &surveyed.survey.census, &self.model.residuals.join(", "));
        (fit.terms, fit.estimates) = (self.model.names.clone(), efficient.step.coefficients.clone());
        fit.count("n_instruments", conditions.instruments.cols() as f64);
        efficient.report(&mut fit, |fit, covariance| fit.covariance = covariance);
        fit.saved = saved(&surveyed, &fit);
        Ok(fit)
    }
}

struct Conditions<'a> {
    surveyed: &'a Surveyed<'a>,
    searcher: Searcher<'a>,
    /// Weights on the view's columns that give an orthonormal basis of the instruments.
    instruments: Matrix,
}

impl<'a> Conditions<'a> {
    fn new(surveyed: &'a Surveyed<'a>, listed: &[Column]) -> Result<Self> {
        let (searcher, model) = (Searcher::new(surveyed)?, surveyed.model);
        let root = Root::of(&searcher.at(&model.start)?, surveyed.survey.census.weight)?;
        let instruments = root.basis(&[&[Column::intercept()], listed].concat()).orthonormal;
        let (count, free) = (instruments.cols() * model.residuals.len(), model.restriction.free.len());
        if count < free {
            bail!(Model, "the order condition fails: {count} moments for {free} parameters; add to `instruments`");
        }
        claim_moments(surveyed.data, count)?;
        Ok(Self { surveyed, searcher, instruments })
    }

    fn equations(&self) -> std::ops::Range<usize> {
        0..self.surveyed.model.residuals.len()
    }

    /// The moments, and beside them their negated Jacobian.
    fn linearised(&self, gram: &Matrix) -> Matrix {
        let of_equation = |equation: usize| {
            let places = self.surveyed.residual_place(equation)..self.surveyed.residual_place(equation + 1);
            self.instruments.t_times(&gram.pick_columns(&places.collect::<Vec<_>>()))
        };
        Matrix::stacked(1 + self.surveyed.model.names.len(), &self.equations().map(of_equation).collect::<Vec<_>>())
    }

    /// `whitener` is efficient, so that the weighted moments have unit variance; `None` is the first step.
    fn search(&self, whitener: Option<&Matrix>, start: &[f64]) -> Result<Step> {
        let Surveyed { model, survey, .. } = self.surveyed;
        let criterion = |gram: &Matrix| match whitener {
            Some(whitener) => Linearised { products: whitener.times(&self.linearised(gram)).gram(), variance: 1.0 },
            None => {
                let places = self.equations().map(|equation| self.surveyed.residual_place(equation));
                let squares: f64 = places.map(|place| gram[(place, place)]).sum();
                let variance = squares / (survey.census.n * self.equations().len() as f64);
                Linearised { products: self.linearised(gram).gram(), variance }
            }
        };
        let Position { point, gram } = self.searcher.minimise(&criterion, start)?;
        let linearised = self.linearised(&gram);
        let regressors = linearised.pick_columns(&(1..linearised.cols()).collect::<Vec<_>>());
        let outcome = vector::combined(linearised.col(0), 1.0, &regressors.apply(&point));
        let moments = Moments { regressors, outcome, floors: vec![0.0; point.len()], names: model.names.clone() };
        Ok(Step { coefficients: point, ..moments.solve(whitener, &model.restriction)? })
    }
}

impl Weighted for Conditions<'_> {
    fn minimise(&self, whitener: &Matrix, earlier: &Step) -> Result<Step> {
        self.search(Some(whitener), &earlier.coefficients)
    }

    fn covariance(&self, step: &Step) -> Result<MomentCovariance> {
        let Surveyed { data, model, survey, .. } = self.surveyed;
        let root = Root::of(&self.searcher.at(&step.coefficients)?, survey.census.weight)?;
        let residual = |equation| self.surveyed.residual(equation).combination(root.width(), false);
        let scores = Scores {
            view: self.surveyed.view(&step.coefficients),
            instruments: vec![self.instruments.clone(); self.equations().len()],
            residuals: self.equations().map(residual).collect(),
        };
        scores.covariance(data, &model.vcov, &root, survey.census.n)
    }
}

/// With several residuals, their columns are numbered from 1.
fn saved(surveyed: &Surveyed, fit: &Fit) -> Option<Box<dyn RowValues>> {
    let (model, view) = (surveyed.model, surveyed.view(&fit.estimates));
    let predict = |equation: usize| {
        let residual = surveyed.residual(equation);
        let prediction = Prediction::new(fit, &model.spec.save, (&view, surveyed.width()), &residual, &[])?;
        Some(((equation + 1).to_string(), prediction.with(Effects::None)))
    };
    match model.residuals.len() {
        1 => predict(0).map(|(_, values)| values),
        count => SideBySide::of((0..count).filter_map(predict).collect()),
    }
}
