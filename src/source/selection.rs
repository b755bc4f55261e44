//! The wanted columns of a source: plans that scan them, and what the scans found.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::SchemaRef;
use datafusion::physical_plan::ExecutionPlan;

use super::compute::{Compute, Filter};
use super::errand::{Delegate, Errand};
use super::file::{changed, guarded};
use super::operator::{batches, leaf, over};
use super::program::{NodeId, Program};
use super::scan::Scan;
use super::storage::Location;
use super::table::Table;
use super::time::Survey;
use super::types::describe;
use super::{InputFile, Part, Slice, Source, TimeUnit, Wanted};
use crate::error::{Error, Result, bail, fault};
use crate::resources::Resources;
use crate::spec::data::DateOrder;

/// Typed columns of the source, ready to scan.
pub struct Selection {
    table: Arc<Table>,
    program: Program,
    wanted: Vec<Wanted>,
    resources: Resources,
    delegate: Option<Arc<dyn Delegate>>,
}

impl Selection {
    pub(super) fn new(table: Arc<Table>, program: Program, wanted: &[Wanted], source: &Source) -> Self {
        let (resources, delegate) = (source.resources.clone(), source.delegate.clone());
        Self { table, program, wanted: wanted.to_vec(), resources, delegate }
    }

    /// Reads each time column whose type does not tell its unit.
    pub(super) fn with_clocks(mut self, date_order: Option<DateOrder>) -> Result<Self> {
        for (output, id) in self.program.outputs.clone().into_iter().enumerate() {
            let node = self.program.node(id);
            if self.program.clock(id).is_some() && Survey::is_needed(&self.program.node(node.inputs[0]).data_type) {
                let clock = self.survey(output)?.clock(&node.name, date_order)?;
                self.program.set_clock(id, clock);
            }
        }
        Ok(self)
    }

    fn survey(&self, output: usize) -> Result<Survey> {
        let (mut total, parts) = (Survey::default(), self.parts().len());
        let mut merge = |survey| {
            total.merge(survey);
            Ok(())
        };
        if let Some(delegate) = &self.delegate {
            let surveys = delegate.ask(&Errand::Time(self.wanted.clone(), output), &Vec::from_iter(0..parts))?;
            surveys.into_iter().try_for_each(&mut merge)?;
        } else {
            let survey = |part| self.survey_part(output, part);
            self.resources.in_order("reading the time column", (parts, usize::MAX), survey, merge)?;
        }
        Ok(total)
    }

    pub(super) fn survey_part(&self, output: usize, part: usize) -> Result<Survey> {
        let (mut survey, time) = (Survey::default(), self.program.node(self.program.outputs[output]));
        let (place, stray) =
            (self.file_name(self.parts()[part].file), &self.program.node(time.inputs[0]).remarks.stray);
        self.visit(part, time.inputs[0], |array| {
            survey.add(array, &time.name, &place).map_err(|error| stray.clone().unwrap_or(error))
        })?;
        Ok(survey)
    }

    /// Shows `visit` one node's values in the rows of a part that `where` keeps.
    fn visit(&self, part: usize, id: NodeId, mut visit: impl FnMut(&ArrayRef) -> Result<()>) -> Result<()> {
        let slices = vec![vec![Slice { part, rows: 0..self.parts()[part].rows }]];
        let plan = self.plan_nodes(slices, &[id], self.program.schema_of(&[id]), self.program.filter);
        batches(&plan, 0)?.try_for_each(|batch| visit(batch?.column(0)))
    }

    /// One field for each wanted column, in order.
    pub fn schema(&self) -> SchemaRef {
        Arc::clone(&self.program.schema)
    }

    /// In the order of the sorted file names; none is empty.
    pub fn parts(&self) -> &[Part] {
        &self.table.parts
    }

    pub fn is_remote(&self) -> bool {
        self.table.files.iter().any(|file| !matches!(file.object.location, Location::Local(_)))
    }

    pub fn file_name(&self, file: usize) -> String {
        self.table.files[file].object.location.to_string()
    }

    /// The unit of the [`Wanted::Time`] column.
    pub fn time_unit(&self) -> TimeUnit {
        self.program.outputs.iter().find_map(|id| self.program.clock(*id)).map_or(TimeUnit::Integer, |clock| clock.unit)
    }

    /// A plan with one partition for each list of slices, yielding the given columns in file order. Its streams
    /// never wait, so the thread that polls them does all the work. `filtered` applies `where`.
    pub fn plan(
        &self,
        partitions: Vec<Vec<Slice>>,
        columns: &[usize],
        filtered: bool,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let outputs: Vec<NodeId> = columns.iter().map(|column| self.program.outputs[*column]).collect();
        let schema =
            self.program.schema.project(columns).map_err(|cause| crate::error::internal(&cause.to_string()))?;
        Ok(self.plan_nodes(partitions, &outputs, Arc::new(schema), self.program.filter.filter(|_| filtered)))
    }

    /// Only what the filter needs is computed before it, so a dropped row raises no warning or error after it.
    fn plan_nodes(
        &self,
        partitions: Vec<Vec<Slice>>,
        outputs: &[NodeId],
        schema: SchemaRef,
        filter: Option<NodeId>,
    ) -> Arc<dyn ExecutionPlan> {
        let program = &self.program;
        let mut present = program.needed(&[outputs, filter.as_slice()].concat(), &[]);
        present.retain(|id| program.is_stored(*id));
        let (table, count) = (Arc::clone(&self.table), partitions.len());
        let mut plan =
            leaf(Scan { table, partitions, columns: present.clone(), schema: program.schema_of(&present) }, count);
        if let Some(filter) = filter {
            let known = [program.needed(&[filter], &[]), present.clone()].concat();
            let mut kept = program.needed(outputs, &known);
            kept.retain(|id| known.contains(id));
            let with_condition = [&kept[..], &[filter]].concat();
            plan = over(Compute::new(program, &present, &with_condition, program.schema_of(&with_condition)), plan);
            plan = over(Filter { schema: program.schema_of(&kept) }, plan);
            present = kept;
        }
        over(Compute::new(program, &present, outputs, schema), plan)
    }

    /// The error for a text column where a number is needed, with the first value that is not one and its place.
    pub fn not_a_number(&self, column: &str) -> Error {
        let errand = Errand::NotANumber(self.wanted.clone(), column.to_owned());
        let found = self.delegate.as_ref().and_then(|delegate| delegate.run(&errand, &[0]).err());
        found.unwrap_or_else(|| self.find_not_a_number(column))
    }

    pub(super) fn find_not_a_number(&self, column: &str) -> Error {
        let is_column = |wanted: &Wanted| matches!(wanted, Wanted::Exact(name) | Wanted::Value(name) if name == column);
        let Some(id) = self.wanted.iter().position(is_column).map(|index| self.program.outputs[index]) else {
            return fault!(Data, "`{column}` does not hold numbers");
        };
        let node = self.program.node(id);
        let first_word = |part: usize| {
            self.visit(part, id, |array| {
                let mut values = array.as_string_opt::<i32>().into_iter().flatten().flatten();
                let Some(word) = values.find(|value| value.trim().parse::<f64>().is_err()) else { return Ok(()) };
                let place = self.file_name(self.parts()[part].file);
                bail!(Data, "`{column}` must hold numbers, but it is text and has the value {word:?} in {place}")
            })
        };
        let found =
            node.remarks.not_a_number.clone().or_else(|| (0..self.parts().len()).try_for_each(first_word).err());
        found.unwrap_or_else(|| {
            let held = describe(&node.data_type);
            fault!(
                Data,
                "`{column}` must hold numbers, but it holds {held}; convert it in `derive`, as with CAST(… AS DOUBLE)"
            )
        })
    }

    /// The value that made text of a wanted column which mostly holds numbers or dates.
    pub fn stray_value(&self, column: usize) -> Option<&Error> {
        self.program.node(self.program.outputs[column]).remarks.stray.as_ref()
    }

    /// Fails if a file has changed since it was opened.
    pub fn confirm_unchanged(&self) -> Result<()> {
        let confirm = |file: usize| {
            let object = &self.table.files[file].object;
            if guarded(object, || object.is_current())? { Ok(()) } else { Err(changed(object)) }
        };
        (0..self.table.files.len()).try_for_each(confirm)
    }

    /// Infinities and failed logarithms met so far: the wanted column, and the warning. Sorted.
    pub fn notices(&self) -> Vec<(Wanted, String)> {
        let mut notices = Vec::new();
        for (wanted, id) in self.wanted.iter().zip(&self.program.outputs) {
            let in_filter = self.program.filter.into_iter().flat_map(|filter| self.program.notices(filter));
            notices
                .extend(self.program.notices(*id).into_iter().chain(in_filter).map(|notice| (wanted.clone(), notice)));
            let (name, remarks) = (wanted.text(), &self.program.node(*id).remarks);
            let as_text = (remarks.is_code && matches!(wanted, Wanted::Value(_))).then(|| {
                format!("`{name}` is read as text, since a number would lose some of its digits or leading zeros")
            });
            let kept = remarks.kept_mark.iter().map(|mark| {
                format!("`{name}` is text, so its value {mark:?} is a level; if it means missing, list it under `data.missing`")
            });
            notices.extend(as_text.into_iter().chain(kept).map(|notice| (wanted.clone(), notice)));
        }
        notices.sort();
        notices.dedup();
        notices
    }

    pub fn file_count(&self) -> usize {
        self.table.files.len()
    }

    pub fn input(&self, file: usize) -> Result<InputFile> {
        let object = &self.table.files[file].object;
        Ok(InputFile::new(object, guarded(object, || self.table.readers[file].fingerprint())?))
    }

    pub fn inputs(&self) -> Result<Vec<InputFile>> {
        let mut inputs = Vec::new();
        let keep = |input| {
            inputs.push(input);
            Ok(())
        };
        let steps = (self.file_count(), usize::MAX);
        self.resources.in_order("fingerprinting the input", steps, |file| self.input(file), keep)?;
        Ok(inputs)
    }
}
