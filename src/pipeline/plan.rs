//! Which models share a panel, and whether the data has what they name.

use indexmap::{IndexMap, IndexSet};

use super::Pipeline;
use crate::error::{Error, ErrorKind, Result, bail};
use crate::estimator::Needs;
use crate::estimator::registry::Model;
use crate::panel::{Panel, PanelRequest};
use crate::resources::Resources;
use crate::source::Source;
use crate::spec::expr::Expr;
use crate::spec::test::TestSpec;

/// The models that see the rows grouped by one column, and the tests on them.
pub struct Grouping<'a> {
    pub request: PanelRequest,
    pub models: Vec<&'a Model>,
    pub tests: Vec<(&'a str, &'a TestSpec)>,
}

impl Pipeline {
    /// Opens the data files, reading only their headers.
    pub(crate) fn source(&self, resources: &Resources) -> Result<Source> {
        Source::open(&self.spec.data, &self.spec.derive, resources).map_err(|error| self.locate_in_data(error))
    }

    /// The groupings, checked against the names of the source's columns.
    pub(crate) fn plan(&self, source: &Source) -> Result<Vec<Grouping<'_>>> {
        let mut by_column = IndexMap::<_, Vec<&Model>>::new();
        self.models.iter().for_each(|model| by_column.entry(model.estimator.needs().group_by).or_default().push(model));
        let mut groupings: Vec<Grouping> = (by_column.into_values())
            .map(|models| Grouping { request: self.request(&models), models, tests: Vec::new() })
            .collect();
        for (name, test) in &self.spec.tests {
            let has_all = |grouping: &&mut Grouping| {
                test.models().iter().all(|name| grouping.models.iter().any(|model| model.name == *name))
            };
            let Some(grouping) = groupings.iter_mut().find(has_all) else {
                let place = self.place_of("tests", name, "");
                bail!(Usage, "{place}: its models group the rows by different columns, so they cannot be compared");
            };
            grouping.tests.push((name, test));
        }
        // A fault of the data is left for the panel to meet, which can show the value at fault.
        let faults = groupings.iter().filter_map(|grouping| Panel::check(source, &grouping.request).err());
        match faults.into_iter().find(|fault| fault.kind() == ErrorKind::Usage) {
            Some(fault) => Err(self.locate(source, fault)),
            None => self.check_term_names().map(|()| groupings),
        }
    }

    /// Fails on a constraint or a hypothesis that names what its model cannot have.
    fn check_term_names(&self) -> Result<()> {
        for model in &self.models {
            let own = model.spec.constraints.iter().map(|text| ("models", &model.name, text));
            let tests = self.spec.tests.iter().filter(|(_, test)| test.model.as_ref() == Some(&model.name));
            let tested = tests.flat_map(|(name, test)| {
                test.hypothesis.iter().chain(&test.expression).map(move |text| ("tests", name, text))
            });
            for (section, name, text) in own.chain(tested) {
                model.check_terms(text).map_err(|error| error.within(self.place_of(section, name, text)))?;
            }
        }
        Ok(())
    }

    /// Fails if the pipeline has nothing to estimate.
    pub(crate) fn require_models(&self) -> Result<()> {
        if self.models.is_empty() {
            bail!(Usage, "{} has no model; add one under `models`", self.document.place(&["models"], ""));
        }
        Ok(())
    }

    /// What these models, which share a grouping, ask of the panel.
    fn request(&self, models: &[&Model]) -> PanelRequest {
        let needs: Vec<Needs> = models.iter().map(|model| model.estimator.needs()).collect();
        let union = |part: fn(&Needs) -> &Vec<Expr>| {
            needs.iter().flat_map(part).cloned().collect::<IndexSet<_>>().into_iter().collect()
        };
        let data = &self.spec.data;
        let (id, time, step) = match needs.first().and_then(|needs| needs.group_by.clone()) {
            Some(column) => (Some(column), None, None),
            None => (data.id.clone(), data.time.clone(), data.step),
        };
        PanelRequest {
            id,
            time,
            step,
            variables: union(|needs| &needs.variables),
            numeric: union(|needs| &needs.numeric),
            keyed: models.iter().any(|model| !model.spec.save.is_empty()),
            ..PanelRequest::default()
        }
    }

    /// Adds the pipeline's line to an error about a column or an expression.
    pub(crate) fn locate(&self, source: &Source, error: Error) -> Error {
        if error.kind() != ErrorKind::Usage || self.expression_named_in(&error).is_some() {
            return self.locate_in_data(error);
        }
        let fault_of = |models: &[&Model]| {
            Panel::check(source, &self.request(models)).err().filter(|fault| fault.kind() == ErrorKind::Usage)
        };
        if let Some(fault) = fault_of(&[]) {
            let place = self.document.place(&["data"], &culprit(&fault));
            return fault.within(place);
        }
        match self.models.iter().find_map(|model| Some((model, fault_of(&[model])?))) {
            Some((model, fault)) => {
                let place = self.place_of("models", &model.name, &culprit(&fault));
                fault.within(place)
            }
            None => error,
        }
    }

    fn locate_in_data(&self, error: Error) -> Error {
        match self.expression_named_in(&error).filter(|_| error.kind() == ErrorKind::Usage) {
            Some(path) => error.within(self.document.place(&path, "")),
            None => error,
        }
    }

    /// The entry of `derive`, or the `where`, that the source's message is about.
    fn expression_named_in(&self, error: &Error) -> Option<[&str; 2]> {
        let message = error.to_string();
        let mut paths = self.spec.derive.keys().map(|name| ["derive", name.as_str()]).chain([["data", "where"]]);
        paths.find(|[section, key]| message.contains(&format!("`{section}.{key}`")))
    }
}

/// The source's messages name their culprit first, in backticks.
fn culprit(error: &Error) -> String {
    error.to_string().split('`').nth(1).unwrap_or_default().to_owned()
}
