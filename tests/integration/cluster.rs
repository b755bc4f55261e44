//! A scheduler and executors as processes on loopback give what one machine gives, and fail clearly.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::grouping::{MANY, panel, pipeline, write_years};
use crate::moto::{CREDENTIALS, Moto, confine};
use crate::reference::check_folder;
use crate::support::{Random, Run, Table, Workspace, each, files_in};

const MORE_MODELS: &str = "  logs: {estimator: ols, formula: y ~ log(x) + inverse + i(t), save: [residuals]}\n\
    derive: {inverse: 1 / t}\n";

#[track_caller]
fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let pause = || std::thread::sleep(Duration::from_millis(10));
    assert!((0..12_000).any(|_| holds() || (pause(), false).1), "it never came to pass that {what}");
}

/// A process that is killed when the test ends.
struct Role {
    process: Child,
    log: PathBuf,
}

impl Role {
    fn start(mut command: Command, log: PathBuf) -> Self {
        let process = command.stdout(Stdio::null()).stderr(File::create(&log).unwrap()).spawn().unwrap();
        Self { process, log }
    }

    fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    fn tasks(&self, work: &str) -> usize {
        self.log().matches(&format!("work=\"{work}\"")).count()
    }

    fn signal(&self, signal: i32) {
        // SAFETY: the process is our own child, and has not been waited for.
        assert_eq!(unsafe { libc::kill(self.process.id() as i32, signal) }, 0);
    }

    fn stop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

impl Drop for Role {
    fn drop(&mut self) {
        self.stop();
    }
}

struct Cluster {
    executors: Vec<Role>,
    scheduler: Role,
    url: String,
    scratch: String,
    s3: Option<String>,
    /// Where the roles run, which is not where the runs do.
    home: Workspace,
}

impl Cluster {
    fn start(executors: usize, s3: Option<&Moto>) -> Self {
        let home = Workspace::new();
        let command = home.command(&["scheduler", "--bind", "127.0.0.1:0", "--executor-timeout", "8"]);
        let scheduler = Role::start(command, home.path("scheduler.log"));
        wait_until("the scheduler listens", || scheduler.log().contains('\n'));
        let url = scheduler.log().split_whitespace().find(|word| word.starts_with("http://")).unwrap().to_owned();
        let scratch = s3.map_or(home.path("shared").display().to_string(), |_| "s3://bucket/scratch".to_owned());
        let mut cluster = Self { executors: Vec::new(), scheduler, url, scratch, s3: s3.map(Moto::endpoint), home };
        for number in 0..executors {
            let flags = ["--threads", "1", "--memory-limit", "4MB", "--spill-dir", "local", "--verbose"];
            let command = cluster.command(&cluster.home, &[&cluster.executor_arguments(), &flags[..]].concat());
            cluster.executors.push(Role::start(command, cluster.home.path(&format!("executor{number}.log"))));
        }
        wait_until("the executors join", || {
            for executor in &mut cluster.executors {
                assert!(executor.process.try_wait().unwrap().is_none(), "an executor stopped:\n{}", executor.log());
            }
            cluster.scheduler.log().matches("joined").count() == executors
        });
        cluster
    }

    fn executor_arguments(&self) -> [&str; 5] {
        ["executor", "--scheduler", &self.url, "--bind", "127.0.0.1:0"]
    }

    fn flags(&self) -> [&str; 4] {
        ["--scheduler", &self.url, "--spill-dir", &self.scratch]
    }

    fn command(&self, space: &Workspace, arguments: &[&str]) -> Command {
        let mut command = space.command(arguments);
        self.s3.iter().for_each(|endpoint| _ = confine(&mut command, endpoint, &CREDENTIALS));
        command
    }

    fn driver(&self, space: &Workspace, yaml: &str) -> Command {
        space.write("pipeline.yaml", yaml);
        self.command(space, &[&["run", "pipeline.yaml", "--out", "out", "--verbose"], &self.flags()[..]].concat())
    }

    fn run(&self, space: &Workspace, yaml: &str) -> Run {
        space.finish(self.driver(space, yaml).output().unwrap())
    }

    /// A run that has begun, and that cannot end while the only executor is frozen.
    fn stalled_run(&self, space: &Workspace, yaml: &str) -> Role {
        self.executors[0].signal(libc::SIGSTOP);
        let driver = Role::start(self.driver(space, yaml), space.path("driver.log"));
        let files = || walkdir::WalkDir::new(&self.scratch).into_iter().flatten();
        wait_until("the run has begun", || files().any(|file| file.file_name() == "recipe"));
        driver
    }

    fn scratch_folders(&self) -> usize {
        fs::read_dir(&self.scratch).unwrap().count()
    }
}

fn inputs(space: &Workspace) -> serde_json::Value {
    serde_json::from_str::<serde_json::Value>(&space.read("out/manifest.json")).unwrap()["inputs"].clone()
}

fn small() -> (Workspace, String) {
    let space = Workspace::new();
    space.parquet("panel.parquet", &panel(300).shuffled(1));
    (space, pipeline("panel.parquet", "id"))
}

#[test]
fn the_reference_cases_pass() {
    let cluster = Cluster::start(2, None);
    for folder in ["static", "dynamic", "absorb", "panel_likelihood"] {
        check_folder(folder, &cluster.flags());
    }
    assert_eq!(cluster.scratch_folders(), 0);
}

#[test]
fn results_warnings_saved_rows_and_fingerprints_are_those_of_one_machine() {
    let (cluster, space, table) = (Cluster::start(2, None), Workspace::new(), panel(MANY));
    space.parquet_in_groups("shuffled.parquet", &table.shuffled(1), 9_001);
    space.parquet_in_groups("ordered.parquet", &table, 9_001);
    write_years(&space, &table);
    for (path, id) in [("shuffled.parquet", "name"), ("ordered.parquet", "id"), ("years", "id")] {
        let yaml = pipeline(path, id).replace("time: t", "time: t, where: t <> 5") + MORE_MODELS;
        let local = space.run(&yaml, &[]);
        assert!(local.ok().model("logs").warns("`log(x)`") && local.model("logs").warns("inverse"));
        let (saved, fingerprints) = (Table::read(space.path("out/saved")), inputs(&space));
        assert_eq!(cluster.run(&space, &yaml).ok().results_text, local.results_text);
        assert!(Table::read(space.path("out/saved")) == saved);
        assert_eq!(inputs(&space), fingerprints);
    }
    for work in ["deal", "gather", "copy", "sum"] {
        assert!(cluster.executors.iter().all(|executor| executor.tasks(work) > 0), "one executor did no `{work}`");
    }
    assert_eq!(cluster.scratch_folders(), 0);
}

#[test]
fn every_kind_of_saved_value_is_that_of_one_machine() {
    let (cluster, space, table) = (Cluster::start(1, None), Workspace::new(), panel(300));
    let counts: Vec<f64> = table.numbers("y").iter().map(|y| (y / 2.0).exp().floor()).collect();
    space.parquet("panel.parquet", &table.with("count", counts));
    let all = "save: [residuals, fitted, effects]";
    let models = [
        format!("fe, formula: y ~ x | t, {all}"),
        format!("re, formula: y ~ x, {all}"),
        format!("swamy, formula: y ~ x, {all}"),
        format!("poisson, formula: count ~ x, effects: fixed, {all}"),
        format!("frontier, formula: y ~ x, {all}"),
        format!("latent_class, formula: y ~ x, starts: 2, {all}"),
        "poisson, formula: count ~ x, save: [residuals, fitted]".to_owned(),
        "sur, equations: {a: y ~ x, b: count ~ x}, save: [residuals]".to_owned(),
    ];
    let listed = each(models.len(), |index| format!("  m{index}: {{estimator: {}}}\n", models[index]));
    let yaml = format!("data: {{path: panel.parquet, id: id, time: t}}\nmodels:\n{}", listed.concat());
    let saved = || each(models.len(), |index| fs::read(space.path(&format!("out/saved/m{index}.parquet"))).unwrap());
    space.run(&yaml, &[]).ok();
    let local = saved();
    cluster.run(&space, &yaml).ok();
    assert!(saved() == local);
}

/// Text, a time whose unit only its values show, and the models that need all individuals at once.
#[test]
#[cfg(target_os = "linux")]
fn the_run_reads_no_rows() {
    let (cluster, space, mut random) = (Cluster::start(2, None), Workspace::new(), Random::new(5));
    let (individuals, periods) = (8, 12_000);
    let rows = individuals * periods;
    let months = each(rows, |row| format!("{}-{:02}", 1_500 + row % periods / 12, 1 + row % periods % 12));
    let table = Table::panel(individuals, periods).with("month", months);
    let table = table.with("y", random.normals(rows)).with("x", random.normals(rows));
    for part in 0..2 {
        space.csv(&format!("text/{part}.csv"), &table.filter(|row| row * 2 / rows == part));
    }
    space.write(
        "edges.csv",
        format!("from,to,weight\n{}", each(50, |unit| format!("{unit},{},1\n", unit + 1)).concat()),
    );
    let yaml = "data: {path: text, id: id, time: month}\nmodels:\n\
        \x20 parks: {estimator: fgls, formula: y ~ x, structure: correlated}\n\
        \x20 lag: {estimator: spatial_lag, formula: y ~ x, neighbours: {path: edges.csv, key: t}, sample: id = 0}\n\
        \x20 error: {estimator: spatial_error, formula: y ~ x, neighbours: {path: edges.csv, key: t}, sample: id = 1}";
    let local = space.run(yaml, &[]);
    let fingerprints = inputs(&space);

    let (mut driver, mut read) = (Role::start(cluster.driver(&space, yaml), space.path("driver.log")), 0);
    let counters = format!("/proc/{}/io", driver.process.id());
    wait_until("the run ends", || {
        let counters = fs::read_to_string(&counters).unwrap_or_default();
        read = counters.split_whitespace().nth(1).and_then(|bytes| bytes.parse().ok()).unwrap_or(read);
        driver.process.try_wait().unwrap().is_some()
    });
    assert!(driver.process.wait().unwrap().success(), "{}", driver.log());
    assert_eq!((space.read("out/results.json"), inputs(&space)), (local.ok().results_text.clone(), fingerprints));
    assert!((1..8 * rows).contains(&read), "the run read {read} bytes; one column has {}", 8 * rows);
    assert_eq!(cluster.scratch_folders(), 0);
}

#[test]
fn passes_and_sums_too_large_for_a_message_go_through_the_shared_folder() {
    let (cluster, space, table) = (Cluster::start(1, None), Workspace::new(), panel(MANY));
    let firms = each(table.rows(), |row| (row * 7_919 % 20_011) as i64);
    space.parquet("panel.parquet", &table.with("firm", firms));
    let yaml = pipeline("panel.parquet", "id").replace("vcov: cluster", "vcov: {cluster: [firm, t]}");
    let local = space.run(&yaml, &[]);
    assert_eq!(cluster.run(&space, &yaml).ok().results_text, local.ok().results_text);
}

#[test]
fn errors_keep_their_messages_and_exit_codes() {
    let (cluster, space, table) = (Cluster::start(1, None), Workspace::new(), panel(100));
    space.parquet("repeated.parquet", &table.take((0..table.rows()).chain([3])));
    space.csv("panel.csv", &table);
    space.write("torn.csv", space.read("panel.csv") + "1,2\n");
    space.parquet("panel.parquet", &table);
    let sound = pipeline("panel.csv", "id");
    let faulty = [
        (pipeline("repeated.parquet", "id"), 3),
        (sound.replace("time: t", "time: t, where: t > 99"), 3),
        (sound.replace("time: t", "time: x"), 3),
        (sound.replace("time: t", "time: name"), 3),
        (pipeline("torn.csv", "id"), 3),
        (pipeline("panel.parquet", "id").replace("y ~", "name ~"), 3),
        (sound.replace("vcov: cluster", "sample: t > 99"), 4),
    ];
    for (yaml, code) in faulty {
        let local = space.run(&yaml, &[]);
        let message = local.fails(code, &[]).stderr.lines().find(|line| line.starts_with("error: ")).unwrap();
        cluster.run(&space, &yaml).fails(code, &[message]);
    }
    assert_eq!(cluster.scratch_folders(), 0);
}

#[test]
fn killing_an_executor_in_the_middle_of_a_run_changes_no_result() {
    let (space, yaml) = (Workspace::new(), pipeline("panel.parquet", "id"));
    space.parquet_in_groups("panel.parquet", &panel(MANY).shuffled(1), 9_001);
    let local = space.run(&yaml, &[]).ok().results_text.clone();
    // The first executor then holds rows of the shuffle. Once both have dealt, the other is about to fetch them.
    for dealers in [1, 2] {
        fs::remove_dir_all(space.path("out")).unwrap();
        let mut cluster = Cluster::start(2, None);
        let mut driver = Role::start(cluster.driver(&space, &yaml), space.path("driver.log"));
        wait_until("rows are dealt", || cluster.executors[..dealers].iter().all(|one| one.tasks("deal") > 0));
        cluster.executors[0].stop();
        assert!(!space.path("out/results.json").exists(), "the run was over too soon");
        wait_until("the run ends", || driver.process.try_wait().unwrap().is_some());
        assert!(driver.process.wait().unwrap().success(), "{}", driver.log());
        assert_eq!(space.read("out/results.json"), local);
        assert_eq!(cluster.scratch_folders(), 0);
    }
}

#[test]
fn a_run_fails_when_the_last_executor_or_the_scheduler_is_lost() {
    let (space, yaml) = small();
    for message in ["has no executor", "cannot reach the scheduler"] {
        let mut cluster = Cluster::start(1, None);
        let mut driver = cluster.stalled_run(&space, &yaml);
        if message.contains("scheduler") { &mut cluster.scheduler } else { &mut cluster.executors[0] }.stop();
        assert_eq!(driver.process.wait().unwrap().code(), Some(1));
        assert!(driver.log().contains(message), "{}", driver.log());
        assert_eq!(cluster.scratch_folders(), 0);
    }
}

#[test]
fn scratch_data_is_private_and_goes_after_a_signal_or_with_the_next_run() {
    use std::os::unix::fs::PermissionsExt;
    let (cluster, (space, yaml)) = (Cluster::start(1, None), small());
    for (signal, left) in [(libc::SIGTERM, 0), (libc::SIGKILL, 1)] {
        let mut driver = cluster.stalled_run(&space, &yaml);
        let folders = [Path::new(&cluster.scratch), &cluster.home.path("local")].map(|at| fs::read_dir(at).unwrap());
        for folder in folders.into_iter().flatten() {
            assert_eq!(folder.unwrap().metadata().unwrap().permissions().mode() & 0o077, 0);
        }
        driver.signal(signal);
        driver.process.wait().unwrap();
        assert_eq!(cluster.scratch_folders(), left);
        cluster.executors[0].signal(libc::SIGCONT);
    }
    cluster.run(&space, &yaml).ok();
    wait_until("the shared folder is empty", || cluster.scratch_folders() == 0);
    cluster.executors[0].signal(libc::SIGTERM);
    wait_until("the executor's folder is empty", || fs::read_dir(cluster.home.path("local")).unwrap().count() == 0);
}

#[test]
fn a_cluster_that_cannot_serve_is_named() {
    let (cluster, (space, yaml)) = (Cluster::start(0, None), small());
    cluster.run(&space, &yaml).fails(1, &["has no executor", "panelmill executor --scheduler"]);
    space.run(&yaml, &["--scheduler", &cluster.url]).fails(2, &["--spill-dir"]);

    let stranger = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", stranger.local_addr().unwrap());
    std::thread::spawn(move || stranger.incoming().for_each(drop));
    space.run(&yaml, &["--scheduler", &url, "--spill-dir", "shared"]).fails(1, &["cannot reach the scheduler", &url]);
    assert!(files_in(&space.path(""), "json").is_empty());
}

#[test]
fn another_build_is_refused() {
    let (cluster, (space, yaml)) = (Cluster::start(1, None), small());
    space.write("pipeline.yaml", yaml);
    // A child makes the copy: a file that this process had open for writing could be too busy to run.
    let other = space.path("other");
    let mut copy = Command::new("sh");
    copy.args(["-c", r#"cp "$0" "$1" && cat >> "$1""#, env!("CARGO_BIN_EXE_panelmill")]).arg(&other);
    let mut copy = copy.stdin(Stdio::piped()).spawn().unwrap();
    copy.stdin.take().unwrap().write_all(b"more").unwrap();
    assert!(copy.wait().unwrap().success());
    for arguments in [&[&["run", "pipeline.yaml"], &cluster.flags()[..]].concat(), &cluster.executor_arguments()[..]] {
        let output = Command::new(&other).current_dir(space.path("")).args(arguments).output().unwrap();
        space.finish(output).fails(1, &["the scheduler at", "has version", "one panelmill binary"]);
    }
}

#[test]
fn a_role_listens_beyond_loopback_only_with_consent() {
    let (cluster, space) = (Cluster::start(0, None), Workspace::new());
    let taken = cluster.url.trim_start_matches("http://");
    // The port is in use, so even a lapse of the rule would open nothing.
    let everywhere = taken.replace("127.0.0.1", "0.0.0.0");
    for role in [&["scheduler"][..], &["executor", "--scheduler", &cluster.url]] {
        let call = |flags: &[&str]| space.call(&[role, flags].concat());
        call(&["--bind", &everywhere]).fails(2, &["no authentication", "--allow-unauthenticated-network"]);
        call(&["--bind", &everywhere, "--allow-unauthenticated-network"]).fails(2, &["--advertise"]);
        call(&["--bind", taken]).fails(1, &["cannot listen", taken]);
    }
}

#[test]
#[ignore = "needs moto_server"]
fn data_and_scratch_may_be_in_s3() {
    let (server, space) = (Moto::start(), Workspace::new());
    let cluster = Cluster::start(2, Some(&server));
    space.parquet_in_groups("panel.parquet", &panel(MANY).shuffled(1), 9_001);
    server.put("bucket/data/panel.parquet", &fs::read(space.path("panel.parquet")).unwrap());
    let local = space.run(&(pipeline("panel.parquet", "id") + MORE_MODELS), &[]);
    let shared = cluster.run(&space, &(pipeline("s3://bucket/data", "id") + MORE_MODELS));
    assert_eq!(shared.ok().results_text, local.ok().results_text);

    let listing = server.list("bucket");
    assert!(listing.contains("data/panel.parquet") && !listing.contains("scratch"), "{listing}");
    let logs = cluster.executors.iter().chain([&cluster.scheduler]).map(Role::log);
    for text in logs.chain([shared.stderr, space.read("out/manifest.json")]) {
        assert!(CREDENTIALS.iter().all(|(_, secret)| !text.contains(secret)), "{text}");
    }
}
