//! How our operator travels in Ballista's plans, and how answers travel in its errors.
//!
//! [`Envelope`] and [`Word`] are read by other versions of the program, so their forms must not change.

use std::fmt::{self, Write};
use std::fs::File;
use std::io::{self, Read};
use std::sync::{Arc, LazyLock, Mutex};

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::error::{DataFusionError, Result as PlanResult};
use datafusion::execution::TaskContext;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use serde::{Deserialize, Serialize};

use super::job::{Bytes, Job, decode, encode};
use super::node::TaskExec;
use super::worker::Worker;
use crate::error::{Error, Result, bail};
use crate::ordered::lock;
use crate::panel::Plan;

/// No protocol buffer, and so none of Ballista's own nodes, starts with a zero byte.
const NODE_MARK: &[u8] = b"\0panelmill";
const WORD_MARK: &str = "panelmill_word_";

/// The version and a hash of the executable's size and headers, which hold the linker's build id. Two builds of one
/// version may mean different things by the same pass.
pub static BUILD: LazyLock<String> = LazyLock::new(|| {
    let hash = || -> io::Result<u64> {
        let file = File::open(std::env::current_exe()?)?;
        let (size, mut headers) = (file.metadata()?.len(), Vec::new());
        file.take(1 << 16).read_to_end(&mut headers)?;
        Ok(xxhash_rust::xxh3::xxh3_64_with_seed(&headers, size))
    };
    format!("{} (build {:08x})", env!("CARGO_PKG_VERSION"), hash().unwrap_or(0) as u32)
});

/// Fails unless `build`, which is that of `other`, is also that of this process, which is `this`.
pub fn require_build(build: &str, other: &str, this: &str) -> Result<()> {
    if build != *BUILD {
        bail!(System, "{other} has version {build}, but {this} has {}; use one panelmill binary everywhere", *BUILD);
    }
    Ok(())
}

/// A job, which only the same build can read. Without one, it asks the scheduler for its [`Status`].
#[derive(Serialize, Deserialize)]
pub struct Envelope {
    pub build: String,
    pub job: Option<Bytes>,
}

impl Envelope {
    pub fn plan(job: Option<&Job>, input: Plan) -> Result<Plan> {
        let envelope = Self { build: BUILD.clone(), job: job.map(encode).transpose()?.map(Bytes) };
        Ok(TaskExec::plan(Arc::new(envelope), None, input))
    }
}

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub build: String,
    /// How many tasks the living executors can do at once.
    pub slots: usize,
}

/// Something said inside an error's text, which is all that Ballista passes on of a refused plan or a failed task.
#[derive(Serialize, Deserialize)]
pub enum Word {
    Status(Status),
    Fault(Error),
}

impl Word {
    /// In hexadecimal, since each step on the way quotes the text anew.
    pub fn hide(&self) -> DataFusionError {
        let mut text = WORD_MARK.to_owned();
        serde_json::to_vec(self).unwrap_or_default().iter().for_each(|byte| _ = write!(text, "{byte:02x}"));
        DataFusionError::Execution(text + "_")
    }

    pub fn find(error: &DataFusionError) -> Option<Self> {
        let text = error.to_string();
        let (digits, _) = text.split_once(WORD_MARK)?.1.split_once('_')?;
        let byte = |start: usize| u8::from_str_radix(digits.get(start..start + 2)?, 16).ok();
        serde_json::from_slice(&(0..digits.len()).step_by(2).map(byte).collect::<Option<Vec<u8>>>()?).ok()
    }
}

pub enum Role {
    Driver,
    /// With the executors' slots.
    Scheduler(Arc<Mutex<usize>>),
    Executor(Arc<Worker>),
}

pub struct Codec {
    role: Role,
    ballista: BallistaPhysicalExtensionCodec,
}

impl Codec {
    pub fn new(role: Role) -> Self {
        Self { role, ballista: BallistaPhysicalExtensionCodec::default() }
    }
}

impl fmt::Debug for Codec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("PanelCodec")
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> PlanResult<Plan> {
        let (Some(ours), [input]) = (bytes.strip_prefix(NODE_MARK), inputs) else {
            return self.ballista.try_decode(bytes, inputs, context, converter);
        };
        let envelope: Envelope = decode(ours).map_err(|error| Word::Fault(error).hide())?;
        let worker = match &self.role {
            // Ballista has no call that lists the executors, and a job would wait for the first one for ever.
            Role::Scheduler(slots) if envelope.job.is_none() => {
                return Err(Word::Status(Status { build: BUILD.clone(), slots: *lock(slots) }).hide());
            }
            Role::Executor(worker) => Some(Arc::clone(worker)),
            _ => None,
        };
        Ok(TaskExec::plan(Arc::new(envelope), worker, Arc::clone(input)))
    }

    fn try_encode(
        &self,
        node: Plan,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> PlanResult<()> {
        let Some(task) = node.downcast_ref::<TaskExec>() else {
            return self.ballista.try_encode(node, bytes, converter);
        };
        bytes.extend(NODE_MARK);
        bytes.extend(encode(&*task.envelope).map_err(|error| Word::Fault(error).hide())?);
        Ok(())
    }
}
