//! The likelihood of a unit that is a sum over components: quadrature nodes, or latent classes.
//!
//! With posterior shares `p_c`, its score is `s = Σ p_c s_c` and its Hessian `Σ p_c [H_c + (s_c − s)(s_c − s)']`.
//! Louis (1982), *Journal of the Royal Statistical Society B* 44.

use super::batch::Batch;
use super::objective::Contributions;
use crate::numeric::{Matrix, vector};

pub struct Component {
    /// Each unit's posterior probability of it.
    pub shares: Vec<f64>,
    pub scores: Matrix,
}

/// `hessian` is the posterior mean of the components' Hessians, summed over the units.
pub fn mix(batch: &Batch, values: Vec<f64>, components: Vec<Component>, mut hessian: Matrix) -> Contributions {
    let mut scores = Matrix::zeros(values.len(), batch.point.len());
    components.iter().for_each(|component| scores.add_scaled(1.0, &component.scores.scaled_rows(&component.shares)));
    for Component { shares, scores: mut deviations } in components {
        vector::add_scaled(deviations.values_mut(), -1.0, scores.values());
        let roots: Vec<f64> = batch.units().weighted(&shares).iter().map(|weight| weight.sqrt()).collect();
        hessian.add_scaled(1.0, &deviations.scaled_rows(&roots).gram());
    }
    Contributions { values, scores, hessian }
}
