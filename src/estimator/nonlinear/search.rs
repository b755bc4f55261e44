//! Minimises a sum of squares `r(θ)'r(θ)` by Gauss-Newton steps, which take `J'J` for the Hessian.
//!
//! Davidson and MacKinnon (2004), *Econometric Theory and Methods*, §6.4.

use std::cell::RefCell;

use super::model::Surveyed;
use crate::error::{Result, bail};
use crate::numeric::factor::Cholesky;
use crate::numeric::newton::{self, Ending, Evaluation, Objective};
use crate::numeric::{Matrix, vector};

/// A search that stalls within this squared distance of the minimum, in standard errors, has met rounding error.
const AS_GOOD_AS_CONVERGED: f64 = 1e-8;
/// How often a search is taken up again because its units, set far from the minimum, were too coarse.
const ROUNDS: usize = 8;

/// A criterion near one point.
pub struct Quadratic {
    /// The cross-products of `r` and the columns of `−J`, in that order.
    pub products: Matrix,
    /// The variance of an element of `r`, which puts a step in standard errors.
    pub variance: f64,
}

/// A point with the view's cross-products there.
#[derive(Clone)]
pub struct Position {
    pub point: Vec<f64>,
    pub gram: Matrix,
}

/// Turns the view's cross-products into the criterion.
pub type Criterion<'a> = &'a dyn Fn(&Matrix) -> Quadratic;

/// Remembers the last point visited, so that neither the next search nor the covariance repeats its pass.
pub struct Searcher<'a> {
    surveyed: &'a Surveyed<'a>,
    last: RefCell<Position>,
}

struct Scaled<'a> {
    searcher: &'a Searcher<'a>,
    criterion: Criterion<'a>,
    variance: f64,
}

impl Objective for Scaled<'_> {
    fn evaluate(&self, point: &[f64]) -> Result<Evaluation> {
        let products = (self.criterion)(&self.searcher.at(point)?).products.scaled(self.variance.recip());
        let slopes: Vec<usize> = (1..products.rows()).collect();
        let (value, gradient) = (-0.5 * products[(0, 0)], products.col(0)[1..].to_vec());
        Ok(Evaluation { value, gradient, hessian: products.pick(&slopes).scaled(-1.0) })
    }

    /// Parameters have no natural units. One that runs away loses its derivative, and is named for that.
    fn stride(&self, _: &[f64]) -> f64 {
        0.0
    }
}

impl<'a> Searcher<'a> {
    pub fn new(surveyed: &'a Surveyed<'a>) -> Result<Self> {
        let model = surveyed.model;
        let gram = surveyed.products(&model.start)?;
        let is_undefined = |place: usize| !gram[(place, place)].is_finite();
        for (equation, text) in model.residuals.iter().enumerate() {
            let mend =
                "as with a logarithm or power of a negative number; start elsewhere, or drop such rows with `sample`";
            if is_undefined(surveyed.residual_place(equation)) {
                bail!(Model, "`{text}` is not finite in some rows at the starting values, {mend}");
            } else if let Some(parameter) = surveyed.slope_places(equation).into_iter().position(is_undefined) {
                let name = &model.names[parameter];
                bail!(Model, "`{text}` has no derivative in `{name}` in some rows at the starting values, {mend}");
            }
        }
        Ok(Self { surveyed, last: RefCell::new(Position { point: model.start.clone(), gram }) })
    }

    /// The view's cross-products at a point.
    pub fn at(&self, point: &[f64]) -> Result<Matrix> {
        if self.last.borrow().point != point {
            self.last.replace(Position { point: point.to_vec(), gram: self.surveyed.products(point)? });
        }
        Ok(self.last.borrow().gram.clone())
    }

    pub fn minimise(&self, criterion: Criterion, start: &[f64]) -> Result<Position> {
        let restriction = &self.surveyed.model.restriction;
        let mut objective = Scaled { searcher: self, criterion, variance: self.variance(criterion, start)? };
        let mut search = newton::maximise(&objective, restriction, start.to_vec(), None)?;
        for _ in 1..ROUNDS {
            let variance = self.variance(criterion, &search.point)?;
            if variance > 0.25 * objective.variance {
                break;
            }
            objective.variance = variance;
            search = newton::maximise(&objective, restriction, search.point, None)?;
        }
        self.refuse_flat(&search.evaluation)?;
        let distance = vector::dot(&search.step, &search.evaluation.gradient);
        if search.ending != Ending::Converged && (distance.is_nan() || distance > AS_GOOD_AS_CONVERGED) {
            let names = self.surveyed.model.names.iter().zip(&search.point);
            let reached = names.map(|(name, value)| format!("{name} = {value:.4e}")).collect::<Vec<_>>().join(", ");
            bail!(Model, "the estimates did not converge (the search ended at {reached}); try other starting values");
        }
        Ok(Position { gram: self.at(&search.point)?, point: search.point })
    }

    /// Never so small that a step below the parameters' own rounding error would count, as it would in a perfect fit.
    fn variance(&self, criterion: Criterion, point: &[f64]) -> Result<f64> {
        let Quadratic { products, variance } = criterion(&self.at(point)?);
        let size = vector::dot(&products.diagonal()[1..], &vector::product(point, point));
        Ok(variance.max(1e-16 * size).max(1e-200))
    }

    fn refuse_flat(&self, evaluation: &Evaluation) -> Result<()> {
        let model = self.surveyed.model;
        let information = evaluation.information(&model.restriction);
        let kept = Cholesky::skipping(&information, |index| 1e-13 * information[(index, index)]).kept;
        if let Some(lost) = (0..information.rows()).find(|index| !kept.contains(index)) {
            bail!(
                Model,
                "`{}` is not identified where the search ended: it moves the residuals not at all, or only as other parameters do; remove it, or try other starting values",
                model.names[model.restriction.free[lost]]
            );
        }
        Ok(())
    }
}
