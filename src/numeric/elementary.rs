//! `exp` and `ln(1 + x)` as straight-line arithmetic, so that loops over slices are vectorised.
//!
//! The widest instructions are chosen at run time. No product is fused with a sum, so every CPU gives the same bits.

use std::f64::consts::LOG2_E;

use super::vector::vectorised;

/// `ln 2` in two parts, of which the first has few enough digits to be multiplied exactly.
const LN_2: [f64; 2] = [0.693_147_180_369_123_8, 1.908_214_929_270_587_7e-10];
/// Adding `1.5 × 2⁵²` rounds to a whole number and leaves it in the low bits.
const ROUNDER: f64 = 6_755_399_441_055_744.0;

/// `eˣ` to two units in the last place. It is zero below −708.
#[inline(always)]
pub fn exp(x: f64) -> f64 {
    let shifted = x * LOG2_E + ROUNDER;
    let doublings = shifted - ROUNDER;
    let r = (x - doublings * LN_2[0]) - doublings * LN_2[1];
    let square = r * r;
    let fourth = square * square;
    // Taylor's series to the 13th power, in groups that do not wait for each other.
    let low = (1.0 / 2.0 + r * (1.0 / 6.0)) + square * (1.0 / 24.0 + r * (1.0 / 120.0));
    let middle = (1.0 / 720.0 + r * (1.0 / 5040.0)) + square * (1.0 / 40_320.0 + r * (1.0 / 362_880.0));
    let high =
        (1.0 / 3_628_800.0 + r * (1.0 / 39_916_800.0)) + square * (1.0 / 479_001_600.0 + r * (1.0 / 6_227_020_800.0));
    let near_one = 1.0 + (r + square * (low + fourth * (middle + fourth * high)));
    let value = near_one * f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52);
    if x < -708.0 {
        0.0
    } else if x > 709.0 {
        f64::INFINITY
    } else {
        value
    }
}

/// `ln(1 + x)` for `x` from 0 to 1, by the series of `2 atanh(x/(2 + x))`.
#[inline(always)]
pub fn ln_1p_fraction(x: f64) -> f64 {
    let t = x / (2.0 + x);
    let square = t * t;
    let fourth = square * square;
    let eighth = fourth * fourth;
    let group = |odd: f64| {
        (1.0 / odd + square * (1.0 / (odd + 2.0))) + fourth * (1.0 / (odd + 4.0) + square * (1.0 / (odd + 6.0)))
    };
    2.0 * t * (1.0 + square * (group(3.0) + eighth * (group(11.0) + eighth * (group(19.0) + eighth * group(27.0)))))
}

pub fn exp_all(points: &[f64]) -> Vec<f64> {
    let mut values = points.to_vec();
    vectorised(
        #[inline(always)]
        || {
            for value in &mut values {
                *value = exp(*value);
            }
        },
    );
    values
}

/// The logistic distribution's `ln Λ` at each point, with two derivatives.
pub fn ln_logistic_all(points: &[f64]) -> [Vec<f64>; 3] {
    let [mut values, mut slopes, mut curvatures] = [(); 3].map(|()| vec![0.0; points.len()]);
    vectorised(
        #[inline(always)]
        || {
            for (((&z, value), slope), curvature) in
                points.iter().zip(&mut values).zip(&mut slopes).zip(&mut curvatures)
            {
                let small = exp(-z.abs());
                let large_share = 1.0 / (1.0 + small);
                *value = if z > 0.0 { 0.0 } else { z } - ln_1p_fraction(small);
                *slope = if z > 0.0 { small * large_share } else { large_share };
                *curvature = -small * large_share * large_share;
            }
        },
    );
    [values, slopes, curvatures]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_functions_agree_with_the_standard_library() {
        let points: Vec<f64> = (-7000..7000).map(|step| f64::from(step) * 0.100_7).collect();
        for (got, x) in exp_all(&points).iter().zip(&points) {
            assert!((got / x.exp() - 1.0).abs() < 5e-16, "at {x}");
        }
        for x in (1..=1000).map(|step| (f64::from(step) / 1000.0).powi(5)) {
            assert!((ln_1p_fraction(x) / x.ln_1p() - 1.0).abs() < 7e-16, "at {x}");
        }
        assert_eq!(exp_all(&[-1e300, 0.0, 1e300]), [0.0, 1.0, f64::INFINITY]);
        assert!(exp(f64::NAN).is_nan());
    }
}
