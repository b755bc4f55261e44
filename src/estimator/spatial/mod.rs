//! Cross-sections in which a unit's outcome or error depends on its neighbours', through sparse weights `W`.
//!
//! Every unit depends on every other, so no sum over individuals gives the estimates: the units, the edges and a
//! sparse factor are held in memory. Anselin (1988), *Spatial Econometrics: Methods and Models*.

pub mod error;
pub mod lag;
mod likelihood;
mod moran;
mod weights;

use std::path::PathBuf;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::weights::Weights;
use super::linear::basis::Root;
use super::linear::equation::{Equation, Solution};
use super::linear::model::Linear;
use super::{Fit, Needs, Setting};
use crate::error::{Result, bail, internal};
use crate::memory::Budget;
use crate::numeric::Matrix;
use crate::pass::edges::EdgeList;
use crate::pass::joint::{self, Joint, Jointly};
use crate::pass::{Chunk, Data, Frame, Layout, Transform, View, register};
use crate::spec::expr::Expr;

/// Copies of the design that exist at once: it, two spatial lags of it, and a working copy of all three.
const COPIES: usize = 7;
/// A unit's label and its entries in the weights.
const UNIT_BYTES: usize = 128;
/// An edge as read, as sorted, and in the forms of the weights.
const EDGE_BYTES: usize = 72;

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Neighbours {
    /// A file with the columns `from`, `to` and `weight`, relative to the pipeline file.
    path: PathBuf,
    /// The data's column whose values `from` and `to` hold.
    key: String,
    /// As the model's own `normalize`.
    normalize: Option<bool>,
}

/// What the spatial estimators share before they see data.
struct Spatial {
    linear: Linear,
    path: PathBuf,
    key: String,
    normalize: bool,
}

/// The sample in memory, in the order of the keys, with its least-squares regression.
struct Units {
    values: Matrix,
    weights: Weights,
    /// Without the collinear regressors.
    equation: Equation,
    least_squares: Solution,
    /// What the units and edges take, and what the model may.
    bytes: usize,
    budget: Budget,
}

/// What completes a fit from the units.
#[typetag::serde]
trait Solver: Send + Sync {
    fn solve(&self, units: Units, fit: &mut Fit) -> Result<()>;
}

/// All that estimation takes beside the rows.
#[derive(Serialize, Deserialize)]
struct CrossSection {
    /// The design, and then the key's codes.
    view: View,
    key: (usize, String),
    edges: Arc<EdgeList>,
    normalize: bool,
    equation: Equation,
    bytes: usize,
    budget: Budget,
    solver: Box<dyn Solver>,
}

impl Spatial {
    /// `parameter` is the name of the estimator's own coefficient.
    fn new(
        mut linear: Linear,
        (neighbours, normalize): (Neighbours, Option<bool>),
        setting: &Setting,
        parameter: &str,
    ) -> Result<Self> {
        linear.formula.plain()?.refuse_term(parameter)?;
        if normalize.and(neighbours.normalize).is_some() {
            bail!(Usage, "`normalize` is given twice; remove the one inside `neighbours`");
        }
        linear.blueprint.sample.current.push(Expr::Levels(neighbours.key.clone()));
        let normalize = normalize.or(neighbours.normalize).unwrap_or(true);
        Ok(Self { linear, path: setting.folder.join(neighbours.path), key: neighbours.key, normalize })
    }

    fn needs(&self) -> Needs {
        Needs { edges: Some(self.path.clone()), ..self.linear.needs() }
    }

    fn passes(&self) -> Vec<String> {
        vec!["rows, levels and centres".to_owned(), "the units, into memory".to_owned()]
    }

    fn fit(&self, data: &Data, solver: impl Solver + 'static) -> Result<Fit> {
        let edges = data.edges.clone().ok_or_else(|| internal("the neighbours were not read"))?;
        let survey = self.linear.blueprint.survey(data)?;
        let (n, width) = (survey.census.n, survey.view.design.width());
        let bytes = n as usize * (UNIT_BYTES + COPIES * width * size_of::<f64>()) + edges.edges.len() * EDGE_BYTES;
        data.claim(bytes, &format!("{n} units and {} edges", edges.edges.len()), "use fewer of them or fewer terms")?;

        let slot = data.layout.slot(&Expr::Levels(self.key.clone()))?;
        let work = CrossSection {
            view: survey.view.then(WithKey(slot)),
            key: (slot, self.key.clone()),
            edges,
            normalize: self.normalize,
            equation: self.linear.equation(&survey),
            bytes,
            budget: data.budget(),
            solver: Box::new(solver),
        };
        let (Fit { outcome, dropped_rows, stats, .. }, solved) =
            (self.linear.start(data, &survey), joint::solve(data, work)?);
        Ok(Fit { outcome, dropped_rows, stats: stats.into_iter().chain(solved.stats).collect(), ..solved })
    }
}

register!(Jointly<CrossSection>);

impl Joint for CrossSection {
    type Answer = Fit;

    fn view(&self) -> &View {
        &self.view
    }

    fn solve(&self, rows: Matrix, layout: &Layout) -> Result<Fit> {
        let (units, mut fit) = self.units(rows, layout)?;
        self.solver.solve(units, &mut fit).map(|()| fit)
    }
}

impl CrossSection {
    /// The units, and a fit that has its omitted terms and Moran's test so far.
    fn units(&self, keyed: Matrix, layout: &Layout) -> Result<(Units, Fit)> {
        let (n, width, (slot, key)) = (keyed.rows(), self.view.design.width(), &self.key);
        let (keys, mut order) = (keyed.col(width), Vec::from_iter(0..n));
        order.sort_by(|&a, &b| keys[a].total_cmp(&keys[b]));
        let labels: Vec<String> = order.iter().map(|&row| layout.label(*slot, keys[row])).collect();
        let values = Matrix::from_fn(n, width, |row, col| keyed[(order[row], col)]);
        drop((keyed, order));
        let weights = Weights::new(&self.edges, (key, &labels), self.normalize)?;

        let (mut equation, mut fit) = (self.equation.clone(), Fit::default());
        let root = root_of(&values)?;
        let least_squares = equation.solve(&root, &[])?;
        if n as f64 <= least_squares.free() + 1.0 {
            bail!(Model, "{n} units are too few for these terms and a spatial coefficient; use fewer terms");
        }
        least_squares.refuse_perfect_fit(&root)?;
        let basis = &least_squares.problem.regressors;
        (equation.regressors, fit.terms, fit.omitted) = (basis.columns.clone(), basis.names(), basis.omitted.clone());
        weights.report(&mut fit);
        let units = Units { values, weights, equation, least_squares, bytes: self.bytes, budget: self.budget };
        fit.test("moran", moran::test(&units));
        Ok((units, fit))
    }
}

fn root_of(values: &Matrix) -> Result<Root> {
    Root::of(&values.gram(), values.rows() as f64)
}

impl Units {
    fn count(&self) -> f64 {
        self.values.rows() as f64
    }

    /// Takes a fit whose last coefficient is the spatial one, for the scaled weights, to the weights as given.
    fn name_parameter(&self, fit: &mut Fit, name: &str) -> Result<()> {
        if fit.estimates.len() <= fit.terms.len() {
            bail!(
                Model,
                "the regressors are collinear with the spatial lags, so `{name}` is not identified; use fewer terms"
            );
        }
        let (last, mut scales) = (fit.terms.len(), vec![1.0; fit.terms.len()]);
        scales.push(self.weights.scale.recip());
        fit.terms.push(name.to_owned());
        fit.estimates[last] *= scales[last];
        fit.covariance = fit.covariance.scaled_rows(&scales).transposed().scaled_rows(&scales);
        Ok(())
    }
}

/// Adds the codes in this slot as a last column.
#[derive(Serialize, Deserialize)]
struct WithKey(usize);

#[typetag::serde]
impl Transform for WithKey {
    fn apply(&self, chunk: &Chunk, frame: &mut Frame) -> Result<()> {
        frame.values.push_column(&frame.rows.take(chunk.columns[self.0]));
        Ok(())
    }
}
