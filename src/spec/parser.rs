//! The cursor and the arithmetic grammar that formulas and hypotheses share.

use std::fmt::Display;

use super::expr::{Expr, Function, Operator, Within};
use crate::error::{Error, Result, fault, suggest};
use crate::limits;

pub struct Parser<'a> {
    text: &'a str,
    position: usize,
    depth: usize,
    operators: usize,
    /// Term names that are read whole, however they are spelled.
    names: &'a [String],
}

/// Functions that stand for several values, which only a formula can take, come back as several expressions.
type Alternatives = Vec<Expr>;

pub fn continues_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || c == '.'
}

impl<'a> Parser<'a> {
    pub fn new(text: &'a str, names: &'a [String]) -> Self {
        Self { text, position: 0, depth: 0, operators: 0, names }
    }

    pub fn rest(&mut self) -> &'a str {
        let rest = self.text[self.position..].trim_start();
        self.position = self.text.len() - rest.len();
        rest
    }

    pub fn eat(&mut self, token: &str) -> bool {
        let found = self.rest().starts_with(token);
        self.position += if found { token.len() } else { 0 };
        found
    }

    /// Consumes `name(`.
    pub fn eat_call(&mut self, name: &str) -> bool {
        self.rest().strip_prefix(name).is_some_and(|after| after.trim_start().starts_with('('))
            && self.eat(name)
            && self.eat("(")
    }

    pub fn expect(&mut self, token: &str) -> Result<()> {
        if self.eat(token) { Ok(()) } else { Err(self.error(format!("expected `{token}`"))) }
    }

    pub fn finish(&mut self, expected: &str) -> Result<()> {
        if self.rest().is_empty() { Ok(()) } else { Err(self.error(format!("expected {expected}"))) }
    }

    /// The message above the text, with a caret under the cursor.
    pub fn error(&self, message: impl Display) -> Error {
        let (before, after) = self.text.split_at(self.position);
        let before: Vec<char> = before.chars().collect();
        let before = &before[before.len().saturating_sub(70)..];
        let shown: String = before
            .iter()
            .copied()
            .chain(after.chars().take(40))
            .map(|c| if c.is_control() { ' ' } else { c })
            .collect();
        fault!(Usage, "{message}\n    {shown}\n    {}^", " ".repeat(before.len()))
    }

    /// Runs `parse` one level deeper.
    pub fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.depth += 1;
        if self.depth > limits::NESTING {
            return Err(
                self.error(format!("nested deeper than the limit of {}; move part of it to `derive`", limits::NESTING))
            );
        }
        let parsed = parse(self);
        self.depth -= 1;
        parsed
    }

    pub fn take_while(&mut self, accept: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let taken = &rest[..rest.find(|c| !accept(c)).unwrap_or(rest.len())];
        self.position += taken.len();
        taken
    }

    /// Text up to the closing `quote`; the opening one has been read.
    pub fn until(&mut self, quote: char) -> Result<String> {
        let rest = &self.text[self.position..];
        let end = rest.find(quote).ok_or_else(|| self.error(format!("this {quote} is never closed")))?;
        self.position += end + 1;
        Ok(rest[..end].to_owned())
    }

    pub fn name(&mut self) -> Result<String> {
        if self.eat("`") {
            return self.until('`');
        } else if !self.rest().starts_with(|c: char| c.is_alphabetic() || c == '_') {
            return Err(self.error("expected a name; put an unusual column name in backticks"));
        }
        Ok(self.take_while(continues_name).to_owned())
    }

    pub fn arithmetic(&mut self) -> Result<Expr> {
        self.binary(0)
    }

    fn binary(&mut self, above: u8) -> Result<Expr> {
        self.nested(|parser| {
            let mut left = if parser.eat("-") { Expr::Negate(Box::new(parser.binary(5)?)) } else { parser.single()? };
            while let Some(&operator) =
                Operator::ALL.iter().find(|operator| parser.rest().starts_with(operator.spelling()))
            {
                if operator.precedence() <= above {
                    break;
                }
                parser.eat(operator.spelling());
                parser.operators += 1;
                if parser.operators > limits::OPERATORS {
                    return Err(parser.error(format!(
                        "more than the limit of {} operators; move part of it to `derive`",
                        limits::OPERATORS
                    )));
                }
                let right = parser.binary(operator.precedence() - u8::from(operator == Operator::Power))?;
                left = Expr::Binary(Box::new(left), operator, Box::new(right));
            }
            Ok(left)
        })
    }

    pub fn single(&mut self) -> Result<Expr> {
        let mut alternatives = self.primary()?;
        match alternatives.pop() {
            Some(only) if alternatives.is_empty() => Ok(only),
            _ => Err(self.error("a range of lags cannot stand inside arithmetic; write each lag as its own term")),
        }
    }

    /// A name, a number, a call or something in parentheses.
    pub fn primary(&mut self) -> Result<Alternatives> {
        if let Some(name) = self.known_name() {
            return Ok(vec![Expr::Column(name)]);
        } else if self.eat("(") {
            let inner = self.arithmetic()?;
            self.expect(")")?;
            return Ok(vec![Expr::Parentheses(Box::new(inner))]);
        } else if self.rest().starts_with(|c: char| c.is_ascii_digit() || c == '.') {
            return Ok(vec![self.number()?]);
        }
        let (start, quoted) = (self.position, self.rest().starts_with('`'));
        let name = self.name()?;
        if quoted || !self.eat("(") {
            return Ok(vec![Expr::Column(name)]);
        }
        let called = self.nested(|parser| parser.call(&name, start))?;
        self.expect(")")?;
        Ok(called)
    }

    /// The longest known name at the cursor, ignoring spaces.
    fn known_name(&mut self) -> Option<String> {
        let rest = self.rest();
        let length = |name: &str| {
            let mut typed = rest.char_indices().filter(|(_, c)| !c.is_whitespace());
            let matched =
                |_, wanted: char| typed.next().filter(|(_, c)| *c == wanted).map(|(start, c)| start + c.len_utf8());
            let end = name.chars().filter(|c| !c.is_whitespace()).try_fold(0, matched).filter(|end| *end > 0)?;
            let runs_on = rest[end..].starts_with(|c| continues_name(c) || c == '(' || c == ':');
            (!runs_on).then_some(end)
        };
        let (end, name) =
            self.names.iter().filter_map(|name| Some((length(name)?, name))).max_by_key(|(end, _)| *end)?;
        self.position += end;
        Some(name.clone())
    }

    fn number(&mut self) -> Result<Expr> {
        let start = self.position;
        if self.take_while(continues_name).ends_with(['e', 'E']) && (self.eat("-") || self.eat("+")) {
            self.take_while(|c| c.is_ascii_digit());
        }
        let text = &self.text[start..self.position];
        if text.parse().is_ok_and(f64::is_finite) {
            return Ok(Expr::Number(text.to_owned()));
        }
        self.position = start;
        Err(self.error("not a number; put a column name that starts with a digit in backticks"))
    }

    fn call(&mut self, name: &str, start: usize) -> Result<Alternatives> {
        let name = match name {
            "l" => "lag",
            "f" => "lead",
            "d" => "diff",
            other => other,
        };
        if name == "lag" || name == "lead" {
            let (inner, sign) = (self.arithmetic()?, if name == "lag" { 1 } else { -1 });
            let first = if self.eat(",") { self.periods()? } else { 1 };
            let last = if self.eat(":") { self.periods()? } else { first };
            let range = (0..=(last - first).abs()).map(|offset| first + offset * (last - first).signum());
            return Ok(range.map(|periods| inner.clone().shifted(sign * periods)).collect());
        } else if let Some(&within) = Within::ALL.iter().find(|within| within.spelling() == name) {
            return Ok(self.argument()?.into_iter().map(|inner| Expr::Within(within, Box::new(inner))).collect());
        } else if let Some(&function) = Function::ALL.iter().find(|function| function.spelling() == name) {
            return Ok(self.argument()?.into_iter().map(|inner| Expr::Call(function, Box::new(inner))).collect());
        }
        self.position = start;
        if name == "i" {
            return Err(self.error("`i()` must be outermost, as in `i(lag(x))`"));
        }
        let known = Within::ALL.iter().map(|it| it.spelling()).chain(Function::ALL.iter().map(|it| it.spelling()));
        Err(self.error(format!(
            "unknown function `{name}`; {}",
            suggest(name, ["lag", "lead", "i"].into_iter().chain(known))
        )))
    }

    /// A function's argument, which may be a range of lags, as in `diff(lag(x, 0:2))`.
    fn argument(&mut self) -> Result<Alternatives> {
        let rest = self.rest();
        let mut depth = 0;
        let closes = |c: char| {
            depth += i32::from(c == '(') - i32::from(c == ')');
            depth == 0 && c == ')'
        };
        let is_one_call = rest.starts_with(char::is_alphabetic)
            && rest.trim_start_matches(continues_name).starts_with('(')
            && rest.find(closes).is_some_and(|end| rest[end + 1..].trim_start().starts_with(')'));
        if is_one_call { self.primary() } else { Ok(vec![self.arithmetic()?]) }
    }

    fn periods(&mut self) -> Result<i64> {
        let sign = if self.eat("-") { -1 } else { 1 };
        let digits = self.take_while(|c| c.is_ascii_digit());
        match digits.parse::<i64>() {
            Ok(periods) if periods <= limits::LAG => Ok(sign * periods),
            _ if digits.is_empty() => Err(self.error("expected a whole number of periods")),
            _ => Err(self.error(format!("a lag or lead is past the limit of {} periods; shorten it", limits::LAG))),
        }
    }
}
