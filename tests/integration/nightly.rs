//! What can go wrong at night, done to the real process: kills, signals, a full disk, a second run, a changing input.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Stdio};

use crate::support::{PANEL, Run, Table, Workspace};

const LAST_NIGHT: &str = "models: {old: {estimator: ols, formula: y ~ x}}";
const TONIGHT: &str = "models: {new: {estimator: fe, formula: y ~ x + z, vcov: cluster, save: [residuals]}}";
const RUN: [&str; 4] = ["run", "tonight.yaml", "--out", "out"];
const AT_REST: [&str; 4] = ["out", "panel.parquet", "pipeline.yaml", "tonight.yaml"];

/// A workspace with last night's results, and the text of those.
fn after_a_good_night() -> (Workspace, String) {
    let space = Workspace::with_panel();
    space.write("tonight.yaml", format!("{PANEL}{TONIGHT}"));
    let good = space.run(&format!("{PANEL}{LAST_NIGHT}"), &[]).ok().results_text.clone();
    (space, good)
}

#[track_caller]
fn assert_untouched(space: &Workspace, good: &str) {
    assert_eq!(space.read("out/results.json"), good);
    space.assert_matches_its_manifest();
}

/// A run that is held in mid-course. Its log is a pipe with room for one line, so it waits for the test to read on.
struct Held {
    child: Child,
    log: File,
}

impl Held {
    /// Lets the run go on until it has logged `words`. It then logs at most one line more.
    fn after(words: &str, space: &Workspace, flags: &[&str]) -> Self {
        let mut ends = [0; 2];
        // SAFETY: the two descriptors are new, and each gets one owner.
        let (log, writer) = unsafe {
            assert_eq!(libc::pipe2(ends.as_mut_ptr(), libc::O_DIRECT | libc::O_CLOEXEC), 0);
            assert!(libc::fcntl(ends[0], libc::F_SETPIPE_SZ, 1) > 0);
            (File::from_raw_fd(ends[0]), OwnedFd::from_raw_fd(ends[1]))
        };
        let arguments = [&RUN[..], &["--verbose"], flags].concat();
        let child = space.command(&arguments).stdout(Stdio::null()).stderr(writer).spawn().unwrap();
        let mut held = Self { child, log };
        while !held.line().expect("the run ended too soon").contains(words) {}
        held
    }

    fn line(&mut self) -> Option<String> {
        let mut packet = [0; 4096];
        let length = self.log.read(&mut packet).unwrap();
        (length > 0).then(|| String::from_utf8_lossy(&packet[..length]).into_owned())
    }

    fn signal(&self, signal: i32) {
        // SAFETY: the child has not been waited for, so the number is still its own.
        assert_eq!(unsafe { libc::kill(self.child.id() as i32, signal) }, 0);
    }

    fn finish(mut self, space: &Workspace) -> Run {
        let stderr = std::iter::from_fn(|| self.line()).collect::<String>().into_bytes();
        space.finish(std::process::Output { status: self.child.wait().unwrap(), stdout: Vec::new(), stderr })
    }
}

#[test]
fn a_kill_at_any_stage_leaves_whole_results_and_the_next_run_clears_up() {
    let (space, good) = after_a_good_night();
    let staged = || fs::read_dir(space.path(".out.panelmill-new")).ok().map(Iterator::count);
    let mut held = Held::after("the data has", &space, &[]);
    held.child.kill().unwrap();
    held.child.wait().unwrap();
    assert_eq!(staged(), Some(0));
    assert_untouched(&space, &good);

    for files in 1..=9 {
        _ = fs::remove_dir_all(space.path(".out.panelmill-new"));
        let mut child = space.command(&RUN).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        while staged() < Some(files) && child.try_wait().unwrap().is_none() {
            std::thread::sleep(std::time::Duration::from_micros(100));
        }
        child.kill().unwrap();
        child.wait().unwrap();
        space.assert_matches_its_manifest();
    }
    space.write(".out.panelmill-new/results.json", "{\"form");
    space.call(&RUN).ok().model("new");
    assert_eq!(space.list(""), AT_REST);
}

#[test]
fn results_that_a_kill_left_between_two_renames_are_put_back() {
    let (space, good) = after_a_good_night();
    fs::rename(space.path("out"), space.path(".out.panelmill-old")).unwrap();
    space.write("panel.parquet", "cut short");
    space.call(&RUN).fails(3, &["panel.parquet"]);
    assert_untouched(&space, &good);
    assert_eq!(space.list(""), AT_REST);
}

#[test]
fn a_signal_stops_even_a_blocked_run_and_leaves_nothing() {
    let (space, good) = after_a_good_night();
    for signal in [libc::SIGINT, libc::SIGTERM] {
        let mut held = Held::after("the data has", &space, &[]);
        assert_ne!(space.list(""), AT_REST);
        held.signal(signal);
        assert_eq!(held.child.wait().unwrap().signal(), Some(signal));
        assert_eq!(space.list(""), AT_REST);
        assert_untouched(&space, &good);
    }
}

#[test]
fn spill_files_are_private_and_vanish_with_the_process() {
    let (space, _) = after_a_good_night();
    space.call(&["simulate", "--out", "large.parquet", "--individuals", "3000", "--layout", "shuffled"]).ok();
    let model = "{estimator: fe, formula: y ~ x1 + x2 + x3, vcov: cluster}";
    space.write("tonight.yaml", format!("data: {{path: large.parquet, id: id, time: year}}\nmodels: {{m: {model}}}"));
    for signal in [libc::SIGTERM, libc::SIGKILL] {
        let mut held = Held::after("the data has", &space, &["--memory-limit", "1MB", "--spill-dir", "spill"]);
        let open = fs::read_dir(format!("/proc/{}/fd", held.child.id())).unwrap().map(|entry| entry.unwrap().path());
        let folder = space.path("spill").canonicalize().unwrap();
        let spilled = open.filter(|link| fs::read_link(link).is_ok_and(|file| file.starts_with(&folder)));
        let spilled: Vec<_> = spilled.map(|link| fs::metadata(link).unwrap()).collect();
        assert!(spilled.iter().any(|file| file.len() > 0), "nothing was spilled");
        assert!(spilled.iter().all(|file| file.mode() & 0o777 == 0o600 && file.nlink() == 0));
        assert_eq!(fs::metadata(&folder).unwrap().mode() & 0o777, 0o700);
        held.signal(signal);
        held.child.wait().unwrap();
        assert_eq!(space.list("spill"), [""; 0]);
    }
}

#[test]
fn a_second_run_on_the_folder_is_turned_away() {
    let (space, good) = after_a_good_night();
    std::os::unix::fs::symlink("out", space.path("alias")).unwrap();
    let first = Held::after("the data has", &space, &[]);
    for spelling in ["out", "./out/", "alias"] {
        space.call(&["run", "pipeline.yaml", "--out", spelling]).fails(1, &["another run is writing"]);
    }
    assert_untouched(&space, &good);
    first.finish(&space).ok().model("new");
    space.assert_matches_its_manifest();
}

#[test]
fn of_many_runs_at_once_each_succeeds_or_is_turned_away() {
    let (space, _) = after_a_good_night();
    let start = |_| space.command(&RUN).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let children: Vec<Child> = (0..6).map(start).collect();
    let outputs: Vec<_> = children.into_iter().map(|child| child.wait_with_output().unwrap()).collect();
    for output in outputs.into_iter().filter(|output| !output.status.success()) {
        space.finish(output).fails(1, &["another run is writing"]);
    }
    assert!(space.json("out/results.json")["models"]["new"].is_object());
    space.assert_matches_its_manifest();
    assert_eq!(space.list(""), AT_REST);
}

#[test]
fn an_input_that_changes_between_passes_fails_the_run() {
    let overwrite = |space: &Workspace| space.parquet("panel.parquet", &Table::regression(2));
    let replace = |space: &Workspace| {
        space.parquet("next.parquet", &Table::regression(2));
        fs::rename(space.path("next.parquet"), space.path("panel.parquet")).unwrap();
    };
    let remove = |space: &Workspace| fs::remove_file(space.path("panel.parquet")).unwrap();
    for change in [overwrite, replace, remove] {
        let (space, good) = after_a_good_night();
        let held = Held::after("scan=1", &space, &[]);
        change(&space);
        held.finish(&space).fails(3, &["panel.parquet", "changed"]);
        assert_untouched(&space, &good);
    }
}

#[test]
fn a_file_that_appears_in_the_folder_during_the_run_is_kept() {
    let (space, good) = after_a_good_night();
    let held = Held::after("the data has", &space, &[]);
    space.write("out/notes.txt", "mine");
    held.finish(&space).fails(2, &["notes.txt"]);
    assert_eq!((space.read("out/notes.txt"), space.read("out/results.json")), ("mine".to_owned(), good));
}

/// Runs with a limit on the size of files, past which a write fails as it does on a full disk.
fn run_with_room(space: &Workspace, bytes: u64, flags: &[&str]) -> Run {
    let mut command = space.command(&[&RUN[..], flags].concat());
    let limit = libc::rlimit { rlim_cur: bytes, rlim_max: bytes };
    // SAFETY: `setrlimit` is a bare system call, and so safe between fork and exec.
    unsafe {
        command.pre_exec(move || match libc::setrlimit(libc::RLIMIT_FSIZE, &limit) {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        })
    };
    space.finish(command.output().unwrap())
}

#[test]
fn a_full_disk_fails_the_run_at_whichever_file_it_strikes() {
    let (space, good) = after_a_good_night();
    for pipeline in [TONIGHT, LAST_NIGHT] {
        space.write("tonight.yaml", format!("{PANEL}{pipeline}"));
        for bytes in [0, 1_500, 2_500] {
            run_with_room(&space, bytes, &[]).fails(1, &["cannot write", "Earlier results are unchanged"]);
            assert_untouched(&space, &good);
            assert_eq!(space.list(""), AT_REST);
        }
    }
}

#[test]
fn a_full_spill_disk_names_the_flag_that_moves_it() {
    let (space, good) = after_a_good_night();
    space.csv("panel.csv", &Table::regression(1));
    run_with_room(&space, 100, &["--data", "panel.csv", "--memory-limit", "1MB"]).fails(1, &["--spill-dir"]);
    assert_untouched(&space, &good);
}

#[test]
fn a_private_folder_stays_private() {
    let (space, _) = after_a_good_night();
    fs::set_permissions(space.path("out"), fs::Permissions::from_mode(0o700)).unwrap();
    let held = Held::after("the data has", &space, &[]);
    let mode = |folder| fs::metadata(space.path(folder)).unwrap().mode() & 0o777;
    assert_eq!(mode(".out.panelmill-new"), 0o700);
    held.finish(&space).ok();
    assert_eq!(mode("out"), 0o700);
}

#[test]
fn progress_shows_only_on_a_terminal() {
    let (space, _) = after_a_good_night();
    let on_a_terminal = |flags: &[&str]| {
        let mut screen = File::options().read(true).write(true).open("/dev/ptmx").unwrap();
        // SAFETY: the descriptor is a terminal's master side, and the one that comes back gets one owner.
        let terminal = unsafe {
            assert_eq!(libc::unlockpt(screen.as_raw_fd()), 0);
            let peer =
                libc::ioctl(screen.as_raw_fd(), libc::TIOCGPTPEER, libc::O_RDWR | libc::O_NOCTTY | libc::O_CLOEXEC);
            assert!(peer >= 0);
            OwnedFd::from_raw_fd(peer)
        };
        let arguments = [&RUN[..], flags].concat();
        let child = space.command(&arguments).env("TERM", "xterm").stdout(Stdio::null()).stderr(terminal).spawn();
        // The reading ends with an error once the other side has closed.
        let mut shown = Vec::new();
        _ = screen.read_to_end(&mut shown);
        assert!(child.unwrap().wait().unwrap().success());
        String::from_utf8_lossy(&shown).into_owned()
    };
    assert!(on_a_terminal(&[]).contains("estimating"));
    assert_eq!(on_a_terminal(&["--quiet"]), "");
    assert!(!space.call(&RUN).ok().stderr.contains(['\r', '\x1b']));
}
