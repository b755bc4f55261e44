//! Replaces a results folder in one step, so that no failure can damage the last good results.
//!
//! Beside the folder `NAME`, a run holds a lock on `.NAME.panelmill-lock` and writes to `.NAME.panelmill-new`. The two
//! folders then trade names. Where the file system cannot do that at once, the old one waits as `.NAME.panelmill-old`
//! between two renames. Whatever a killed run left of the three, the next holder of the lock puts right.

use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde_json::Value;
use walkdir::{DirEntry, WalkDir};

use super::manifest::PROGRAM;
use super::{MANIFEST, saved};
use crate::cleanup::{Cleanup, uninterrupted};
use crate::error::{Error, Result, bail};

/// The right to replace one results folder, and the folder that its successor is written to.
pub struct Staging {
    target: PathBuf,
    path: PathBuf,
    // Dropped in this order, so that the lock outlasts the scratch folder.
    _scratch: Cleanup,
    _lock: Cleanup,
}

impl Staging {
    /// Fails if another run is writing to `folder`, or if it holds anything but results.
    pub fn claim(folder: &Path) -> Result<Self> {
        let target = resolve(folder)?;
        let lock = lock(&target)?;
        let path = beside(&target, "new");
        recover(&target).map_err(|cause| Error::io("clear what an earlier run left beside", &target, cause))?;
        require_only_results(&target)?;
        let staging = Self { _scratch: Cleanup::of_folder(path.clone()), _lock: lock, target, path };
        uninterrupted(|| staging.make()).map_err(|cause| staging.write_error("", cause))?;
        Ok(staging)
    }

    /// The new folder is open to the same people as the old one.
    fn make(&self) -> io::Result<()> {
        fs::create_dir(&self.path)?;
        if let Ok(old) = fs::metadata(&self.target) {
            // Only a member of the group may pass it on, and some file systems know neither groups nor modes.
            _ = std::os::unix::fs::chown(&self.path, None, Some(old.gid()));
            _ = fs::set_permissions(&self.path, old.permissions());
        }
        Ok(())
    }

    /// Where the results will be.
    pub fn target(&self) -> &Path {
        &self.target
    }

    /// Where they are being written.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Makes a new file, which may be in the subfolder.
    pub fn create(&self, name: &str) -> Result<File> {
        let folder = name.split_once('/').map(|(folder, _)| self.path.join(folder)).filter(|folder| !folder.exists());
        let file = folder.map_or(Ok(()), fs::create_dir).and_then(|()| File::create_new(self.path.join(name)));
        file.map_err(|cause| self.write_error(name, cause))
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<()> {
        self.create(name)?.write_all(contents.as_ref()).map_err(|cause| self.write_error(name, cause))
    }

    pub fn write_error(&self, name: &str, cause: impl std::fmt::Display) -> Error {
        Error::io("write", &self.target.join(name), format!("{cause}. Earlier results are unchanged"))
    }

    /// The names of the files written so far, sorted.
    pub fn files(&self) -> Result<Vec<String>> {
        files_in(&self.path).map_err(|cause| self.write_error("", cause))
    }

    /// Waits until the files are on the disk, and then puts the new folder in the old one's place.
    pub fn commit(self) -> Result<()> {
        for name in self.files()? {
            sync(&self.path.join(&name)).map_err(|cause| self.write_error(&name, cause))?;
        }
        // Not every file system can sync a folder.
        _ = (sync(&self.path.join(saved::FOLDER)), sync(&self.path));
        require_only_results(&self.target)?;
        uninterrupted(|| swap(&self.path, &self.target)).map_err(|cause| self.write_error("", cause))?;
        _ = self.target.parent().map(sync);
        Ok(())
    }
}

fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

fn beside(target: &Path, role: &str) -> PathBuf {
    let mut name = OsString::from(".");
    name.push(target.file_name().unwrap_or_default());
    name.push(format!(".{PROGRAM}-{role}"));
    target.with_file_name(name)
}

/// The folder's real path, so that a link to it stays a link and all its spellings share one lock. Makes its parents.
fn resolve(folder: &Path) -> Result<PathBuf> {
    let real = || -> io::Result<PathBuf> {
        let absolute = std::path::absolute(folder)?;
        let absolute = absolute.components().as_path();
        match (absolute.parent(), absolute.file_name()) {
            (Some(parent), Some(name)) if !absolute.exists() => {
                fs::create_dir_all(parent)?;
                match fs::read_link(absolute) {
                    Ok(linked) => Ok(parent.canonicalize()?.join(linked)),
                    Err(_) => Ok(parent.canonicalize()?.join(name)),
                }
            }
            _ => absolute.canonicalize(),
        }
    };
    if crate::source::storage::is_remote(folder) {
        bail!(Usage, "results cannot go to {}; write them to a local folder and copy that", folder.display());
    }
    let target = real().map_err(|cause| Error::io("make", folder, cause))?;
    let device = |path: &Path| fs::metadata(path).ok().map(|metadata| metadata.dev());
    let is_mounted = target.exists() && target.parent().and_then(device) != device(&target);
    if target.exists() && !target.is_dir() {
        bail!(Usage, "{} is a file; give a folder for the results", folder.display());
    } else if is_mounted || std::env::current_dir().is_ok_and(|here| here == target) {
        let what = if is_mounted { "a mount point" } else { "the working directory" };
        bail!(Usage, "{} is {what}, which cannot be replaced; give a folder inside it", folder.display());
    }
    Ok(target)
}

/// The system releases the lock when its holder dies, so a lock file alone stops nobody.
fn lock(target: &Path) -> Result<Cleanup> {
    let path = beside(target, "lock");
    let failed = |cause: io::Error| Error::io("lock", &path, cause);
    loop {
        let file = File::options().create(true).append(true).open(&path).map_err(failed)?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!(System, "another run is writing to {}; wait for it, or choose another --out", target.display())
            }
            Err(TryLockError::Error(cause)) => return Err(failed(cause)),
        }
        // The last holder removes the file, perhaps after it was opened here.
        let held = file.metadata().map_err(failed)?.ino();
        if fs::metadata(&path).is_ok_and(|current| current.ino() == held) {
            return Ok(Cleanup::new(move || {
                _ = fs::remove_file(path);
                drop(file);
            }));
        }
    }
}

fn recover(target: &Path) -> io::Result<()> {
    let old = beside(target, "old");
    if old.exists() && !target.exists() {
        fs::rename(&old, target)?;
    }
    [old, beside(target, "new")].iter().filter(|left| left.exists()).try_for_each(fs::remove_dir_all)
}

/// The entries of a results folder, with those of its one subfolder in that folder's place.
fn files_in(folder: &Path) -> io::Result<Vec<String>> {
    let is_subfolder =
        |entry: &DirEntry| entry.depth() == 1 && entry.file_name() == saved::FOLDER && entry.file_type().is_dir();
    let (mut names, mut walk) = (Vec::new(), WalkDir::new(folder).min_depth(1).sort_by_file_name().into_iter());
    while let Some(entry) = walk.next().transpose()? {
        let name = entry.path().strip_prefix(folder).unwrap_or(entry.path()).to_string_lossy();
        if !entry.file_type().is_dir() {
            names.push(name.into_owned());
        } else if !is_subfolder(&entry) {
            names.push(format!("{name}/"));
            walk.skip_current_dir();
        }
    }
    Ok(names)
}

/// A file is ours if the folder's manifest is ours and lists it.
fn require_only_results(target: &Path) -> Result<()> {
    if !target.exists() {
        return Ok(());
    }
    let manifest: Option<Value> =
        fs::read(target.join(MANIFEST)).ok().and_then(|text| serde_json::from_slice(&text).ok());
    let manifest = manifest.filter(|manifest| manifest["program"] == PROGRAM);
    let is_ours = |name: &str| {
        manifest.as_ref().is_some_and(|manifest| name == MANIFEST || manifest["outputs"].get(name).is_some())
    };
    let names = files_in(target).map_err(|cause| Error::io("read", target, cause))?;
    if let Some(foreign) = names.iter().find(|name| !is_ours(name)) {
        bail!(
            Usage,
            "{} will not be replaced: it holds `{foreign}`, which no manifest of panelmill lists. Move that away, or \
             choose another --out",
            target.display()
        );
    }
    Ok(())
}

/// Afterwards the old results, if any are left, are at `new`.
fn swap(new: &Path, target: &Path) -> io::Result<()> {
    if !target.exists() {
        fs::rename(new, target)
    } else {
        exchange(new, target).or_else(|_| swap_in_steps(new, target))
    }
}

fn swap_in_steps(new: &Path, target: &Path) -> io::Result<()> {
    let old = beside(target, "old");
    fs::rename(target, &old)?;
    fs::rename(new, target).inspect_err(|_| _ = fs::rename(&old, target))?;
    _ = fs::rename(&old, new);
    Ok(())
}

#[cfg(any(target_os = "linux", target_os = "macos"))]
fn exchange(a: &Path, b: &Path) -> io::Result<()> {
    let text = |path: &Path| std::ffi::CString::new(path.as_os_str().as_encoded_bytes());
    let (a, b) = (text(a)?, text(b)?);
    // SAFETY: both paths end in a zero byte and outlive the call.
    #[cfg(target_os = "linux")]
    let status = unsafe {
        libc::syscall(
            libc::SYS_renameat2,
            libc::AT_FDCWD,
            a.as_ptr(),
            libc::AT_FDCWD,
            b.as_ptr(),
            libc::RENAME_EXCHANGE,
        )
    };
    // SAFETY: as above.
    #[cfg(target_os = "macos")]
    let status = unsafe { libc::renamex_np(a.as_ptr(), b.as_ptr(), libc::RENAME_SWAP) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

#[cfg(not(any(target_os = "linux", target_os = "macos")))]
fn exchange(_: &Path, _: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folders_trade_names_with_or_without_the_system_call() {
        let root = tempfile::tempdir().unwrap();
        let (target, new) = (root.path().join("out"), root.path().join("new"));
        for (folder, name) in [(&target, "first"), (&new, "second")] {
            fs::create_dir(folder).unwrap();
            fs::write(folder.join(name), "").unwrap();
        }
        swap_in_steps(&new, &target).unwrap();
        assert!(target.join("second").exists() && new.join("first").exists());
        swap(&new, &target).unwrap();
        assert!(target.join("first").exists() && new.join("second").exists());
        assert_eq!(files_in(root.path()).unwrap(), ["new/", "out/"]);
    }
}
