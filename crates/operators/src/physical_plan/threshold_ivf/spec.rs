//! What a search operator does, apart from the plan node that holds it.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;

use super::comparison::{Comparison, restrict};
use super::k_limit::KLimit;
use super::pilot::typical_floor;
use super::stream::Emitter;
use super::unscored::UnscoredRows;
use super::{JoinMode, Output, PairCondition, Unscored};
use crate::physical_plan::{Batches, QuerySource, SearchInputs, SearchedRows, Shard, stage};
use sieve_engine::index::{Columns, ShardedColumns};
use sieve_engine::metric::Metric;
use sieve_engine::search::{Keep, Queries, Search, SearchMetrics, SearchParams, StopRule};
use sieve_engine::self_join::search_itself;
use sieve_runtime::{BatchSizer, Resources};

#[derive(Clone, Debug)]
pub struct SearchSpec {
    pub inputs: SearchInputs,
    pub params: SearchParams,
    pub schema: SchemaRef,
    /// The origin of each column of the schema.
    pub outputs: Vec<Output>,
    pub mode: JoinMode,
    pub condition: Option<PairCondition>,
    /// Whether matches are ranked before the condition is tested, as those of a LATERAL search are.
    pub ranked: bool,
    /// For a top-k join with no threshold.
    pub unscored: Option<Unscored>,
    /// Whether to warn when a query has more than k matches.
    pub warns_at_k: bool,
}

impl SearchSpec {
    /// The parts of the condition that are tested inside the search, and the rest.
    fn conditions(&self) -> (Vec<Comparison>, Option<PairCondition>) {
        match self.condition.clone() {
            Some(condition) if !self.ranked => Comparison::split(condition),
            other => (Vec::new(), other),
        }
    }

    /// The search keeps one match more than k when it has to tell whether there are more.
    fn searched_params(&self) -> SearchParams {
        let mut params = self.params;
        if let (Keep::Best(k), true) = (&mut params.keep, self.warns_at_k) {
            *k += 1;
        }
        params
    }

    fn has_own_queries(&self) -> bool {
        !matches!(self.inputs.queries, QuerySource::Child(_))
    }

    pub fn explain(&self) -> Vec<(&'static str, String)> {
        let mut items = (self.inputs.metric).explain(self.params.tau, self.params.explain());
        let (comparisons, condition) = self.conditions();
        if self.mode != JoinMode::Inner {
            items.push(("join", format!("{:?}", self.mode)));
        }
        items.extend(comparisons.iter().map(|c| ("compare", c.to_string())));
        items.extend(condition.map(|c| ("filter", c.filter.predicate.to_string())));
        items.extend(
            self.inputs
                .own_filter
                .iter()
                .map(|f| ("queries", f.predicate.to_string())),
        );
        items.push(("index", self.inputs.corpus.describe(self.inputs.metric)));
        items
    }

    /// Indexes the corpus, which reads `tables`, and keeps the columns that the search uses.
    pub async fn open(
        &self,
        resources: &Resources,
        context: &Arc<TaskContext>,
        tables: &[Arc<dyn ExecutionPlan>],
    ) -> Result<SearchedRows> {
        let kept = self.kept_columns();
        let window = self.params.window;
        self.inputs
            .open(resources, context, tables, kept, window)
            .await
    }

    fn kept_columns(&self) -> Vec<String> {
        let used = self
            .outputs
            .iter()
            .chain(self.condition.iter().flat_map(|c| &c.columns));
        let kept = used.filter_map(|output| match output {
            Output::Match(name) => Some(name.clone()),
            Output::Query(name) if self.has_own_queries() => Some(name.clone()),
            _ => None,
        });
        kept.collect()
    }

    /// The search as a join of the table with itself. `None` unless it is one, under `'auto'`.
    pub async fn run_as_self_join(
        &self,
        resources: &Resources,
        context: &Arc<TaskContext>,
        tables: &[Arc<dyn ExecutionPlan>],
        metrics: &SearchMetrics,
    ) -> Result<Option<Batches>> {
        let inputs = &self.inputs;
        let is_plain = matches!(
            (&inputs.queries, &inputs.own_filter),
            (QuerySource::Own, None)
        ) && matches!(self.params.window, StopRule::Auto { .. })
            && inputs.metric == Metric::Cosine
            && self.mode == JoinMode::Inner
            && self.condition.is_none()
            && self.unscored.is_none();
        let timer = metrics.index_time.timer();
        let (staged, columns): (_, Arc<dyn Columns>) = match &inputs.corpus.shards[..] {
            [Shard::Child { column }] if is_plain => {
                let staged =
                    stage(resources, context, &tables[0], column, &self.kept_columns()).await?;
                (Arc::clone(&staged), Arc::clone(&staged.kept) as _)
            }
            // A stored index is searched as it is, since that needs no memory for each row.
            [
                Shard::Lance {
                    corpus,
                    filter: None,
                },
            ] if is_plain && !corpus.is_indexed() => {
                let positions = (0..corpus.columns.rows as u32).collect();
                (
                    corpus.stage(resources, positions).await?,
                    Arc::clone(&corpus.columns) as _,
                )
            }
            _ => return Ok(None),
        };
        timer.done();
        let answers = search_itself(resources, &staged, self.searched_params(), metrics).await?;
        let columns = Arc::new(ShardedColumns::new(vec![(columns, staged.rows)]));
        Ok(Some(
            self.emitter(resources.clone(), context, columns, metrics)
                .emit(answers),
        ))
    }

    fn emitter(
        &self,
        resources: Resources,
        context: &TaskContext,
        columns: Arc<ShardedColumns>,
        metrics: &SearchMetrics,
    ) -> Emitter {
        let batch_size = context.session_config().batch_size();
        Emitter {
            schema: Arc::clone(&self.schema),
            batch_size,
            output_sizer: BatchSizer::new(batch_size),
            condition_sizer: BatchSizer::new(batch_size),
            outputs: self.outputs.clone(),
            mode: self.mode,
            condition: None,
            columns,
            unscored: None,
            k_limit: match self.params.keep {
                Keep::Best(k) if self.warns_at_k => Some(KLimit::new(k, metrics.set())),
                _ => None,
            },
            time: metrics.output_time.clone(),
            resources,
        }
    }

    pub async fn run(
        &self,
        resources: Resources,
        context: &TaskContext,
        searched: SearchedRows,
        mut queries: Queries,
        metrics: SearchMetrics,
    ) -> Result<Batches> {
        let mut params = self.searched_params();
        let (comparisons, condition) = self.conditions();
        if matches!(self.mode, JoinMode::Semi | JoinMode::Anti) && condition.is_none() {
            // Any match settles it, so the first ends the query's search.
            params.keep = Keep::AtMost(0);
        }
        let corpus = &searched.corpus;
        let are_own_rows = self.has_own_queries();
        queries.batches = restrict(
            &resources,
            &comparisons,
            corpus,
            queries.batches,
            are_own_rows,
        )
        .await?;
        let at_tau = searched.typical_cosine(params.tau);
        let floor = typical_floor(&resources, corpus, params, at_tau, &mut queries).await?;
        let indexes = &corpus.indexes;
        let typical = searched.typical_cosine(floor);
        let search =
            Search::expecting(&resources, indexes, params, typical, metrics.clone()).await?;
        resources
            .progress
            .begin("searching", self.has_own_queries().then(|| corpus.rows()));
        let emitter = Emitter {
            condition,
            unscored: self.unscored.map(|wanted| UnscoredRows {
                wanted,
                shards: self.inputs.corpus.clone(),
                corpus: corpus.clone(),
                positions: Default::default(),
            }),
            ..self.emitter(resources, context, Arc::clone(&corpus.columns), &metrics)
        };
        Ok(emitter.emit(search.run(queries)))
    }
}
