//! Fetches a finished job's rows from the executors.

use std::collections::BTreeMap;

use ballista_core::serde::protobuf::PartitionLocation;
use datafusion::common::DataFusionError;
use futures::{StreamExt, TryStreamExt, stream};
use sieve_runtime::{Resources, SpillFile, used_bytes};

use super::failure::Failure;
use crate::cluster::shuffle;
use crate::physical_plan::Batches;

/// Fetches all the rows before it gives out any. They are held in memory while that is ample, and
/// from then on in a file.
pub(super) async fn fetch_all(
    resources: &Resources,
    locations: Vec<PartitionLocation>,
) -> Result<Batches, Failure> {
    let memory = resources.memory.reservation("the cluster's results");
    let mut held = Vec::new();
    let mut spilled = Vec::new();
    let mut file = None;
    let lost = |error: DataFusionError| Failure::Lost(error.message().into_owned());
    for location in locations {
        let mut batches = shuffle::read(location, None);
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

/// When Ballista 54.1 runs a lost executor's finished tasks again, it lists the outputs of both
/// runs, the later one last. Each task of a job's last stage has exactly one output.
pub(super) fn latest_of_each_task(locations: Vec<PartitionLocation>) -> Vec<PartitionLocation> {
    let mut latest = BTreeMap::new();
    for location in locations {
        latest.insert(location.map_partition_id, location);
    }
    latest.into_values().collect()
}
