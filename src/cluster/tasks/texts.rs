//! The tasks that embed a job's texts or pictures, and then give each row its vector.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use super::chunks::{self, as_batches};
use super::read::ReadTask;
use super::tables::SentRelation;
use crate::cluster::task_exec::TaskRun;
use crate::packed::pack;
use crate::physical_plan::Batches;
use crate::resources::shared;
use crate::text::{PlannedModel, TextLookup, TextStore};

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::cluster) enum TextsTask {
    /// Gives the cells of one partition of a table. The list has the table's index and the partition for each task.
    Cells(PlannedModel, Vec<SentRelation>, Vec<(usize, usize)>),
    /// Embeds the cells that the shuffle has brought it.
    Embed(PlannedModel),
    /// The first task gives the store's counts. The others are there so that every executor loads it meanwhile.
    Count(SentStore),
    /// Reads a table whose vectors are looked up in the store.
    Read(SentStore, ReadTask),
}

/// The output of the tasks that have embedded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct SentStore {
    /// Tells this store from others, so that the tasks on one executor share it.
    pub id: u64,
    pub model: PlannedModel,
    pub vectors: SentRelation,
}

impl TextsTask {
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Cells(..) => "ReadTextsExec",
            Self::Embed(_) => "EmbedTextsExec",
            Self::Count(_) => "LoadVectorsExec",
            Self::Read(..) => "ReadRowsExec",
        }
    }

    pub(super) async fn run(&self, mut run: TaskRun) -> Result<Batches> {
        match self {
            Self::Cells(model, tables, partitions) => {
                let (table, partition) = partitions[run.slice.index];
                let batches =
                    (tables[table].plan(&run.context)?).execute(partition, run.context)?;
                let model = model.clone();
                let schema = run.schema;
                let cells = move |batch: RecordBatch| {
                    let own = |column| model.cells(column, &schema);
                    stream::iter(Vec::from_iter(batch.columns().iter().map(own)))
                };
                Ok(batches.map_ok(cells).try_flatten().boxed())
            }
            Self::Embed(model) => {
                let cells = run.read(run.input()?)?.boxed();
                let vectors = model.embed(&run.resources, cells, run.slice).await;
                vectors.map(as_batches)
            }
            Self::Count(store) => {
                let (store, _held) = store.open(&run).await?;
                if run.slice.index > 0 {
                    return Ok(stream::empty().boxed());
                }
                pack(&store.counts()).map(chunks::one)
            }
            Self::Read(store, read) => {
                let (store, held) = store.open(&run).await?;
                run.context = with_lookups_in(&store, &run.context);
                let batches = read.run(run).await?;
                Ok(batches.inspect(move |_| _ = &held).boxed())
            }
        }
    }
}

impl SentStore {
    async fn open(&self, run: &TaskRun) -> Result<(Arc<TextStore>, Arc<OnceCell<Arc<TextStore>>>)> {
        let load = async {
            let chunks = self.vectors.chunks(&run.context)?;
            let store = self.model.store_of(&run.resources, chunks).await?;
            Ok(Arc::new(store))
        };
        shared(&run.resources, format!("texts {}", self.id), load).await
    }
}

/// A plan names its functions, and finds them in the context that it is decoded with.
fn with_lookups_in(store: &Arc<TextStore>, context: &TaskContext) -> Arc<TaskContext> {
    let mut functions = context.scalar_functions().clone();
    for lookup in TextLookup::for_executors(Some(store)) {
        functions.insert(lookup.name().to_owned(), Arc::new(lookup));
    }
    Arc::new(TaskContext::new(
        context.task_id(),
        context.session_id(),
        context.session_config().clone(),
        functions,
        context.higher_order_functions().clone(),
        context.aggregate_functions().clone(),
        context.window_functions().clone(),
        context.runtime_env(),
    ))
}
