//! Every gradient and Hessian against central differences, at seeded random data, weights and parameters.

use std::sync::Arc;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::batch::Structure;
use super::kernel::{Kernel, Noise};
use super::margins::Quantity;
use super::models::duration::{Distribution, Spells};
use super::models::tobit::Limits;
use super::models::{
    binary, biprobit, choice, frontier, heckman, hetprobit, intreg, ivprobit, latent_class, mlogit, negbin, ordered,
    panel_poisson, poisson, tobit, treatment, truncreg, zip,
};
use super::objective::{Likelihood, Pooled, pooled};
use super::parameters::{Block, Intercept, Link, Parameters};
use super::random::{Averaged, NormalEffects};
use crate::estimator::linear::basis::Root;
use crate::numeric::newton::Evaluation;
use crate::numeric::{Matrix, vector};
use crate::pass::design::{Column, Design};
use crate::pass::{Frame, Layout, Rows, SampleSpec, View};

const OFFSETS: [usize; 6] = [0, 2, 5, 9, 16, 24];
const ROWS: usize = 24;
const STEP: f64 = 1e-5;
const LIMITS: Limits = Limits { lower: -0.5, upper: 1.0 };

/// A response from its row and a uniform draw.
type Draw = fn(usize, f64) -> f64;

/// Never constant within an individual, since each of their first two rows differ.
const BINARY: Draw =
    |row, draw| if OFFSETS.contains(&row) { 1.0 } else { f64::from(!OFFSETS.contains(&(row - 1)) && draw < 0.6) };
const COIN: Draw = |_, draw| f64::from(draw < 0.5);
const NUMBER: Draw = |_, draw| 4.0 * draw - 2.0;
const COUNT: Draw = |_, draw| (draw.powi(3) * 80.0).floor();
const LEVEL: Draw = |_, draw| (4.0 * draw).floor();

/// `blocks` has a letter for each: an `e`quation, a `c`onstant, three cut points (`k`), or three `s`hares.
fn parameters(blocks: &str, design: &Matrix) -> Parameters {
    let root = Root::of(&design.gram(), ROWS as f64).unwrap();
    let columns: Vec<Column> =
        (1..design.cols()).map(|index| Column { index, centre: 3.0, ..Column::default() }).collect();
    let intercept = if blocks.contains('k') { Intercept::Implied } else { Intercept::Own };
    let block = |letter| match letter {
        'e' => Block::equation("", &root, &columns, intercept),
        'c' => Block::constant("", Link::Exp, -0.2, &root),
        'k' => Block::cuts(vec![-1.5, 0.0, 1.5]),
        _ => Block::shares(vec![String::new(); 3]),
    };
    Parameters::new(blocks.chars().map(block).collect())
}

fn design(random: &mut ChaCha8Rng) -> Matrix {
    Matrix::from_fn(ROWS, 3, |_, col| if col == 0 { 1.0 } else { random.random_range(-2.0..2.0) })
}

fn near(start: &[f64], random: &mut ChaCha8Rng) -> Vec<f64> {
    start.iter().map(|start| start + random.random_range(-0.6..0.6)).collect()
}

#[track_caller]
fn assert_slope(got: f64, [above, below]: [f64; 2]) {
    let want = (above - below) / (2.0 * STEP);
    assert!((got - want).abs() < 2e-6 * (1.0 + want.abs()), "{got} against the difference {want}");
}

fn either_side<T>(point: &[f64], place: usize, function: impl Fn(&[f64]) -> T) -> [T; 2] {
    [STEP, -STEP].map(|step| function(&vector::combined(point, step, &vector::unit(point.len(), place))))
}

#[track_caller]
fn check(likelihood: Arc<dyn Likelihood>, blocks: &str, responses: &[Draw]) {
    // What an executor would decode.
    let likelihood: Arc<dyn Likelihood> = postcard::from_bytes(&postcard::to_stdvec(&likelihood).unwrap()).unwrap();
    let sample = SampleSpec::default().resolve(&Layout::default()).unwrap();
    let view = View { sample, design: Arc::new(Design { recipes: Vec::new() }), transforms: Vec::new() };
    for seed in 0..3 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let values = design(&mut random);
        let responses: Vec<Vec<f64>> =
            responses.iter().map(|draw| (0..ROWS).map(|row| draw(row, random.random())).collect()).collect();
        let weights = (0..ROWS).map(|row| 0.5 * OFFSETS.partition_point(|first| *first <= row) as f64).collect();
        let rows = Rows {
            index: vec![0; ROWS],
            offsets: OFFSETS.into(),
            periods: vec![0; ROWS],
            weights: Some(weights),
            ..Rows::default()
        };
        let parameters = parameters(blocks, &values);
        let structure =
            Structure { view: view.clone(), responses: Vec::new(), indices: parameters.indices(), by_individual: true };
        let evaluate = |point: &[f64]| {
            let batch =
                structure.batch_of(Frame { rows: rows.clone(), values: values.clone() }, responses.clone(), point);
            let (parts, weights) = (likelihood.contributions(&batch), batch.units().weights.clone().unwrap());
            Evaluation {
                value: vector::dot(&parts.values, &weights),
                gradient: parts.scores.t_apply(&weights),
                hessian: parts.hessian,
            }
        };
        let point = near(&parameters.start, &mut random);
        let exact = evaluate(&point);
        for place in 0..point.len() {
            let [above, below] = either_side(&point, place, evaluate);
            assert_slope(exact.gradient[place], [above.value, below.value]);
            for other in 0..point.len() {
                assert_slope(exact.hessian[(other, place)], [above.gradient[other], below.gradient[other]]);
            }
        }
    }
}

fn random_effects(density: impl Kernel + 'static) -> Arc<dyn Likelihood> {
    Arc::new(NormalEffects::new(Arc::new(density), 48))
}

#[test]
fn discrete_outcomes() {
    for noise in [Noise::Normal, Noise::Logistic] {
        check(pooled(binary::Binary(noise)), "e", &[COIN]);
        check(pooled(ordered::Ordered { noise, highest: 3.0 }), "ek", &[LEVEL]);
    }
    check(pooled(hetprobit::Heteroskedastic), "ee", &[COIN]);
    check(pooled(ivprobit::Instrumented), "eecc", &[COIN, NUMBER]);
    check(pooled(biprobit::Bivariate), "eec", &[COIN, COIN]);
    check(pooled(mlogit::Multinomial { base: 1 }), "eee", &[LEVEL]);
}

#[test]
fn censoring_and_selection() {
    let low: Draw = |row, draw| if row % 4 == 0 { f64::NAN } else { -draw * f64::from(row % 4 != 1) };
    let high: Draw = |row, draw| if row % 4 == 2 { f64::NAN } else { 3.0 * draw * f64::from(row % 4 != 1) };
    check(pooled(tobit::Censored(LIMITS)), "ec", &[NUMBER]);
    check(pooled(truncreg::Truncated(LIMITS)), "ec", &[COIN]);
    check(pooled(intreg::Interval), "ec", &[low, high]);
    check(pooled(heckman::SelectedNormal), "eecc", &[COIN, NUMBER]);
    check(pooled(heckman::SelectedBinary), "eec", &[COIN, COIN]);
    check(pooled(treatment::Treated), "eecc", &[NUMBER, COIN]);
}

#[test]
fn counts() {
    check(pooled(poisson::Poisson), "e", &[COUNT]);
    check(pooled(negbin::NegativeBinomial), "ec", &[COUNT]);
    check(pooled(zip::Inflated), "ee", &[COUNT]);
}

#[test]
fn panels() {
    check(random_effects(binary::Binary(Noise::Normal)), "ec", &[COIN]);
    check(random_effects(binary::Binary(Noise::Logistic)), "ec", &[COIN]);
    check(random_effects(ordered::Ordered { noise: Noise::Normal, highest: 3.0 }), "ekc", &[LEVEL]);
    check(random_effects(tobit::Censored(LIMITS)), "ecc", &[NUMBER]);
    check(random_effects(poisson::Poisson), "ec", &[COUNT]);
    check(Arc::new(choice::GivenTotal), "e", &[BINARY]);
    check(Arc::new(panel_poisson::GivenCountTotal), "e", &[COUNT]);
    check(Arc::new(panel_poisson::GammaEffects), "ec", &[COUNT]);
}

#[test]
fn durations_frontiers_and_classes() {
    use Distribution::*;
    let (time, entry): (Draw, Draw) = (|_, draw| 0.5 + 2.0 * draw, |_, draw| (draw - 0.5).max(0.0));
    for distribution in [Exponential, Weibull, Lognormal, Loglogistic, Gompertz] {
        for is_frail in [false, true] {
            let spells = Spells { distribution, is_frail, entry: Some(1), event: Some(2), centre: 0.3 };
            check(pooled(spells), "ecc", &[time, entry, COIN]);
        }
    }
    check(pooled(frontier::HalfNormal(-1.0)), "ecc", &[NUMBER]);
    check(pooled(frontier::NormalErrors), "ec", &[NUMBER]);
    check(Arc::new(latent_class::Classes), "ecececs", &[NUMBER]);
}

#[test]
fn quantities_of_margins() {
    let probability = Quantity::probability("", Arc::new(hetprobit::Heteroskedastic), 1.0).kernel;
    let censored = || tobit::CensoredMean { limits: LIMITS, centre: 2.0 };
    check(Arc::new(Pooled(probability)), "ee", &[COIN]);
    check(pooled(binary::NormalProbability(1)), "ee", &[COIN]);
    check(pooled(censored()), "ec", &[NUMBER]);
    check(pooled(Averaged::new(Arc::new(censored()), 1.0)), "ecc", &[NUMBER]);
    check(pooled(poisson::CountMean), "e", &[COUNT]);
    check(pooled(zip::InflatedMean), "ee", &[COUNT]);
}

#[test]
fn coefficients_follow_their_jacobian_and_map_back() {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    for blocks in ["ekc", "eec", "ecs"] {
        let parameters = parameters(blocks, &design(&mut random));
        let point = near(&parameters.start, &mut random);
        let (coefficients, slopes) = parameters.coefficients(&point);
        for place in 0..point.len() {
            let [above, below] = either_side(&point, place, |point| parameters.coefficients(point).0);
            (0..coefficients.len()).for_each(|row| assert_slope(slopes[(row, place)], [above[row], below[row]]));
            assert!(blocks.contains('s') || (parameters.point(&coefficients)[place] - point[place]).abs() < 1e-12);
        }
    }
}

#[test]
fn densities_keep_their_digits_far_in_the_tails() {
    // ln Φ(−40) from the asymptotic series.
    let want = -804.608_442_013_753_8;
    let probit = binary::Binary(Noise::Normal).evaluate(&[vec![1.0, 0.0]], &[vec![-40.0, 40.0]]);
    let ordered = ordered::Ordered { noise: Noise::Normal, highest: 2.0 };
    let middle = ordered.evaluate(&[vec![1.0; 2]], &[vec![-40.0, 45.0], vec![0.0; 2], vec![5.0; 2]]);
    assert!(probit.values.iter().chain(&middle.values).all(|value| (value - want).abs() < 1e-10));
    assert!((probit.first[0][0] - 40.024_968_847_207_26).abs() < 1e-10);
}
