//! The client's line to a scheduler.

use std::error::Error;
use std::time::Duration;

use ballista_core::serde::protobuf::GetJobStatusParams;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::utils::{GrpcClientConfig, create_grpc_client_endpoint};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use tonic::Status;
use tonic::transport::Channel;

use crate::cluster::environment::NO_EXECUTOR;
use crate::cluster::{Address, MAX_MESSAGE_BYTES};

#[derive(Clone, Debug)]
pub(in crate::cluster) struct Connection {
    pub(super) address: Address,
    channel: Channel,
}

impl Connection {
    pub async fn open(address: &Address) -> Result<Self> {
        const PATIENCE: Duration = Duration::from_secs(5);
        let open = async {
            let endpoint = create_grpc_client_endpoint(
                format!("http://{address}"),
                Some(&GrpcClientConfig::default()),
            );
            let channel = async { endpoint?.connect().await }
                .await
                .map_err(|error| unreachable(address, &error))?;
            let connection = Self {
                address: address.clone(),
                channel,
            };
            // Shows that what listens there is a scheduler.
            let answer = connection
                .scheduler()
                .get_job_status(GetJobStatusParams::default())
                .await;
            answer
                .map_err(|status| unreachable(address, &status))
                .map(|_| connection)
        };
        tokio::time::timeout(PATIENCE, open)
            .await
            .map_err(|error| unreachable(address, &error))?
    }

    pub(super) fn scheduler(&self) -> SchedulerGrpcClient<Channel> {
        SchedulerGrpcClient::new(self.channel.clone())
            .max_encoding_message_size(MAX_MESSAGE_BYTES)
            .max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// The error for a call that failed.
    pub(super) fn failure(&self, status: Status) -> DataFusionError {
        if status.message().contains(NO_EXECUTOR) {
            exec_datafusion_err!("{NO_EXECUTOR} --scheduler df://{}", self.address)
        } else {
            unreachable(&self.address, &status)
        }
    }
}

fn unreachable(address: &Address, error: &(dyn Error + 'static)) -> DataFusionError {
    let cause = std::iter::successors(Some(error), |&error| error.source())
        .last()
        .unwrap_or(error);
    exec_datafusion_err!(
        "cannot reach a scheduler at df://{address}: {cause}; check the address, or start one with `sieve scheduler`"
    )
}
