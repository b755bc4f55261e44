//! Arithmetic on columns: the variables of a formula and the two sides of a hypothesis.

use std::fmt::{self, Display};

/// Displays as its term name: as written, without spaces.
#[derive(Clone, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub enum Expr {
    /// A column's numbers, or a text column's level codes.
    Column(String),
    /// Any column's level codes, exact whatever its type.
    Levels(String),
    /// An SQL expression; a condition is 1 or 0.
    Sql(String),
    /// Kept as written.
    Number(String),
    Parentheses(Box<Expr>),
    Negate(Box<Expr>),
    Binary(Box<Expr>, Operator, Box<Expr>),
    Call(Function, Box<Expr>),
    /// The value so many periods earlier; negative for a lead.
    Shift(Box<Expr>, i64),
    Within(Within, Box<Expr>),
}

/// Declares an enum together with the spelling of each variant.
macro_rules! spelled {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $text:literal),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
        pub enum $name { $($variant),* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn spelling(self) -> &'static str {
                match self { $(Self::$variant => $text),* }
            }
        }
    };
}

spelled! {
    /// Longer spellings come first, as the parser takes the first that matches.
    Operator {
        Equal = "==", NotEqual = "!=", AtMost = "<=", AtLeast = ">=", Less = "<", Greater = ">", And = "&",
        Add = "+", Subtract = "-", Multiply = "*", Divide = "/", Power = "^",
    }
}

spelled! {
    Function {
        Identity = "I", Log = "log", Ln = "ln", Log2 = "log2", Log10 = "log10", Log1p = "log1p", Exp = "exp",
        Sqrt = "sqrt", Abs = "abs", Asinh = "asinh",
    }
}

spelled! {
    /// Operators on one individual's values.
    Within { Diff = "diff", Mean = "mean", Demean = "demean", First = "first" }
}

impl Operator {
    pub fn precedence(self) -> u8 {
        match self {
            Self::And => 1,
            Self::Add | Self::Subtract => 3,
            Self::Multiply | Self::Divide => 4,
            Self::Power => 6,
            _ => 2,
        }
    }

    /// Missing if either side is.
    #[inline]
    pub fn apply(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Divide => a / b,
            _ if a.is_nan() || b.is_nan() => f64::NAN,
            Self::Power if b == 2.0 => a * a,
            Self::Power => a.powf(b),
            Self::Equal => f64::from(a == b),
            Self::NotEqual => f64::from(a != b),
            Self::AtMost => f64::from(a <= b),
            Self::AtLeast => f64::from(a >= b),
            Self::Less => f64::from(a < b),
            Self::Greater => f64::from(a > b),
            Self::And => f64::from(a != 0.0 && b != 0.0),
        }
    }

    fn partials(self, a: f64, b: f64) -> [f64; 2] {
        match self {
            Self::Add => [1.0, 1.0],
            Self::Subtract => [1.0, -1.0],
            Self::Multiply => [b, a],
            Self::Divide => [1.0 / b, -a / (b * b)],
            Self::Power => [b * a.powf(b - 1.0), a.powf(b) * a.ln()],
            _ => [0.0, 0.0],
        }
    }
}

impl Function {
    #[inline]
    pub fn apply(self, x: f64) -> f64 {
        match self {
            Self::Identity => x,
            Self::Log | Self::Ln => x.ln(),
            Self::Log2 => x.log2(),
            Self::Log10 => x.log10(),
            Self::Log1p => x.ln_1p(),
            Self::Exp => x.exp(),
            Self::Sqrt => x.sqrt(),
            Self::Abs => x.abs(),
            Self::Asinh => x.asinh(),
        }
    }

    fn slope(self, x: f64) -> f64 {
        match self {
            Self::Identity => 1.0,
            Self::Log | Self::Ln => 1.0 / x,
            Self::Log2 => std::f64::consts::LOG2_E / x,
            Self::Log10 => std::f64::consts::LOG10_E / x,
            Self::Log1p => 1.0 / (1.0 + x),
            Self::Exp => x.exp(),
            Self::Sqrt => 0.5 / x.sqrt(),
            Self::Abs => x.signum(),
            Self::Asinh => 1.0 / x.hypot(1.0),
        }
    }
}

impl Expr {
    /// Shifts do not merge: `lag(lag(x))` is missing across a gap that `lag(x, 2)` reaches over.
    pub fn shifted(self, periods: i64) -> Self {
        if periods == 0 { self } else { Self::Shift(Box::new(self), periods) }
    }

    pub fn children(&self) -> Vec<&Expr> {
        match self {
            Self::Column(_) | Self::Levels(_) | Self::Sql(_) | Self::Number(_) => Vec::new(),
            Self::Binary(left, _, right) => vec![left, right],
            Self::Parentheses(inner) | Self::Negate(inner) | Self::Call(_, inner) => vec![inner],
            Self::Shift(inner, _) | Self::Within(_, inner) => vec![inner],
        }
    }

    /// This expression and everything inside it.
    pub fn parts(&self) -> Vec<&Expr> {
        std::iter::once(self).chain(self.children().into_iter().flat_map(Expr::parts)).collect()
    }

    pub fn columns(&self) -> impl Iterator<Item = &str> {
        self.parts().into_iter().filter_map(|part| match part {
            Self::Column(name) | Self::Levels(name) => Some(name.as_str()),
            _ => None,
        })
    }

    /// What the arithmetic within one row starts from: columns, and results of operators that reach other rows.
    pub fn atoms(&self) -> Vec<&Expr> {
        match self {
            Self::Column(_) | Self::Levels(_) | Self::Sql(_) | Self::Shift(..) | Self::Within(..) => vec![self],
            _ => self.children().into_iter().flat_map(Expr::atoms).collect(),
        }
    }

    /// The value and its derivative in one direction, given those of each atom.
    pub fn value_and_slope(&self, atom: &dyn Fn(&Expr) -> (f64, f64)) -> (f64, f64) {
        // A partial derivative may not exist where its argument does not move, as for the 2 in x^2 at x < 0.
        let chain = |partial: f64, slope: f64| if slope == 0.0 { 0.0 } else { partial * slope };
        match self {
            Self::Number(text) => (text.parse().unwrap_or(f64::NAN), 0.0),
            Self::Parentheses(inner) => inner.value_and_slope(atom),
            Self::Negate(inner) => {
                let (value, slope) = inner.value_and_slope(atom);
                (-value, -slope)
            }
            Self::Call(function, inner) => {
                let (value, slope) = inner.value_and_slope(atom);
                (function.apply(value), chain(function.slope(value), slope))
            }
            Self::Binary(left, operator, right) => {
                let ((a, left_slope), (b, right_slope)) = (left.value_and_slope(atom), right.value_and_slope(atom));
                let partials = operator.partials(a, b);
                (operator.apply(a, b), chain(partials[0], left_slope) + chain(partials[1], right_slope))
            }
            _ => atom(self),
        }
    }

    pub fn is_linear(&self) -> bool {
        let is_constant = |expr: &Expr| expr.atoms().is_empty();
        match self {
            Self::Binary(left, Operator::Add | Operator::Subtract, right) => left.is_linear() && right.is_linear(),
            Self::Binary(left, Operator::Multiply | Operator::Divide, right) if is_constant(right) => left.is_linear(),
            Self::Binary(left, Operator::Multiply, right) if is_constant(left) => right.is_linear(),
            Self::Parentheses(inner) | Self::Negate(inner) => inner.is_linear(),
            Self::Column(_) | Self::Shift(..) | Self::Within(..) => true,
            other => is_constant(other),
        }
    }
}

impl Display for Expr {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Column(text) | Self::Levels(text) | Self::Sql(text) | Self::Number(text) => out.write_str(text),
            Self::Parentheses(inner) => write!(out, "({inner})"),
            Self::Negate(inner) => write!(out, "-{inner}"),
            Self::Binary(left, operator, right) => write!(out, "{left}{}{right}", operator.spelling()),
            Self::Call(function, inner) => write!(out, "{}({inner})", function.spelling()),
            Self::Shift(inner, periods) => {
                write!(out, "{}({inner},{})", if *periods < 0 { "lead" } else { "lag" }, periods.abs())
            }
            Self::Within(operator, inner) => write!(out, "{}({inner})", operator.spelling()),
        }
    }
}
