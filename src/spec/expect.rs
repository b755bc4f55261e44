//! The `expect` section: comparisons on the values in `results.json`.

use std::str::FromStr;

use serde_json::Value;

use super::decode::from_text;
use super::expr::Operator;
use crate::error::{Error, Result, bail, fault, suggest};

/// `path OP value`, where the value is a number, a word or another path.
#[derive(Clone, Debug)]
pub struct Expectation {
    pub text: String,
    path: String,
    operator: Operator,
    against: String,
}

from_text!(Expectation, "a condition");

impl FromStr for Expectation {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        const COMPARISON: [char; 4] = ['<', '>', '=', '!'];
        let malformed =
            || fault!(Usage, "`{text}` is not a condition; write one such as `models.within.stats.n_obs > 500`");
        // The last comparison is the condition's; an earlier one belongs to a term such as `I(x>0)`.
        let (head, against) = text.split_at(text.rfind(COMPARISON).ok_or_else(malformed)? + 1);
        let path = head.trim_end_matches(COMPARISON);
        let operator = match &head[path.len()..] {
            "=" => Some(Operator::Equal),
            "<>" => Some(Operator::NotEqual),
            spelling => Operator::ALL.iter().copied().find(|operator| operator.spelling() == spelling),
        };
        let (path, against) = (path.trim().to_owned(), against.trim().to_owned());
        let operator = operator.filter(|_| is_path(&path) && !against.is_empty()).ok_or_else(malformed)?;
        Ok(Self { text: text.to_owned(), path, operator, against })
    }
}

fn is_path(text: &str) -> bool {
    text.starts_with("models.") || text.starts_with("tests.")
}

/// What follows `name` at the start of `path`, where it is written `.name`, `[name]` or in quotes.
fn after<'p>(path: &'p str, name: &str) -> Option<&'p str> {
    let spellings = ["", "`", "\"", "'"]
        .into_iter()
        .flat_map(|quote| [format!(".{quote}{name}{quote}"), format!("[{quote}{name}{quote}]")]);
    spellings
        .filter_map(|spelling| path.strip_prefix(&spelling))
        .find(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
}

/// Follows a path. A list's rows go by their position or their `term`.
fn find<'v>(value: &'v Value, path: &str) -> Result<&'v Value, String> {
    let children: Vec<(String, &Value)> = match value {
        _ if path.is_empty() => return Ok(value),
        Value::Object(map) => map.iter().map(|(key, child)| (key.clone(), child)).collect(),
        Value::Array(rows) => {
            let by_term = rows.iter().filter_map(|row| Some((row.get("term")?.as_str()?.to_owned(), row)));
            by_term.chain(rows.iter().enumerate().map(|(index, row)| (index.to_string(), row))).collect()
        }
        _ => Vec::new(),
    };
    match children
        .iter()
        .filter_map(|(name, child)| Some((after(path, name)?, child)))
        .min_by_key(|(rest, _)| rest.len())
    {
        Some((rest, child)) => find(child, rest),
        None => {
            let name = path[1..].split(['.', '[', ']']).next().unwrap_or_default();
            Err(format!("the results have no `{name}` there; {}", suggest(name, children.iter().map(|child| &child.0))))
        }
    }
}

impl Expectation {
    /// Fails unless the condition is about these models and tests alone.
    pub fn check_names(&self, models: &[&String], tests: &[&String]) -> Result<()> {
        for path in [&self.path, &self.against].into_iter().filter(|path| is_path(path)) {
            let (section, rest) = path.split_at(path.find('.').unwrap_or_default());
            let names = if section == "models" { models } else { tests };
            if !names.iter().any(|name| after(rest, name).is_some()) {
                let name = rest[1..].split('.').next().unwrap_or_default();
                let hint = suggest(name, names);
                bail!(Usage, "`{}` names `{name}`, which is not among the {section}; {hint}", self.text);
            }
        }
        Ok(())
    }

    /// Says why, if the condition does not hold.
    pub fn check(&self, results: &Value) -> Result<(), String> {
        let found = find(results, &format!(".{}", self.path))?;
        let literal = self.against.parse::<f64>().map(Value::from).or_else(|_| serde_json::from_str(&self.against));
        let literal = literal.unwrap_or_else(|_| self.against.trim_matches('\'').into());
        let against = if is_path(&self.against) { find(results, &format!(".{}", self.against))? } else { &literal };
        let holds = match (found.as_f64().zip(against.as_f64()), self.operator) {
            (Some((found, against)), operator) => operator.apply(found, against) == 1.0,
            (None, Operator::Equal) => found == against,
            (None, Operator::NotEqual) => found != against && !found.is_null(),
            (None, _) => false,
        };
        if holds { Ok(()) } else { Err(format!("the value is {found}")) }
    }
}
