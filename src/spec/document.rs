//! Loads a pipeline's YAML within the limits, with `${NAME}` filled in.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use indexmap::{IndexMap, IndexSet};
use serde::de::DeserializeOwned;
use serde_json::Value;

pub use super::node::{Content, Node};
use crate::error::{Error, Result, bail, fault, suggest};
use crate::limits;

/// Private-use characters that bracket a variable's number while the YAML is parsed, so that braces cannot upset the
/// syntax and a value can never become structure.
const OPEN: char = '\u{E000}';
const CLOSE: char = '\u{E001}';

#[derive(Clone, Debug)]
pub struct Document {
    /// How messages name the file.
    pub origin: String,
    pub root: Node,
}

impl Document {
    pub fn load(path: &Path, variables: &IndexMap<String, String>) -> Result<Self> {
        let origin = path.display().to_string();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(limits::PIPELINE_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|cause| fault!(Usage, "cannot read the pipeline {origin}: {cause}"))?;
        if bytes.len() > limits::PIPELINE_BYTES {
            bail!(
                Usage,
                "{origin} is larger than the limit of 1 MB for a pipeline; split it, or check that it is not a data file"
            );
        }
        let fallback = if str::from_utf8(&bytes).is_ok() { UTF_8 } else { WINDOWS_1252 };
        let encoding = Encoding::for_bom(&bytes).map_or(fallback, |(encoding, _)| encoding);
        let text = encoding.decode(&bytes).0;
        if text.contains('\0') {
            bail!(Usage, "{origin} is not a text file; give a pipeline in YAML, or use `panelmill fit` on data");
        }
        Self::parse(origin, &text, variables)
    }

    fn parse(origin: String, text: &str, variables: &IndexMap<String, String>) -> Result<Self> {
        let (text, references) = mask_variables(text);
        let options = serde_saphyr::options! {
            strict_booleans: true,
            leading_zero_numbers_as_strings: true,
            with_snippet: false,
            budget: serde_saphyr::budget! {
                max_nodes: limits::YAML_NODES,
                max_depth: limits::YAML_DEPTH,
                max_total_scalar_bytes: 16 * limits::PIPELINE_BYTES,
                enforce_alias_anchor_ratio: false,
            },
            alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: limits::YAML_NODES },
        };
        let mut root: Node =
            serde_saphyr::from_str_with_options(&text, options).map_err(|error| not_yaml(&origin, &text, &error))?;
        if !matches!(root.content, Content::Map(_)) {
            bail!(Usage, "{origin}, line 1: a pipeline is a mapping with the keys `data` and `models`");
        }
        root.fill(&references, variables).map_err(|(line, name)| {
            fault!(Usage, "{origin}, line {line}: `${{{name}}}` has no value; pass --set {name}=VALUE or write `${{{name}:-default}}`")
        })?;
        // Beside a default, a misspelt name would otherwise pass unseen.
        let used: IndexSet<&str> = references.iter().filter_map(|reference| reference.split(":-").next()).collect();
        for name in variables.keys().filter(|name| !used.contains(name.as_str())) {
            tracing::warn!("--set {name} has no effect, as {origin} has no `${{{name}}}`; {}", suggest(name, &used));
        }
        Ok(Self { origin, root })
    }

    pub fn decode<T: DeserializeOwned>(&self, node: &Node) -> Result<T> {
        T::deserialize(node)
            .map_err(|error| fault!(Usage, "{}: {}", self.at(error.line.unwrap_or(node.line)), error.message))
    }

    pub fn at(&self, line: u64) -> String {
        if line == 0 { self.origin.clone() } else { format!("{}, line {line}", self.origin) }
    }

    /// The place of the entry at `path`, or of the first scalar inside it that holds `mention` as a word.
    pub fn place(&self, path: &[&str], mention: &str) -> String {
        let (mut node, mut line) = (&self.root, self.root.line);
        for (key, value) in path.iter().scan(&self.root, |node, key| node.entry(key).inspect(|entry| *node = &entry.1))
        {
            (node, line) = (value, key.line);
        }
        self.at(node.line_of(mention).unwrap_or(line))
    }
}

impl Node {
    /// Fails with the line and name of a variable that has no value.
    fn fill(&mut self, references: &[&str], variables: &IndexMap<String, String>) -> Result<(), (u64, String)> {
        match &mut self.content {
            Content::List(items) => items.iter_mut().try_for_each(|item| item.fill(references, variables)),
            Content::Map(entries) => entries
                .iter_mut()
                .flat_map(|(key, value)| [key, value])
                .try_for_each(|node| node.fill(references, variables)),
            Content::Scalar(scalar) => {
                let Some(mut rest) = scalar.as_str().filter(|text| text.contains(OPEN)) else { return Ok(()) };
                let mut filled = String::new();
                while let Some((before, (number, after))) =
                    rest.split_once(OPEN).and_then(|(a, b)| Some((a, b.split_once(CLOSE)?)))
                {
                    let Some(reference) = number.parse().ok().and_then(|index: usize| references.get(index)) else {
                        break;
                    };
                    let (name, default) =
                        reference.split_once(":-").map_or((*reference, None), |(name, text)| (name, Some(text)));
                    let value = variables
                        .get(name)
                        .map(String::as_str)
                        .or(default)
                        .ok_or_else(|| (self.line, name.to_owned()))?;
                    filled.extend([before, value]);
                    rest = after;
                }
                filled.push_str(rest);
                let literal =
                    serde_json::from_str::<Value>(&filled).ok().filter(|value| value.is_number() || value.is_boolean());
                *scalar = literal.filter(|value| value.to_string().as_str() == filled).unwrap_or(Value::String(filled));
                Ok(())
            }
        }
    }
}

fn not_yaml(origin: &str, text: &str, error: &serde_saphyr::Error) -> Error {
    let line = error.location().map(|location| location.line() as usize);
    let place = line.map_or(origin.to_owned(), |line| format!("{origin}, line {line}"));
    let cause: String = error.render_with_formatter(&serde_saphyr::UserMessageFormatter).chars().take(300).collect();
    // The parser notices these two a line early or late, and an editor does not show them.
    let mut nearby = text.lines().zip(1..).skip(line.unwrap_or(0).saturating_sub(2)).take(3);
    let invisible = nearby.find_map(|(text, line)| {
        let tab = text.trim_start_matches(' ').starts_with('\t').then_some("a tab in the indentation");
        Some((line, tab.or(text.contains('\u{A0}').then_some("a no-break space"))?))
    });
    if error.budget_breach().is_some() || cause.contains("too large") || cause.contains("recursion limit") {
        let (nodes, depth) = (limits::YAML_NODES, limits::YAML_DEPTH);
        fault!(
            Usage,
            "{place}: with its aliases expanded the YAML is past the limit of {nodes} nodes or {depth} levels; simplify it"
        )
    } else if let Some((line, what)) = invisible {
        fault!(Usage, "{origin}, line {line}: not valid YAML: it has {what}; use plain spaces")
    } else {
        fault!(Usage, "{place}: not valid YAML: {cause}. Check the indentation, and quote text that holds `: ` or `#`")
    }
}

fn mask_variables(text: &str) -> (String, Vec<&str>) {
    let (mut masked, mut references, mut rest) = (String::new(), Vec::new(), text);
    while let Some((before, after)) = rest.split_once("${") {
        masked.push_str(before);
        let end = after.find(['}', '\n', '$']).filter(|&end| after[end..].starts_with('}'));
        match end {
            Some(_) => masked.push_str(&format!("{OPEN}{}{CLOSE}", references.len())),
            None => masked.push_str("${"),
        }
        references.extend(end.map(|end| &after[..end]));
        rest = &after[end.map_or(0, |end| end + 1)..];
    }
    (masked + rest, references)
}
