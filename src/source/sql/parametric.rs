//! Splits an SQL expression in columns and parameters into a [`Tape`] and the parts that the data alone determine.
//!
//! Those parts may use all of SQL and are computed once, like `derive`. What holds a parameter must be differentiable.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, CaseWhen, Expr as Ast, Function, FunctionArg, FunctionArgExpr, FunctionArguments, UnaryOperator,
    visit_expressions,
};

use super::{Sql, refused};
use crate::error::{Error, Result};
use crate::numeric::tape::{FUNCTIONS, Node, Operation, Tape};
use crate::spec::expr::Expr;

const PLACE: &str = "`residuals`";

/// The tape's columns are places in `variables`, to which it adds those it needs.
pub fn parametric(text: &str, parameters: &[String], variables: &mut Vec<Expr>) -> Result<Tape> {
    // A column or parameter may be spelled like a keyword, but no residual is a query.
    let sql = Sql::parse(text, PLACE, &|name| !name.eq_ignore_ascii_case("select"))?;
    let mut splitter = Splitter { parameters, variables, tape: Tape::default() };
    splitter.node(&sql.tree)?;
    Ok(splitter.tape)
}

struct Splitter<'a> {
    parameters: &'a [String],
    variables: &'a mut Vec<Expr>,
    tape: Tape,
}

impl Splitter<'_> {
    fn parameter(&self, expr: &Ast) -> Option<usize> {
        let Ast::Identifier(name) = expr else { return None };
        self.parameters.iter().position(|parameter| *parameter == name.value)
    }

    fn has_parameter(&self, expr: &Ast) -> bool {
        visit_expressions(expr, |part| self.parameter(part).map_or(ControlFlow::Continue(()), ControlFlow::Break))
            .is_break()
    }

    fn node(&mut self, expr: &Ast) -> Result<usize> {
        if let Some(index) = self.parameter(expr) {
            return Ok(self.tape.push(Node::Parameter(index)));
        } else if !self.has_parameter(expr) {
            return Ok(self.data(expr));
        }
        match expr {
            Ast::Nested(inner) | Ast::UnaryOp { op: UnaryOperator::Plus, expr: inner } => self.node(inner),
            Ast::UnaryOp { op: UnaryOperator::Minus, expr: inner } => {
                let zero = self.tape.push(Node::Constant(0.0));
                self.binary(zero, Operation::Subtract, inner)
            }
            Ast::BinaryOp { .. } => self.chain(expr),
            Ast::Function(function) => self.call(function),
            Ast::Case { operand, conditions, else_result: Some(otherwise), .. } => {
                let otherwise = self.node(otherwise)?;
                conditions.iter().rev().try_fold(otherwise, |later, case| self.choice(operand.as_deref(), case, later))
            }
            _ => Err(not_differentiable(expr)),
        }
    }

    fn data(&mut self, expr: &Ast) -> usize {
        let variable = match (expr, expr.to_string()) {
            (Ast::Identifier(name), _) => Expr::Column(name.value.clone()),
            (_, text) => match text.parse::<f64>() {
                Ok(value) => return self.tape.push(Node::Constant(value)),
                Err(_) => Expr::Sql(text),
            },
        };
        let place = self.variables.iter().position(|known| *known == variable).unwrap_or_else(|| {
            self.variables.push(variable);
            self.variables.len() - 1
        });
        self.tape.push(Node::Column(place))
    }

    fn binary(&mut self, left: usize, operation: Operation, right: &Ast) -> Result<usize> {
        let right = self.node(right)?;
        Ok(self.tape.push(Node::Binary(left, operation, right)))
    }

    /// A long sum leans to the left, and is followed without recursion.
    fn chain(&mut self, mut expr: &Ast) -> Result<usize> {
        let mut steps = Vec::new();
        while let (Ast::BinaryOp { left, op, right }, true) = (expr, self.has_parameter(expr)) {
            let operation = match op {
                BinaryOperator::Plus => Operation::Add,
                BinaryOperator::Minus => Operation::Subtract,
                BinaryOperator::Multiply => Operation::Multiply,
                BinaryOperator::Divide => Operation::Divide,
                _ => return Err(not_differentiable(expr)),
            };
            steps.push((operation, right));
            expr = left;
        }
        let first = self.node(expr)?;
        steps.into_iter().rev().try_fold(first, |left, (operation, right)| self.binary(left, operation, right))
    }

    fn call(&mut self, function: &Function) -> Result<usize> {
        let name = function.name.to_string().to_lowercase();
        let operation = match (name.as_str(), &arguments(function)[..]) {
            ("log", [x]) => return self.smooth("ln", x, function),
            ("log", [base, x]) => {
                let (above, below) = (self.smooth("ln", x, function)?, self.smooth("ln", base, function)?);
                return Ok(self.tape.push(Node::Binary(above, Operation::Divide, below)));
            }
            (name, [x]) => return self.smooth(name, x, function),
            ("power" | "pow", [_, _]) => Operation::Power,
            ("greatest", [_, ..]) => Operation::Greatest,
            ("least", [_, ..]) => Operation::Least,
            _ => return Err(not_differentiable(function)),
        };
        let arguments = arguments(function);
        let first = self.node(arguments[0])?;
        arguments[1..].iter().try_fold(first, |left, right| self.binary(left, operation, right))
    }

    fn smooth(&mut self, name: &str, argument: &Ast, call: &Function) -> Result<usize> {
        let function = FUNCTIONS.iter().position(|known| known.0 == name).ok_or_else(|| not_differentiable(call))?;
        let argument = self.node(argument)?;
        Ok(self.tape.push(Node::Call(function, argument)))
    }

    fn choice(&mut self, subject: Option<&Ast>, case: &CaseWhen, otherwise: usize) -> Result<usize> {
        let nested = |expr: &Ast| Box::new(Ast::Nested(Box::new(expr.clone())));
        let equality =
            |subject| Ast::BinaryOp { left: nested(subject), op: BinaryOperator::Eq, right: nested(&case.condition) };
        let condition = subject.map_or_else(|| case.condition.clone(), equality);
        if self.has_parameter(&condition) {
            return Err(not_differentiable(&condition));
        }
        let (condition, then) = (self.data(&condition), self.node(&case.result)?);
        Ok(self.tape.push(Node::Choice { condition, then, otherwise }))
    }
}

/// None unless all are plain expressions.
fn arguments(function: &Function) -> Vec<&Ast> {
    let FunctionArguments::List(list) = &function.args else { return Vec::new() };
    let plain = list.args.iter().map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
        _ => None,
    });
    plain.collect::<Option<_>>().unwrap_or_default()
}

fn not_differentiable(culprit: &dyn std::fmt::Display) -> Error {
    let allowed = "+, -, *, /, power, exp, ln, sqrt, abs, trigonometric functions, greatest, least, and the results of a CASE that has an ELSE";
    refused(&culprit.to_string(), PLACE, &format!("has no derivative in its parameters; they may stand in {allowed}"))
}
