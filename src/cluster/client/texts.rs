//! The embedding of a job's texts, as a job whose vectors stay on the executors.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlanProperties;

use super::kept::KeptJob;
use super::placement::Placement;
use super::stages::repartition;
use crate::cluster::task_exec::Work;
use crate::cluster::tasks::read::ReadTask;
use crate::cluster::tasks::texts::{SentStore, TextsTask};
use crate::cluster::tasks::{SentRelation, Task, chunks};
use crate::formats::ScannedFiles;
use crate::packed::{only, unpack};
use crate::physical_plan::Run;
use crate::text::{PlannedModel, TextCounts};

#[derive(Clone, Debug)]
pub(super) struct KeptTexts {
    store: SentStore,
    pub job: Arc<KeptJob>,
}

impl KeptTexts {
    /// Plans the embedding of every column of the children of `run`, or fails if executors cannot read them.
    pub fn plan(cluster: &Placement, model: PlannedModel, run: &Run, tasks: usize) -> Result<Self> {
        let mut tables = Vec::new();
        let mut partitions = Vec::new();
        for (at, table) in run.children.iter().enumerate() {
            tables.push(SentRelation::of(table)?);
            let count = table.output_partitioning().partition_count();
            partitions.extend((0..count).map(|partition| (at, partition)));
        }
        let readers = partitions.len();
        let read = task(TextsTask::Cells(model.clone(), tables, partitions));
        let schema = model.cell_schema();
        let cells = read.times(readers, &schema, Vec::new())?;
        let cells = repartition(cells, PlannedModel::KEY, tasks)?;
        let embed = task(TextsTask::Embed(model.clone()));
        let plan = embed.over(cells, &chunks::schema(), Vec::new())?;
        let job = KeptJob::new(cluster.job(plan, Vec::new(), "embedding on the cluster"))?;
        let store = SentStore {
            id: rand::random(),
            model,
            vectors: job.rows.clone(),
        };
        Ok(Self { store, job })
    }

    /// Has the texts embedded, and the vectors loaded by `tasks` tasks.
    pub async fn count(&self, cluster: &Placement, run: &Run, tasks: usize) -> Result<TextCounts> {
        let count = task(TextsTask::Count(self.store.clone()));
        let plan = count.times(tasks, &chunks::schema(), Vec::new())?;
        let job = cluster.job(plan, vec![Arc::clone(&self.job)], "reading on the cluster");
        let counts = job.rows(&run.context, &run.metrics).await;
        let files = ScannedFiles::of(&run.children);
        files.check_unchanged(&run.context.runtime_env()).await?;
        unpack(&only(chunks::as_chunks(counts?)).await?)
    }

    /// The task that does as `read` does, and finds these vectors.
    pub fn looking_up(&self, read: ReadTask) -> Task {
        task(TextsTask::Read(self.store.clone(), read))
    }
}

fn task(texts: TextsTask) -> Task {
    Task::Texts(Box::new(texts))
}
