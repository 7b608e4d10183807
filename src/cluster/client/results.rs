//! Fetches a finished job's rows from the executors.

use ballista_core::client::BallistaClient;
use ballista_core::serde::protobuf::PartitionLocation;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, internal_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::failure::Failure;
use crate::cluster::MAX_MESSAGE_BYTES;
use crate::physical_plan::Batches;
use sieve_engine::runtime::{Resources, SpillFile, used_bytes};

/// Holds the rows in memory while that is ample, and from then on in a file.
pub(super) async fn fetch_all(
    resources: &Resources,
    locations: Vec<PartitionLocation>,
) -> Result<Batches, Failure> {
    let memory = resources.memory.reservation("the cluster's results");
    let (mut held, mut spilled, mut file) = (Vec::new(), Vec::new(), None);
    for location in locations {
        if location
            .partition_stats
            .as_ref()
            .is_some_and(|stats| stats.num_rows == 0)
        {
            continue;
        }
        let lost = |error: DataFusionError| Failure::Lost(error.to_string());
        let mut batches = fetch(location).await.map_err(lost)?;
        while let Some(batch) = batches.try_next().await.map_err(lost)? {
            resources.progress.advance(batch.num_rows());
            match &mut file {
                None if memory.grow_if_ample(used_bytes(&batch)) => held.push(batch),
                None => spilled.push(
                    file.insert(SpillFile::create(resources)?)
                        .append_batch(&batch)?,
                ),
                Some(file) => spilled.push(file.append_batch(&batch)?),
            }
        }
    }
    let spilled = spilled
        .into_iter()
        .filter_map(move |place| Some(file.as_ref()?.read_batch(place)));
    Ok(stream::iter(held.into_iter().map(Ok).chain(spilled))
        .inspect(move |_| _ = &memory)
        .boxed())
}

async fn fetch(location: PartitionLocation) -> Result<SendableRecordBatchStream> {
    let (executor, partition) = location
        .executor_meta
        .zip(location.partition_id)
        .ok_or_else(|| internal_datafusion_err!("a result is nowhere"))?;
    let fetched = async {
        let mut client = BallistaClient::try_new(
            &executor.host,
            executor.port as u16,
            MAX_MESSAGE_BYTES,
            false,
            None,
            1,
            0,
            0,
            0,
        )
        .await?;
        // As the file's own bytes, which keeps dictionaries and has no limit on a batch.
        client
            .fetch_partition(
                &executor.id,
                &partition.into(),
                location.file_id,
                location.is_sort_shuffle,
                false,
            )
            .await
    };
    fetched
        .await
        .map_err(|error| exec_datafusion_err!("{error}"))
}
