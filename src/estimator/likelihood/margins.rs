//! Partial effects, averaged over the rows or at the means, with delta-method errors that hold the data fixed.
//!
//! For a quantity `q` of the indices `η`, a column's effect is `Σ_j q_j ∂η_j/∂x` and a level's is the change in `q`
//! from the base. Wooldridge (2010), *Econometric Analysis of Cross Section and Panel Data*, 2nd ed., §15.6.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::batch::{Batch, Structure};
use super::kernel::{Derivatives, Kernel, pair};
use super::scenario::{Inputs, Scenario};
use super::search::Maximum;
use super::study::Study;
use crate::error::{Result, bail};
use crate::inference::meat::is_cancelled;
use crate::inference::table;
use crate::numeric::{Matrix, vector};
use crate::pass::{Chunk, Frame, Merge, Pass, Rows, View, register};
use crate::results::Coefficient;
use crate::spec::expr::Expr;

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Margins {
    Average,
    AtMeans,
}

/// A probability or a mean that a model predicts.
#[derive(Clone, Serialize, Deserialize)]
pub struct Quantity {
    /// Its prefix in the results; empty if it is the model's only one.
    pub label: String,
    pub kernel: Arc<dyn Kernel>,
    /// The value of the first response at which the kernel is evaluated.
    pub response: f64,
}

/// The exponential of a log density.
#[derive(Serialize, Deserialize)]
struct Probability(Arc<dyn Kernel>);

#[typetag::serde]
impl Kernel for Probability {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        self.0.evaluate(responses, indices).exp()
    }
}

impl Quantity {
    pub fn only(kernel: impl Kernel + 'static) -> Vec<Self> {
        vec![Self { label: String::new(), kernel: Arc::new(kernel), response: 0.0 }]
    }

    /// The probability that the outcome is `response`.
    pub fn probability(label: &str, density: Arc<dyn Kernel>, response: f64) -> Self {
        Self { label: label.to_owned(), kernel: Arc::new(Probability(density)), response }
    }

    /// The probability of each of an outcome's levels.
    pub fn probabilities(labels: &[String], density: &Arc<dyn Kernel>) -> Vec<Self> {
        labels
            .iter()
            .zip(0..)
            .map(|(label, level)| Self::probability(label, density.clone(), f64::from(level)))
            .collect()
    }

    /// The batch of these rows and design columns that the kernel is evaluated on.
    pub fn batch(&self, structure: &Structure, rows: &Rows, values: Matrix, point: &[f64]) -> Batch {
        structure.batch_of(Frame { rows: rows.clone(), values }, vec![vec![self.response; rows.len()]], point)
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Change {
    Slope { atom: usize },
    Level { slot: usize, level: f64, base: f64 },
}

/// Sums a column for each quantity and change: the effect's gradient, then the effect.
#[derive(Serialize, Deserialize)]
struct SumEffects {
    structure: Structure,
    point: Vec<f64>,
    inputs: Inputs,
    quantities: Vec<Quantity>,
    changes: Vec<Change>,
}

impl SumEffects {
    fn effects(&self, scenario: &Scenario, rows: &Rows) -> Matrix {
        let weights = rows.weighted(&vec![1.0; rows.len()]).into_owned();
        let total = |batch: &Batch, first: &[Vec<f64>], values: &[f64]| {
            [batch.scores(0, first).t_apply(&weights), vec![vector::dot(values, &weights)]].concat()
        };
        let mut effects = Matrix::zeros(self.point.len() + 1, 0);
        for quantity in &self.quantities {
            let batch = |values: Matrix| quantity.batch(&self.structure, rows, values, &self.point);
            let at = |set: Option<(usize, f64)>| {
                let batch = batch(scenario.design(set));
                (quantity.kernel.evaluate(&batch.responses, &batch.indices), batch)
            };
            let (here, observed) = at(None);
            for change in &self.changes {
                effects.push_column(&match *change {
                    Change::Slope { atom } => {
                        let moved = batch(scenario.slopes(atom));
                        let (slopes, curvatures) = along(&here, &moved.indices);
                        let through_design = total(&moved, &here.first, &slopes);
                        vector::combined(&through_design, 1.0, &total(&observed, &curvatures, &vec![0.0; rows.len()]))
                    }
                    Change::Level { slot, level, base } => {
                        let [new, old] = [level, base].map(|level| {
                            let (there, batch) = at(Some((slot, level)));
                            total(&batch, &there.first, &there.values)
                        });
                        vector::combined(&new, -1.0, &old)
                    }
                });
            }
        }
        effects
    }
}

/// The derivatives of a function, and of its derivatives in each index, as the indices move by `moves`.
fn along(function: &Derivatives, moves: &[Vec<f64>]) -> (Vec<f64>, Vec<Vec<f64>>) {
    let (rows, indices) = (function.values.len(), function.first.len());
    let moved = |partials: Vec<&Vec<f64>>| {
        let parts = partials.into_iter().zip(moves).map(|(partial, moves)| vector::product(partial, moves));
        parts.fold(vec![0.0; rows], |sum, part| vector::combined(&sum, 1.0, &part))
    };
    let curvature = |a: usize| moved((0..indices).map(|b| &function.second[pair(a, b)]).collect());
    (moved(function.first.iter().collect()), (0..indices).map(curvature).collect())
}

register!(SumEffects);

impl Pass for SumEffects {
    type Sum = Matrix;

    fn add(&self, sum: &mut Matrix, chunk: &Chunk) -> Result<()> {
        let rows = self.structure.view.sample.rows(chunk)?;
        if !rows.is_empty() {
            sum.merge(self.effects(&self.inputs.read(chunk, &rows), &rows));
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
struct SumInputs(View, Inputs);

register!(SumInputs);

impl Pass for SumInputs {
    type Sum = Vec<f64>;

    fn add(&self, sum: &mut Vec<f64>, chunk: &Chunk) -> Result<()> {
        let rows = self.0.sample.rows(chunk)?;
        sum.merge(self.1.read(chunk, &rows).values.t_apply(&rows.weighted(&vec![1.0; rows.len()])));
        Ok(())
    }
}

impl Study<'_> {
    /// Each change with its name: the numeric columns of the equations, then the levels.
    fn changes(&self, inputs: &Inputs) -> Vec<(String, Change)> {
        let parts =
            self.plan.blueprint.parts.iter().enumerate().filter(|(part, _)| self.plan.regressors.contains(part));
        let used: Vec<&Expr> = parts.flat_map(|(_, part)| &part.terms).flat_map(|term| term.variables()).collect();
        let mut changes = Vec::new();
        for (atom, (_, expr)) in inputs.atoms.iter().enumerate() {
            if used.iter().any(|used| used.atoms().contains(&expr)) {
                changes.push((expr.to_string(), Change::Slope { atom }));
            }
        }
        for (&slot, levels) in self.categories.iter().zip(&self.survey.categories) {
            let (Some(base), layout) = (inputs.base(slot, levels), self.data.layout) else { continue };
            for &level in levels.iter().filter(|level| **level != base) {
                let name = format!("{}::{}", layout.variables[slot].expr, layout.label(slot, level));
                changes.push((name, Change::Level { slot, level, base }));
            }
        }
        changes
    }

    fn mean_effects(&self, pass: SumEffects, margins: Margins) -> Result<Matrix> {
        let share = self.survey.census.weight.recip();
        if margins == Margins::Average {
            return Ok(self.data.run(pass)?.scaled(share));
        }
        let sums = self.data.run(SumInputs(self.survey.view.clone(), pass.inputs.clone()))?;
        let means = Scenario { inputs: &pass.inputs, values: Matrix::from_values(1, sums.len(), sums).scaled(share) };
        Ok(pass.effects(&means, &Rows { index: vec![0], offsets: vec![0, 1], periods: vec![0], ..Rows::default() }))
    }

    /// `covariance` is that of the maximum's parameters, and `classical` the inverse of their information.
    pub fn margins(
        &self,
        maximum: &Maximum,
        (covariance, classical): (&Matrix, &Matrix),
        quantities: &[Quantity],
    ) -> Result<Vec<Coefficient>> {
        let Some(margins) = self.plan.margins else { return Ok(Vec::new()) };
        let inputs = Inputs::new(&self.survey.view.design, self.data.layout)?;
        let (names, changes): (Vec<_>, Vec<_>) = self.changes(&inputs).into_iter().unzip();
        let structure = Structure { by_individual: false, ..Structure::clone(&maximum.problem.structure) };
        let (point, size) = (maximum.point.clone(), maximum.point.len());
        let pass = SumEffects { structure, point, inputs, quantities: quantities.to_vec(), changes };
        let effects = self.mean_effects(pass, margins)?;
        let labelled = quantities.iter().flat_map(|quantity| names.iter().map(|name| (&quantity.label, name)));
        let mut rows = Vec::new();
        for ((label, name), column) in labelled.zip(effects.columns()) {
            if column.iter().any(|value| !value.is_finite()) {
                bail!(Model, "the terms in `{name}` have no finite derivative at some of its values; remove `margins`");
            } else if column.iter().any(|value| *value != 0.0) {
                let term = if label.is_empty() { name.clone() } else { format!("{label}/{name}") };
                let slopes = Matrix::from_values(1, size, column[..size].to_vec());
                let mut variance = slopes.sandwich(covariance);
                if is_cancelled(variance[(0, 0)], slopes.sandwich(classical)[(0, 0)]) {
                    variance[(0, 0)] = 0.0;
                }
                rows.extend(table::coefficients(&[term], &column[size..], &variance, None, self.plan.spec.level()));
            }
        }
        Ok(rows)
    }
}
