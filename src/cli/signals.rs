//! Stops at once on SIGINT, SIGTERM and SIGHUP, leaving no scratch files.
//!
//! Nothing has to wind down first: spill files have no name, so they vanish with the process, and results are
//! replaced in one step.

use libc::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ, c_int};
use signal_hook::iterator::Signals;

use crate::cleanup;
use crate::error::{Result, fault};

pub fn watch() -> Result<()> {
    // SAFETY: ignoring a signal installs no code.
    let under_nohup = unsafe {
        // A write past the limit on file size then fails as it does on a full disk.
        libc::signal(SIGXFSZ, libc::SIG_IGN);
        libc::signal(SIGHUP, libc::SIG_IGN) == libc::SIG_IGN
    };
    let watched = [SIGINT, SIGTERM].into_iter().chain((!under_nohup).then_some(SIGHUP));
    let watcher = Signals::new(watched)
        .and_then(|mut signals| std::thread::Builder::new().spawn(move || signals.forever().next().map(stop)));
    watcher.map(drop).map_err(|cause| fault!(System, "cannot watch for signals: {cause}"))
}

fn stop(signal: c_int) {
    cleanup::before_exit();
    let name = signal_hook::low_level::signal_name(signal).unwrap_or("a signal");
    // The log may be a pipe that nobody reads, which must not keep the process alive.
    let (logged, wait) = std::sync::mpsc::channel();
    _ = std::thread::Builder::new().spawn(move || {
        tracing::error!(signal, "stopped by {name}");
        logged.send(())
    });
    _ = wait.recv_timeout(std::time::Duration::from_millis(500));
    // Dying of the signal tells a shell to stop its script too. The first process of a container cannot, and exits.
    // SAFETY: these calls only end the process.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
        libc::_exit(128 + signal);
    }
}
