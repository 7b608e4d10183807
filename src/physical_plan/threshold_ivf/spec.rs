//! What a search operator does, apart from the plan node that holds it.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;

use super::comparison::{Comparison, restrict};
use super::stream::Emitter;
use super::{JoinMode, Output, PairCondition};
use crate::physical_plan::{Batches, QuerySource, SearchInputs};
use sieve_engine::index::OpenCorpus;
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
}

impl SearchSpec {
    /// The parts of the condition that are tested inside the search, and the rest.
    fn conditions(&self) -> (Vec<Comparison>, Option<PairCondition>) {
        match self.condition.clone() {
            Some(condition) if self.params.keep == Keep::All && !self.ranked => {
                Comparison::split(condition)
            }
            other => (Vec::new(), other),
        }
    }

    fn has_own_queries(&self) -> bool {
        !matches!(self.inputs.queries, QuerySource::Child(_))
    }

    pub fn explain(&self) -> Vec<(&'static str, String)> {
        let (mut items, (comparisons, condition)) = (self.params.explain(), self.conditions());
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
        items.push(("index", self.inputs.corpus.describe()));
        items
    }

    /// Indexes the corpus, which reads `tables`, and keeps the columns that the search uses.
    pub async fn open(
        &self,
        resources: &Resources,
        context: &Arc<TaskContext>,
        tables: &[Arc<dyn ExecutionPlan>],
    ) -> Result<OpenCorpus> {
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
        corpus: OpenCorpus,
        mut queries: Queries,
        metrics: SearchMetrics,
    ) -> Result<Batches> {
        let (mut params, (comparisons, condition)) = (self.params, self.conditions());
        if matches!(self.mode, JoinMode::Semi | JoinMode::Anti) && condition.is_none() {
            // Any match settles it, so the first ends the query's search.
            params.keep = Keep::AtMost(0);
        }
        let search = Search::new(&resources, &corpus.indexes, params, metrics.clone()).await?;
        queries.batches = restrict(&resources, &comparisons, &corpus, queries.batches).await?;
        resources
            .progress
            .begin("searching", self.has_own_queries().then(|| corpus.rows()));
        let emitter = Emitter {
            schema: Arc::clone(&self.schema),
            batch_size: context.session_config().batch_size(),
            outputs: self.outputs.clone(),
            mode: self.mode,
            condition,
            columns: corpus.columns,
            time: metrics.output_time,
            resources,
        };
        Ok(emitter.emit(search.run(queries)))
    }
}
