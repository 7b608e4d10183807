//! What a search operator does, apart from the plan node that holds it.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;

use super::comparison::{Comparison, restrict};
use super::pilot::typical_floor;
use super::stream::Emitter;
use super::unscored::UnscoredRows;
use super::{JoinMode, Output, PairCondition, Unscored};
use crate::physical_plan::{Batches, QuerySource, SearchInputs, SearchedRows};
use sieve_engine::runtime::Resources;
use sieve_engine::search::{Keep, Queries, Search, SearchMetrics, SearchParams};

#[derive(Clone, Debug)]
pub(crate) struct SearchSpec {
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
}

impl SearchSpec {
    /// The parts of the condition that are tested inside the search, and the rest.
    fn conditions(&self) -> (Vec<Comparison>, Option<PairCondition>) {
        match self.condition.clone() {
            Some(condition) if !self.ranked => Comparison::split(condition),
            other => (Vec::new(), other),
        }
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
        let used = self
            .outputs
            .iter()
            .chain(self.condition.iter().flat_map(|c| &c.columns));
        let kept = used.filter_map(|output| match output {
            Output::Match(name) => Some(name.clone()),
            Output::Query(name) if self.has_own_queries() => Some(name.clone()),
            _ => None,
        });
        self.inputs
            .open(
                resources,
                context,
                tables,
                kept.collect(),
                self.params.window,
            )
            .await
    }

    pub async fn run(
        &self,
        resources: Resources,
        context: &TaskContext,
        searched: SearchedRows,
        mut queries: Queries,
        metrics: SearchMetrics,
    ) -> Result<Batches> {
        let (mut params, (comparisons, condition)) = (self.params, self.conditions());
        if matches!(self.mode, JoinMode::Semi | JoinMode::Anti) && condition.is_none() {
            // Any match settles it, so the first ends the query's search.
            params.keep = Keep::AtMost(0);
        }
        let corpus = &searched.corpus;
        queries.batches = restrict(&resources, &comparisons, corpus, queries.batches).await?;
        let at_tau = searched.typical_cosine(params.tau);
        let floor = typical_floor(&resources, corpus, params, at_tau, &mut queries).await?;
        let (indexes, typical) = (&corpus.indexes, searched.typical_cosine(floor));
        let search =
            Search::expecting(&resources, indexes, params, typical, metrics.clone()).await?;
        resources
            .progress
            .begin("searching", self.has_own_queries().then(|| corpus.rows()));
        let emitter = Emitter {
            schema: Arc::clone(&self.schema),
            batch_size: context.session_config().batch_size(),
            outputs: self.outputs.clone(),
            mode: self.mode,
            condition,
            columns: Arc::clone(&corpus.columns),
            unscored: self.unscored.map(|wanted| UnscoredRows {
                wanted,
                shards: self.inputs.corpus.clone(),
                corpus: corpus.clone(),
                positions: Default::default(),
            }),
            time: metrics.output_time,
            resources,
        };
        Ok(emitter.emit(search.run(queries)))
    }
}
