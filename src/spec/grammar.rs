//! Reads formulas and lists of terms from text.

use std::str::FromStr;

use super::expr::Expr;
use super::formula::{Effect, Factor, Formula, Term, TermList, add_new};
use super::parser::Parser;
use crate::error::{Error, Result};
use crate::limits;

impl FromStr for Formula {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parser = &mut Parser::new(text, &[]);
        let outcome = if parser.rest().starts_with('~') { None } else { Some(parser.single()?) };
        parser.expect("~")?;
        let mut formula = Self { outcome, intercept: true, ..Self::default() };
        formula.regressors = sum(parser, &mut formula.intercept)?;
        let mut more = parser.eat("|");
        if more && !is_instrument_part(parser.rest()) {
            formula.effects = effects(parser)?;
            more = parser.eat("|");
        }
        if more {
            formula.endogenous = sum(parser, &mut true)?;
            parser.expect("~")?;
            formula.instruments = sum(parser, &mut true)?;
            if formula.endogenous.is_empty() {
                return Err(parser.error("the instrument part names no endogenous regressor"));
            }
        }
        finish(parser)?;
        formula.validate()
    }
}

impl FromStr for TermList {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parser = &mut Parser::new(text, &[]);
        let mut terms = sum(parser, &mut true)?;
        while parser.eat(",") {
            add_new(&mut terms, sum(parser, &mut true)?);
        }
        finish(parser).map(|()| Self(terms))
    }
}

fn finish(parser: &mut Parser) -> Result<()> {
    let arithmetic = parser.rest().starts_with(['^', '/', '<', '>', '=']);
    parser.finish(if arithmetic {
        "`+`; put arithmetic inside `I()`, as in `I(x^2)`"
    } else {
        "`+` or the end of the formula"
    })
}

/// Whether a `~` comes before the next `|`, outside backticks.
fn is_instrument_part(rest: &str) -> bool {
    rest.split('`').step_by(2).flat_map(str::chars).find(|c| matches!(c, '~' | '|')) == Some('~')
}

fn within_limit(parser: &Parser, terms: usize) -> Result<()> {
    if terms > limits::FORMULA_TERMS {
        return Err(
            parser.error(format!("the formula expands past the limit of {} terms; shorten it", limits::FORMULA_TERMS))
        );
    }
    Ok(())
}

fn sum(parser: &mut Parser, intercept: &mut bool) -> Result<Vec<Term>> {
    let mut terms = Vec::new();
    let mut adding = !parser.eat("-");
    loop {
        if parser.rest().starts_with(|c: char| c.is_ascii_digit()) {
            match parser.single()?.to_string().as_str() {
                "1" => *intercept = adding,
                "0" => *intercept = !adding,
                _ => return Err(parser.error("only 0 and 1 may stand alone in a formula; put arithmetic inside `I()`")),
            }
        } else if adding {
            add_new(&mut terms, product(parser)?);
            within_limit(parser, terms.len())?;
        } else {
            for removed in product(parser)? {
                let Some(position) = terms.iter().position(|term| *term == removed) else {
                    return Err(parser.error(format!(
                        "`- {removed}` removes a term that is not there; write a difference as `I(a - b)`"
                    )));
                };
                terms.remove(position);
            }
        }
        adding = parser.eat("+");
        if !adding && !parser.eat("-") {
            return Ok(terms);
        }
    }
}

fn product(parser: &mut Parser) -> Result<Vec<Term>> {
    let mut terms = interaction(parser)?;
    while parser.eat("*") {
        let right = interaction(parser)?;
        let crossed = cross(parser, &terms, &right)?;
        add_new(&mut terms, right.into_iter().chain(crossed));
    }
    Ok(terms)
}

fn interaction(parser: &mut Parser) -> Result<Vec<Term>> {
    let mut terms = factor(parser)?;
    while parser.eat(":") {
        let right = factor(parser)?;
        terms = cross(parser, &terms, &right)?;
    }
    Ok(terms)
}

fn cross(parser: &Parser, left: &[Term], right: &[Term]) -> Result<Vec<Term>> {
    within_limit(parser, left.len() * right.len())?;
    let join = |a: &Term, b: &Term| {
        Term(a.0.iter().chain(b.0.iter().filter(|factor| !a.0.contains(factor))).cloned().collect())
    };
    Ok(left.iter().flat_map(|a| right.iter().map(move |b| join(a, b))).collect())
}

fn factor(parser: &mut Parser) -> Result<Vec<Term>> {
    let terms = if parser.eat("(") {
        parser.nested(|parser| sum(parser, &mut true))?
    } else if parser.eat_call("i") {
        let expr = match parser.arithmetic()? {
            Expr::Column(name) => Expr::Levels(name),
            computed => computed,
        };
        let base = if parser.eat(",") { Some(base_level(parser)?) } else { None };
        vec![Term(vec![Factor { expr, categorical: true, base }])]
    } else if parser.rest().starts_with(|c: char| c.is_ascii_digit() || c == '.') {
        return Err(parser.error("expected a column; put arithmetic inside `I()`"));
    } else {
        return Ok(parser.primary()?.into_iter().map(Term::of).collect());
    };
    parser.expect(")").map(|()| terms)
}

fn base_level(parser: &mut Parser) -> Result<String> {
    parser.expect("ref")?;
    parser.expect("=")?;
    match ['"', '\'', '`'].into_iter().find(|quote| parser.eat(&quote.to_string())) {
        Some(quote) => parser.until(quote),
        None => Ok(parser.take_while(|c| c != ')').trim().to_owned()),
    }
}

fn effects(parser: &mut Parser) -> Result<Vec<Effect>> {
    let mut effects = Vec::new();
    if parser.eat("0") {
        return Ok(effects);
    }
    loop {
        let mut effect = Effect { keys: vec![parser.name()?], slopes: Vec::new() };
        while parser.eat("^") {
            effect.keys.push(parser.name()?);
        }
        if parser.eat("[") {
            effect.slopes.push(parser.arithmetic()?);
            while parser.eat(",") {
                effect.slopes.push(parser.arithmetic()?);
            }
            parser.expect("]")?;
        }
        if !effects.contains(&effect) {
            effects.push(effect);
        }
        within_limit(parser, effects.len())?;
        if !parser.eat("+") {
            return Ok(effects);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(terms: &[Term]) -> String {
        terms.iter().map(Term::to_string).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn terms_are_named_as_written_without_spaces() {
        let formula: Formula =
            "y ~ l(x, 0:2) + f(x) + I( (a - 1e-3) ^ 2 ) + a*b + b:a + d(lag(z, 1:2)) + `x y` - 1".parse().unwrap();
        let want = "x lag(x,1) lag(x,2) lead(x,1) I((a-1e-3)^2) a b a:b diff(lag(z,1)) diff(lag(z,2)) x y";
        assert_eq!(names(&formula.regressors), want);
        assert!(!formula.intercept);
    }

    #[test]
    fn either_later_part_may_stand_alone() {
        let full: Formula = "y ~ x | a^b + c[t] | w ~ z + i(g, ref='north east')".parse().unwrap();
        assert_eq!(
            (full.effects.len(), names(&full.endogenous), names(&full.instruments)),
            (2, "w".into(), "z i(g)".into())
        );
        assert_eq!(full.instruments[1].0[0].base.as_deref(), Some("north east"));
        assert!("y ~ 1 | w ~ z".parse::<Formula>().unwrap().effects.is_empty());
    }

    #[test]
    fn powers_bind_tighter_than_signs_and_to_the_right() {
        let formula: Formula = "I(-2^2 + 2^3^2 / 4 - 2^-1) ~ 1".parse().unwrap();
        assert_eq!(formula.outcome.unwrap().value_and_slope(&|_| (0.0, 0.0)).0, 123.5);
    }

    #[test]
    fn mistakes_say_how_to_mend_them() {
        let deep = format!("y ~ {}x{}", "log(".repeat(500), ")".repeat(500));
        let cases = [
            ("y ~ x^2", "I(x^2)"),
            ("y ~ lgo(x)", "`log`"),
            ("y ~ lag(x, 1:99999)", "limit"),
            ("y ~ a - b", "I(a - b)"),
            (&deep, "limit"),
        ];
        for (text, hint) in cases {
            let message = text.parse::<Formula>().unwrap_err().to_string();
            assert!(message.contains(hint), "{message}");
        }
    }
}
