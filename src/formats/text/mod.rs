//! Local CSV and JSON Lines files, as people and their tools really save them.
//!
//! Types are inferred from every row, not from the first few, so that no late value is misread.

mod cells;
mod csv_file;
mod csv_table;
mod json_lines;
mod source;
mod vector;

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use futures::StreamExt;
use futures::stream::BoxStream;

use super::files::{DataFile, Format};
use super::streamed::{Parts, PartsTable};

const BATCH_ROWS: usize = 2048;

/// Takes a batch, and says whether more are wanted.
type Emit<'a> = &'a mut dyn FnMut(RecordBatch) -> bool;

#[derive(Debug)]
pub(super) struct TextFiles(pub Vec<DataFile>);

pub(super) async fn open(files: Vec<DataFile>) -> Result<Arc<dyn TableProvider>> {
    let infer = move || -> Result<Arc<dyn TableProvider>> {
        let schema: Schema = match files[0].format {
            Format::Json => json_lines::infer(&files)?,
            _ => csv_table::infer(&files)?,
        };
        let (schema, parts) = (Arc::new(schema), Arc::new(TextFiles(files)));
        Ok(Arc::new(PartsTable { schema, parts }))
    };
    let joined = SpawnedTask::spawn_blocking(infer).join_unwind().await;
    joined.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
}

impl Parts for TextFiles {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn read(
        self: Arc<Self>,
        part: usize,
        schema: SchemaRef,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let mut builder = RecordBatchReceiverStreamBuilder::new(Arc::clone(&schema), 2);
        let sender = builder.tx();
        builder.spawn_blocking(move || {
            let (file, emit) = (&self.0[part], &mut |batch| {
                sender.blocking_send(Ok(batch)).is_ok()
            });
            match file.format {
                Format::Json => json_lines::read(file, &schema, emit),
                _ => csv_table::read(file, &schema, emit),
            }
        });
        builder.build().boxed()
    }
}
