//! The output of an earlier job, read from the executors that wrote it.

use std::sync::Arc;

use async_trait::async_trait;
use ballista_core::serde::protobuf::PartitionLocation;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::StreamExt;
use parking_lot::Mutex;
use prost::Message;
use serde::{Deserialize, Serialize};
use sieve_runtime::batch_of;

use crate::cluster::shuffle;
use crate::cluster::task_exec::{TaskRun, Work};
use crate::packed::damaged;
use crate::physical_plan::Batches;

/// Where the output of each task is. Clones share the list, so a plan that is encoded after the job has run again has
/// the new places.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "Vec<Vec<u8>>", into = "Vec<Vec<u8>>")]
pub(in crate::cluster) struct Locations(Arc<Mutex<Vec<Vec<u8>>>>);

impl Locations {
    pub fn set(&self, locations: &[PartitionLocation]) {
        *self.0.lock() = locations.iter().map(Message::encode_to_vec).collect();
    }
}

impl From<Vec<Vec<u8>>> for Locations {
    fn from(encoded: Vec<Vec<u8>>) -> Self {
        Self(Arc::new(Mutex::new(encoded)))
    }
}

impl From<Locations> for Vec<Vec<u8>> {
    fn from(locations: Locations) -> Self {
        locations.0.lock().clone()
    }
}

#[async_trait]
impl Work for Locations {
    fn name(&self) -> &'static str {
        "KeptRowsExec"
    }

    fn is_logged(&self) -> bool {
        false
    }

    async fn run(&self, run: TaskRun) -> Result<Batches> {
        let encoded = self.0.lock().get(run.slice.index).cloned();
        let encoded = encoded.ok_or_else(|| damaged("a task's output has no address"))?;
        let location = PartitionLocation::decode(&encoded[..]).map_err(damaged)?;
        // The schema that comes back may have lost its metadata.
        let conform = move |batch: Result<RecordBatch>| {
            let (_, columns, rows) = batch?.into_parts();
            batch_of(&run.schema, columns, rows)
        };
        Ok(shuffle::read(location, None).map(conform).boxed())
    }
}
