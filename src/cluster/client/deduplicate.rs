//! The questions of a deduplication, as jobs.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use parking_lot::Mutex;
use sieve_dedup::Side;

use super::job::Job;
use super::kept::KeptJob;
use super::placement::Placement;
use crate::cluster::task_exec::Work;
use crate::cluster::tasks::deduplicate::{DeduplicateTask, SentOperator};
use crate::cluster::tasks::read::ReadTask;
use crate::cluster::tasks::{SentRelation, Shards, Task, chunks};
use crate::config::Settings;
use crate::formats::ScannedFiles;
use crate::packed::Chunks;
use crate::physical_plan::remote::{Executors, Question, has_encoder, narrowed};
use crate::physical_plan::{Batches, Deduplicate, Run, partitions_in_order};

type Plan = Arc<dyn ExecutionPlan>;
/// The pairs of each side.
type KeptPairs = Vec<(Side, Arc<KeptJob>)>;

#[derive(Debug)]
pub(super) struct ClusterDeduplication {
    cluster: Placement,
    operator: SentOperator,
    sides: Vec<Side>,
    files: ScannedFiles,
    tasks: usize,
    /// The tables whose vectors must be computed. Each is read by one job, so that no row is encoded twice.
    encoded: Vec<Arc<KeptJob>>,
    /// The columns that the client gives out.
    held: HeldColumns,
    /// The last search, with its threshold.
    pairs: Mutex<Option<(f64, KeptPairs)>>,
}

#[derive(Debug)]
enum HeldColumns {
    ReadHere(Plan),
    /// Some of them come from an encoder, so this takes them all from the table that the executors have computed.
    Fetched(Job),
}

impl ClusterDeduplication {
    /// `held` are the columns of the table that the client gives out.
    pub fn new(
        cluster: &Placement,
        operator: &Deduplicate,
        children: &[Plan],
        held: &[String],
        options: &ConfigOptions,
    ) -> Result<Self> {
        let columns = &operator.columns;
        let given_out = narrowed(&children[0], held, options)?;
        let mut sent = [&columns.compared[0][..], &columns.keys()].concat();
        let is_fetched = has_encoder(&given_out);
        if is_fetched {
            sent.extend_from_slice(held);
        }
        let mut encoded = Vec::new();
        let mut send = |table: &Plan| -> Result<SentRelation> {
            let relation = SentRelation::of(table)?;
            if !has_encoder(table) {
                return Ok(relation);
            }
            let kept = cluster.encode(ReadTask { table: relation }, table)?;
            encoded.push(Arc::clone(&kept));
            Ok(kept.rows.clone())
        };
        let own = narrowed(&children[0], &sent, options)?;
        let table = send(&own)?;
        let against = Shards::of(&operator.against, &children[1..], &mut send)?;
        let held = if is_fetched {
            let read = Task::Read(Box::new(ReadTask {
                table: table.clone(),
            }));
            let plan = read.times(partitions(&own), &given_out.schema(), Vec::new())?;
            HeldColumns::Fetched(cluster.job(plan, encoded.clone(), "fetching rows"))
        } else {
            HeldColumns::ReadHere(given_out)
        };
        Ok(Self {
            cluster: cluster.clone(),
            operator: SentOperator::new(operator, table, against)?,
            sides: operator.sides(),
            files: ScannedFiles::of(children),
            tasks: Settings::of(options).tasks,
            encoded,
            held,
            pairs: Mutex::default(),
        })
    }

    fn job(&self, question: Question, pairs: KeptPairs) -> Result<Job> {
        let (tasks, stage) = match question {
            Question::Facts => (self.tasks, "reading on the cluster"),
            Question::Pairs(..) => (self.tasks, "searching on the cluster"),
            _ => (1, "deciding on the cluster"),
        };
        let task = DeduplicateTask {
            operator: self.operator.clone(),
            question,
            pairs: Vec::from_iter(pairs.iter().map(|own| (own.0, own.1.rows.clone()))),
        };
        let plan = Task::Deduplicate(Box::new(task)).times(tasks, &chunks::schema(), Vec::new())?;
        let mut inputs = self.encoded.clone();
        inputs.extend(pairs.into_iter().map(|own| own.1));
        Ok(self.cluster.job(plan, inputs, stage))
    }

    fn pairs(&self, least_score: f64) -> Result<KeptPairs> {
        let mut last = self.pairs.lock();
        if let Some((_, pairs)) = last.as_ref().filter(|last| last.0 == least_score) {
            return Ok(pairs.clone());
        }
        let mut pairs = Vec::new();
        for &side in &self.sides {
            let job = self.job(Question::Pairs(side, least_score), Vec::new())?;
            pairs.push((side, KeptJob::new(job)?));
        }
        *last = Some((least_score, pairs.clone()));
        Ok(pairs)
    }
}

#[async_trait]
impl Executors for ClusterDeduplication {
    fn explain(&self) -> Vec<(&'static str, String)> {
        vec![
            ("cluster", self.cluster.connection.address.to_string()),
            ("tasks", self.tasks.to_string()),
        ]
    }

    async fn ask(
        &self,
        question: Question,
        context: &Arc<TaskContext>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Chunks> {
        let pairs = match question {
            Question::Decision(search, _) => self.pairs(search.least_score)?,
            _ => Vec::new(),
        };
        let answer = self.job(question, pairs)?.rows(context, metrics).await;
        // An executor may have read the tables for any question, since it may be new or have let them go.
        self.files.check_unchanged(&context.runtime_env()).await?;
        answer.map(chunks::as_chunks)
    }

    async fn held_columns(&self, run: &Run) -> Result<Vec<Batches>> {
        Ok(match &self.held {
            HeldColumns::ReadHere(plan) => partitions_in_order(plan, &run.context),
            HeldColumns::Fetched(job) => vec![job.rows(&run.context, &run.metrics).await?],
        })
    }
}

impl Placement {
    /// Plans the job that computes `table`, with a task like `read` for each partition.
    fn encode(&self, read: ReadTask, table: &Plan) -> Result<Arc<KeptJob>> {
        let job = |task: Task, inputs| {
            let plan = task.times(partitions(table), &table.schema(), Vec::new())?;
            KeptJob::new(self.job(plan, inputs, "encoding on the cluster"))
        };
        #[cfg(feature = "embed")]
        if let Some(texts) = &self.texts {
            return job(texts.looking_up(read), vec![Arc::clone(&texts.job)]);
        }
        job(Task::Read(Box::new(read)), Vec::new())
    }
}

fn partitions(plan: &Plan) -> usize {
    plan.output_partitioning().partition_count()
}
