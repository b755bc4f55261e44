//! Residuals written in SQL, and the view that holds them with their derivatives at one point.

use std::sync::Arc;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::error::{Result, bail};
use crate::estimator::{Needs, Setting};
use crate::inference::meat::{cluster_variables, with_vcov_needs};
use crate::numeric::restriction::Restriction;
use crate::numeric::tape::Tape;
use crate::numeric::{Matrix, vector};
use crate::pass::design::Column;
use crate::pass::moments::{CrossProducts, claim_products};
use crate::pass::{Blueprint, Chunk, Data, Frame, SampleSpec, Survey, Transform, View};
use crate::source::parametric;
use crate::spec::expr::Expr;
use crate::spec::hypothesis::Names;
use crate::spec::model::{ModelSpec, Vcov};

pub struct Nonlinear {
    pub spec: ModelSpec,
    pub vcov: Vcov,
    pub blueprint: Blueprint,
    pub names: Vec<String>,
    /// It meets the constraints.
    pub start: Vec<f64>,
    pub restriction: Restriction,
    /// As written.
    pub residuals: Vec<String>,
    tapes: Arc<Vec<Tape>>,
    /// The tapes' columns.
    variables: Vec<Expr>,
}

/// A model on its sample. Its view at a point has the survey's columns, and then for each residual `e` and `−∂e/∂θ'`.
pub struct Surveyed<'a> {
    pub data: &'a Data<'a>,
    pub model: &'a Nonlinear,
    pub survey: Survey,
    slots: Vec<usize>,
}

#[derive(Serialize, Deserialize)]
struct Linearise {
    tapes: Arc<Vec<Tape>>,
    slots: Vec<usize>,
    point: Vec<f64>,
}

#[typetag::serde]
impl Transform for Linearise {
    fn apply(&self, chunk: &Chunk, frame: &mut Frame) -> Result<()> {
        let columns = self.slots.iter().map(|&slot| frame.rows.take(chunk.columns[slot]));
        let columns = Matrix::from_columns(frame.rows.len(), columns);
        for tape in self.tapes.iter() {
            let (residuals, jacobian) = tape.evaluate(&self.point, &columns);
            frame.values.push_column(&residuals);
            jacobian.scaled(-1.0).columns().for_each(|slopes| frame.values.push_column(slopes));
        }
        Ok(())
    }
}

impl Nonlinear {
    pub fn new(
        parameters: IndexMap<String, f64>,
        residuals: Vec<String>,
        (spec, vcov): (ModelSpec, Vcov),
        setting: &Setting,
    ) -> Result<Self> {
        if spec.formula.is_some() {
            bail!(Usage, "`{}` takes `residuals` in place of `formula`; remove `formula`", spec.estimator);
        } else if parameters.is_empty() {
            bail!(Usage, "`parameters` is empty; give each one's starting value, as in `{{a: 0, b: 1}}`");
        }
        let ((names, start), mut variables): ((Vec<String>, Vec<f64>), _) =
            (parameters.into_iter().unzip(), Vec::new());
        let tapes =
            residuals.iter().map(|text| parametric(text, &names, &mut variables)).collect::<Result<Vec<_>>>()?;
        if let Some(unused) = (0..names.len()).find(|&index| !tapes.iter().any(|tape| tape.has_parameter(index))) {
            bail!(Usage, "the parameter `{}` is in none of the `residuals`; use it there, or remove it", names[unused]);
        }
        let restriction = Names { kept: &names, omitted: &[] }.restriction(&spec.constraints)?;
        let start = restriction.expand(&vector::pick(&start, &restriction.free));
        let mut blueprint = Blueprint::new(SampleSpec::of(&spec));
        blueprint.sample.current = [variables.clone(), cluster_variables(&vcov, setting.id.as_deref())].concat();
        blueprint.numeric.clone_from(&variables);
        Ok(Self { spec, vcov, blueprint, names, start, restriction, residuals, tapes: Arc::new(tapes), variables })
    }

    pub fn needs(&self) -> Needs {
        with_vcov_needs(Needs::of(&self.blueprint), &self.vcov)
    }

    pub fn passes(&self, later: Vec<String>) -> Vec<String> {
        let own = ["rows, levels and centres", "residuals and derivatives, at each trial point"];
        own.map(String::from).into_iter().chain(later).collect()
    }

    pub fn survey<'a>(&'a self, data: &'a Data<'a>) -> Result<Surveyed<'a>> {
        let (survey, slots) = (self.blueprint.survey(data)?, data.layout.slots(&self.variables)?);
        let surveyed = Surveyed { data, model: self, survey, slots };
        claim_products(data, surveyed.width(), 2).map(|()| surveyed)
    }
}

impl Surveyed<'_> {
    pub fn width(&self) -> usize {
        self.residual_place(self.model.tapes.len())
    }

    pub fn residual_place(&self, equation: usize) -> usize {
        self.survey.view.design.width() + equation * (1 + self.model.names.len())
    }

    pub fn slope_places(&self, equation: usize) -> Vec<usize> {
        (self.residual_place(equation) + 1..self.residual_place(equation + 1)).collect()
    }

    pub fn residual(&self, equation: usize) -> Column {
        let name = self.model.residuals[equation].clone();
        Column { name, index: self.residual_place(equation), ..Column::default() }
    }

    pub fn view(&self, point: &[f64]) -> View {
        let (tapes, slots) = (self.model.tapes.clone(), self.slots.clone());
        self.survey.view.then(Linearise { tapes, slots, point: point.to_vec() })
    }

    /// The view's cross-products at a point: one pass.
    pub fn products(&self, point: &[f64]) -> Result<Matrix> {
        self.data.run(CrossProducts(self.view(point)))
    }
}
