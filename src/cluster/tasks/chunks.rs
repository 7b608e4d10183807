//! The output of a task that gives packed values, as the rows that Ballista can carry.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, LargeBinaryArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use futures::{StreamExt, TryStreamExt, stream};

use crate::packed::Chunks;
use crate::physical_plan::Batches;

pub(in crate::cluster) fn schema() -> Schema {
    Schema::new(vec![Field::new("chunk", DataType::LargeBinary, false)])
}

pub(super) fn as_batches(chunks: Chunks) -> Batches {
    let schema = Arc::new(schema());
    let batch = move |chunk: Result<Vec<u8>>| {
        let column = Arc::new(LargeBinaryArray::from_iter_values([chunk?]));
        Ok(RecordBatch::try_new(Arc::clone(&schema), vec![column])?)
    };
    chunks.map(batch).boxed()
}

pub(super) fn one(chunk: Vec<u8>) -> Batches {
    as_batches(stream::iter([Ok(chunk)]).boxed())
}

pub(in crate::cluster) fn as_chunks(batches: Batches) -> Chunks {
    let chunks = |batch: RecordBatch| {
        let rows = batch.column(0).as_binary::<i64>().iter().flatten();
        stream::iter(Vec::from_iter(rows.map(|chunk| Result::Ok(chunk.to_vec()))))
    };
    batches.map_ok(chunks).try_flatten().boxed()
}
