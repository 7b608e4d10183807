//! The tables that a task reads for itself.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, internal_datafusion_err, plan_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::FileScanConfigBuilder;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::placeholder_row::PlaceholderRowExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

use super::chunks::as_chunks;
use super::{Locations, scan};
use crate::cluster::codec::{EncodedFilter, EncodedPlan};
use crate::cluster::schema::EncodedSchema;
use crate::cluster::task_exec::Work;
use crate::formats::ScanExec;
use crate::formats::origin::{DatasetVersion, ScanOrigin};
use crate::lance_index::LanceCorpus;
use crate::packed::Chunks;
use crate::physical_plan::{Corpus, Shard, file_scan, partitions_in_order};
use sieve_runtime::{Resources, used_bytes};

/// Rows in the client's memory have no address, so they go inside the plan, to every task.
const MAX_INLINE_BYTES: usize = 4 << 20;

/// Whether `plan` gives the same rows in the same order in any process, if its children do.
pub(in crate::cluster) fn is_repeatable(plan: &dyn ExecutionPlan) -> bool {
    plan.is::<CooperativeExec>()
        || plan.is::<DataSourceExec>()
        || plan.is::<EmptyExec>()
        || plan.is::<FilterExec>()
        || plan.is::<GlobalLimitExec>()
        || plan.is::<LocalLimitExec>()
        || plan.is::<PlaceholderRowExec>()
        || plan.is::<ProjectionExec>()
        || plan.is::<UnionExec>()
}

/// Fails for a source that is too large to travel.
pub(in crate::cluster) fn check_source(plan: &dyn ExecutionPlan) -> Result<()> {
    let source = plan
        .downcast_ref::<DataSourceExec>()
        .map(DataSourceExec::data_source);
    let memory = source.and_then(|source| source.downcast_ref::<MemorySourceConfig>());
    let batches = memory
        .iter()
        .flat_map(|memory| memory.partitions())
        .flatten();
    if batches.map(used_bytes).sum::<usize>() > MAX_INLINE_BYTES {
        plan_err!("it reads over 4 MiB of rows in the client's memory; COPY them to shared storage")
    } else {
        Ok(())
    }
}

/// A relation that a task reads whole. Rows are known by their positions in it, so every task must
/// see them in the same order.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::cluster) enum SentRelation {
    Plan(EncodedPlan),
    /// The output of an earlier job.
    Kept {
        locations: Locations,
        schema: EncodedSchema,
        partitions: usize,
    },
}

impl SentRelation {
    pub fn of(plan: &Arc<dyn ExecutionPlan>) -> Result<Self> {
        let portable = |plan: Arc<dyn ExecutionPlan>| match plan.downcast_ref::<ScanExec>() {
            Some(own) => scan::tasks(own, |origin| origin).map(Transformed::yes),
            None if is_repeatable(&*plan) => check_source(&*plan).map(|()| Transformed::no(plan)),
            None => plan_err!(
                "its table comes from a {}, and tasks read only scans with filters and expressions; COPY it to shared storage",
                plan.name()
            ),
        };
        EncodedPlan::of::<ScanOrigin>(&Arc::clone(plan).transform_up(portable)?.data)
            .map(Self::Plan)
    }

    /// Streams the output of tasks that gave chunks, in order.
    pub(super) fn chunks(&self, context: &Arc<TaskContext>) -> Result<Chunks> {
        let partitions = partitions_in_order(&self.plan(context)?, context);
        Ok(as_chunks(stream::iter(partitions).flatten().boxed()))
    }

    pub fn plan(&self, context: &TaskContext) -> Result<Arc<dyn ExecutionPlan>> {
        let encoded = match self {
            Self::Plan(encoded) => encoded,
            Self::Kept {
                locations,
                schema,
                partitions,
            } => return (locations.clone()).times(*partitions, &*schema.decode()?, Vec::new()),
        };
        // DataFusion's encoding drops the flag that keeps partitions from taking each other's files.
        let in_order = |plan: Arc<dyn ExecutionPlan>| match file_scan(&*plan) {
            Some(config) => {
                let config = FileScanConfigBuilder::from(config.clone())
                    .with_preserve_order(true)
                    .build();
                Ok(Transformed::yes(
                    DataSourceExec::from_data_source(config) as _
                ))
            }
            None => Ok(Transformed::no(plan)),
        };
        Ok(encoded
            .decode::<ScanOrigin>(context)?
            .transform_up(in_order)?
            .data)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum ShardSource {
    Lance(DatasetVersion, Option<EncodedFilter>),
    SentRelation(SentRelation),
}

/// The rows searched: each shard's source, and its vector column.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct Shards(pub(super) Vec<(ShardSource, String)>);

impl Shards {
    /// `tables` are the children that `corpus` reads, and `send` describes each of them.
    pub fn of(
        corpus: &Corpus,
        tables: &[Arc<dyn ExecutionPlan>],
        mut send: impl FnMut(&Arc<dyn ExecutionPlan>) -> Result<SentRelation>,
    ) -> Result<Self> {
        let mut tables = tables.iter();
        let describe = |shard: &Shard| match shard {
            Shard::Lance { corpus, filter } => {
                let filter = filter.as_ref().map(EncodedFilter::of).transpose()?;
                Ok((
                    ShardSource::Lance(DatasetVersion::of(&corpus.columns.dataset)?, filter),
                    corpus.column.clone(),
                ))
            }
            Shard::Child { column } => {
                let table = tables
                    .next()
                    .ok_or_else(|| internal_datafusion_err!("a shard has no child"))?;
                Ok((ShardSource::SentRelation(send(table)?), column.clone()))
            }
        };
        corpus
            .shards
            .iter()
            .map(describe)
            .collect::<Result<_>>()
            .map(Self)
    }

    /// The corpus of the shard `only`, or else of all, and the children that it reads.
    pub(super) async fn corpus(
        &self,
        resources: &Resources,
        context: &TaskContext,
        only: Option<usize>,
    ) -> Result<(Corpus, Vec<Arc<dyn ExecutionPlan>>)> {
        let mut shards = Vec::new();
        let mut tables = Vec::new();
        for (source, column) in only.map_or(&self.0[..], |at| &self.0[at..=at]) {
            shards.push(match source {
                ShardSource::Lance(dataset, filter) => Shard::Lance {
                    corpus: LanceCorpus::open(resources, dataset.open(context).await?, column)
                        .await?,
                    filter: filter
                        .as_ref()
                        .map(|filter| filter.decode(context))
                        .transpose()?,
                },
                ShardSource::SentRelation(relation) => {
                    tables.push(relation.plan(context)?);
                    Shard::Child {
                        column: column.clone(),
                    }
                }
            });
        }
        Ok((Corpus::new(shards), tables))
    }
}
