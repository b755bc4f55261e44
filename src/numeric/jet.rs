//! Second-order forward differentiation, so that a likelihood is written once, as its formula.

use std::array::from_fn;
use std::ops::{Add, Div, Mul, Neg, Sub};

use super::normal;
use super::special::LN_SQRT_2PI;

/// A value with its gradient and Hessian in `N` variables.
#[derive(Clone, Copy, Debug)]
pub struct Jet<const N: usize> {
    pub value: f64,
    pub first: [f64; N],
    pub second: [[f64; N]; N],
}

impl<const N: usize> Jet<N> {
    #[inline(always)]
    pub fn constant(value: f64) -> Self {
        Self { value, first: [0.0; N], second: [[0.0; N]; N] }
    }

    #[inline(always)]
    pub fn variables(values: [f64; N]) -> [Self; N] {
        from_fn(|index| Self { first: from_fn(|other| f64::from(index == other)), ..Self::constant(values[index]) })
    }

    /// Applies a function given its value and two derivatives at `self.value`.
    #[inline(always)]
    pub fn chain(self, [value, slope, curvature]: [f64; 3]) -> Self {
        Self {
            value,
            first: from_fn(|i| slope * self.first[i]),
            second: from_fn(|i| from_fn(|j| slope * self.second[i][j] + curvature * self.first[i] * self.first[j])),
        }
    }

    /// [`Jet::chain`] for a function of `M` arguments.
    #[inline(always)]
    pub fn compose<const M: usize>(arguments: [Self; M], value: f64, first: [f64; M], second: [[f64; M]; M]) -> Self {
        let mut result = Self::constant(value);
        for (a, left) in arguments.iter().enumerate() {
            for i in 0..N {
                result.first[i] += first[a] * left.first[i];
                for j in 0..N {
                    let across: f64 = (0..M).map(|b| second[a][b] * arguments[b].first[j]).sum();
                    result.second[i][j] += first[a] * left.second[i][j] + left.first[i] * across;
                }
            }
        }
        result
    }

    #[inline(always)]
    pub fn exp(self) -> Self {
        self.chain([self.value.exp(); 3])
    }

    pub fn ln(self) -> Self {
        self.chain([self.value.ln(), self.value.recip(), -self.value.powi(-2)])
    }

    pub fn sinh(self) -> Self {
        self.chain([self.value.sinh(), self.value.cosh(), self.value.sinh()])
    }

    pub fn cosh(self) -> Self {
        self.chain([self.value.cosh(), self.value.sinh(), self.value.cosh()])
    }

    pub fn tanh(self) -> Self {
        let (value, slope) = (self.value.tanh(), self.value.cosh().powi(-2));
        self.chain([value, slope, -2.0 * value * slope])
    }

    /// `ln(1 + eˣ)`.
    #[inline(always)]
    pub fn softplus(self) -> Self {
        let small = (-self.value.abs()).exp();
        let large_share = 1.0 / (1.0 + small);
        let slope = if self.value > 0.0 { large_share } else { small * large_share };
        self.chain([self.value.max(0.0) + small.ln_1p(), slope, small * large_share * large_share])
    }

    /// `ln(eˣ − eʸ)` for `x > y`, and NaN otherwise.
    pub fn ln_exp_minus(self, smaller: Self) -> Self {
        let gap = self - smaller;
        let odds = gap.value.exp_m1().recip();
        let value = if gap.value < 1.0 { (-(-gap.value).exp_m1()).ln() } else { (-(-gap.value).exp()).ln_1p() };
        self + gap.chain([value, odds, -odds * (1.0 + odds)])
    }

    #[inline(always)]
    pub fn ln_normal_cdf(self) -> Self {
        self.chain(normal::ln_cdf(self.value))
    }

    #[inline(always)]
    pub fn ln_normal_pdf(self) -> Self {
        self * self * -0.5 - LN_SQRT_2PI
    }
}

impl<const N: usize> Add for Jet<N> {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self {
            value: self.value + other.value,
            first: from_fn(|i| self.first[i] + other.first[i]),
            second: from_fn(|i| from_fn(|j| self.second[i][j] + other.second[i][j])),
        }
    }
}

#[allow(clippy::suspicious_arithmetic_impl, reason = "the product rule adds")]
impl<const N: usize> Mul for Jet<N> {
    type Output = Self;

    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        let mixed = |i: usize, j: usize| self.first[i] * other.first[j] + self.first[j] * other.first[i];
        Self {
            value: self.value * other.value,
            first: from_fn(|i| self.value * other.first[i] + other.value * self.first[i]),
            second: from_fn(|i| {
                from_fn(|j| self.value * other.second[i][j] + other.value * self.second[i][j] + mixed(i, j))
            }),
        }
    }
}

impl<const N: usize> Div for Jet<N> {
    type Output = Self;

    fn div(self, other: Self) -> Self {
        let inverse = other.value.recip();
        self.mul(other.chain([inverse, -inverse * inverse, 2.0 * inverse.powi(3)]))
    }
}

impl<const N: usize> Neg for Jet<N> {
    type Output = Self;

    #[inline(always)]
    fn neg(self) -> Self {
        self * -1.0
    }
}

impl<const N: usize> Sub for Jet<N> {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        self.add(-other)
    }
}

impl<const N: usize> Add<f64> for Jet<N> {
    type Output = Self;

    #[inline(always)]
    fn add(self, number: f64) -> Self {
        Self { value: self.value + number, ..self }
    }
}

impl<const N: usize> Sub<f64> for Jet<N> {
    type Output = Self;

    #[inline(always)]
    fn sub(self, number: f64) -> Self {
        Self { value: self.value - number, ..self }
    }
}

impl<const N: usize> Mul<f64> for Jet<N> {
    type Output = Self;

    #[inline(always)]
    fn mul(self, number: f64) -> Self {
        Self {
            value: self.value * number,
            first: from_fn(|i| self.first[i] * number),
            second: from_fn(|i| from_fn(|j| self.second[i][j] * number)),
        }
    }
}
