//! The one solver behind least squares, instrumental variables, systems and dynamic panels.
//!
//! Each minimises `‖F(Z'y − Z'Xβ)‖²` for a weight `W = F'F`, so `β = (X'ZWZ'X)⁻¹X'ZWZ'y`.
//! Hansen (1982), *Econometrica* 50; Hayashi (2000), *Econometrics*, ch. 3.

use super::qr::Qr;
use super::restriction::Restriction;
use super::{Matrix, vector};
use crate::error::{Result, bail};

/// The summed moments `Z'y − Z'Xβ`, as their two parts.
#[derive(Clone)]
pub struct Moments {
    pub regressors: Matrix,
    pub outcome: Vec<f64>,
    /// For each coefficient, the sum of squares below which its moments carry no information.
    pub floors: Vec<f64>,
    pub names: Vec<String>,
}

#[derive(Clone)]
pub struct Step {
    pub coefficients: Vec<f64>,
    /// `G` with `GG' = (X'ZWZ'X)⁻¹`, one column for each free coefficient.
    pub bread_root: Matrix,
    /// `C` such that the estimation error is `G C'Z'e`.
    pub combinations: Matrix,
    /// The minimised criterion: Hansen's J when the weight is efficient.
    pub criterion: f64,
}

impl Moments {
    /// `whitener` is `F`; `None` is the identity.
    pub fn solve(&self, whitener: Option<&Matrix>, restriction: &Restriction) -> Result<Step> {
        let regressors = self.regressors.times(&restriction.basis);
        let outcome = self.at(&restriction.offset);
        let (weighted, outcome) = match whitener {
            Some(whitener) => (whitener.times(&regressors), whitener.apply(&outcome)),
            None => (regressors.clone(), outcome),
        };
        // A weight changes the units of the moments, so each floor keeps its share of its column.
        let floors: Vec<f64> = (restriction.free.iter().zip(weighted.columns().zip(regressors.columns())))
            .map(|(&index, (after, before))| {
                self.floors[index] * vector::squared_norm(after) / vector::squared_norm(before)
            })
            .collect();
        let qr = Qr::new(&weighted, &floors);
        if let Some(lost) = (0..floors.len()).find(|index| !qr.kept.contains(index)) {
            let term = &self.names[restriction.free[lost]];
            bail!(
                Model,
                "the instruments do not identify `{term}` (the rank condition fails in the data); add an instrument that moves it"
            );
        }
        let r_inverse = qr.r_inverse();
        Ok(Step {
            coefficients: restriction.expand(&r_inverse.apply(&qr.q.t_apply(&outcome))),
            bread_root: restriction.basis.times(&r_inverse),
            criterion: vector::squared_norm(&qr.remainder(&outcome)),
            combinations: whitener.map_or_else(|| qr.q.clone(), |whitener| whitener.t_times(&qr.q)),
        })
    }

    /// `Z'e` at these coefficients.
    pub fn at(&self, coefficients: &[f64]) -> Vec<f64> {
        vector::combined(&self.outcome, -1.0, &self.regressors.apply(coefficients))
    }

    /// The same problem on some of the moments. Each floor keeps its share of its column, whatever the others' units.
    pub fn pick(&self, moments: &[usize]) -> Self {
        let regressors = self.regressors.pick_rows(moments);
        let floors = (self.floors.iter().zip(regressors.columns().zip(self.regressors.columns())))
            .map(|(floor, (after, before))| floor * vector::squared_norm(after) / vector::squared_norm(before))
            .collect();
        Self { regressors, floors, outcome: vector::pick(&self.outcome, moments), names: self.names.clone() }
    }
}

impl Step {
    /// `(X'ZWZ'X)⁻¹`.
    pub fn bread(&self) -> Matrix {
        self.bread_root.outer_gram()
    }

    /// `(X'ZWZ'X)⁻¹X'ZW`, which turns moments into estimation error.
    pub fn influence(&self) -> Matrix {
        self.bread_root.times(&self.combinations.transposed())
    }

    /// The covariance of the estimate when the moments have covariance `meat`.
    pub fn sandwich(&self, meat: &Matrix) -> Matrix {
        self.bread_root.sandwich(&self.combinations.transposed().sandwich(meat))
    }

    /// Whether no coefficient lies more than 1e-8 of its standard error from the earlier step's.
    pub fn has_settled(&self, earlier: &Step) -> bool {
        let variances = self.bread().diagonal();
        (self.coefficients.iter().zip(&earlier.coefficients).zip(variances))
            .all(|((now, before), variance)| (now - before).abs() <= 1e-8 * variance.sqrt() + 1e-14 * now.abs())
    }
}
