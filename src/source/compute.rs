//! The operators above the scan: one computes columns, the other applies `where`.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;

use super::operator::{Batches, Operator, batch};
use super::program::{Node, NodeId, Program};
use crate::error::{Result, internal};

/// Evaluates nodes of a [`Program`] in order. Each appends its result to the input's columns.
pub struct Compute {
    /// The nodes, each with the positions of its inputs.
    steps: Vec<(Arc<Node>, Vec<usize>)>,
    outputs: Vec<usize>,
    schema: SchemaRef,
}

impl Compute {
    /// From a batch of the nodes `present` to one of the nodes `outputs`.
    pub fn new(program: &Program, present: &[NodeId], outputs: &[NodeId], schema: SchemaRef) -> Self {
        let mut positions: BTreeMap<NodeId, usize> = present.iter().copied().zip(0..).collect();
        let mut steps = Vec::new();
        for id in program.needed(outputs, present).into_iter().filter(|id| !present.contains(id)) {
            let node = program.node(id);
            positions.insert(id, present.len() + steps.len());
            steps.push((Arc::clone(node), node.inputs.iter().map(|input| positions[input]).collect()));
        }
        Self { steps, outputs: outputs.iter().map(|id| positions[id]).collect(), schema }
    }

    fn apply(&self, input: &RecordBatch) -> Result<RecordBatch> {
        let pick =
            |columns: &[ArrayRef], positions: &[usize]| positions.iter().map(|at| Arc::clone(&columns[*at])).collect();
        let mut columns = input.columns().to_vec();
        for (node, inputs) in &self.steps {
            columns.push(node.evaluate(pick(&columns, inputs), input.num_rows())?);
        }
        batch(&self.schema, pick(&columns, &self.outputs), input.num_rows())
    }
}

impl Operator for Compute {
    fn name(&self) -> &'static str {
        "Derive"
    }

    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn run(self: Arc<Self>, _partition: usize, input: Batches) -> Result<Batches> {
        Ok(Box::new(input.map(move |batch| self.apply(&batch?))))
    }
}

/// Keeps the rows whose last column is true, and drops that column. It yields no empty batch.
pub struct Filter {
    pub schema: SchemaRef,
}

impl Filter {
    fn apply(&self, input: &RecordBatch) -> Result<RecordBatch> {
        let (kept, condition) = input.columns().split_at(self.schema.fields().len());
        let kept = batch(&self.schema, kept.to_vec(), input.num_rows())?;
        filter_record_batch(&kept, condition[0].as_boolean()).map_err(|cause| internal(&cause.to_string()))
    }
}

impl Operator for Filter {
    fn name(&self) -> &'static str {
        "Where"
    }

    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn run(self: Arc<Self>, _partition: usize, input: Batches) -> Result<Batches> {
        let filtered = input.map(move |batch| self.apply(&batch?));
        Ok(Box::new(filtered.filter(|batch| !batch.as_ref().is_ok_and(|batch| batch.num_rows() == 0))))
    }
}
