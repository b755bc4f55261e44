//! What a run may use of the machine.

use std::fs::{File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::memory::Budget;

/// Hears how far each sweep over the data has come.
pub trait Progress: Send + Sync {
    fn begin(&self, _task: &str, _steps: usize) {}
    fn step(&self) {}
    fn end(&self) {}
}

impl Progress for () {}

#[derive(Clone)]
pub struct Resources {
    pub budget: Budget,
    pub threads: Arc<rayon::ThreadPool>,
    pub spill_dir: PathBuf,
    pub progress: Arc<dyn Progress>,
}

impl Resources {
    /// A file that only its owner can read. It has no name, so it vanishes however the process ends.
    pub fn spill_file(&self) -> Result<File> {
        // On Linux `tempfile` leaves the mode of a nameless file to the umask.
        let private = |file: File| file.set_permissions(Permissions::from_mode(0o600)).map(|()| file);
        tempfile::tempfile_in(&self.spill_dir).and_then(private).map_err(|cause| self.spill_error(cause))
    }

    pub fn spill_error(&self, cause: impl std::fmt::Display) -> Error {
        Error::io("spill to", &self.spill_dir, format!("{cause}. Free some space or choose another --spill-dir"))
    }

    /// Does `work(0..count)` on up to `workers` threads and hands the results to `take` in order, so that neither
    /// the outcome nor the first error depends on timing. At most `workers + 1` results exist at once.
    pub fn in_order<T: Send>(
        &self,
        task: &str,
        (count, workers): (usize, usize),
        work: impl Fn(usize) -> Result<T> + Sync,
        take: impl FnMut(T) -> Result<()> + Send,
    ) -> Result<()> {
        let workers = workers.min(self.threads.current_num_threads()).min(count).max(1);
        self.progress.begin(task, count);
        let work = |index| work(index).inspect(|_| self.progress.step());
        let outcome = crate::ordered::run(&self.threads, count, workers, work, take);
        self.progress.end();
        outcome
    }
}
