//! A deduplication that runs on other machines.
//!
//! Each executor opens the tables as one process would. The client holds neither what is compared nor the pairs. It puts
//! [`Question`]s, and an answer follows from its question and the tables alone, so any executor can give it, and give it
//! again. How questions and answers travel is the business of [`Executors`].

mod answers;
mod client;
mod encoders;
mod signatures;

use std::collections::HashSet;
use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use serde::{Deserialize, Serialize};
use sieve_dedup::{Row, Rule, Scale, Side};

pub use self::answers::Answerer;
pub use self::client::RemoteTables;
pub use self::encoders::{has_encoder, narrowed};
use super::Deduplicate;
use crate::packed::Chunks;
use crate::physical_plan::{Batches, Run};
#[cfg(feature = "embed")]
use crate::text::{PlannedModel, TextCounts};
use sieve_io::writers::ShardWriters;

/// The extension that a session with a cluster has.
pub struct Cluster(pub Arc<dyn Distributor>);

/// Decides which steps of a deduplication go to a cluster.
#[async_trait]
pub trait Distributor: Send + Sync {
    /// Embeds each distinct text in the children of `run`, or gives `None` if executors cannot read those. The vectors stay
    /// on the executors, for the deduplications of the cluster that is returned.
    #[cfg(feature = "embed")]
    async fn embed(&self, model: PlannedModel, run: &Run) -> Result<Option<(TextCounts, Cluster)>>;

    /// The executors for `operator` over `children`, or `None` if it stays in this process. The client gives out those of
    /// the table's columns that are in `output`.
    fn executors(
        &self,
        operator: &Deduplicate,
        children: &[Arc<dyn ExecutionPlan>],
        output: &Schema,
        options: &ConfigOptions,
    ) -> Result<Option<Arc<dyn Executors>>>;

    /// The executors that write a job's shards, or `None` if this process does.
    fn shard_writers(&self, context: Arc<TaskContext>) -> Option<Arc<dyn ShardWriters>>;
}

/// The machines that run one deduplication.
#[async_trait]
pub trait Executors: Debug + Send + Sync {
    fn explain(&self) -> Vec<(&'static str, String)>;

    /// The whole answer, which an [`Answerer`] gives. Nothing is given out until all of it has arrived.
    async fn ask(
        &self,
        question: Question,
        context: &Arc<TaskContext>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Chunks>;

    /// Streams the [`held_names`] columns, in order: all of the first stream, then the second, and so on.
    async fn held_columns(&self, run: &Run) -> Result<Vec<Batches>>;
}

/// The columns of `table` that are in `output`, in the table's order.
pub fn held_names(table: &Schema, output: &Schema) -> Vec<String> {
    let given_out: HashSet<&String> = output.fields().iter().map(|field| field.name()).collect();
    let names = table.fields().iter().map(|field| field.name());
    (names.filter(|name| given_out.contains(name)).cloned()).collect()
}

/// Each variant says what the chunks of its answer are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Question {
    /// One [`Facts`]. It is put to every executor, so that they all read the tables at the same time.
    Facts,
    /// Batches of the columns that name the table's rows.
    Names,
    /// One batch, of the ids of the reference rows at these positions.
    ReferenceIds(Vec<u32>),
    /// The bytes of the signatures of this side's rows, for a corpus to store.
    Signatures(Side),
    /// What `OpenTables::unmatchable_rows` gives for this side and score.
    Unmatchable(Side, f64),
    /// One list, of the scores of these pairs.
    Scores(Vec<(u32, Row)>),
    /// Lists of the pairs that reach this score. Tasks share it, and the answer stays on the executors.
    Pairs(Side, f64),
    /// This needs the answer to [`Question::Pairs`] for each side.
    Decision(Search, Wanted),
}

/// Which matches a decision is drawn from.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Search {
    pub least_score: f64,
    /// Whether the corpus is searched a second time for the rows that would be kept.
    pub looks_again: bool,
}

/// What is wanted of a decision. A score is that of the threshold to decide at.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Wanted {
    /// One list of bytes, with a bit for each row.
    KeepMask(Rule, f64),
    /// Lists of the dropped rows, each with its position, the row that stands for it, and their score.
    Duplicates(Rule, f64),
    /// One list, of the positions that `Deduplication::refused_rows` gives.
    Refused(Side),
}

/// What the client must know of the tables.
#[derive(Debug, Serialize, Deserialize)]
pub struct Facts {
    rows: usize,
    usable: usize,
    reference_rows: Vec<usize>,
    signed: Vec<Side>,
    pub scale: Scale,
    pub stored_dimension: Option<usize>,
    /// Each is in both its spellings, the keywords first.
    warnings: Vec<(String, String)>,
}
