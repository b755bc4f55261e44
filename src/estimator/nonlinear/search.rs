//! The search for a nonlinear model's estimates: a pass for each trial point, and a reason when it fails.

use std::cell::RefCell;

use super::model::Surveyed;
use crate::error::{Result, bail};
use crate::numeric::Matrix;
use crate::numeric::least_squares::{self, Ending, Linearised};

/// A point with the view's cross-products there.
pub struct Position {
    pub point: Vec<f64>,
    pub gram: Matrix,
}

/// Remembers the last point visited, so that neither the next search nor the covariance repeats its pass.
pub struct Searcher<'a> {
    surveyed: &'a Surveyed<'a>,
    last: RefCell<Position>,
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

    /// `criterion` makes the sum of squares from the view's cross-products.
    pub fn minimise(&self, criterion: &dyn Fn(&Matrix) -> Linearised, start: &[f64]) -> Result<Position> {
        let model = self.surveyed.model;
        let (point, ending) =
            least_squares::minimise(&|point| Ok(criterion(&self.at(point)?)), &model.restriction, start)?;
        let reached = model.names.iter().zip(&point).map(|(name, value)| format!("{name} = {value:.4e}"));
        let reached = reached.collect::<Vec<_>>().join(", ");
        match ending {
            Ending::Converged => Ok(Position { gram: self.at(&point)?, point }),
            Ending::Flat(parameter) => bail!(
                Model,
                "`{}` is not identified where the search ended ({reached}): it moves the residuals not at all, or only as other parameters do; remove it, or try other starting values",
                model.names[parameter]
            ),
            Ending::Unfinished => {
                bail!(
                    Model,
                    "the estimates did not converge (the search ended at {reached}); try other starting values"
                )
            }
        }
    }
}
