//! A model's columns in a view: which of them are independent, and how centring maps to the reported coefficients.

use serde::{Deserialize, Serialize};

use crate::error::{Result, bail};
use crate::numeric::qr::{COLLINEAR, Qr};
use crate::numeric::restriction::{LinearEquation, Restriction};
use crate::numeric::{Matrix, factor, vector};
use crate::pass::design::{Column, names};
use crate::spec::hypothesis::Names;

/// A short matrix with the same cross-products as a view, so that it can stand in for the rows.
#[derive(Clone)]
pub struct Root {
    pub matrix: Matrix,
    /// The total weight of the view's rows.
    pub weight: f64,
}

/// The columns that are independent of those before them.
#[derive(Clone)]
pub struct Basis {
    pub columns: Vec<Column>,
    pub omitted: Vec<String>,
    /// Whether the first column is the intercept, in which case the others are used centred.
    pub centred: bool,
    /// Each column's weights on the view's columns.
    pub combinations: Matrix,
    /// Weights on the view's columns that give an orthonormal basis of the same span.
    pub orthonormal: Matrix,
    /// That orthonormal basis in the root's rows.
    pub q: Matrix,
    /// Sums of squares below which a column carries no information.
    pub floors: Vec<f64>,
    /// The least share of a column's sum of squares that the columns before it leave.
    pub tolerance: f64,
}

/// `β = matrix × β̃ + shift`, where `β̃` belongs to the centred columns.
#[derive(Clone, Serialize, Deserialize)]
pub struct Centring {
    pub matrix: Matrix,
    pub shift: Vec<f64>,
}

/// A model's constraints, on its centred and on its reported coefficients.
#[derive(Clone)]
pub struct Constraints {
    pub centred: Restriction,
    pub reported: Restriction,
}

impl Root {
    pub fn of(gram: &Matrix, weight: f64) -> Result<Self> {
        if !gram.is_finite() {
            bail!(Model, "the cross-products overflow; rescale the variables that hold very large values");
        }
        Ok(Self { matrix: factor::root(gram), weight })
    }

    pub fn width(&self) -> usize {
        self.matrix.cols()
    }

    /// The sum of squares of a combination of the view's columns.
    pub fn squares(&self, combination: &[f64]) -> f64 {
        vector::squared_norm(&self.matrix.apply(combination))
    }

    /// Whether the transformation leaves more of the column than rounding error.
    pub fn keeps(&self, column: &Column) -> bool {
        self.squares(&column.combination(self.width(), true)) > column.noise * self.weight
    }

    pub fn basis(&self, columns: &[Column]) -> Basis {
        let centred = columns.first().is_some_and(Column::is_intercept);
        let combinations =
            Matrix::from_columns(self.width(), columns.iter().map(|column| column.combination(self.width(), centred)));
        let variation: Vec<f64> =
            columns.iter().map(|column| vector::squared_norm(self.matrix.col(column.index))).collect();
        let floors: Vec<f64> = columns
            .iter()
            .zip(&variation)
            .map(|(column, squares)| COLLINEAR * squares + column.noise * self.weight)
            .collect();
        let values = self.matrix.times(&combinations);
        let qr = Qr::new(&values, &floors);
        let shares = qr
            .kept
            .iter()
            .zip(qr.r.diagonal())
            .map(|(&index, pivot)| pivot * pivot / vector::squared_norm(values.col(index)));
        let omitted = (0..columns.len()).filter(|index| qr.kept.binary_search(index).is_err());
        let combinations = combinations.pick_columns(&qr.kept);
        Basis {
            columns: vector::pick(columns, &qr.kept),
            omitted: omitted.map(|index| columns[index].name.clone()).collect(),
            centred,
            orthonormal: combinations.times(&qr.r_inverse()),
            combinations,
            floors: vector::pick(&floors, &qr.kept),
            tolerance: shares.fold(1.0, f64::min),
            q: qr.q,
        }
    }
}

impl Basis {
    pub fn len(&self) -> usize {
        self.columns.len()
    }

    pub fn names(&self) -> Vec<String> {
        names(&self.columns)
    }

    /// The places of the columns other than the intercept.
    pub fn slopes(&self) -> Vec<usize> {
        (usize::from(self.centred)..self.len()).collect()
    }

    /// For a model whose outcome is centred at `outcome_centre` whenever the columns are centred.
    pub fn centring(&self, outcome_centre: f64) -> Centring {
        let mut centring = Centring { matrix: Matrix::identity(self.len()), shift: vec![0.0; self.len()] };
        if self.centred && self.len() > 0 {
            centring.shift[0] = outcome_centre;
            self.slopes().into_iter().for_each(|slope| centring.matrix[(0, slope)] = -self.columns[slope].centre);
        }
        centring
    }
}

impl Centring {
    /// For the coefficients of several equations, one after another.
    pub fn stacked(parts: &[Centring]) -> Self {
        let matrices: Vec<Matrix> = parts.iter().map(|part| part.matrix.clone()).collect();
        Self {
            matrix: Matrix::block_diagonal(&matrices),
            shift: parts.iter().flat_map(|part| part.shift.clone()).collect(),
        }
    }

    pub fn reported(&self, centred: &[f64]) -> Vec<f64> {
        vector::combined(&self.shift, 1.0, &self.matrix.apply(centred))
    }

    pub fn constraints(&self, names: Names, texts: &[String]) -> Result<Constraints> {
        let equations = names.linear_equations(texts)?;
        let centre = |equation: &LinearEquation| LinearEquation {
            weights: self.matrix.t_apply(&equation.weights),
            value: equation.value - vector::dot(&equation.weights, &self.shift),
        };
        let size = self.shift.len();
        let centred: Vec<LinearEquation> = equations.iter().map(centre).collect();
        Ok(Constraints { reported: Restriction::new(size, &equations)?, centred: Restriction::new(size, &centred)? })
    }
}

impl Constraints {
    pub fn free(&self) -> usize {
        self.reported.free.len()
    }

    /// Reported estimates and their covariance, made to meet the constraints exactly rather than to rounding.
    pub fn impose(&self, estimates: &[f64], covariance: &Matrix) -> (Vec<f64>, Matrix) {
        let free = &self.reported.free;
        if free.len() == estimates.len() {
            return (estimates.to_vec(), covariance.clone());
        }
        (self.reported.expand(&vector::pick(estimates, free)), self.impose_on(covariance))
    }

    /// [`Constraints::impose`], for a covariance alone.
    pub fn impose_on(&self, covariance: &Matrix) -> Matrix {
        let Restriction { free, basis, .. } = &self.reported;
        if free.len() == covariance.rows() { covariance.clone() } else { basis.sandwich(&covariance.pick(free)) }
    }
}
