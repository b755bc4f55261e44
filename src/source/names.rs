//! What each name in a pipeline refers to, and so which stored and derived columns a selection needs.

use std::collections::BTreeSet;

use indexmap::{IndexMap, IndexSet};

use super::Wanted;
use super::sql::Sql;
use crate::error::{Result, bail, suggest};

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Binding {
    Stored(String),
    /// By its position in `derive`.
    Derived(usize),
}

/// An SQL expression, with what each of its columns refers to.
pub struct Statement {
    pub sql: Sql,
    pub inputs: Vec<Binding>,
}

pub struct Names {
    stored: IndexSet<String>,
    derived: IndexMap<String, Statement>,
    filter: Option<Statement>,
}

/// Wanted columns with everything that they and `where` depend on.
pub struct Request<'a> {
    pub names: &'a Names,
    pub stored: Vec<String>,
    /// In the order of `derive`, with their positions in it.
    pub derived: Vec<(usize, &'a str, &'a Statement)>,
    pub filter: Option<&'a Statement>,
    pub wanted: Vec<(Wanted, Option<Statement>)>,
}

impl Names {
    /// A derived column hides a stored one of its name from all that follows it.
    pub fn new(stored: IndexSet<String>, derive: &IndexMap<String, String>, filter: Option<&str>) -> Result<Self> {
        let mut names = Self { stored, derived: IndexMap::new(), filter: None };
        for (position, (name, text)) in derive.iter().enumerate() {
            let sql = Sql::parse(text, &format!("`derive.{name}`"), &|name| names.find(name).is_some())?;
            let too_early =
                |column: &&String| names.find(column).is_none() && derive.get_index_of(*column) > Some(position);
            if let Some(column) = sql.columns().iter().find(too_early) {
                bail!(Usage, "`{column}` in `derive.{name}` is not derived yet; move it above `{name}`");
            }
            names.derived.insert(name.clone(), names.statement(sql)?);
        }
        names.filter = filter.map(|text| names.parse(text, "`data.where`")).transpose()?;
        Ok(names)
    }

    pub fn all(&self) -> impl Iterator<Item = &String> {
        self.stored.iter().chain(self.derived.keys().filter(|name| !self.stored.contains(*name)))
    }

    fn find(&self, name: &str) -> Option<Binding> {
        let stored = || self.stored.get(name).cloned().map(Binding::Stored);
        self.derived.get_index_of(name).map(Binding::Derived).or_else(stored)
    }

    pub fn bind(&self, name: &str) -> Result<Binding> {
        match self.find(name) {
            Some(binding) => Ok(binding),
            None => bail!(Usage, "`{name}` is not a column of the data; {}", suggest(name, self.all())),
        }
    }

    fn parse(&self, text: &str, place: &str) -> Result<Statement> {
        self.statement(Sql::parse(text, place, &|name| self.find(name).is_some())?)
    }

    fn statement(&self, sql: Sql) -> Result<Statement> {
        let bind = |name: &String| self.find(name).ok_or_else(|| sql.unknown_column(name, &suggest(name, self.all())));
        Ok(Statement { inputs: sql.columns().iter().map(bind).collect::<Result<_>>()?, sql })
    }

    pub fn request(&self, wanted: &[Wanted]) -> Result<Request<'_>> {
        let mut pending: Vec<Binding> = self.filter.iter().flat_map(|filter| filter.inputs.clone()).collect();
        let mut parsed = Vec::new();
        for wanted in wanted {
            let statement =
                if let Wanted::Sql(text) = wanted { Some(self.parse(text, &format!("`{text}`"))?) } else { None };
            match &statement {
                Some(statement) => pending.extend(statement.inputs.iter().cloned()),
                None if *wanted == Wanted::Row => {}
                None => pending.push(self.bind(wanted.text())?),
            }
            parsed.push((wanted.clone(), statement));
        }
        let mut needed = BTreeSet::new();
        while let Some(binding) = pending.pop() {
            if let (true, Binding::Derived(index)) = (needed.insert(binding.clone()), binding) {
                pending.extend(self.derived[index].inputs.iter().cloned());
            }
        }
        let stored = self.stored.iter().filter(|name| needed.contains(&Binding::Stored(name.to_string())));
        let derived = self.derived.iter().enumerate().filter(|(index, _)| needed.contains(&Binding::Derived(*index)));
        Ok(Request {
            names: self,
            stored: stored.cloned().collect(),
            derived: derived.map(|(index, (name, statement))| (index, name.as_str(), statement)).collect(),
            filter: self.filter.as_ref(),
            wanted: parsed,
        })
    }
}
