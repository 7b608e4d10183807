//! Writes Parquet, encoding several row groups at a time.

use std::io::Write;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::parquet::arrow::arrow_writer::{
    ArrowColumnChunk, ArrowColumnWriter, compute_leaves,
};
use datafusion::parquet::arrow::{ArrowSchemaConverter, ArrowWriter};
use datafusion::parquet::basic::{Compression, Type};
use datafusion::parquet::errors::ParquetError;
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use futures::{StreamExt, TryStreamExt, stream};

use super::writers::Blame;

/// Each row group is held in memory twice while it is encoded, outside the memory pool.
const GROUP_BYTES: usize = 16 << 20;
const GROUPS_AT_A_TIME: usize = 4;

pub async fn write(
    out: impl Write + Send,
    rows: SendableRecordBatchStream,
    blame: Blame<'_>,
) -> Result<()> {
    let (schema, blame) = (rows.schema(), |error: ParquetError| blame(error.into()));
    let writer = ArrowWriter::try_new(out, Arc::clone(&schema), Some(properties(&schema)?))?;
    let (mut writer, factory) = writer.into_serialized_writer()?;
    let groups = stream::try_unfold((rows.fuse(), 0), |(mut rows, count)| async move {
        // They grow, since a file holds at most 32,767.
        let wanted = GROUP_BYTES * (1 + count / 2048);
        let (mut batches, mut bytes) = (Vec::new(), 0);
        while bytes < wanted
            && let Some(batch) = rows.try_next().await?
        {
            bytes += batch.get_array_memory_size();
            batches.extend((batch.num_rows() > 0).then_some(batch));
            // The next batch is usually ready, and a signal needs a turn.
            tokio::task::yield_now().await;
        }
        Ok::<_, DataFusionError>((bytes > 0).then_some((batches, (rows, count + 1))))
    });
    let encode = |(at, batches): (usize, Result<Vec<RecordBatch>>)| {
        let columns = factory.create_column_writers(at);
        let task =
            batches.map(|batches| SpawnedTask::spawn(async move { encode(columns?, &batches) }));
        async move {
            task?
                .join()
                .await
                .map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
                .map_err(blame)
        }
    };
    let filled = groups.try_filter(|batches| std::future::ready(!batches.is_empty()));
    let mut encoded = std::pin::pin!(filled.enumerate().map(encode).buffered(GROUPS_AT_A_TIME));
    while let Some(chunks) = encoded.try_next().await? {
        let mut group = writer.next_row_group().map_err(blame)?;
        chunks
            .into_iter()
            .try_for_each(|chunk| chunk.append_to_row_group(&mut group))
            .map_err(blame)?;
        group.close().map_err(blame)?;
    }
    writer.close().map(drop).map_err(blame)
}

fn encode(
    mut columns: Vec<ArrowColumnWriter>,
    batches: &[RecordBatch],
) -> Result<Vec<ArrowColumnChunk>, ParquetError> {
    for batch in batches {
        let mut writers = columns.iter_mut();
        for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
            for (leaf, writer) in compute_leaves(field, column)?.iter().zip(&mut writers) {
                writer.write(leaf)?;
            }
        }
    }
    columns.into_iter().map(ArrowColumnWriter::close).collect()
}

fn properties(schema: &SchemaRef) -> Result<WriterProperties> {
    let mut builder = WriterProperties::builder().set_compression(Compression::SNAPPY);
    for column in ArrowSchemaConverter::new().convert(schema)?.columns() {
        // Embeddings do not compress, and trying takes most of the time.
        if column.max_rep_level() > 0
            && matches!(column.physical_type(), Type::FLOAT | Type::DOUBLE)
        {
            builder = builder
                .set_column_dictionary_enabled(column.path().clone(), false)
                .set_column_compression(column.path().clone(), Compression::UNCOMPRESSED)
                .set_column_statistics_enabled(column.path().clone(), EnabledStatistics::None);
        }
    }
    Ok(builder.build())
}
