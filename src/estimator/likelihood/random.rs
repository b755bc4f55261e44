//! A normal individual effect `σ_u v` in the first index, integrated out by adaptive Gauss-Hermite quadrature.
//!
//! An individual's nodes are centred on the mode of its posterior for `v` and scaled by the curvature there.
//! Liu and Pierce (1994), *Biometrika* 81. The last index is `ln σ_u`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::batch::Batch;
use super::kernel::{Derivatives, Kernel, multiply, pair};
use super::mixture::{Component, mix};
use super::objective::{Contributions, Likelihood};
use crate::numeric::quadrature::{Node, hermite};
use crate::numeric::{normal, vector};

/// A mode is found once its step is below this share of the posterior's spread.
const SETTLED: f64 = 1e-4;
const MODE_STEPS: usize = 100;
/// The longest step towards a mode, in standard deviations of the effect.
const LONGEST_STEP: f64 = 2.0;

#[derive(Serialize, Deserialize)]
pub struct NormalEffects {
    /// Must be concave in its first index.
    density: Arc<dyn Kernel>,
    nodes: Vec<Node>,
}

/// The search for one individual's posterior mode.
#[derive(Clone, Copy)]
struct Peak {
    mode: f64,
    spread: f64,
    /// The log posterior there, up to a constant.
    height: f64,
    bracket: [f64; 2],
    is_found: bool,
}

impl Peak {
    const START: Self =
        Self { mode: 0.0, spread: 1.0, height: 0.0, bracket: [f64::NEG_INFINITY, f64::INFINITY], is_found: false };

    /// A Newton step that stays inside the bracket, given the log likelihood and two derivatives at the current mode.
    fn climb(&mut self, [value, slope, curvature]: [f64; 3]) {
        let (slope, precision) = (slope - self.mode, 1.0 - curvature.min(0.0));
        (self.height, self.spread) = (value - 0.5 * self.mode * self.mode, precision.sqrt().recip());
        self.bracket[usize::from(slope < 0.0)] = self.mode;
        let step = (slope / precision).clamp(-LONGEST_STEP, LONGEST_STEP);
        self.is_found = step.is_nan() || step.abs() < SETTLED * self.spread;
        let ([low, high], next) = (self.bracket, self.mode + step);
        self.mode = if self.is_found || (low < next && next < high) { next } else { 0.5 * (low + high) };
    }
}

/// A kernel on rows whose first index is moved.
struct Shifted<'a> {
    kernel: &'a dyn Kernel,
    responses: &'a [Vec<f64>],
    base: &'a [f64],
    indices: Vec<Vec<f64>>,
}

impl<'a> Shifted<'a> {
    fn new(kernel: &'a dyn Kernel, responses: &'a [Vec<f64>], indices: &'a [Vec<f64>]) -> Self {
        Self { kernel, responses, base: &indices[0], indices: indices[..indices.len() - 1].to_vec() }
    }

    fn by(&mut self, effects: &[f64]) -> Derivatives {
        self.indices[0].copy_from_slice(self.base);
        vector::add_scaled(&mut self.indices[0], 1.0, effects);
        self.kernel.evaluate(self.responses, &self.indices)
    }

    /// With the derivatives in `ln σ_u` too, to which the effects are proportional.
    fn by_scalable(&mut self, effects: &[f64]) -> Derivatives {
        let mut all = self.by(effects);
        let own = all.first.len();
        all.first.push(vector::product(&all.first[0], effects));
        (0..own).for_each(|other| all.second.push(vector::product(&all.second[pair(other, 0)], effects)));
        let curvature = vector::product(&all.second[pair(own, 0)], effects);
        all.second.push(vector::combined(&curvature, 1.0, &all.first[own]));
        all
    }
}

fn sigma(indices: &[Vec<f64>]) -> f64 {
    indices[indices.len() - 1].first().map_or(0.0, |ln_sigma| ln_sigma.exp())
}

impl NormalEffects {
    pub fn new(density: Arc<dyn Kernel>, points: usize) -> Self {
        Self { density, nodes: hermite(points) }
    }

    fn peaks(batch: &Batch, density: &mut Shifted, sigma: f64) -> Vec<Peak> {
        let mut peaks = vec![Peak::START; batch.units().len()];
        for _ in 0..MODE_STEPS {
            let at = density.by(&batch.by_row(&peaks.iter().map(|peak| sigma * peak.mode).collect::<Vec<_>>()));
            for (peak, block) in peaks.iter_mut().zip(batch.rows.blocks()).filter(|(peak, _)| !peak.is_found) {
                let total = |column: &[f64]| column[block.clone()].iter().sum::<f64>();
                peak.climb([total(&at.values), sigma * total(&at.first[0]), sigma * sigma * total(&at.second[0])]);
            }
            if peaks.iter().all(|peak| peak.is_found) {
                break;
            }
        }
        peaks
    }
}

#[typetag::serde]
impl Likelihood for NormalEffects {
    fn contributions(&self, batch: &Batch) -> Contributions {
        let (sigma, mut density) =
            (sigma(&batch.indices), Shifted::new(&*self.density, &batch.responses, &batch.indices));
        let peaks = Self::peaks(batch, &mut density, sigma);
        let mut curvatures = Derivatives::zeros(batch.rows.len(), batch.indices.len()).second;
        let (mut components, mut masses) = (Vec::with_capacity(self.nodes.len()), vec![0.0; peaks.len()]);
        for node in &self.nodes {
            let places: Vec<f64> = peaks.iter().map(|peak| peak.mode + peak.spread * node.position).collect();
            let at = density.by_scalable(&batch.by_row(&places.iter().map(|place| sigma * place).collect::<Vec<_>>()));
            // Relative to the posterior's peak a node's mass cannot overflow, so one sweep over the nodes is enough.
            let ln_weight = node.weight.ln() + 0.5 * node.position * node.position;
            let mut shares = batch.by_unit(&at.values);
            for ((share, place), peak) in shares.iter_mut().zip(&places).zip(&peaks) {
                *share = (*share - 0.5 * place * place - peak.height + ln_weight).exp();
            }
            vector::add_scaled(&mut masses, 1.0, &shares);
            let row_shares = batch.by_row(&shares);
            for (sum, second) in curvatures.iter_mut().zip(&at.second) {
                sum.iter_mut().zip(second).zip(&row_shares).for_each(|((sum, second), share)| *sum += share * second);
            }
            components.push(Component { shares, scores: batch.scores(0, &at.first) });
        }
        let inverses: Vec<f64> = masses.iter().map(|mass| mass.recip()).collect();
        components.iter_mut().for_each(|component| multiply(&mut component.shares, &inverses));
        let row_inverses = batch.by_row(&inverses);
        curvatures.iter_mut().for_each(|curvature| multiply(curvature, &row_inverses));
        let values = peaks.iter().zip(masses).map(|(peak, mass)| peak.height + (mass * peak.spread).ln()).collect();
        mix(batch, values, components, batch.hessian(0, &curvatures))
    }

    fn scratch(&self, units: usize, _: usize, size: usize) -> usize {
        self.nodes.len() * units * (size + 1)
    }
}

/// A quantity's mean over the effect's distribution.
#[derive(Serialize, Deserialize)]
pub struct Averaged {
    quantity: Arc<dyn Kernel>,
    nodes: Vec<Node>,
}

impl Averaged {
    /// `ratio` is `σ_u` over the distance in which the quantity bends. The trapezoidal rule converges geometrically
    /// here, and unlike Gauss-Hermite its spacing can follow that distance.
    pub fn new(quantity: Arc<dyn Kernel>, ratio: f64) -> Self {
        let (step, reach) = (0.6 / ratio.clamp(1.0, 50.0), 7.0 + ratio.min(6.0));
        let last = (reach / step) as i32;
        let node = |position: f64| Node { position, weight: step * normal::ln_pdf(position).exp() };
        Self { quantity, nodes: (-last..=last).map(|place| node(step * f64::from(place))).collect() }
    }
}

#[typetag::serde]
impl Kernel for Averaged {
    fn evaluate(&self, responses: &[Vec<f64>], indices: &[Vec<f64>]) -> Derivatives {
        let (rows, mut quantity) = (indices[0].len(), Shifted::new(&*self.quantity, responses, indices));
        let mut mean = Derivatives::zeros(rows, indices.len());
        for node in &self.nodes {
            let mut at = quantity.by_scalable(&vec![sigma(indices) * node.position; rows]);
            mean.columns_mut().zip(at.columns_mut()).for_each(|(sum, part)| vector::add_scaled(sum, node.weight, part));
        }
        mean
    }
}
