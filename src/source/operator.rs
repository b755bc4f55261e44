//! One `ExecutionPlan` for all our operators, which are plain iterators over batches.
//!
//! Their streams never wait, so the thread that polls a partition does all of its work and keeps it in cache.

use std::fmt;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Waker};

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::{DataFusionError, Result as PlanResult};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties};
use futures::StreamExt;

use crate::error::{Error, Result, internal};

pub type Batches = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// A step that turns the batches of one partition into other batches.
pub trait Operator: Send + Sync + 'static {
    fn name(&self) -> &'static str;

    fn schema(&self) -> SchemaRef;

    /// A leaf's `input` is empty.
    fn run(self: Arc<Self>, partition: usize, input: Batches) -> Result<Batches>;
}

/// A plan that starts with `operator`.
pub fn leaf(operator: impl Operator, partitions: usize) -> Arc<dyn ExecutionPlan> {
    OperatorExec::plan(Arc::new(operator), None, partitions)
}

/// A plan that runs `operator` on each partition of `input`.
pub fn over(operator: impl Operator, input: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
    let partitions = input.properties().partitioning.partition_count();
    OperatorExec::plan(Arc::new(operator), Some(input), partitions)
}

/// Runs one partition of a plan on the calling thread.
pub fn batches(plan: &Arc<dyn ExecutionPlan>, partition: usize) -> Result<Batches> {
    static CONTEXT: LazyLock<Arc<TaskContext>> = LazyLock::new(Arc::default);
    Ok(drain(plan.execute(partition, Arc::clone(&CONTEXT)).map_err(recover)?))
}

/// A batch that knows its length even if it has no columns.
pub fn batch(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)
        .map_err(|cause| internal(&cause.to_string()))
}

fn drain(mut stream: SendableRecordBatchStream) -> Batches {
    Box::new(std::iter::from_fn(move || match stream.poll_next_unpin(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(batch) => batch.map(|batch| batch.map_err(recover)),
        Poll::Pending => Some(Err(internal("an operator's input made it wait"))),
    }))
}

/// Our own error, with its exit code, from the wrapping it got on its way through a plan.
fn recover(error: DataFusionError) -> Error {
    let ours = match &error {
        DataFusionError::External(cause) => cause.downcast_ref::<Error>().cloned(),
        _ => None,
    };
    ours.unwrap_or_else(|| internal(&error.to_string()))
}

fn wrap(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

struct OperatorExec {
    operator: Arc<dyn Operator>,
    input: Option<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
}

impl OperatorExec {
    fn plan(operator: Arc<dyn Operator>, input: Option<Arc<dyn ExecutionPlan>>, partitions: usize) -> Arc<Self> {
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(operator.schema()),
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        ));
        Arc::new(Self { operator, input, properties })
    }
}

impl fmt::Debug for OperatorExec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.operator.name())
    }
}

impl DisplayAs for OperatorExec {
    fn fmt_as(&self, _format: DisplayFormatType, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}

impl ExecutionPlan for OperatorExec {
    fn name(&self) -> &str {
        self.operator.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.input.iter().collect()
    }

    /// A round-robin repartition below an operator would tear individuals apart.
    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.children().len()]
    }

    fn apply_expressions(
        &self,
        _visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> PlanResult<TreeNodeRecursion>,
    ) -> PlanResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        let Some(input) = children.pop() else { return Ok(self) };
        let partitions = input.properties().partitioning.partition_count();
        Ok(Self::plan(Arc::clone(&self.operator), Some(input), partitions))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> PlanResult<SendableRecordBatchStream> {
        let input = match &self.input {
            Some(input) => drain(input.execute(partition, context)?),
            None => Box::new(std::iter::empty()),
        };
        let output = Arc::clone(&self.operator).run(partition, input).map_err(wrap)?;
        let stream = futures::stream::iter(output.map(|batch| batch.map_err(wrap)));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), stream)))
    }
}
