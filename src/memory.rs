//! The memory limit and how it is shared out.

use std::fs;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::bail;

const MIB: usize = 1 << 20;

/// Splits the limit among cached rows, the workers' buffers and the models' state.
///
/// The two working shares have a floor, so that a tiny limit still runs; the floors fit within the fixed
/// overhead that the manual allows on top of the limit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Budget {
    pub limit: usize,
}

impl Budget {
    /// Half of the machine's memory, or of the container's if that is less.
    pub fn for_machine() -> Self {
        let available = container_limit().into_iter().chain(physical_memory()).min();
        Self { limit: available.map_or(2048 * MIB, |bytes| bytes / 2) }
    }

    pub fn cache(self) -> usize {
        self.limit / 5 * 2
    }

    pub fn workers(self) -> usize {
        (self.limit / 4).max(64 * MIB)
    }

    pub fn state(self) -> usize {
        (self.limit / 2).max(32 * MIB)
    }

    /// Refuses a model whose state `what` takes too much, with the size and `mend`.
    pub fn admit(self, bytes: usize, what: &str, mend: &str) -> crate::error::Result<()> {
        if bytes > self.state() {
            let (needed, limit) = (format_size(bytes), format_size(bytes.saturating_mul(2).saturating_add(MIB)));
            bail!(Model, "{what} would take {needed} of memory; {mend}, or raise --memory-limit to {limit}");
        }
        Ok(())
    }
}

fn physical_memory() -> Option<usize> {
    // SAFETY: `sysconf` only reads system constants.
    let (pages, page) = unsafe { (libc::sysconf(libc::_SC_PHYS_PAGES), libc::sysconf(libc::_SC_PAGESIZE)) };
    usize::try_from(pages).ok()?.checked_mul(usize::try_from(page).ok()?)
}

fn container_limit() -> Option<usize> {
    cgroup_limit(Path::new("/sys/fs/cgroup"), &fs::read_to_string("/proc/self/cgroup").unwrap_or_default())
}

/// The tightest limit on this process's control group or any of its parents, in cgroup v1 or v2.
fn cgroup_limit(mount: &Path, membership: &str) -> Option<usize> {
    let groups = membership.lines().filter_map(|line| line.splitn(3, ':').nth(2)).chain(["/"]);
    groups
        .flat_map(|group| Path::new(group.trim_start_matches('/')).ancestors())
        .flat_map(|group| {
            [mount.join(group).join("memory.max"), mount.join("memory").join(group).join("memory.limit_in_bytes")]
        })
        .filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok())
        .min()
}

/// Reads a size such as `512MB` or `1.5GiB`. Units are powers of 1024.
pub fn parse_size(text: &str) -> Result<usize, String> {
    let (number, unit) = text.split_at(text.find(|c: char| c.is_alphabetic()).unwrap_or(text.len()));
    let power = match unit.trim().to_lowercase().as_str() {
        "" | "b" => Some(0),
        "k" | "kb" | "kib" => Some(1),
        "m" | "mb" | "mib" => Some(2),
        "g" | "gb" | "gib" => Some(3),
        "t" | "tb" | "tib" => Some(4),
        _ => None,
    };
    match number.trim().parse::<f64>().ok().zip(power).map(|(number, power)| number * 1024f64.powi(power)) {
        Some(bytes) if bytes >= MIB as f64 => Ok(bytes as usize),
        _ => Err("give a size of at least 1MB, such as 512MB or 8GB".to_owned()),
    }
}

pub fn format_size(bytes: usize) -> String {
    match bytes / MIB {
        megabytes if megabytes < 10_240 => format!("{} MB", megabytes.max(1)),
        megabytes => format!("{} GB", megabytes / 1024),
    }
}

/// The most memory this process has had resident.
pub fn peak_resident_bytes() -> u64 {
    // Linux's `ru_maxrss` starts from the parent's peak, so the kernel's own figure comes first.
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kilobytes =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok());
    kilobytes.map(|kilobytes: u64| kilobytes * 1024).unwrap_or_else(|| {
        // SAFETY: `rusage` is plain data, and `getrusage` only writes to it.
        unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_SELF, &mut usage);
            usage.ru_maxrss as u64
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_need_a_sensible_unit() {
        assert_eq!(parse_size("256MB"), Ok(256 * MIB));
        assert_eq!(parse_size("1.5 GiB"), Ok(1536 * MIB));
        assert!(parse_size("512").is_err() && parse_size("lots").is_err() && parse_size("-1GB").is_err());
    }

    #[test]
    fn the_tightest_enclosing_cgroup_wins() {
        let mount = tempfile::tempdir().unwrap();
        fs::create_dir_all(mount.path().join("jobs/nightly")).unwrap();
        fs::write(mount.path().join("jobs/nightly/memory.max"), "max\n").unwrap();
        fs::write(mount.path().join("jobs/memory.max"), "1000\n").unwrap();
        fs::write(mount.path().join("memory.max"), "5000\n").unwrap();
        assert_eq!(cgroup_limit(mount.path(), "0::/jobs/nightly\n"), Some(1000));
    }
}
