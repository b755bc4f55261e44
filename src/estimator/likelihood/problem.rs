//! A likelihood with its parameters and constraints, ready to be maximised.

use std::sync::Arc;

use super::batch::Structure;
use super::kernel::{Kernel, pairs};
use super::objective::{Evaluate, Evaluated, Likelihood, Position, Products, pooled};
use super::parameters::{Block, Parameters};
use super::plan::Units;
use super::study::Study;
use crate::error::{Result, bail};
use crate::numeric::factor::Cholesky;
use crate::numeric::restriction::{LinearEquation, Restriction};
use crate::numeric::vector;
use crate::pass::runner::Reach;
use crate::spec::hypothesis::Names;

/// A chunk has about this many rows, unless one individual has more.
const CHUNK_ROWS: usize = 2048;

#[derive(Clone)]
pub struct Problem {
    pub structure: Arc<Structure>,
    pub parameters: Arc<Parameters>,
    pub likelihood: Arc<dyn Likelihood>,
    /// On the parameters.
    pub constraints: Vec<LinearEquation>,
    /// The search multiplies the likelihood by this, where its curvature follows the outcome's units.
    pub magnifier: f64,
}

impl Problem {
    pub fn with(&self, likelihood: Arc<dyn Likelihood>) -> Self {
        Self { likelihood, ..self.clone() }
    }

    pub fn is_free(&self, place: usize) -> bool {
        self.constraints.iter().all(|equation| equation.weights[place] == 0.0)
    }

    /// With these parameters held at their starting values, in place of any constraint on them.
    pub fn holding(&self, places: &[usize]) -> Self {
        let (mut held, start) = (self.clone(), &self.parameters.start);
        held.constraints.retain(|equation| places.iter().all(|&place| equation.weights[place] == 0.0));
        let hold = |&place: &usize| LinearEquation { weights: vector::unit(start.len(), place), value: start[place] };
        held.constraints.extend(places.iter().map(hold));
        held
    }

    pub fn restriction(&self) -> Result<Restriction> {
        Restriction::new(self.parameters.len(), &self.constraints)
    }

    pub fn at(&self, point: &[f64]) -> Position {
        Position { structure: self.structure.clone(), likelihood: self.likelihood.clone(), point: point.to_vec() }
    }
}

/// The point nearest to `point` that meets a restriction.
pub fn nearest(restriction: &Restriction, point: &[f64]) -> Vec<f64> {
    let along = restriction.basis.t_apply(&vector::combined(point, -1.0, &restriction.offset));
    restriction.expand(&Cholesky::skipping(&restriction.basis.gram(), |_| 0.0).solve(&along))
}

impl Study<'_> {
    /// The likelihood's indices follow the blocks.
    pub fn problem(&self, blocks: Vec<Block>, likelihood: Arc<dyn Likelihood>) -> Result<Problem> {
        let parameters = Parameters::new(blocks);
        if let Some(name) = parameters
            .names
            .iter()
            .enumerate()
            .find_map(|(place, name)| parameters.names[..place].contains(name).then_some(name))
        {
            bail!(Usage, "`{name}` names both a regressor and a parameter of this model; rename it under `derive`");
        } else if parameters.len() == 0 {
            bail!(
                Model,
                "there is nothing to estimate, as no regressor is left that varies as this model needs; add one"
            );
        }
        let on_parameters = |equation: &LinearEquation| parameters.constraint(equation);
        let constraints = self.constraints(&parameters)?.iter().map(on_parameters).collect::<Result<_>>()?;
        let structure = Structure {
            view: self.survey.view.clone(),
            responses: self.responses.clone(),
            indices: parameters.indices(),
            by_individual: self.plan.units != Units::Rows,
        };
        let (structure, parameters) = (Arc::new(structure), Arc::new(parameters));
        let problem = Problem { structure, parameters, likelihood, constraints, magnifier: 1.0 };
        self.claim(&problem).map(|()| problem)
    }

    /// The model's constraints on its coefficients.
    pub fn constraints(&self, parameters: &Parameters) -> Result<Vec<LinearEquation>> {
        Names { kept: &parameters.names, omitted: &parameters.omitted }.linear_equations(&self.plan.spec.constraints)
    }

    fn claim(&self, problem: &Problem) -> Result<()> {
        let (size, indices, census) = (problem.parameters.len(), problem.structure.indices.len(), &self.survey.census);
        let longest = if self.plan.spec.frequency.is_some() { 1 } else { census.sizes.max as usize };
        let rows = CHUNK_ROWS.min(self.data.layout.rows as usize).max(longest);
        let units = rows.div_ceil((census.n / census.individuals) as usize);
        let batch = rows * (3 * size + 2 * indices + pairs(indices).count());
        let numbers = 12 * size * size + batch + problem.likelihood.scratch(units, longest, size);
        let what = format!("the derivatives of {size} parameters on {rows} rows at once");
        self.data.claim(numbers.saturating_mul(size_of::<f64>()), &what, "use fewer terms or shorter individuals")
    }

    /// One pass, over every so-many-th shard, with analytic weights of mean 1.
    pub fn evaluate(&self, position: Position, every: usize, products: Option<Products>) -> Result<Evaluated> {
        let mut sum = self.data.run_on(Reach::Every(every), Evaluate { position, products })?;
        sum.evaluation.scale(self.weight_scale());
        Ok(sum)
    }

    /// The weighted mean of a function of the indices over the rows of a pooled model.
    pub fn mean_of(&self, problem: &Problem, point: &[f64], function: impl Kernel + 'static) -> Result<f64> {
        Ok(self.evaluate(problem.with(pooled(function)).at(point), 1, None)?.evaluation.value / self.survey.census.n)
    }
}
