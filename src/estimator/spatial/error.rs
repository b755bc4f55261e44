//! The spatial error model, `y = Xβ + u` with `u = λWu + ε`, by maximum likelihood.
//!
//! Given `λ`, `β` is least squares on `v − λWv`. The expected information has no block between `β` and `λ`.
//! Ord (1975), *Journal of the American Statistical Association* 70. It matches spatialreg's `errorsarlm`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::likelihood::Likelihood;
use super::{Neighbours, Solver, Spatial, Units, root_of};
use crate::error::Result;
use crate::estimator::linear::basis::Root;
use crate::estimator::linear::model::Linear;
use crate::estimator::registry::Options;
use crate::estimator::{Estimator, Fit, Needs, Setting};
use crate::inference::wald;
use crate::numeric::Matrix;
use crate::pass::Data;
use crate::spec::model::{ModelSpec, Supports};

const PARAMETER: &str = "lambda";

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SpatialError {
    /// The edge list, and the column that it refers to.
    neighbours: Neighbours,
    /// Set to false to keep the weights as given. By default each unit's are scaled to sum to one.
    normalize: Option<bool>,
    /// `mle`, the only one.
    #[serde(rename = "method")]
    _method: Option<Method>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "SpatialErrorMethod")]
enum Method {
    Mle,
}

struct ErrorModel(Spatial);

impl Options for SpatialError {
    fn build(self, spec: ModelSpec, setting: &Setting) -> Result<Box<dyn Estimator>> {
        let linear = Linear::new(spec, setting, Supports::PLAIN)?;
        Ok(Box::new(ErrorModel(Spatial::new(linear, (self.neighbours, self.normalize), setting, PARAMETER)?)))
    }
}

impl Estimator for ErrorModel {
    fn needs(&self) -> Needs {
        self.0.needs()
    }

    fn passes(&self) -> Vec<String> {
        self.0.passes()
    }

    fn fit(&self, data: &Data) -> Result<Fit> {
        self.0.fit(data, FilterErrors)
    }
}

#[derive(Serialize, Deserialize)]
struct FilterErrors;

#[typetag::serde]
impl Solver for FilterErrors {
    fn solve(&self, units: Units, fit: &mut Fit) -> Result<()> {
        let (values, width) = (&units.values, units.values.cols());
        let both = root_of(&Matrix::beside(values.rows(), [values, &units.weights.lag_all(values)]))?;
        let filtered = |lambda: f64| {
            let entry = |row, col| both.matrix[(row, col)] - lambda * both.matrix[(row, width + col)];
            units.equation.solve(&Root { matrix: Matrix::from_fn(both.matrix.rows(), width, entry), weight: 0.0 }, &[])
        };
        let (_, maximum) = Likelihood::maximise(&units, &filtered, (PARAMETER, "use fewer neighbours"))?;
        maximum.report(&units, fit);
        let of_lambda = Matrix::identity(1).scaled(maximum.information.recip());
        fit.covariance = Matrix::block_diagonal(&[maximum.solution.bread().scaled(maximum.variance), of_lambda]);
        units.name_parameter(fit, PARAMETER)?;
        let size = fit.terms.len();
        wald::test_model(fit, &maximum.solution.problem.regressors.slopes(), &Matrix::identity(size));
        Ok(())
    }
}
