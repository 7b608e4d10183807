//! One task's share of a search.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlan;
use futures::StreamExt;
use serde::{Deserialize, Serialize};

use super::shard_queries;
use super::tables::{SentRelation, Shards};
use crate::cluster::codec::EncodedFilter;
use crate::cluster::schema::EncodedSchema;
use crate::cluster::task_exec::TaskRun;
use crate::metric::Metric;
use crate::physical_plan::{
    Batches, JoinMode, Output, PairCondition, QuerySource, SearchInputs, SearchSpec, Unscored,
};
use crate::resources::shared;
use sieve_engine::search::{SearchMetrics, SearchParams};

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::cluster) enum SearchShare {
    /// The task searches all the shards, for a partition of the input or else a slice of the table's own rows.
    Queries,
    /// The task searches one shard, for all the queries: those of this relation, or else the rows of every shard.
    /// The columns of [`merge`](super::merge) follow the search's own.
    Shard(Option<SentRelation>),
}

#[derive(Debug, Serialize, Deserialize)]
enum QueryColumn {
    Child(String),
    Own,
    OwnColumn(EncodedSchema),
}

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct SearchTask {
    /// Tells this search from others, so that its tasks on one executor share an index.
    id: u64,
    share: SearchShare,
    shards: Shards,
    queries: QueryColumn,
    own_filter: Option<EncodedFilter>,
    params: SearchParams,
    outputs: Vec<Output>,
    mode: JoinMode,
    condition: Option<(EncodedFilter, Vec<Output>)>,
    ranked: bool,
    metric: Metric,
    unscored: Option<Unscored>,
    warns_at_k: bool,
}

impl SearchTask {
    /// `tables` are the children of the corpus.
    pub fn new(
        spec: &SearchSpec,
        tables: &[Arc<dyn ExecutionPlan>],
        share: SearchShare,
    ) -> Result<Box<Self>> {
        let condition = |condition: &PairCondition| -> Result<_> {
            Ok((
                EncodedFilter::of(&condition.filter)?,
                condition.columns.clone(),
            ))
        };
        Ok(Box::new(Self {
            id: rand::random(),
            share,
            shards: Shards::of(&spec.inputs.corpus, tables, SentRelation::of)?,
            queries: match &spec.inputs.queries {
                QuerySource::Child(column) => QueryColumn::Child(column.clone()),
                QuerySource::Own => QueryColumn::Own,
                QuerySource::OwnColumn(field) => {
                    QueryColumn::OwnColumn(EncodedSchema::of_field(field)?)
                }
            },
            own_filter: spec
                .inputs
                .own_filter
                .as_ref()
                .map(EncodedFilter::of)
                .transpose()?,
            params: spec.params,
            outputs: spec.outputs.clone(),
            mode: spec.mode,
            condition: spec.condition.as_ref().map(condition).transpose()?,
            ranked: spec.ranked,
            metric: spec.inputs.metric,
            unscored: spec.unscored,
            warns_at_k: spec.warns_at_k,
        }))
    }

    /// Rebuilds the search of the shard `only`, or else of all, and the children of its corpus.
    async fn spec(
        &self,
        run: &TaskRun,
        only: Option<usize>,
    ) -> Result<(SearchSpec, Vec<Arc<dyn ExecutionPlan>>)> {
        let (corpus, tables) = self
            .shards
            .corpus(&run.resources, &run.context, only)
            .await?;
        let queries = match &self.queries {
            QueryColumn::Child(column) => QuerySource::Child(column.clone()),
            QueryColumn::Own => QuerySource::Own,
            QueryColumn::OwnColumn(field) => {
                QuerySource::OwnColumn(Arc::new(field.decode_field()?))
            }
        };
        let own_filter = self
            .own_filter
            .as_ref()
            .map(|filter| filter.decode(&run.context))
            .transpose()?;
        let condition = |(filter, columns): &(EncodedFilter, Vec<Output>)| -> Result<_> {
            Ok(PairCondition {
                filter: filter.decode(&run.context)?,
                columns: columns.clone(),
            })
        };
        let spec = SearchSpec {
            inputs: SearchInputs {
                queries,
                corpus,
                own_filter,
                metric: self.metric,
            },
            params: self.params,
            schema: Arc::clone(&run.schema),
            outputs: self.outputs.clone(),
            mode: self.mode,
            condition: self.condition.as_ref().map(condition).transpose()?,
            ranked: self.ranked,
            unscored: self.unscored,
            warns_at_k: self.warns_at_k,
        };
        Ok((spec, tables))
    }

    pub(super) async fn run(&self, run: TaskRun) -> Result<Batches> {
        let resources = &run.resources;
        let context = &run.context;
        let metrics = SearchMetrics::new(&run.metrics);
        let only = matches!(self.share, SearchShare::Shard(_)).then_some(run.slice.index);
        let (mut spec, tables) = self.spec(&run, only).await?;
        let open = async {
            let _timer = metrics.index_time.timer();
            log::info!(
                "opening {}",
                spec.inputs.corpus.describe(spec.inputs.metric)
            );
            spec.open(resources, context, &tables).await
        };
        let (corpus, held) =
            shared(resources, format!("search {} {only:?}", self.id), open).await?;
        let queries = match (&self.share, &spec.inputs.queries) {
            (SearchShare::Queries, QuerySource::Child(column)) => {
                let batches = run.read(run.input()?)?;
                let column = batches.schema().index_of(column)?;
                corpus.decode(resources, batches, column, &metrics)
            }
            (SearchShare::Queries, _) => {
                spec.inputs
                    .queries(resources, context, &[], &corpus, run.slice, &metrics)
                    .await?
            }
            (SearchShare::Shard(relation), _) => {
                spec.outputs.extend(super::merge::outputs(run.slice.index));
                let rows =
                    shard_queries::read(context, &spec, &self.shards, relation.as_ref()).await?;
                let queries = corpus.decode(resources, rows, shard_queries::VECTOR, &metrics);
                match relation {
                    Some(_) => queries,
                    None => shard_queries::without_self_matches(queries, run.slice.index),
                }
            }
        };
        let batches = spec
            .run(resources.clone(), context, corpus, queries, metrics)
            .await?;
        Ok(batches.inspect(move |_| _ = (&held, &spec)).boxed())
    }
}
