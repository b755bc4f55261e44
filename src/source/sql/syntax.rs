//! Parses an expression, and refuses what is too large, not repeatable or not about one row.

use std::ops::ControlFlow;

use datafusion::logical_expr::Volatility;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Function, Ident, UnaryOperator, Value, visit_expressions_mut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer, Whitespace};
use indexmap::IndexSet;

use super::catalog::CATALOG;
use crate::error::suggest;
use crate::limits;

/// Functions of other rows, which people know from SQL and from formulas.
const ACROSS_ROWS: [&str; 16] = [
    "avg",
    "count",
    "demean",
    "diff",
    "first",
    "lag",
    "lead",
    "max",
    "mean",
    "median",
    "min",
    "rank",
    "row_number",
    "stddev",
    "sum",
    "var",
];

/// Functions that people know from Stata, R and other SQL, and what to write for them.
const FOREIGN: [(&[&str], &str); 6] = [
    (&["if", "iif", "ifelse", "cond"], "CASE WHEN x > 0 THEN a ELSE b END"),
    (&["year", "quarter", "month", "day"], "EXTRACT(year FROM x), or likewise"),
    (&["missing", "isnull", "is.na"], "x IS NULL"),
    (&["mod"], "a % b"),
    (&["sign"], "signum(x)"),
    (&["log1p"], "ln(1 + x)"),
];

pub struct Refusal {
    pub culprit: String,
    pub problem: String,
}

fn refuse<T>(culprit: impl ToString, problem: impl Into<String>) -> Result<T, Refusal> {
    Err(Refusal { culprit: culprit.to_string(), problem: problem.into() })
}

/// The expression, and the names of the columns in it.
pub fn parse(text: &str, is_column: &dyn Fn(&str) -> bool) -> Result<(Expr, Vec<String>), Refusal> {
    let mut tokens = Tokenizer::new(&GenericDialect, text)
        .tokenize()
        .or_else(|cause| refuse(text, format!("is not valid SQL: {}", cause.message)))?;
    let is_double_minus = |token: &Token| matches!(token, Token::Whitespace(Whitespace::SingleLineComment { comment, .. }) if !comment.starts_with(' '));
    if tokens.iter().any(is_double_minus) {
        return refuse(
            "--",
            "starts a comment in SQL; put a space between two minus signs, or before a comment's text",
        );
    }
    tokens.retain(|token| !matches!(token, Token::Whitespace(_)));
    check_size(text, &tokens)?;
    tokens.iter_mut().try_for_each(|token| vet_token(token, is_column))?;

    // Each level of nesting takes up to three of the parser's: a bracket, a sum and a product.
    let mut parser = Parser::new(&GenericDialect).with_recursion_limit(3 * limits::NESTING).with_tokens(tokens);
    let mut tree = parser.parse_expr().or_else(|cause| match cause {
        ParserError::RecursionLimitExceeded => too_deep(text),
        ParserError::ParserError(cause) | ParserError::TokenizerError(cause) => refuse(
            text,
            format!(
                "is not valid SQL: {}",
                cause
                    .replace("Expected:", "expected")
                    .replace("found: EOF", "found its end")
                    .replace("found:", "found")
            ),
        ),
    })?;
    let rest = parser.peek_token().token;
    if rest != Token::EOF {
        return refuse(rest, "follows a complete expression; an operator is missing, or a name needs double quotes");
    }
    let mut columns = IndexSet::new();
    let vet = |expr: &mut Expr| vet_expr(expr, &mut columns).map_or_else(ControlFlow::Break, ControlFlow::Continue);
    match visit_expressions_mut(&mut tree, vet) {
        ControlFlow::Break(refusal) => Err(refusal),
        ControlFlow::Continue(()) => Ok((tree, columns.into_iter().collect())),
    }
}

fn too_deep<T>(text: &str) -> Result<T, Refusal> {
    refuse(text, format!("is nested more than {} deep; split it into several `derive` columns", limits::NESTING))
}

fn check_size(text: &str, tokens: &[Token]) -> Result<(), Refusal> {
    let (mut depth, mut operators) = (0usize, 0);
    for token in tokens {
        match token {
            Token::LParen => depth += 1,
            Token::RParen => depth = depth.saturating_sub(1),
            Token::Word(word) if word.keyword == Keyword::NoKeyword => {}
            Token::Number(..) | Token::SingleQuotedString(_) | Token::Comma => {}
            _ => operators += 1,
        }
        if depth > limits::NESTING {
            return too_deep(text);
        } else if operators > limits::OPERATORS {
            return refuse(
                text,
                format!("has more than {} operators; split it into several `derive` columns", limits::OPERATORS),
            );
        }
    }
    Ok(())
}

fn vet_token(token: &mut Token, is_column: &dyn Fn(&str) -> bool) -> Result<(), Refusal> {
    match token {
        Token::Caret => refuse("^", "is not a power in SQL; write power(x, 2)"),
        // As bitwise operators these would bind tighter than the comparisons around them.
        Token::Ampersand | Token::Overlap => refuse(token, "is not a logical operator in SQL; write AND"),
        Token::Pipe => refuse("|", "is not a logical operator in SQL; write OR"),
        Token::ExclamationMark => refuse("!", "is not a logical operator in SQL; write NOT"),
        Token::DuckIntDiv => refuse("//", "is not supported; write floor(a / b)"),
        Token::Word(word) if word.keyword == Keyword::SELECT && !is_column(&word.value) => {
            refuse(&word.value, "starts a query, but an expression sees only its own row")
        }
        Token::Word(word) if matches!(word.keyword, Keyword::USER | Keyword::INTERVAL) && is_column(&word.value) => {
            *token = Token::make_word(&word.value, Some('"'));
            Ok(())
        }
        _ => Ok(()),
    }
}

fn vet_expr(expr: &mut Expr, columns: &mut IndexSet<String>) -> Result<(), Refusal> {
    match expr {
        Expr::Identifier(name) => drop(columns.insert(name.value.clone())),
        // There are no tables, so a dot belongs to the name, as in R's `log.wage`.
        Expr::CompoundIdentifier(pieces) => {
            let name = pieces.iter().map(|piece| piece.value.as_str()).collect::<Vec<_>>().join(".");
            *expr = Expr::Identifier(Ident::with_quote('"', &name));
            columns.insert(name);
        }
        // DataFusion would refuse NOT before a 0/1 column.
        Expr::UnaryOp { op: UnaryOperator::Not, expr: operand } => {
            let zero = Expr::value(Value::Number("0".to_owned(), false));
            let (left, right) = (Box::new(Expr::Nested(operand.clone())), Box::new(zero));
            *expr = Expr::Nested(Box::new(Expr::BinaryOp { left, op: BinaryOperator::Eq, right }));
        }
        _ if let Some(sides) = compared(expr) => {
            if sides.iter().any(|side| compared(side).is_some()) {
                return refuse(expr, "compares the 0 or 1 of one comparison with a value; join the two with AND");
            } else if sides.iter().any(|side| matches!(side, Expr::Value(value) if value.value == Value::Null)) {
                return refuse(expr, "is never true; write IS NULL or IS NOT NULL");
            }
        }
        Expr::Function(function) => vet_function(function)?,
        Expr::Subquery(_) | Expr::InSubquery { .. } | Expr::Exists { .. } => {
            return refuse(expr, "is a query, but an expression sees only its own row");
        }
        _ => {}
    }
    Ok(())
}

/// The two sides of a comparison.
fn compared(expr: &Expr) -> Option<[&Expr; 2]> {
    use BinaryOperator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    if let Expr::BinaryOp { left, op: Eq | NotEq | Lt | LtEq | Gt | GtEq, right } = expr {
        Some([left, right])
    } else {
        None
    }
}

fn vet_function(function: &Function) -> Result<(), Refusal> {
    let written = function.name.to_string();
    let name = written.to_lowercase();
    if function.over.is_some() || ACROSS_ROWS.contains(&name.as_str()) {
        return refuse(
            written,
            "works across rows, but an expression sees only its own. Use lag, diff or mean in a formula, or greatest and \
             least within a row",
        );
    }
    match CATALOG.functions.get(&name).map(|function| function.signature().volatility) {
        Some(Volatility::Immutable) => Ok(()),
        Some(_) => refuse(written, "differs from run to run, so the results could not be reproduced"),
        None if let Some((_, ours)) = FOREIGN.iter().find(|(names, _)| names.contains(&name.as_str())) => {
            refuse(written, format!("is not an SQL function; write {ours}"))
        }
        None => refuse(written, format!("is not an SQL function; {}", suggest(&name, CATALOG.functions.keys()))),
    }
}
