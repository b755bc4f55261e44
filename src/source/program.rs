//! The columns that a selection computes, as a graph from the stored columns to the wanted ones.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Field, Float64Type, Schema, SchemaRef};

use super::Wanted;
use super::names::{Binding, Request, Statement};
use super::sql::Compiled;
use super::table::{Remarks, StoredColumn};
use super::time::Clock;
use super::types::{EXACT_INTEGERS, any, convert, describe, finite, is_number};
use crate::error::{Result, bail, internal};

/// A node's inputs have lower ids than it has. The stored columns come first, in the table's order, and then the
/// row's number.
pub type NodeId = usize;

#[derive(Clone)]
pub struct Node {
    /// What messages call it.
    pub name: String,
    pub data_type: DataType,
    pub inputs: Vec<NodeId>,
    pub remarks: Remarks,
    step: Step,
}

#[derive(Clone)]
enum Step {
    Stored,
    /// NaN and ±infinity become null. The flag is raised by an infinity.
    Finite(Arc<AtomicBool>),
    /// As `Finite`, but NaN may stay, which saves a copy.
    NoInfinity(Arc<AtomicBool>),
    /// Refuses computed doubles so large that rounding may have made different keys equal.
    Unrounded,
    Convert,
    Sql(Compiled),
    Time(Clock),
}

impl Node {
    pub fn evaluate(&self, inputs: Vec<ArrayRef>, rows: usize) -> Result<ArrayRef> {
        match &self.step {
            Step::Stored => Err(internal("a stored column was not scanned")),
            Step::NoInfinity(_) if !any(inputs[0].as_primitive::<Float64Type>().values(), f64::is_infinite) => {
                Ok(Arc::clone(&inputs[0]))
            }
            Step::Finite(flag) | Step::NoInfinity(flag) => {
                let (cleaned, met_infinity) = finite(&inputs[0]);
                flag.fetch_or(met_infinity, Ordering::Relaxed);
                Ok(cleaned)
            }
            Step::Unrounded => {
                let mut values = inputs[0].as_primitive::<Float64Type>().iter().flatten();
                if values.any(|value| value.abs() >= EXACT_INTEGERS) {
                    bail!(
                        Data,
                        "`{}` is a key, but it is computed in doubles and has more than 15 digits, so different keys \
                         could fall together. Join its parts as text, as in a || '-' || b",
                        self.name
                    );
                }
                Ok(Arc::clone(&inputs[0]))
            }
            Step::Convert => convert(&inputs[0], &self.data_type).map_err(|cause| internal(&cause.to_string())),
            Step::Sql(compiled) => compiled.evaluate(inputs, rows),
            Step::Time(clock) => clock.periods(&inputs[0], &self.name),
        }
    }

    fn notices(&self) -> Vec<String> {
        match &self.step {
            Step::Finite(flag) | Step::NoInfinity(flag) if flag.load(Ordering::Relaxed) => {
                vec![format!("`{}` has infinite values, which count as missing", self.name)]
            }
            Step::Sql(compiled) => compiled.notices(),
            _ => Vec::new(),
        }
    }
}

pub struct Program {
    nodes: Vec<Arc<Node>>,
    /// The node of each column in its exact form.
    exact: HashMap<Binding, NodeId>,
    stored: HashMap<Binding, NodeId>,
    /// One for each wanted column.
    pub outputs: Vec<NodeId>,
    pub filter: Option<NodeId>,
    pub schema: SchemaRef,
}

impl Program {
    /// `columns` are those that the request says are stored.
    pub fn compile(request: &Request, columns: &[StoredColumn]) -> Result<Self> {
        let schema = Arc::new(Schema::empty());
        let mut program = Self {
            nodes: Vec::new(),
            exact: HashMap::new(),
            stored: HashMap::new(),
            outputs: Vec::new(),
            filter: None,
            schema,
        };
        for StoredColumn { name, data_type, remarks, .. } in columns.iter().cloned() {
            let id =
                program.push(Node { name: name.clone(), data_type, inputs: Vec::new(), remarks, step: Step::Stored });
            program.stored.insert(Binding::Stored(name), id);
        }
        let (name, data_type) = (Wanted::Row.text().to_owned(), DataType::Int64);
        program.push(Node { name, data_type, inputs: Vec::new(), remarks: Remarks::default(), step: Step::Stored });
        for (id, column) in columns.iter().enumerate() {
            let is_double = column.data_type == DataType::Float64;
            let exact = if is_double { program.then(id, Step::Finite(Arc::default()), DataType::Float64) } else { id };
            program.exact.insert(Binding::Stored(column.name.clone()), exact);
        }
        for (index, name, statement) in &request.derived {
            let id = program.add_sql(name, statement)?;
            program.exact.insert(Binding::Derived(*index), id);
        }
        if let Some(filter) = request.filter {
            let id = program.add_sql(filter.sql.text(), filter)?;
            program.filter = Some(program.as_number(id, DataType::Boolean)?);
        }
        let mut fields = Vec::new();
        for (wanted, statement) in &request.wanted {
            let id = program.add_wanted(wanted, statement.as_ref(), request, columns)?;
            program.outputs.push(id);
            fields.push(Field::new(wanted.text(), program.nodes[id].data_type.clone(), true));
        }
        program.schema = Arc::new(Schema::new(fields));
        Ok(program)
    }

    fn add_wanted(
        &mut self,
        wanted: &Wanted,
        statement: Option<&Statement>,
        request: &Request,
        columns: &[StoredColumn],
    ) -> Result<NodeId> {
        if *wanted == Wanted::Row {
            return Ok(columns.len());
        } else if let Some(statement) = statement {
            let id = self.add_sql(wanted.text(), statement)?;
            return self.as_number(id, DataType::Float64);
        }
        let binding = request.names.bind(wanted.text())?;
        let (id, stored) = (self.exact[&binding], self.stored.get(&binding).copied());
        let node = &self.nodes[id];
        Ok(match (wanted, stored) {
            (Wanted::Time(name), _) => {
                let clock = Clock::for_type(name, &node.data_type, stored.and_then(|stored| columns[stored].epoch))?;
                self.then(id, Step::Time(clock), DataType::Int64)
            }
            (Wanted::Value(_), Some(stored)) if stored != id => {
                self.then(stored, Step::NoInfinity(Arc::default()), DataType::Float64)
            }
            (Wanted::Value(_), _) if is_number(&node.data_type) || node.remarks.stray.is_some() => {
                self.as_number(id, DataType::Float64)?
            }
            (Wanted::Exact(_), None) if node.data_type == DataType::Float64 => {
                self.then(id, Step::Unrounded, DataType::Float64)
            }
            _ => id,
        })
    }

    fn add_sql(&mut self, name: &str, statement: &Statement) -> Result<NodeId> {
        let inputs: Vec<NodeId> = statement.inputs.iter().map(|binding| self.exact[binding]).collect();
        let types: Vec<_> = inputs.iter().map(|id| self.nodes[*id].data_type.clone()).collect();
        let stray = inputs.iter().find_map(|id| self.nodes[*id].remarks.stray.clone());
        let compiled = statement.sql.compile(name, &types, stray)?;
        // A column under a new name is as doubtful as under its old one.
        let remarks =
            if statement.sql.is_bare_column() { self.nodes[inputs[0]].remarks.clone() } else { Remarks::default() };
        Ok(self.push(Node {
            name: name.to_owned(),
            data_type: compiled.data_type().clone(),
            inputs,
            remarks,
            step: Step::Sql(compiled),
        }))
    }

    fn as_number(&mut self, id: NodeId, data_type: DataType) -> Result<NodeId> {
        let node = &self.nodes[id];
        match &node.remarks.stray {
            _ if node.data_type == data_type => Ok(id),
            _ if is_number(&node.data_type) => Ok(self.then(id, Step::Convert, data_type)),
            Some(stray) => Err(stray.clone()),
            None => bail!(
                Usage,
                "`{}` gives {} where a condition or a number is needed",
                node.name,
                describe(&node.data_type)
            ),
        }
    }

    fn push(&mut self, node: Node) -> NodeId {
        self.nodes.push(Arc::new(node));
        self.nodes.len() - 1
    }

    fn then(&mut self, input: NodeId, step: Step, data_type: DataType) -> NodeId {
        self.push(Node {
            name: self.nodes[input].name.clone(),
            data_type,
            inputs: vec![input],
            remarks: Remarks::default(),
            step,
        })
    }

    pub fn node(&self, id: NodeId) -> &Arc<Node> {
        &self.nodes[id]
    }

    pub fn is_stored(&self, id: NodeId) -> bool {
        matches!(self.nodes[id].step, Step::Stored)
    }

    /// The clock of a time node.
    pub fn clock(&self, id: NodeId) -> Option<Clock> {
        if let Step::Time(clock) = self.nodes[id].step { Some(clock) } else { None }
    }

    pub fn set_clock(&mut self, id: NodeId, clock: Clock) {
        Arc::make_mut(&mut self.nodes[id]).step = Step::Time(clock);
    }

    /// `targets` and all that they are computed from, in order, looking no further back than the nodes `present`.
    pub fn needed(&self, targets: &[NodeId], present: &[NodeId]) -> Vec<NodeId> {
        let (mut needed, mut pending) = (BTreeSet::new(), targets.to_vec());
        while let Some(id) = pending.pop() {
            if needed.insert(id) && !present.contains(&id) {
                pending.extend(&self.nodes[id].inputs);
            }
        }
        needed.into_iter().collect()
    }

    /// A schema for passing these nodes from one operator to the next.
    pub fn schema_of(&self, ids: &[NodeId]) -> SchemaRef {
        let field = |id: &NodeId| Field::new(&self.nodes[*id].name, self.nodes[*id].data_type.clone(), true);
        Arc::new(Schema::new(ids.iter().map(field).collect::<Vec<_>>()))
    }

    /// The warnings raised so far on the way to a node.
    pub fn notices(&self, id: NodeId) -> BTreeSet<String> {
        self.needed(&[id], &[]).into_iter().flat_map(|id| self.nodes[id].notices()).collect()
    }
}
