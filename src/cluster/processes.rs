//! Ballista's scheduler and executor, set up with our codec, functions and settings.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::config::TaskSchedulingPolicy;
use ballista_core::error::BallistaError;
use ballista_core::extension::SessionConfigExt;
use ballista_core::registry::BallistaFunctionRegistry;
use ballista_core::serde::protobuf::UpdateTaskStatusParams;
use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpc;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::cluster::memory::{InMemoryClusterState, InMemoryJobState};
use ballista_scheduler::cluster::{BallistaCluster, ClusterState};
use ballista_scheduler::config::{SchedulerConfig, TaskDistributionPolicy};
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service};
use ballista_scheduler::scheduler_server::SchedulerServer;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionConfig;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use futures::future::BoxFuture;
use object_store::ObjectStore;
use url::Url;

use super::client::Connection;
use super::codec::{Codec, stock_state};
use super::{Address, MAX_MESSAGE_BYTES};
use crate::config::Settings;
use crate::formats::stores;
use crate::runtime::{Cache, Cores};

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const HEARTBEAT_SECONDS: u64 = 2;
/// An executor that is silent for this long is taken for dead, and its tasks go to the others.
pub(super) const SILENCE_SECONDS: u64 = 12;
pub(super) const NO_EXECUTOR: &str = "no executor is running; start one with: sieve executor";

/// Hands out tasks. It holds no data, and forgets its jobs when it stops.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Scheduler {
    /// Where to listen. Ballista has no authentication, so the default is loopback.
    pub address: SocketAddr,
    /// The name by which executors reach this machine, if that is not the address.
    pub advertise: Option<String>,
}

impl Default for Scheduler {
    fn default() -> Self {
        Self {
            address: SocketAddr::new(LOOPBACK, Self::DEFAULT_PORT),
            advertise: None,
        }
    }
}

impl Scheduler {
    /// Ballista's.
    pub const DEFAULT_PORT: u16 = 50050;

    /// Serves until it fails or is dropped.
    pub fn run(self) -> BoxFuture<'static, Result<()>> {
        Box::pin(self.serve())
    }

    async fn serve(self) -> Result<()> {
        if self.advertise.is_none() && self.address.ip().is_unspecified() {
            return exec_err!(
                "executors cannot call back to {}; name this machine with --advertise",
                self.address.ip()
            );
        }
        let address = SocketAddr::new(self.address.ip(), free_port(self.address)?.1);
        let config = SchedulerConfig {
            external_host: self.advertise.unwrap_or_else(|| host_of(address.ip())),
            bind_port: address.port(),
            scheduling_policy: TaskSchedulingPolicy::PushStaged,
            task_distribution: TaskDistributionPolicy::RoundRobin,
            executor_timeout_seconds: SILENCE_SECONDS,
            expire_dead_executor_interval_seconds: 1,
            // Clients remove their results once they have them. This is for those that died.
            finished_job_data_clean_up_interval_seconds: 3600,
            grpc_server_max_decoding_message_size: MAX_MESSAGE_BYTES as u32,
            grpc_server_max_encoding_message_size: MAX_MESSAGE_BYTES as u32,
            override_physical_codec: Some(Arc::new(Codec::default())),
            ..SchedulerConfig::default()
        };
        let executors = Arc::new(InMemoryClusterState::default());
        let (known, runtime) = (Arc::clone(&executors), runtime_builder().build_arc()?);
        // Ballista would let a job wait for ever for an executor.
        let session = move |config| match known.executor_heartbeats().is_empty() {
            true => exec_err!("{NO_EXECUTOR}"),
            false => Ok(stock_state()
                .with_config(config)
                .with_runtime_env(Arc::clone(&runtime))
                .build()),
        };
        let jobs = InMemoryJobState::new(
            config.scheduler_name(),
            Arc::new(session),
            Arc::new(session_config),
        );
        let cluster = BallistaCluster::new(Arc::clone(&executors) as _, Arc::new(jobs));
        let failure = |error| exec_datafusion_err!("the scheduler on {address} failed: {error}");
        let server =
            create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(cluster, Arc::new(config))
                .await
                .map_err(failure)?;
        log::info!("scheduler listening on df://{address}");
        let outcome = tokio::select! {
            outcome = start_grpc_service(address, server.clone()) => outcome,
            outcome = keep_jobs_moving(&server, &executors) => outcome,
        };
        outcome.map_err(failure)
    }
}

/// Ballista 54.1 takes back a dead executor's tasks, but offers them to the others only when one of
/// those next reports. So an empty report is made for one. With none left, the jobs are cancelled.
async fn keep_jobs_moving(
    server: &SchedulerServer<LogicalPlanNode, PhysicalPlanNode>,
    executors: &InMemoryClusterState,
) -> Result<(), BallistaError> {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        match executors.executor_heartbeats().into_keys().next() {
            Some(executor_id) => {
                let report = UpdateTaskStatusParams {
                    executor_id,
                    task_status: Vec::new(),
                };
                SchedulerGrpc::update_task_status(server, tonic::Request::new(report)).await?;
            }
            None => {
                for job in server.state.task_manager.get_running_job_cache().keys() {
                    server.cancel_job(job.clone()).await?;
                }
            }
        }
    }
}

/// Runs tasks. All of them share one memory pool and one cache of indexes. Object store
/// credentials come from this process's environment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Executor {
    /// The scheduler's address, as for [`connect`](super::connect).
    pub scheduler: String,
    /// Where to listen: on this port and the next, or on any two free ones for port 0. The default
    /// is loopback.
    pub address: SocketAddr,
    /// The name by which the others reach this machine, if that is not the address.
    pub advertise: Option<String>,
    /// How many cores to use, and so how many tasks to take at a time. The default is all.
    pub threads: usize,
    /// In bytes. The default is no limit.
    pub memory_limit: Option<usize>,
    /// Where results and spilled data go. The default is the system's temporary folder.
    pub work_dir: PathBuf,
}

impl Executor {
    /// One for the scheduler at this address, with the defaults.
    pub fn new(scheduler: impl Into<String>) -> Self {
        Self {
            scheduler: scheduler.into(),
            address: SocketAddr::new(LOOPBACK, 0),
            advertise: None,
            threads: std::thread::available_parallelism().map_or(1, NonZeroUsize::get),
            memory_limit: None,
            work_dir: std::env::temp_dir(),
        }
    }

    /// Serves until the process gets SIGINT or SIGTERM.
    pub fn run(self) -> BoxFuture<'static, Result<()>> {
        Box::pin(self.serve())
    }

    async fn serve(self) -> Result<()> {
        /// The scheduler may have been started at the same moment.
        const ATTEMPTS: usize = 25;
        let (scheduler, ip) = (Address::parse(&self.scheduler)?, self.address.ip());
        let folder = tempfile::Builder::new()
            .prefix("sieve-executor-")
            .tempdir_in(&self.work_dir);
        let folder = folder.map_err(|error| {
            exec_datafusion_err!(
                "cannot write in {}: {error}; give another --work-dir",
                self.work_dir.display()
            )
        })?;
        let (shuffles, spills) = (folder.path().join("shuffles"), folder.path().join("spills"));
        std::fs::create_dir(&shuffles)?;
        for _ in 1..ATTEMPTS {
            match Connection::open(&scheduler).await {
                Err(_) => tokio::time::sleep(Duration::from_millis(200)).await,
                Ok(_) => break,
            }
        }
        Connection::open(&scheduler).await?;
        let (held, port) = free_port(self.address)?;
        let next = if self.address.port() == 0 {
            0
        } else {
            port.saturating_add(1)
        };
        let grpc_port = free_port(SocketAddr::new(ip, next))?.1;
        drop(held);

        let mut runtime = runtime_builder().with_temp_file_path(spills);
        if let Some(bytes) = self.memory_limit {
            runtime = runtime.with_memory_pool(Arc::new(GreedyMemoryPool::new(bytes)));
        }
        let (runtime, threads) = (runtime.build_arc()?, self.threads.max(1));
        let shared = session_config()
            .with_extension(Arc::new(Cache::default()))
            .with_extension(Arc::new(Cores(threads)));
        let config = ExecutorProcessConfig {
            bind_host: host_of(ip),
            // With none, the scheduler uses the address that the executor calls from.
            external_host: self
                .advertise
                .or((!ip.is_unspecified()).then(|| host_of(ip))),
            port,
            grpc_port,
            scheduler_host: scheduler.host.clone(),
            scheduler_port: scheduler.port,
            concurrent_tasks: threads,
            task_scheduling_policy: TaskSchedulingPolicy::PushStaged,
            work_dir: Some(shuffles.to_string_lossy().into_owned()),
            executor_heartbeat_interval_seconds: HEARTBEAT_SECONDS,
            grpc_max_decoding_message_size: MAX_MESSAGE_BYTES as u32,
            grpc_max_encoding_message_size: MAX_MESSAGE_BYTES as u32,
            override_function_registry: Some(Arc::new(BallistaFunctionRegistry::from(
                &stock_state().build(),
            ))),
            override_runtime_producer: Some(Arc::new(move |_| Ok(Arc::clone(&runtime)))),
            override_config_producer: Some(Arc::new(move || shared.clone())),
            override_physical_codec: Some(Arc::new(Codec::default())),
            ..ExecutorProcessConfig::default()
        };
        log::info!(
            "executor with {threads} thread(s) on {ip}, ports {port} and {grpc_port}, for df://{scheduler}"
        );
        let outcome = start_executor_process(Arc::new(config)).await;
        outcome.map_err(|error| exec_datafusion_err!("the executor failed: {error}"))
    }
}

/// What a client's settings are applied to.
fn session_config() -> SessionConfig {
    SessionConfig::new_with_ballista()
        .with_option_extension(Settings::default())
        .with_ballista_grpc_client_max_message_size(MAX_MESSAGE_BYTES)
}

fn host_of(ip: IpAddr) -> String {
    match ip {
        IpAddr::V4(ip) => ip.to_string(),
        IpAddr::V6(ip) => format!("[{ip}]"),
    }
}

/// The port that `address` stands for, held until the listener is dropped. Ballista can neither
/// pick one nor say which was taken.
fn free_port(address: SocketAddr) -> Result<(TcpListener, u16)> {
    let listener = TcpListener::bind(address).map_err(|error| {
        exec_datafusion_err!("cannot listen on {address}: {error}; give another --port or --bind")
    })?;
    let port = listener.local_addr()?.port();
    Ok((listener, port))
}

pub(super) fn runtime_builder() -> RuntimeEnvBuilder {
    RuntimeEnvBuilder::new().with_object_store_registry(Arc::new(StoresOnDemand::default()))
}

/// Makes a bucket's client from the environment when a plan first names it.
#[derive(Debug, Default)]
struct StoresOnDemand(DefaultObjectStoreRegistry);

impl ObjectStoreRegistry for StoresOnDemand {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.0.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        self.0.get_store(url).or_else(|_| {
            let store = stores::client(url, HashMap::new())?;
            self.0.register_store(url, Arc::clone(&store));
            Ok(store)
        })
    }
}
