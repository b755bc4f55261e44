//! Submits plans to the scheduler, and notices when no answer can come any more.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use ballista_core::execution_plans::execute_physical_plan;
use ballista_core::extension::SessionConfigExt;
use datafusion::error::Result as PlanResult;
use datafusion::prelude::SessionConfig;
use datafusion_proto::protobuf::PhysicalPlanNode;
use futures::TryStreamExt;
use futures::future::{Either, select};
use tokio::runtime::Runtime;
use tokio::time::{sleep, timeout};

use super::address::SchedulerUrl;
use super::codec::{Codec, Envelope, Role, Status, Word, require_build};
use super::node;
use crate::error::{Error, Result, bail, fault};
use crate::panel::Plan;

/// How long a scheduler may take to say how it is.
const ANSWER: Duration = Duration::from_secs(15);
/// How long a run waits for the first executor, and for one to come back after all were lost.
const FIRST_EXECUTOR: Duration = Duration::from_secs(5);
const LAST_EXECUTOR: Duration = Duration::from_secs(15);
const WATCH: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(250);
/// Ballista redoes a lost executor's tasks, but lists the replies of their earlier attempts too: those it can no longer
/// fetch, and those that now come twice. Either way the job is run again.
const TRIES: usize = 4;

/// Our messages are pages of up to 32 KB, so batches are short. Doubles gain little from compression.
const SETTINGS: [(&str, &str); 5] = [
    ("datafusion.execution.batch_size", "128"),
    ("ballista.shuffle.sort_based.batch_size", "64"),
    ("ballista.shuffle.compression.codec", "none"),
    ("ballista.scheduler.max_partitions_per_task", "1"),
    ("ballista.client.io_retry_wait_time_ms", "300"),
];

pub type Message = (u64, Vec<u8>);

pub struct Client {
    url: SchedulerUrl,
    config: SessionConfig,
    slots: AtomicUsize,
    runtime: Runtime,
}

impl Client {
    pub fn new(url: SchedulerUrl) -> Result<Self> {
        let set = |config: SessionConfig, (key, value): (&str, &str)| config.set_str(key, value);
        let config = SETTINGS.into_iter().fold(SessionConfig::new_with_ballista(), set);
        Ok(Self { url, config, slots: AtomicUsize::new(0), runtime: super::runtime()? })
    }

    /// How many tasks the cluster could do at once when it was last asked.
    pub fn slots(&self) -> usize {
        self.slots.load(Ordering::Relaxed)
    }

    /// Fails unless a scheduler of this build answers within `patience`.
    pub fn await_scheduler(&self, patience: Duration) -> Result<()> {
        let start = Instant::now();
        let status = loop {
            match self.runtime.block_on(self.status()) {
                Err(_) if start.elapsed() < patience => std::thread::sleep(PAUSE),
                outcome => break outcome?,
            }
        };
        require_build(&status.build, &format!("the scheduler at {}", self.url), "this process")
    }

    pub fn await_executor(&self) -> Result<()> {
        self.runtime.block_on(self.executor_within(FIRST_EXECUTOR))
    }

    /// What `accept` makes of the messages of a plan's last stage, which come in no order. If it finds some lost or
    /// repeated, it gives `None`.
    pub fn run<T>(&self, plan: &Plan, accept: impl Fn(Vec<Message>) -> Result<Option<T>>) -> Result<T> {
        let mut tries = 0;
        loop {
            let failure = match self.runtime.block_on(self.attempt(plan))? {
                Ok(messages) => match accept(messages)? {
                    Some(accepted) => return Ok(accepted),
                    None => "some of its output was lost or repeated".to_owned(),
                },
                Err(failure) => match Word::find(&failure) {
                    Some(Word::Fault(error)) => return Err(error),
                    _ => failure.to_string(),
                },
            };
            tries += 1;
            self.runtime.block_on(self.executor_within(LAST_EXECUTOR))?;
            if tries == TRIES {
                bail!(System, "a job failed {TRIES} times on the cluster at {}: {failure}", self.url);
            }
            tracing::warn!("a job failed on the cluster and is run again: {failure}");
            std::thread::sleep(PAUSE * tries as u32);
        }
    }

    /// The outer error is the cluster's, and the inner one the job's.
    async fn attempt(&self, plan: &Plan) -> Result<PlanResult<Vec<Message>>> {
        match select(pin!(self.submit(plan)), pin!(self.watch())).await {
            Either::Left((outcome, _)) => Ok(outcome),
            Either::Right((error, _)) => Err(error),
        }
    }

    async fn submit(&self, plan: &Plan) -> PlanResult<Vec<Message>> {
        let (url, ballista, codec) = (self.url.to_string(), self.config.ballista_config(), Codec::new(Role::Driver));
        let (session, config) = (env!("CARGO_PKG_NAME").to_owned(), self.config.clone());
        let mut batches =
            execute_physical_plan::<PhysicalPlanNode>(url, &ballista, plan.clone(), &codec, session, config).await?;
        let mut messages = Vec::new();
        while let Some(batch) = batches.try_next().await? {
            messages.extend(node::messages(&batch).map(|(key, bytes)| (key, bytes.to_vec())));
        }
        Ok(messages)
    }

    /// Ends only when the cluster can no longer finish a job.
    async fn watch(&self) -> Error {
        loop {
            sleep(WATCH).await;
            // One lost answer must not cost a long run.
            if self.executor_within(Duration::ZERO).await.is_err()
                && let Err(error) = self.executor_within(LAST_EXECUTOR).await
            {
                return error;
            }
        }
    }

    async fn executor_within(&self, patience: Duration) -> Result<()> {
        let (start, url) = (Instant::now(), &self.url);
        while self.status().await?.slots == 0 {
            if start.elapsed() >= patience {
                bail!(
                    System,
                    "the cluster at {url} has no executor; start one with `panelmill executor --scheduler {url}`"
                );
            }
            sleep(PAUSE).await;
        }
        Ok(())
    }

    async fn status(&self) -> Result<Status> {
        let question = Envelope::plan(None, node::keys(&[], 1)?)?;
        let cause = match timeout(ANSWER, self.submit(&question)).await {
            Ok(Err(refusal)) => match Word::find(&refusal) {
                Some(Word::Status(status)) => {
                    self.slots.store(status.slots, Ordering::Relaxed);
                    return Ok(status);
                }
                _ => plain_cause(&refusal.to_string()),
            },
            Ok(Ok(_)) => NOT_OURS,
            Err(_) => "it does not answer",
        };
        let mend = "Check --scheduler, and that `panelmill scheduler` is running there";
        Err(fault!(System, "cannot reach the scheduler at {}: {cause}. {mend}", self.url))
    }
}

const NOT_OURS: &str = "what answers is not a panelmill scheduler of this version";

/// Ballista reports a failed connection as a dump of nested errors.
fn plain_cause(dump: &str) -> &'static str {
    tracing::debug!("{dump}");
    let known = [
        ("refused", "the connection was refused"),
        ("dns error", "its host name is unknown"),
        ("TimedOut", "it does not answer"),
        ("ConnectError", "there is no route to it"),
    ];
    known.into_iter().find(|(sign, _)| dump.contains(sign)).map_or(NOT_OURS, |(_, cause)| cause)
}
