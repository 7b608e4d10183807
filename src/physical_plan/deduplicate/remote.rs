//! How a deduplication's searches are handed to a cluster. The rules are still applied in this process.

use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use sieve_dedup::{Crowd, PairTest, Pairs, Row, Scale, Side, Similarity};
use sieve_engine::similarity::TableSearch;
use sieve_runtime::Resources;

use crate::physical_plan::whole_input::Run;

/// Runs one deduplication's searches on other machines.
#[async_trait]
pub(crate) trait PairFinder: Debug + Send + Sync {
    fn explain(&self) -> Vec<(&'static str, String)>;

    /// The pairs that `local` would give as a [`Similarity`]. A row may come with a best match from each shard.
    async fn find(
        &self,
        context: &Arc<TaskContext>,
        local: &TableSearch,
        side: Side,
        test: &PairTest,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Pairs>;
}

/// A similarity whose pairs come from a cluster, and which does the rest on the tables that this process holds.
pub(super) struct RemoteSearch {
    local: TableSearch,
    finder: Arc<dyn PairFinder>,
    context: Arc<TaskContext>,
    metrics: ExecutionPlanMetricsSet,
}

impl RemoteSearch {
    pub fn new(local: TableSearch, finder: &Arc<dyn PairFinder>, run: &Run) -> Self {
        Self {
            local,
            finder: Arc::clone(finder),
            context: Arc::clone(&run.context),
            metrics: run.metrics.clone(),
        }
    }
}

#[async_trait]
impl Similarity for RemoteSearch {
    fn scale(&self) -> Scale {
        self.local.scale()
    }

    async fn pairs(&self, _: &Resources, side: Side, test: &PairTest) -> Result<Pairs> {
        let found = (self.finder).find(&self.context, &self.local, side, test, &self.metrics);
        found.await
    }

    async fn reference_matches(
        &self,
        resources: &Resources,
        positions: Vec<u32>,
        test: &PairTest,
    ) -> Result<Pairs> {
        (self.local.reference_matches(resources, positions, test)).await
    }

    async fn crowd(&self, resources: &Resources, positions: Vec<u32>) -> Result<Arc<dyn Crowd>> {
        self.local.crowd(resources, positions).await
    }

    async fn scores(&self, resources: &Resources, pairs: &[(u32, Row)]) -> Result<Vec<f64>> {
        self.local.scores(resources, pairs).await
    }
}
