//! Reads the files in which tasks leave their output, for the next stage or for the client.

use std::fs::File;

use ballista_core::client::BallistaClient;
use ballista_core::execution_plans::sort_shuffle::{get_index_path, stream_sort_shuffle_partition};
use ballista_core::serde::protobuf::PartitionLocation;
use ballista_core::serde::scheduler::PartitionId;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::common::{Result, exec_datafusion_err, internal_datafusion_err};
use futures::{StreamExt, TryStreamExt, stream};

use super::MAX_MESSAGE_BYTES;
use super::environment::EXECUTOR_LOST;
use crate::physical_plan::Batches;

/// Streams the rows at `location`. An executor passes its `work_dir`, so that it reads its own
/// files from the disk. Any failure is reported as the loss of the executor that holds the rows.
pub(super) fn read(location: PartitionLocation, work_dir: Option<String>) -> Batches {
    let expected = location
        .partition_stats
        .as_ref()
        .map(|stats| stats.num_rows);
    if expected == Some(0) {
        return stream::empty().boxed();
    }
    let job = location.partition_id.as_ref().map(|own| &own.job_id[..]);
    let output = output_of(job.unwrap_or_default());
    let batches = stream::once(open(location, work_dir)).try_flatten().boxed();
    // Ballista's decoder takes a reply that was cut short for a whole one, so the rows are counted.
    let counted = stream::try_unfold((batches, 0), move |(mut batches, rows)| async move {
        match batches.try_next().await? {
            Some(batch) => {
                let rows = rows + batch.num_rows() as i64;
                Ok(Some((batch, (batches, rows))))
            }
            None if expected.is_none_or(|expected| expected == rows) => Ok(None),
            None => Err(exec_datafusion_err!("its reply ended after {rows} rows")),
        }
    });
    counted
        .map_err(move |error| exec_datafusion_err!("{EXECUTOR_LOST} {output}: {}", error.message()))
        .boxed()
}

/// How the error for a lost output names its job, so that the client knows which one to run again.
pub(super) fn output_of(job: &str) -> String {
    format!("(job {job})")
}

async fn open(location: PartitionLocation, work_dir: Option<String>) -> Result<Batches> {
    const ATTEMPTS: u8 = 3;
    const PAUSE_MILLISECONDS: u64 = 200;
    const DEFAULT_WINDOW: u32 = 0;
    let (Some(executor), Some(partition)) = (location.executor_meta, location.partition_id) else {
        return Err(internal_datafusion_err!("a task's output has no address"));
    };
    let partition: PartitionId = partition.into();
    let failure = |error| exec_datafusion_err!("{error}");
    if let Some(work_dir) = work_dir {
        let path = ballista_core::execution_plans::create_shuffle_path(
            work_dir,
            &partition.job_id,
            partition.stage_id,
            partition.partition_id,
            location.file_id,
            location.is_sort_shuffle,
        )?;
        if path.exists() && location.is_sort_shuffle {
            let index = get_index_path(&path);
            let batches = stream_sort_shuffle_partition(&path, &index, partition.partition_id);
            return Ok(batches.map_err(failure)?.boxed());
        } else if path.exists() {
            let batches = StreamReader::try_new_buffered(File::open(path)?, None)?;
            return Ok(stream::iter(batches).err_into().boxed());
        }
    }
    let client = BallistaClient::try_new(
        &executor.host,
        executor.port as u16,
        MAX_MESSAGE_BYTES,
        false,
        None,
        ATTEMPTS,
        PAUSE_MILLISECONDS,
        DEFAULT_WINDOW,
        DEFAULT_WINDOW,
    );
    let mut client = client.await.map_err(failure)?;
    // The file is sent as its own bytes, and not as Arrow Flight's messages. That keeps
    // dictionaries, and puts no limit on the size of a batch.
    let as_flight_messages = false;
    let batches = client.fetch_partition(
        &executor.id,
        &partition,
        location.file_id,
        location.is_sort_shuffle,
        as_flight_messages,
    );
    Ok(batches.await.map_err(failure)?.boxed())
}
