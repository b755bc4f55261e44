//! Arithmetic in parameters and columns, evaluated with its exact derivatives over a run of rows at once.
//!
//! The derivatives are accumulated in reverse, so they cost one more sweep however many parameters there are.
//! Griewank and Walther (2008), *Evaluating Derivatives*, ch. 3.

use std::f64::consts::{LOG2_E, LOG10_E};

use serde::{Deserialize, Serialize};

use super::{Matrix, vector};

/// A function's name, its value at `x`, and its slope given `x` and that value.
type Smooth = (&'static str, fn(f64) -> f64, fn(f64, f64) -> f64);

pub const FUNCTIONS: &[Smooth] = &[
    ("exp", f64::exp, |_, value| value),
    ("ln", f64::ln, |x, _| 1.0 / x),
    ("log2", f64::log2, |x, _| LOG2_E / x),
    ("log10", f64::log10, |x, _| LOG10_E / x),
    ("sqrt", f64::sqrt, |_, value| 0.5 / value),
    ("cbrt", f64::cbrt, |_, value| 1.0 / (3.0 * value * value)),
    ("abs", f64::abs, |x, _| x.signum()),
    ("sin", f64::sin, |x, _| x.cos()),
    ("cos", f64::cos, |x, _| -x.sin()),
    ("tan", f64::tan, |_, value| 1.0 + value * value),
    ("asin", f64::asin, |x, _| 1.0 / (1.0 - x * x).sqrt()),
    ("acos", f64::acos, |x, _| -1.0 / (1.0 - x * x).sqrt()),
    ("atan", f64::atan, |x, _| 1.0 / (1.0 + x * x)),
    ("sinh", f64::sinh, |x, _| x.cosh()),
    ("cosh", f64::cosh, |x, _| x.sinh()),
    ("tanh", f64::tanh, |x, _| x.cosh().powi(-2)),
    ("asinh", f64::asinh, |x, _| 1.0 / x.hypot(1.0)),
    ("acosh", f64::acosh, |x, _| 1.0 / (x * x - 1.0).sqrt()),
    ("atanh", f64::atanh, |x, _| 1.0 / (1.0 - x * x)),
];

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Operation {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
    Greatest,
    Least,
}

/// Operands are earlier nodes, and each node is the operand of one other at most.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Node {
    Constant(f64),
    Parameter(usize),
    Column(usize),
    /// A place in [`FUNCTIONS`], and the argument.
    Call(usize, usize),
    Binary(usize, Operation, usize),
    Choice {
        condition: usize,
        then: usize,
        otherwise: usize,
    },
}

/// The last node is the result.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Tape(pub Vec<Node>);

fn zip_with(left: &[f64], right: &[f64], combine: impl Fn(f64, f64) -> f64) -> Vec<f64> {
    left.iter().zip(right).map(|(a, b)| combine(*a, *b)).collect()
}

impl Operation {
    fn apply(self, left: &[f64], right: &[f64]) -> Vec<f64> {
        match self {
            Self::Add => zip_with(left, right, |a, b| a + b),
            Self::Subtract => zip_with(left, right, |a, b| a - b),
            Self::Multiply => zip_with(left, right, |a, b| a * b),
            Self::Divide => zip_with(left, right, |a, b| a / b),
            Self::Power => zip_with(left, right, f64::powf),
            Self::Greatest => zip_with(left, right, |a, b| if a >= b || a.is_nan() { a } else { b }),
            Self::Least => zip_with(left, right, |a, b| if a <= b || a.is_nan() { a } else { b }),
        }
    }

    #[inline]
    fn left_slope(self, a: f64, b: f64, value: f64) -> f64 {
        match self {
            Self::Add | Self::Subtract => 1.0,
            Self::Multiply => b,
            Self::Divide => 1.0 / b,
            Self::Power if a == 0.0 => b * a.powf(b - 1.0),
            Self::Power => b * value / a,
            Self::Greatest | Self::Least => f64::from(value == a),
        }
    }

    #[inline]
    fn right_slope(self, a: f64, b: f64, value: f64) -> f64 {
        match self {
            Self::Add => 1.0,
            Self::Subtract => -1.0,
            Self::Multiply => a,
            Self::Divide => -value / b,
            Self::Power if value == 0.0 => 0.0,
            Self::Power => value * a.ln(),
            Self::Greatest | Self::Least => f64::from(value != a),
        }
    }
}

impl Tape {
    /// Returns the node's number.
    pub fn push(&mut self, node: Node) -> usize {
        self.0.push(node);
        self.0.len() - 1
    }

    pub fn has_parameter(&self, parameter: usize) -> bool {
        self.0.iter().any(|node| matches!(node, Node::Parameter(own) if *own == parameter))
    }

    /// The value in each row of `columns`, and a column of derivatives for each parameter.
    pub fn evaluate(&self, parameters: &[f64], columns: &Matrix) -> (Vec<f64>, Matrix) {
        let mut values = self.forward(parameters, columns);
        let mut jacobian = Matrix::zeros(columns.rows(), parameters.len());
        self.backward(&values, &mut jacobian);
        (values.pop().unwrap_or_default(), jacobian)
    }

    fn forward(&self, parameters: &[f64], columns: &Matrix) -> Vec<Vec<f64>> {
        let (rows, mut values) = (columns.rows(), Vec::<Vec<f64>>::with_capacity(self.0.len()));
        for node in &self.0 {
            values.push(match *node {
                Node::Constant(value) => vec![value; rows],
                Node::Parameter(index) => vec![parameters[index]; rows],
                Node::Column(index) => columns.col(index).to_vec(),
                Node::Call(function, inner) => values[inner].iter().map(|x| FUNCTIONS[function].1(*x)).collect(),
                Node::Binary(left, operation, right) => operation.apply(&values[left], &values[right]),
                Node::Choice { condition, then, otherwise } => {
                    let chosen = |row: usize| if values[condition][row] != 0.0 { then } else { otherwise };
                    (0..rows).map(|row| values[chosen(row)][row]).collect()
                }
            });
        }
        values
    }

    fn backward(&self, values: &[Vec<f64>], jacobian: &mut Matrix) {
        let varies = |node: usize| !matches!(self.0[node], Node::Constant(_) | Node::Column(_));
        // Each node with the derivative of the result with respect to it.
        let mut pending = vec![(self.0.len() - 1, vec![1.0; jacobian.rows()])];
        while let Some((node, adjoint)) = pending.pop() {
            let own = &values[node];
            match self.0[node] {
                Node::Constant(_) | Node::Column(_) => {}
                Node::Parameter(index) => vector::add_scaled(jacobian.col_mut(index), 1.0, &adjoint),
                Node::Call(function, inner) => {
                    pending.push((inner, chain(&adjoint, |row| FUNCTIONS[function].2(values[inner][row], own[row]))));
                }
                Node::Binary(left, operation, right) => {
                    let (a, b) = (&values[left], &values[right]);
                    if varies(left) {
                        pending.push((left, chain(&adjoint, |row| operation.left_slope(a[row], b[row], own[row]))));
                    }
                    if varies(right) {
                        pending.push((right, chain(&adjoint, |row| operation.right_slope(a[row], b[row], own[row]))));
                    }
                }
                Node::Choice { condition, then, otherwise } => {
                    pending.push((then, chain(&adjoint, |row| f64::from(values[condition][row] != 0.0))));
                    pending.push((otherwise, chain(&adjoint, |row| f64::from(values[condition][row] == 0.0))));
                }
            }
        }
    }
}

/// A zero on either side wins, since the other need not exist there: in a branch not taken, or in `√(b·x)` at `x = 0`.
fn chain(adjoint: &[f64], slope: impl Fn(usize) -> f64) -> Vec<f64> {
    let product = |(row, &outer): (usize, &f64)| match slope(row) {
        inner if inner == 0.0 || outer == 0.0 => 0.0,
        inner => outer * inner,
    };
    adjoint.iter().enumerate().map(product).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_slopes_match_differences(tape: &Tape, point: [f64; 2]) {
        let columns = Matrix::zeros(1, 0);
        let (_, jacobian) = tape.evaluate(&point, &columns);
        for index in 0..2 {
            let moved = |by: f64| tape.evaluate(&vector::combined(&point, by, &vector::unit(2, index)), &columns).0[0];
            let (exact, difference) = (jacobian[(0, index)], (moved(1e-6) - moved(-1e-6)) / 2e-6);
            assert!((exact - difference).abs() < 1e-7, "{exact} against {difference}");
        }
    }

    #[test]
    fn every_derivative_matches_finite_differences() {
        for (function, (name, ..)) in FUNCTIONS.iter().enumerate() {
            let tape = Tape(vec![Node::Parameter(0), Node::Call(function, 0)]);
            assert_slopes_match_differences(&tape, [if *name == "acosh" { 1.4 } else { 0.4 }, 0.0]);
        }
        use Operation::*;
        for operation in [Add, Subtract, Multiply, Divide, Power, Greatest, Least] {
            let tape = Tape(vec![Node::Parameter(0), Node::Parameter(1), Node::Binary(0, operation, 1)]);
            assert_slopes_match_differences(&tape, [0.7, 1.9]);
        }
    }
}
