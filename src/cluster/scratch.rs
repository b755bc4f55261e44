//! A run's own folder in the shared storage, and the lease that tells whether the run is still alive.

use std::ops::Range;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};
use std::{fs, io};

use arrow::buffer::Buffer;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::job::{decode, encode};
use crate::cleanup::Cleanup;
use crate::error::{Error, Result, bail, fault};
use crate::ordered::lock;
use crate::shelf::{Shelf, Ticket};
use crate::source::storage::Location;

const PREFIX: &str = "panelmill-run-";
const LEASE: &str = "lease";
const RENEWAL: Duration = Duration::from_secs(60);
/// Long enough for any difference between clocks.
const EXPIRY: Duration = Duration::from_secs(3_600);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Scratch {
    /// The run's folder, which holds the lease.
    root: Location,
    /// Where this one's files go: there, or in a folder below.
    folder: Location,
}

/// Keeps a scratch folder alive, and removes it when dropped or on a signal.
pub struct Tenancy {
    _cleanup: Cleanup,
    _renewals: mpsc::Sender<()>,
}

#[derive(Serialize, Deserialize)]
struct Lease {
    renewed: SystemTime,
    /// Where `process` means something.
    system: Option<String>,
    process: u32,
}

impl Scratch {
    /// Makes a new folder in `shared`, after removing those that killed runs have left there.
    pub fn create(shared: &Location) -> Result<(Self, Tenancy)> {
        remove_abandoned(shared);
        let name = format!("{PREFIX}{:016x}", std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ()));
        let (scratch, is_open) = (Self::at(shared.join(&name)), Arc::new(Mutex::new(true)));
        scratch.renew()?;
        let (closing, flag) = (scratch.clone(), Arc::clone(&is_open));
        let cleanup = Cleanup::new(move || {
            *lock(&flag) = false;
            closing.remove();
        });
        let (renewing, (sender, receiver)) = (scratch.clone(), mpsc::channel());
        std::thread::spawn(move || {
            while receiver.recv_timeout(RENEWAL) == Err(RecvTimeoutError::Timeout) {
                let is_open = lock(&is_open);
                if *is_open && let Err(error) = renewing.renew() {
                    tracing::warn!("{error}");
                }
            }
        });
        Ok((scratch, Tenancy { _cleanup: cleanup, _renewals: sender }))
    }

    fn at(root: Location) -> Self {
        Self { folder: root.clone(), root }
    }

    pub fn root(&self) -> Self {
        Self::at(self.root.clone())
    }

    pub fn below(&self, name: &str) -> Self {
        Self { root: self.root.clone(), folder: self.folder.join(name) }
    }

    fn renew(&self) -> Result<()> {
        let lease = Lease { renewed: SystemTime::now(), system: system(), process: std::process::id() };
        self.write(LEASE, serde_json::to_vec(&lease).unwrap_or_default())
    }

    /// Twice, since a task may add a file until it sees that the lease has gone.
    fn remove(&self) {
        let _ = self.root.delete_all();
        if let Err(cause) = self.root.delete_all() {
            tracing::warn!("cannot remove {}, which may hold rows of the data: {cause}", self.root);
        }
    }

    pub fn is_leased(&self) -> Result<bool> {
        Ok(self.root.join(LEASE).find().map_err(|cause| self.error(cause))?.is_some())
    }

    /// Does an executor's task. If the run ends meanwhile, what the task has written is removed.
    pub fn while_leased(&self, task: impl FnOnce() -> Result<()>) -> Result<()> {
        if !self.is_leased()? {
            bail!(
                System,
                "an executor cannot see {}; --spill-dir must be storage that all machines share under one name",
                self.root
            );
        }
        let outcome = task();
        if !self.is_leased()? {
            self.remove();
            bail!(System, "{} was removed during the run", self.root);
        }
        outcome
    }

    pub fn write(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        self.folder.join(name).put(bytes.into()).map_err(|cause| self.error(cause))
    }

    pub fn read(&self, name: &str, bytes: Range<usize>) -> Result<bytes::Bytes> {
        self.folder.join(name).get(bytes.start as u64..bytes.end as u64).map_err(|cause| self.error(cause))
    }

    pub fn store(&self, name: &str, value: &impl Serialize) -> Result<()> {
        self.write(name, encode(value)?)
    }

    pub fn load<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        let found = self.folder.join(name).find().map_err(|cause| self.error(cause))?;
        let file = found.ok_or_else(|| self.error(io::Error::other(format!("`{name}` is missing"))))?;
        decode(&self.read(name, 0..file.bytes as usize)?)
    }

    /// Removes the files of a folder [below](Self::below) the run's.
    pub fn clear(&self) -> Result<()> {
        self.folder.delete_all().map_err(|cause| self.error(cause))
    }

    fn error(&self, cause: io::Error) -> Error {
        let mend = "Check that --spill-dir has room, and that the run and the executors may all write to it";
        fault!(System, "cannot use the shared folder {}: {cause}. {mend}", self.root)
    }
}

/// Bytes are named by their content, so that a task which runs twice does no harm.
impl Shelf for Scratch {
    fn put(&self, bytes: Vec<u8>) -> Result<Ticket> {
        let ticket = Ticket { place: xxhash_rust::xxh3::xxh3_128(&bytes), bytes: bytes.len() };
        self.write(&format!("{:032x}", ticket.place), bytes).map(|()| ticket)
    }

    /// In one request, which in S3 costs more than the bytes between the parts.
    fn get(&self, ticket: Ticket, parts: &[Range<usize>]) -> Result<Vec<Buffer>> {
        let start = parts.iter().map(|part| part.start).min().unwrap_or(0);
        let span =
            self.read(&format!("{:032x}", ticket.place), start..parts.iter().fold(start, |end, it| end.max(it.end)))?;
        Ok(parts.iter().map(|part| span.slice(part.start - start..part.end - start).into()).collect())
    }
}

/// This boot of this machine, and the container in it. Only Linux tells.
fn system() -> Option<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(format!("{} {}", boot.trim(), fs::read_link("/proc/self/ns/pid").ok()?.display()))
}

impl Lease {
    fn is_abandoned(&self) -> bool {
        // SAFETY: the signal 0 is never sent; the call only tells whether the process exists.
        let has_ended = || unsafe { libc::kill(self.process as libc::pid_t, 0) } != 0
            && io::Error::last_os_error().raw_os_error() == Some(libc::ESRCH);
        self.renewed.elapsed().is_ok_and(|age| age > EXPIRY)
            || (self.system.is_some() && self.system == system() && has_ended())
    }
}

/// Whatever fails here is left for a later run.
fn remove_abandoned(shared: &Location) {
    for file in shared.list(|name| !name.starts_with(PREFIX) && name != LEASE).unwrap_or_default() {
        let path = file.location.to_path();
        let is_ours = |folder: &&std::path::Path| {
            folder.file_name().is_some_and(|name| name.to_string_lossy().starts_with(PREFIX))
        };
        let lease = file.location.get(0..file.bytes.min(1 << 10)).ok();
        let lease = lease.and_then(|bytes| serde_json::from_slice::<Lease>(&bytes).ok());
        if let Some(folder) = path.parent().filter(is_ours)
            && lease.is_some_and(|lease| lease.is_abandoned())
        {
            Scratch::at(Location::parse(folder)).remove();
        }
    }
}
