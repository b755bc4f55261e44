//! What a caller may change about a pipeline and about the way it runs.

use std::fs::DirBuilder;
use std::num::NonZeroUsize;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;

use crate::error::{Result, bail, fault};
use crate::memory::Budget;
use crate::resources::{Progress, Resources};
use crate::source::storage::is_remote;

/// Room for expressions nested up to their limit. Pages that are never touched cost nothing.
pub const STACK_BYTES: usize = 16 << 20;

/// Changes made to a pipeline as it is loaded.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Overrides {
    /// The value of each `${NAME}`.
    pub variables: Vec<(String, String)>,
    /// Unless empty, replaces `data.path`. Relative paths start from the working directory.
    pub data: Vec<PathBuf>,
    /// Unless empty, the models to keep. Tests and conditions that need another model are left out.
    pub only: Vec<String>,
}

/// What a run may use of the machine. None of it changes a result.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct RunOptions {
    /// The default is every core.
    pub threads: Option<NonZeroUsize>,
    /// In bytes. The default is half of the machine's or the container's memory.
    pub memory_limit: Option<usize>,
    /// Where rows go that do not fit in memory. The default is the system's temporary folder.
    pub spill_dir: Option<PathBuf>,
    /// The URL of a cluster's scheduler. `spill_dir` must then be a folder or an `s3://` prefix that its machines share.
    pub scheduler: Option<String>,
    pub(crate) progress: Option<Arc<dyn Progress>>,
}

impl RunOptions {
    pub(crate) fn resources(&self) -> Result<Resources> {
        let count = self.threads.or_else(|| std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
        let threads = rayon::ThreadPoolBuilder::new().num_threads(count).stack_size(STACK_BYTES).build();
        // On a cluster the folder may be in S3, and the little that this process spills then stays on this machine.
        let folder = self.spill_dir.as_ref().filter(|folder| self.scheduler.is_none() || !is_remote(folder));
        let resources = Resources {
            budget: self.memory_limit.map_or_else(Budget::for_machine, |limit| Budget { limit }),
            threads: Arc::new(threads.map_err(|cause| fault!(System, "cannot start {count} threads: {cause}"))?),
            spill_dir: folder.cloned().unwrap_or_else(std::env::temp_dir),
            progress: self.progress.clone().unwrap_or_else(|| Arc::new(())),
        };
        if let Some(folder) = folder {
            if is_remote(folder) {
                bail!(
                    Usage,
                    "--spill-dir {} is not on this machine; only a run with --scheduler can use it",
                    folder.display()
                );
            }
            // A folder that cannot take a file should fail now, and not an hour into the run.
            let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
            made.map_err(|cause| resources.spill_error(cause))?;
            resources.spill_file()?;
        }
        Ok(resources)
    }
}
