//! Ballista's scheduler and executor, started with our codec.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder};
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_executor::metrics::ExecutorMetricCollectionPolicy;
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::{SchedulerConfig, TaskDistributionPolicy};
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service_with_listener};
use ballista_scheduler::state::executor_manager::ExecutorManager;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use tokio::net::TcpSocket;

use super::address::{self, SchedulerUrl};
use super::client::Client;
use super::codec::{BUILD, Codec, Role};
use super::slots::Recounted;
use super::worker::Worker;
use crate::cleanup::Cleanup;
use crate::error::{Error, Result, bail, fault};
use crate::memory::{Budget, format_size};
use crate::ordered::lock;
use crate::resources::Resources;

const HEARTBEAT_SECONDS: u64 = 2;
/// How long a finished job's replies and record are kept. The driver fetches them at once.
const FINISHED_JOB_SECONDS: u64 = 120;
/// How long an executor waits for a scheduler that is started at the same time.
const SCHEDULER_START: Duration = Duration::from_secs(10);
const HOUSEKEEPING: Duration = Duration::from_secs(5);
const SHUFFLE_BYTES_PER_TASK: usize = 32 << 20;

/// The host to advertise, and whether any address may be bound.
type Exposure<'a> = (Option<&'a str>, bool);

/// The address to bind, and the host to tell the others.
fn resolve(bind: &str, (advertise, allow_network): Exposure) -> Result<(SocketAddr, String)> {
    let address = address::to_bind(bind, allow_network)?;
    Ok((address, address::to_advertise(address.ip(), advertise)?))
}

fn cannot_listen(address: impl std::fmt::Display, cause: io::Error) -> Error {
    fault!(System, "cannot listen on {address}: {cause}; choose another --bind")
}

/// Serves until the process is stopped. An executor that is silent for `timeout_seconds` counts as lost.
pub fn scheduler(bind: &str, exposure: Exposure, timeout_seconds: u64) -> Result<()> {
    let ((address, host), slots) = (resolve(bind, exposure)?, Arc::new(Mutex::new(0)));
    LazyLock::force(&BUILD);
    super::runtime()?.block_on(async {
        let (listener, port) = listen(address).map_err(|cause| cannot_listen(address, cause))?;
        let config = SchedulerConfig {
            external_host: host.clone(),
            bind_host: address::host_of(address.ip()),
            bind_port: port,
            task_distribution: TaskDistributionPolicy::RoundRobin,
            executor_timeout_seconds: timeout_seconds,
            expire_dead_executor_interval_seconds: 1,
            finished_job_data_clean_up_interval_seconds: FINISHED_JOB_SECONDS,
            finished_job_state_clean_up_interval_seconds: FINISHED_JOB_SECONDS,
            override_physical_codec: Some(Arc::new(Codec::new(Role::Scheduler(Arc::clone(&slots))))),
            ..SchedulerConfig::default()
        };
        let failed = |cause| fault!(System, "the scheduler failed: {cause}");
        let cluster = BallistaCluster::new_from_config(&config).await.map_err(failed)?;
        let cluster = BallistaCluster::new(Arc::new(Recounted(cluster.cluster_state())), cluster.job_state());
        let server =
            create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(cluster, Arc::new(config)).await.map_err(failed)?;
        tokio::spawn(follow_executors(server.state.executor_manager.clone(), slots));
        let url = SchedulerUrl { host, port };
        tracing::info!(%url, "the scheduler listens at {url}");
        start_grpc_service_with_listener(listener, server).await.map_err(failed)
    })
}

fn bound(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}

fn listen(address: SocketAddr) -> io::Result<(tokio::net::TcpListener, u16)> {
    let socket = bound(address)?;
    // Connections inherit it. Without it, each small answer waits 40 ms for an acknowledgement.
    socket.set_nodelay(true)?;
    let port = socket.local_addr()?.port();
    Ok((socket.listen(1024)?, port))
}

/// Counts the executors' slots, and logs each executor that comes or goes.
async fn follow_executors(executors: ExecutorManager, slots: Arc<Mutex<usize>>) {
    let mut known = BTreeMap::new();
    loop {
        let states = executors.get_executors_state().await.unwrap_or_default();
        let living: BTreeMap<_, _> = states.into_iter().map(|(one, ..)| (one.id.clone(), one)).collect();
        *lock(&slots) = living.values().map(|one| one.specification.vcores as usize).sum();
        for (these, those, event) in [(&living, &known, "joined"), (&known, &living, "is gone")] {
            for (_, one) in these.iter().filter(|(id, _)| !those.contains_key(*id)) {
                tracing::info!("the executor at {}:{} {event}", one.host, one.port);
            }
        }
        known = living;
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

/// Serves until the process is stopped or the scheduler is gone.
pub fn executor(scheduler: &str, bind: &str, exposure: Exposure, resources: Resources) -> Result<()> {
    let (scheduler, (address, host)) = (SchedulerUrl::parse(scheduler)?, resolve(bind, exposure)?);
    let (address, _reserved) = reserve_ports(address)?;
    LazyLock::force(&BUILD);
    Client::new(scheduler.clone())?.await_scheduler(SCHEDULER_START)?;
    let (work_dir, _cleanup) = work_folder(address, &resources)?;
    let (threads, limit) = (resources.threads.current_num_threads(), resources.budget.limit);
    let worker = Arc::new(Worker::new(Resources { budget: Budget { limit: limit / threads }, ..resources }));
    let config = ExecutorProcessConfig {
        bind_host: address::host_of(address.ip()),
        external_host: Some(host),
        port: address.port(),
        grpc_port: address.port() + 1,
        scheduler_host: scheduler.host.clone(),
        scheduler_port: scheduler.port,
        vcores: threads,
        work_dir: Some(work_dir.to_string_lossy().into_owned()),
        executor_heartbeat_interval_seconds: HEARTBEAT_SECONDS,
        metric_collection_policy: ExecutorMetricCollectionPolicy::Off,
        // A task that writes to the shuffle keeps no rows of its own, so the shuffle can have their share.
        memory_pool_size: Some((limit / 4).max(threads * SHUFFLE_BYTES_PER_TASK) as u64),
        override_physical_codec: Some(Arc::new(Codec::new(Role::Executor(Arc::clone(&worker))))),
        ..ExecutorProcessConfig::default()
    };
    std::thread::spawn(move || {
        loop {
            std::thread::sleep(HOUSEKEEPING);
            worker.forget_ended_runs();
        }
    });
    tracing::info!(%address, threads, "the executor listens at {address} (threads: {threads}, {})", format_size(limit));
    let runtime = super::runtime()?;
    let outcome = runtime.block_on(start_executor_process(Arc::new(config)));
    runtime.shutdown_background();
    match outcome {
        Ok(()) => bail!(System, "the executor has stopped, since it and the scheduler at {scheduler} lost touch"),
        Err(cause) => bail!(System, "the executor cannot work for the scheduler at {scheduler}: {cause}"),
    }
}

/// Reserves a port and the next; for port 0, any two that are free.
///
/// Ballista binds them itself, later. Linux lets it, as these sockets do not listen, but meanwhile gives neither port to
/// an outgoing connection.
fn reserve_ports(wanted: SocketAddr) -> Result<(SocketAddr, [TcpSocket; 2])> {
    let attempt = || -> io::Result<_> {
        let first = bound(wanted)?;
        let address = first.local_addr()?;
        let next = address.port().checked_add(1).ok_or_else(|| io::Error::other("there is no next port"))?;
        Ok((address, [first, bound(SocketAddr::new(address.ip(), next))?]))
    };
    let further_attempts = if wanted.port() == 0 { 50 } else { 0 };
    let found = (0..further_attempts).fold(attempt(), |outcome, _| outcome.or_else(|_| attempt()));
    found.map_err(|cause| cannot_listen(format!("{wanted} and the next port"), cause))
}

/// A private folder for shuffle files. It is named by the address, so a restart clears what a killed executor left.
fn work_folder(address: SocketAddr, resources: &Resources) -> Result<(PathBuf, Cleanup)> {
    let name = format!("panelmill-executor-{}-{}", crate::output::manifest::host(), address).replace([':', '/'], "-");
    let folder = resources.spill_dir.join(name);
    let _ = fs::remove_dir_all(&folder);
    DirBuilder::new().mode(0o700).create(&folder).map_err(|cause| resources.spill_error(cause))?;
    Ok((folder.clone(), Cleanup::of_folder(folder)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reserved_ports_admit_only_their_listener() {
        let (first, _reserved) = reserve_ports("127.0.0.1:0".parse().unwrap()).unwrap();
        for address in [first, SocketAddr::new(first.ip(), first.port() + 1)] {
            assert!(TcpSocket::new_v4().unwrap().bind(address).is_err());
            let _listener = std::net::TcpListener::bind(address).unwrap();
            assert!(reserve_ports(first).is_err());
        }
    }
}
