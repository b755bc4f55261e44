//! Scratch files that must go however a run ends: on return, on an error, or on a signal.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use crate::ordered::lock;

type Action = Box<dyn FnOnce() + Send>;

static PENDING: Mutex<BTreeMap<u64, Action>> = Mutex::new(BTreeMap::new());

/// Runs its action once: when it is dropped, or when a signal stops the process.
pub struct Cleanup(u64);

impl Cleanup {
    pub fn new(action: impl FnOnce() + Send + 'static) -> Self {
        let mut pending = lock(&PENDING);
        let key = pending.last_key_value().map_or(0, |(key, _)| key + 1);
        pending.insert(key, Box::new(action));
        Self(key)
    }

    /// Makes a new folder in `parent`, and `parent` too if need be. The folder lasts as long as the cleanup.
    pub fn scratch_in(parent: &Path, prefix: &str) -> io::Result<(PathBuf, Self)> {
        fs::create_dir_all(parent)?;
        let folder = tempfile::Builder::new().prefix(prefix).tempdir_in(parent)?.keep();
        Ok((folder.clone(), Self::of_folder(folder)))
    }

    pub fn of_folder(folder: PathBuf) -> Self {
        // After a signal, other threads may still be adding files to it, so one try may not be enough.
        Self::new(move || _ = (0..8).any(|_| fs::remove_dir_all(&folder).is_ok() || !folder.exists()))
    }
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        let mut pending = lock(&PENDING);
        if let Some(action) = pending.remove(&self.0) {
            action();
        }
    }
}

/// Runs `work` wholly before a signal's cleanup or not at all. It must not make or drop a [`Cleanup`].
pub fn uninterrupted<T>(work: impl FnOnce() -> T) -> T {
    let _pending = lock(&PENDING);
    work()
}

/// Runs every pending action, the newest first, for a process that is about to end. The lock is never released, so
/// no other thread can go on to use what was removed.
pub fn before_exit() {
    let mut pending = lock(&PENDING);
    std::mem::take(&mut *pending).into_values().rev().for_each(|action| action());
    std::mem::forget(pending);
}
