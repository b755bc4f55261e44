//! Equations and expressions in a model's term names: constraints, Wald hypotheses and functions of coefficients.

use super::expr::{Expr, Operator};
use super::parser::{Parser, continues_name};
use crate::error::{Result, bail, fault, suggest};
use crate::numeric::restriction::{LinearEquation, Restriction};

/// A function of the coefficients named `terms`.
pub struct Function<'a> {
    expr: Expr,
    terms: &'a [String],
}

/// The names a model's coefficients go by.
#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub kept: &'a [String],
    pub omitted: &'a [String],
}

impl<'a> Names<'a> {
    /// The sides of `a = b = …`.
    fn sides(self, text: &str) -> Result<Vec<Function<'a>>> {
        let all = [self.kept, self.omitted].concat();
        let text = text.replace("==", "=");
        let mut parser = Parser::new(&text, &all);
        let mut sides = vec![parser.arithmetic()?];
        while parser.eat("=") {
            sides.push(parser.arithmetic()?);
        }
        let unknown =
            |name: &str| fault!(Usage, "`{text}` names a term the model does not have; {}", suggest(name, self.kept));
        if parser.rest().starts_with(':') {
            return Err(unknown(text.split('=').next().unwrap_or_default().trim()));
        }
        parser.finish("an operator or `=`")?;
        for name in sides.iter().flat_map(Expr::atoms).map(Expr::to_string) {
            if self.omitted.contains(&name) && !self.kept.contains(&name) {
                bail!(Model, "`{text}` names `{name}`, which was omitted as collinear; remove it there");
            } else if !self.kept.contains(&name) {
                return Err(unknown(&name));
            }
        }
        if sides
            .iter()
            .flat_map(Expr::parts)
            .any(|part| matches!(part, Expr::Binary(_, operator, _) if operator.precedence() < 3))
        {
            bail!(Usage, "`{text}` is an inequality; write an equation with `=`");
        }
        Ok(sides.into_iter().map(|expr| Function { expr, terms: self.kept }).collect())
    }

    pub fn expression(self, text: &str) -> Result<Function<'a>> {
        let mut sides = self.sides(text)?;
        sides
            .pop()
            .filter(|_| sides.is_empty())
            .ok_or_else(|| fault!(Usage, "`{text}` is an equation; give an expression without `=`"))
    }

    /// Functions that the equations set to zero. A side that stands alone equals zero.
    pub fn equations(self, texts: &[String]) -> Result<Vec<Function<'a>>> {
        let mut functions = Vec::new();
        for text in texts {
            let sides = self.sides(text)?;
            let difference = |pair: &[Function]| {
                Expr::Binary(pair[0].expr.clone().into(), Operator::Subtract, pair[1].expr.clone().into())
            };
            match sides.len() {
                1 => functions.extend(sides),
                _ => {
                    functions.extend(sides.windows(2).map(|pair| Function { expr: difference(pair), terms: self.kept }))
                }
            }
        }
        Ok(functions)
    }

    pub fn linear_equations(self, constraints: &[String]) -> Result<Vec<LinearEquation>> {
        let origin = vec![0.0; self.kept.len()];
        let linear = |function: Function| {
            let (weights, value) = (function.gradient(&origin), -function.value(&origin));
            if !function.expr.is_linear() || !value.is_finite() || weights.iter().any(|weight| !weight.is_finite()) {
                bail!(
                    Usage,
                    "the constraint on `{}` is not linear in the coefficients; test it with `wald` instead",
                    function.expr
                );
            }
            Ok(LinearEquation { weights, value })
        };
        self.equations(constraints)?.into_iter().map(linear).collect()
    }

    pub fn restriction(self, constraints: &[String]) -> Result<Restriction> {
        Restriction::new(self.kept.len(), &self.linear_equations(constraints)?)
    }
}

impl Function<'_> {
    fn evaluate(&self, coefficients: &[f64], direction: Option<usize>) -> (f64, f64) {
        self.expr.value_and_slope(&|atom| {
            let name = atom.to_string();
            let index = self.terms.iter().position(|term| *term == name);
            (index.map_or(f64::NAN, |index| coefficients[index]), f64::from(index == direction))
        })
    }

    pub fn value(&self, coefficients: &[f64]) -> f64 {
        self.evaluate(coefficients, None).0
    }

    pub fn gradient(&self, coefficients: &[f64]) -> Vec<f64> {
        (0..coefficients.len()).map(|index| self.evaluate(coefficients, Some(index)).1).collect()
    }
}

/// The first word of `text` that can be no part of a term's name, judged before the data has given the levels.
pub fn stray_word<'t>(text: &'t str, columns: &[&str]) -> Option<&'t str> {
    const ANCILLARY: [&str; 8] = ["Intercept", "sigma", "rho", "alpha", "lambda", "cut", "gamma", "theta"];
    let before_levels = text.split("::").next()?;
    let mut rest = before_levels;
    while let Some(start) = rest.find(continues_name) {
        let after = rest[start..].trim_start_matches(continues_name);
        let word = &rest[start..rest.len() - after.len()];
        // A word before `/` may name an equation, and after that a level or an equation's name may hold anything.
        let is_known = word.starts_with(|c: char| c.is_ascii_digit() || c == '.')
            || after.trim_start().starts_with('(')
            || after.split(['+', '*', '=']).next().is_some_and(|term| term.contains('/'))
            || ANCILLARY.iter().any(|name| word.starts_with(name))
            || columns.iter().any(|column| column.split(|c| !continues_name(c)).any(|part| part == word));
        if !is_known {
            return Some(word);
        }
        rest = after;
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn term_names_are_read_whole() {
        let kept = ["(Intercept)", "a/x", "a", "x", "lag(x,1)", "g::north east", "t::-1"].map(String::from);
        let names = Names { kept: &kept, omitted: &[] };
        let function = names.expression("2*(Intercept) + a/x - x/(1 - lag(x)) + g::north east - t::-1 + `a`").unwrap();
        assert_eq!(function.value(&[1.0, 10.0, 100.0, 3.0, 0.5, 1000.0, 7.0]), 1099.0);
        assert_eq!(
            function.gradient(&[1.0, 10.0, 100.0, 3.0, 0.5, 1000.0, 7.0]),
            [2.0, 1.0, 1.0, -2.0, -12.0, 1.0, -1.0]
        );
        assert!(names.linear_equations(&["a * x = 1".into()]).is_err());
    }
}
