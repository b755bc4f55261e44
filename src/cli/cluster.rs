//! `panelmill scheduler` and `panelmill executor`.

use super::flags::MachineFlags;
use super::log::LogFlags;
use crate::cluster;
use crate::error::Result;
use crate::pipeline::RunOptions;

#[derive(clap::Args)]
pub struct SchedulerArgs {
    /// Where to listen
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:50050")]
    bind: String,
    #[command(flatten)]
    network: NetworkFlags,
    /// Redo an executor's tasks elsewhere once it has been silent for this long
    #[arg(long, value_name = "SECONDS", default_value_t = 20, value_parser = clap::value_parser!(u64).range(5..=86_400))]
    executor_timeout: u64,
}

#[derive(clap::Args)]
pub struct ExecutorArgs {
    /// The scheduler to work for, as http://HOST:PORT
    #[arg(long, value_name = "URL")]
    scheduler: String,
    /// Where to listen; the next port up is taken too
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:50051")]
    bind: String,
    #[command(flatten)]
    network: NetworkFlags,
    #[command(flatten)]
    machine: MachineFlags,
}

#[derive(clap::Args)]
struct NetworkFlags {
    /// Allow a --bind other than loopback. Whoever reaches the port can read and write files as the executors' user
    #[arg(long)]
    allow_unauthenticated_network: bool,
    /// The host name or address at which the other machines reach this one [default: that of --bind]
    #[arg(long, value_name = "HOST")]
    advertise: Option<String>,
}

impl NetworkFlags {
    fn exposure(&self) -> (Option<&str>, bool) {
        (self.advertise.as_deref(), self.allow_unauthenticated_network)
    }
}

pub fn scheduler(args: &SchedulerArgs) -> Result<()> {
    cluster::scheduler(&args.bind, args.network.exposure(), args.executor_timeout)
}

pub fn executor(args: &ExecutorArgs, log: &LogFlags) -> Result<()> {
    let resources = RunOptions { progress: None, ..args.machine.options(log) }.resources()?;
    cluster::executor(&args.scheduler, &args.bind, args.network.exposure(), resources)
}
