//! The one operator that Ballista runs for us. It reads and writes messages: a key and some bytes.

use std::fmt;
use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayBuilder, ArrayRef, AsArray, BinaryBuilder, RecordBatch, UInt64Builder};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::{DataFusionError, Result as PlanResult};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties};
use futures::StreamExt;
use tokio::runtime::Handle;
use tokio::sync::mpsc::Sender;

use super::codec::{Envelope, Word};
use super::worker::Worker;
use crate::error::{Error, Result, contain, fault, internal};
use crate::panel::Plan;
use crate::pipeline::options::STACK_BYTES;

const BATCH_BYTES: usize = 1 << 20;

static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
    Arc::new(Schema::new(vec![
        Field::new("key", DataType::UInt64, false),
        Field::new("bytes", DataType::Binary, false),
    ]))
});

fn unplanned(cause: impl fmt::Display) -> Error {
    internal(&format!("a job cannot be planned: {cause}"))
}

pub fn messages(batch: &RecordBatch) -> impl Iterator<Item = (u64, &[u8])> {
    let (keys, bytes) = (batch.column(0).as_primitive::<UInt64Type>(), batch.column(1).as_binary::<i32>());
    keys.values().iter().enumerate().map(|(row, key)| (*key, bytes.value(row)))
}

#[derive(Default)]
struct Batch {
    keys: UInt64Builder,
    bytes: BinaryBuilder,
}

impl Batch {
    fn push(&mut self, key: u64, bytes: &[u8]) {
        self.keys.append_value(key);
        self.bytes.append_value(bytes);
    }

    fn finish(&mut self) -> Result<RecordBatch> {
        let columns: Vec<ArrayRef> = vec![Arc::new(self.keys.finish()), Arc::new(self.bytes.finish())];
        RecordBatch::try_new(Arc::clone(&SCHEMA), columns).map_err(unplanned)
    }
}

/// Hands out keys to so many tasks, a run of them to each. Ballista divides a leaf in memory among tasks, whereas it
/// would give the whole of a leaf of ours to every one.
pub fn keys(keys: &[usize], tasks: usize) -> Result<Plan> {
    let partition = |task: usize| {
        let (mut batch, own) = (Batch::default(), keys.len() * task / tasks..keys.len() * (task + 1) / tasks);
        keys[own].iter().for_each(|key| batch.push(*key as u64, &[]));
        Ok(vec![batch.finish()?])
    };
    let partitions: Vec<_> = (0..tasks).map(partition).collect::<Result<_>>()?;
    Ok(MemorySourceConfig::try_new_exec(&partitions, Arc::clone(&SCHEMA), None).map_err(unplanned)?)
}

/// Brings the messages with one key together, through Ballista's shuffle.
pub fn shuffle(input: Plan, tasks: usize) -> Result<Plan> {
    let by_key = Partitioning::Hash(vec![Arc::new(Column::new("key", 0))], tasks);
    Ok(Arc::new(RepartitionExec::try_new(input, by_key).map_err(unplanned)?))
}

/// A task's two ends.
pub struct Inbox {
    stream: SendableRecordBatchStream,
    runtime: Handle,
    /// Ballista redoes lost shuffle files only if it gets its own error back.
    failure: Option<DataFusionError>,
}

pub struct Outbox {
    batch: Batch,
    sender: Sender<PlanResult<RecordBatch>>,
}

impl Inbox {
    pub fn each(&mut self, mut visit: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
        while let Some(batch) = self.runtime.block_on(self.stream.next()) {
            let batch = batch.map_err(|cause| {
                self.failure = Some(cause);
                internal("a task lost its input")
            })?;
            messages(&batch).try_for_each(|(key, bytes)| visit(key, bytes))?;
        }
        Ok(())
    }
}

impl Outbox {
    pub fn send(&mut self, key: u64, bytes: &[u8]) -> Result<()> {
        self.batch.push(key, bytes);
        if self.batch.bytes.values_slice().len() >= BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        if self.batch.keys.is_empty() {
            return Ok(());
        }
        self.sender.blocking_send(Ok(self.batch.finish()?)).map_err(|_| fault!(System, "the task was cancelled"))
    }
}

pub struct TaskExec {
    pub envelope: Arc<Envelope>,
    /// Only an executor has one.
    worker: Option<Arc<Worker>>,
    input: Plan,
    properties: Arc<PlanProperties>,
}

impl TaskExec {
    pub fn plan(envelope: Arc<Envelope>, worker: Option<Arc<Worker>>, input: Plan) -> Plan {
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(&SCHEMA)),
            Partitioning::UnknownPartitioning(input.properties().partitioning.partition_count()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        ));
        Arc::new(Self { envelope, worker, input, properties })
    }
}

impl fmt::Debug for TaskExec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

impl DisplayAs for TaskExec {
    fn fmt_as(&self, _format: DisplayFormatType, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}

impl ExecutionPlan for TaskExec {
    fn name(&self) -> &str {
        "PanelTask"
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> PlanResult<Plan> {
        Ok(Self::plan(Arc::clone(&self.envelope), self.worker.clone(), children.remove(0)))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> PlanResult<TreeNodeRecursion>,
    ) -> PlanResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    /// The work blocks, so it gets a thread of its own and leaves the runtime free for heartbeats and transfers.
    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> PlanResult<SendableRecordBatchStream> {
        let worker = self.worker.clone().ok_or_else(|| Word::Fault(internal("a task outside an executor")).hide())?;
        let (output, envelope) = (RecordBatchReceiverStreamBuilder::new(self.schema(), 2), Arc::clone(&self.envelope));
        let stream = self.input.execute(partition, context)?;
        let mut inbox = Inbox { stream, runtime: Handle::current(), failure: None };
        let mut outbox = Outbox { batch: Batch::default(), sender: output.tx() };
        std::thread::Builder::new().stack_size(STACK_BYTES).spawn(move || {
            let work = || worker.work(&envelope, &mut inbox, &mut outbox).and_then(|()| outbox.flush());
            if let Err(error) = contain(work, internal) {
                let failure = inbox.failure.take().unwrap_or_else(|| Word::Fault(error).hide());
                // Nobody listens to a cancelled task.
                let _ = outbox.sender.blocking_send(Err(failure));
            }
        })?;
        Ok(output.build())
    }
}
