//! `sieve executor`.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::config::TaskSchedulingPolicy;
use ballista_core::registry::BallistaFunctionRegistry;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::memory_pool::GreedyMemoryPool;
use futures::future::BoxFuture;

use super::engine::Engine;
use super::{HEARTBEAT_SECONDS, LOOPBACK, free_port, host_of, session_config};
use crate::cluster::client::Connection;
use crate::cluster::codec::Codec;
use crate::cluster::environment::{runtime_builder, stock_state};
use crate::cluster::tasks::Task;
use crate::cluster::{Address, MAX_MESSAGE_BYTES};
use sieve_runtime::{Cache, Cores};

/// Runs tasks. All of them share one memory pool and one cache of indexes. Object store
/// credentials come from this process's environment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Executor {
    /// The scheduler's address, as for [`connect`](crate::cluster::connect).
    pub scheduler: String,
    /// Where to listen: on this port and the next, or on any two free ones for port 0. The default
    /// is loopback.
    pub address: SocketAddr,
    /// The name by which the others reach this machine, if that is not the address.
    pub advertise: Option<String>,
    /// How many cores to use, and so how many tasks to take at a time. The default is all.
    pub threads: usize,
    /// The most bytes of memory for data. The default is no limit.
    pub memory_limit: Option<usize>,
    /// Where results and spilled data go. The default is the system's temporary folder.
    pub work_dir: PathBuf,
}

impl Executor {
    /// Describes an executor for the scheduler at this address, with the defaults.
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
        /// The scheduler may have been started at the same moment, so it is tried this often.
        const ATTEMPTS: usize = 25;
        let scheduler = Address::parse(&self.scheduler)?;
        let ip = self.address.ip();
        let folder = tempfile::Builder::new()
            .prefix("sieve-executor-")
            .tempdir_in(&self.work_dir);
        let folder = folder.map_err(|error| {
            exec_datafusion_err!(
                "cannot write in {}: {error}; give another --work-dir",
                self.work_dir.display()
            )
        })?;
        let shuffles = folder.path().join("shuffles");
        let spills = folder.path().join("spills");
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
        let runtime = runtime.build_arc()?;
        let threads = self.threads.max(1);
        let cache = Arc::new(Cache::default());
        let shared = session_config()
            .with_extension(Arc::clone(&cache))
            .with_extension(Arc::new(Cores(threads)));
        let config = ExecutorProcessConfig {
            bind_host: host_of(ip),
            // Without a name, the scheduler uses the address that the executor calls from.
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
            override_execution_engine: Some(Arc::new(Engine)),
            override_function_registry: Some(Arc::new(BallistaFunctionRegistry::from(
                &stock_state().build(),
            ))),
            override_runtime_producer: Some(Arc::new(move |_| Ok(Arc::clone(&runtime)))),
            override_config_producer: Some(Arc::new(move || shared.clone())),
            override_physical_codec: Some(Arc::new(Codec::<Task>::default())),
            ..ExecutorProcessConfig::default()
        };
        log::info!(
            "executor with {threads} thread(s) on {ip}, ports {port} and {grpc_port}, for df://{scheduler}"
        );
        let outcome = tokio::select! {
            outcome = start_executor_process(Arc::new(config)) => outcome,
            never = forget_finished_statements(&cache) => match never {},
            never = keep_polling() => match never {},
        };
        outcome.map_err(|error| exec_datafusion_err!("the executor failed: {error}"))
    }
}

/// Nothing tells an executor that a statement has ended, so its transient indexes and their spill
/// files go once no task has asked for them for a while.
async fn forget_finished_statements(cache: &Cache) -> Infallible {
    /// This is longer than a client's wait before it runs a job again.
    const INTERVAL: Duration = Duration::from_secs(60);
    loop {
        tokio::time::sleep(INTERVAL).await;
        cache.sweep();
    }
}

/// A terminated executor waits for its tasks to end. Ballista 54.1's future for that (`TasksDrainedFuture`) never wakes its
/// task, so the process would linger. This runs on the same task, and has it polled again.
async fn keep_polling() -> Infallible {
    loop {
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}
