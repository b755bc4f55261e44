//! YAML as a tree that remembers its lines.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_saphyr::Spanned;

#[derive(Clone, Debug)]
pub struct Node {
    pub content: Content,
    /// Zero when the node did not come from a file.
    pub line: u64,
}

#[derive(Clone, Debug)]
pub enum Content {
    Scalar(Value),
    List(Vec<Node>),
    /// Keys are scalar nodes.
    Map(Vec<(Node, Node)>),
}

impl Node {
    pub fn entries(&self) -> &[(Node, Node)] {
        if let Content::Map(entries) = &self.content { entries } else { &[] }
    }

    pub fn entry(&self, key: &str) -> Option<&(Node, Node)> {
        self.entries().iter().find(|(name, _)| name.text().is_some_and(|name| name == key))
    }

    pub fn get(&self, key: &str) -> Option<&Node> {
        self.entry(key).map(|entry| &entry.1)
    }

    /// A scalar other than null, as text.
    pub fn text(&self) -> Option<String> {
        match &self.content {
            Content::Scalar(Value::String(text)) => Some(text.clone()),
            Content::Scalar(other) if !other.is_null() => Some(other.to_string()),
            _ => None,
        }
    }

    /// The mapping with only the keys that `keep` accepts.
    pub fn filtered(&self, keep: impl Fn(&str) -> bool) -> Node {
        let kept = self.entries().iter().filter(|(key, _)| keep(&key.text().unwrap_or_default()));
        Node { content: Content::Map(kept.cloned().collect()), line: self.line }
    }

    /// Puts `value` at `path`, as far as the nodes on the way are mappings.
    pub fn set(&mut self, path: &[&str], value: Node) {
        let Some((key, rest)) = path.split_first() else { return *self = value };
        let Content::Map(entries) = &mut self.content else { return };
        let position =
            entries.iter().position(|(name, _)| name.text().is_some_and(|name| name == *key)).unwrap_or_else(|| {
                entries.push((Node::from(&Value::from(*key)), Node { content: Content::Map(Vec::new()), line: 0 }));
                entries.len() - 1
            });
        entries[position].1.set(rest, value);
    }

    pub fn to_json(&self) -> Value {
        match &self.content {
            Content::Scalar(value) => value.clone(),
            Content::List(items) => items.iter().map(Node::to_json).collect(),
            Content::Map(entries) => {
                entries.iter().map(|(key, value)| (key.text().unwrap_or_default(), value.to_json())).collect()
            }
        }
    }

    pub(super) fn line_of(&self, mention: &str) -> Option<u64> {
        match &self.content {
            _ if mention.is_empty() => None,
            Content::Scalar(_) => {
                let (text, joins) = (self.text()?, |c: char| c.is_alphanumeric() || c == '_');
                let alone =
                    |start: usize| !text[..start].ends_with(joins) && !text[start + mention.len()..].starts_with(joins);
                text.match_indices(mention).any(|(start, _)| alone(start)).then_some(self.line)
            }
            Content::List(items) => items.iter().find_map(|item| item.line_of(mention)),
            Content::Map(entries) => entries.iter().find_map(|(_, value)| value.line_of(mention)),
        }
    }
}

impl From<&Value> for Node {
    fn from(value: &Value) -> Self {
        let content = match value {
            Value::Array(items) => Content::List(items.iter().map(Node::from).collect()),
            Value::Object(map) => Content::Map(
                map.iter().map(|(key, value)| (Node::from(&Value::from(key.as_str())), value.into())).collect(),
            ),
            scalar => Content::Scalar(scalar.clone()),
        };
        Self { content, line: 0 }
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Spanned::<Content>::deserialize(deserializer)
            .map(|node| Self { content: node.value, line: node.referenced.line() })
    }
}

impl<'de> Deserialize<'de> for Content {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ContentVisitor)
    }
}

struct ContentVisitor;

macro_rules! visit_scalars {
    ($($method:ident: $type:ty),*) => {
        $(fn $method<E>(self, value: $type) -> Result<Content, E> {
            Ok(Content::Scalar(value.into()))
        })*
    };
}

impl<'de> Visitor<'de> for ContentVisitor {
    type Value = Content;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("text, a number, a list or a mapping")
    }

    visit_scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_unit<E>(self) -> Result<Content, E> {
        Ok(Content::Scalar(Value::Null))
    }

    fn visit_none<E>(self) -> Result<Content, E> {
        Ok(Content::Scalar(Value::Null))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Content, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>().map(Content::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Content, A::Error> {
        std::iter::from_fn(|| entries.next_entry().transpose()).collect::<Result<_, _>>().map(Content::Map)
    }
}
