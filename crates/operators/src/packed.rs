//! Values and batches as bytes, for another process of the same version.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use futures::TryStreamExt;
use futures::stream::BoxStream;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A series of values or batches, each packed by itself.
pub type Chunks = BoxStream<'static, Result<Vec<u8>>>;

/// The error for bytes that cannot be decoded.
pub fn damaged(error: impl std::fmt::Display) -> DataFusionError {
    exec_datafusion_err!("a plan or a result is damaged, or from another version of sieve: {error}")
}

/// The chunk of a series that has just one.
pub async fn only(mut chunks: Chunks) -> Result<Vec<u8>> {
    (chunks.try_next().await?).ok_or_else(|| damaged("an answer is missing"))
}

pub fn pack(value: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_extend(value, Vec::new()).map_err(damaged)
}

pub fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(damaged)
}

pub fn pack_batch(batch: &RecordBatch) -> Result<Vec<u8>> {
    let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
    writer.write(&sieve_runtime::without_unused_bytes(batch)?)?;
    Ok(writer.into_inner()?)
}

pub fn unpack_batch(bytes: &[u8]) -> Result<RecordBatch> {
    let first = StreamReader::try_new(bytes, None)?.next();
    Ok(first.ok_or_else(|| damaged("a batch is missing"))??)
}
