//! `sieve scheduler`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::config::TaskSchedulingPolicy;
use ballista_core::error::BallistaError;
use ballista_core::serde::protobuf::UpdateTaskStatusParams;
use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpc;
use ballista_scheduler::cluster::memory::{InMemoryClusterState, InMemoryJobState};
use ballista_scheduler::cluster::{BallistaCluster, ClusterState};
use ballista_scheduler::config::{SchedulerConfig, TaskDistributionPolicy};
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service};
use ballista_scheduler::scheduler_server::SchedulerServer;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::prelude::SessionConfig;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use futures::future::BoxFuture;

use super::{LOOPBACK, free_port, host_of, session_config};
use crate::cluster::MAX_MESSAGE_BYTES;
use crate::cluster::codec::Codec;
use crate::cluster::environment::{NO_EXECUTOR, SILENCE_SECONDS, runtime_builder, stock_state};
use crate::cluster::tasks::Task;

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
    /// The port that Ballista uses by default.
    pub const DEFAULT_PORT: u16 = crate::cluster::address::DEFAULT_PORT;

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
            // Clients remove their results, so this is for those that died. It must outlast a deduplication, whose
            // embeddings and pairs would otherwise have to be made again.
            finished_job_data_clean_up_interval_seconds: 24 * 3600,
            grpc_server_max_decoding_message_size: MAX_MESSAGE_BYTES as u32,
            grpc_server_max_encoding_message_size: MAX_MESSAGE_BYTES as u32,
            override_physical_codec: Some(Arc::new(Codec::<Task>::default())),
            ..SchedulerConfig::default()
        };
        let executors = Arc::new(InMemoryClusterState::default());
        let known = Arc::clone(&executors);
        let runtime = runtime_builder().build_arc()?;
        // Ballista would let a job wait for ever for an executor.
        let session = move |config: SessionConfig| {
            if known.executor_heartbeats().is_empty() {
                exec_err!("{NO_EXECUTOR}")
            } else {
                Ok(stock_state()
                    // With this on, the scheduler would take coalesces out of the client's plan.
                    .with_config(config.with_repartition_sorts(false))
                    .with_runtime_env(Arc::clone(&runtime))
                    .build())
            }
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
/// those next reports. So an empty report is made for one. With none left it would wait for ever
/// (<https://github.com/apache/datafusion-ballista/issues/2029>), so the jobs are cancelled.
async fn keep_jobs_moving(
    server: &SchedulerServer<LogicalPlanNode, PhysicalPlanNode>,
    executors: &InMemoryClusterState,
) -> Result<(), BallistaError> {
    let mut logged_count = 0;
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let running = executors.executor_heartbeats();
        if running.len() != logged_count {
            logged_count = running.len();
            log::info!("executors running: {logged_count}");
        }
        match running.into_keys().next() {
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
