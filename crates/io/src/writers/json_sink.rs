//! DataFusion's JSON sink, but with encoders that write NaN as NaN and not as null.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::arrow::json::WriterBuilder;
use datafusion::arrow::json::writer::LineDelimited;
use datafusion::common::Result;
use datafusion::common::file_options::json_writer::JsonWriterOptions;
use datafusion::common::runtime::SpawnedTask;
use datafusion::datasource::file_format::json::JsonSink;
use datafusion::datasource::file_format::write::BatchSerializer;
use datafusion::datasource::file_format::write::demux::DemuxedStreamReceiver;
use datafusion::datasource::file_format::write::orchestration::spawn_writer_tasks_and_join;
use datafusion::datasource::physical_plan::{FileSink, FileSinkConfig};
use datafusion::datasource::sink::DataSink;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType};
use object_store::ObjectStore;

use super::stored_types::find_type;
use super::text::FaithfulEncoders;

#[derive(Debug)]
pub(super) struct JsonLinesSink(JsonSink);

impl JsonLinesSink {
    pub fn new(config: FileSinkConfig, options: JsonWriterOptions) -> Self {
        Self(JsonSink::new(config, options))
    }
}

impl DisplayAs for JsonLinesSink {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt_as(format, f)
    }
}

#[async_trait]
impl DataSink for JsonLinesSink {
    fn schema(&self) -> &SchemaRef {
        self.0.schema()
    }

    async fn write_all(
        &self,
        rows: SendableRecordBatchStream,
        context: &Arc<TaskContext>,
    ) -> Result<u64> {
        FileSink::write_all(self, rows, context).await
    }
}

#[async_trait]
impl FileSink for JsonLinesSink {
    fn config(&self) -> &FileSinkConfig {
        self.0.config()
    }

    async fn spawn_writer_tasks_and_join(
        &self,
        context: &Arc<TaskContext>,
        splitting: SpawnedTask<Result<()>>,
        files: DemuxedStreamReceiver,
        store: Arc<dyn ObjectStore>,
    ) -> Result<u64> {
        let encoders = FaithfulEncoders::default();
        let options = self.0.writer_options();
        let rows = spawn_writer_tasks_and_join(
            context,
            Arc::new(encoders.clone()),
            options.compression.into(),
            options.compression_level,
            store,
            splitting,
            files,
        )
        .await?;
        encoders.warn(&self.config().original_url);
        Ok(rows)
    }
}

impl BatchSerializer for FaithfulEncoders {
    fn serialize(&self, batch: RecordBatch, _is_first: bool) -> Result<Bytes> {
        // DataFusion leaves nulls out, which in a map would lose their keys.
        let is_map = |data_type: &DataType| matches!(data_type, DataType::Map(..));
        let mut fields = batch.schema_ref().fields().iter();
        let has_map = fields.any(|field| find_type(field.data_type(), &is_map).is_some());
        let builder = WriterBuilder::new()
            .with_explicit_nulls(has_map)
            .with_encoder_factory(Arc::new(self.clone()));
        let mut writer = builder.build::<_, LineDelimited>(Vec::new());
        writer.write(&batch)?;
        Ok(writer.into_inner().into())
    }
}
