//! The two searches of a deduplication, in the slices that a cluster's tasks take.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion_common::Result;
use datafusion_physical_expr_common::metrics::ExecutionPlanMetricsSet;
use futures::{StreamExt, TryStreamExt, stream};
use sieve_dedup::{DividedSearch, Pair, PairTest, Pairs, Side, Slice};
use sieve_runtime::Resources;

use super::TableSearch;
use super::pairs::{joined_pairs, keep_for, pairs_of};
use crate::scheduler::calibration::{MIN_QUERIES, WindowHistogram};
use crate::search::{Pass, SearchMetrics, StopRule};
use crate::self_join::SelfJoin;

impl TableSearch {
    /// Makes the search of `side` ready to be run in slices.
    pub async fn divide(
        &self,
        resources: &Resources,
        side: Side,
        test: &PairTest,
    ) -> Result<Arc<dyn DividedSearch>> {
        if self.joins(side) {
            let join = self.prepare_join(resources, test).await?;
            return Ok(Arc::new(DividedJoin(join)));
        }
        let mut divided = DividedQueries {
            search: self.clone(),
            side,
            test: test.clone(),
            pass: Pass::Whole,
            sample_pairs: Vec::new(),
        };
        let is_calibrated = matches!(self.window, StopRule::Auto { .. });
        if is_calibrated && self.tables.own.staged.usable >= MIN_QUERIES {
            divided.calibrate(resources).await?;
        }
        Ok(Arc::new(divided))
    }
}

/// A table's join with itself. There is none if no row is usable.
struct DividedJoin(Option<Arc<SelfJoin>>);

#[async_trait]
impl DividedSearch for DividedJoin {
    async fn pairs(
        &self,
        resources: &Resources,
        slice: Slice,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Pairs> {
        let metrics = SearchMetrics::new(metrics);
        Ok(joined_pairs(self.0.as_ref(), resources, slice, &metrics))
    }
}

/// A search with a window, in which each slice has some of the table's rows as its queries.
struct DividedQueries {
    search: TableSearch,
    side: Side,
    test: PairTest,
    pass: Pass,
    /// The matches of the queries that the window was calibrated on. The first slice gives them.
    sample_pairs: Vec<Pair>,
}

impl DividedQueries {
    /// Probes the sample of the whole table, so that every slice has the windows that one process would choose.
    async fn calibrate(&mut self, resources: &Resources) -> Result<()> {
        let Self {
            search, side, test, ..
        } = self;
        let keep = keep_for(*side);
        let sample = search.search(resources, *side, test, Slice::WHOLE, Pass::Sample, keep);
        let mut sample = sample.await?;
        let mut histograms = Vec::new();
        while let Some(answers) = sample.try_next().await? {
            for (at, &query) in answers.queries().rows.labels.iter().enumerate() {
                for found in answers.take_matches(at) {
                    let (route, window) = answers.trace(at, &found);
                    let routes = histograms.len().max(route + 1);
                    histograms.resize_with(routes, WindowHistogram::default);
                    histograms[route].add(window);
                    self.sample_pairs.push(Pair {
                        query,
                        row: Some(found.row),
                        score: found.similarity,
                    });
                }
            }
        }
        self.pass = Pass::Rest(histograms);
        Ok(())
    }
}

#[async_trait]
impl DividedSearch for DividedQueries {
    async fn pairs(
        &self,
        resources: &Resources,
        slice: Slice,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Pairs> {
        let search = TableSearch {
            metrics: SearchMetrics::new(metrics),
            ..self.search.clone()
        };
        let pass = self.pass.clone();
        let keep = keep_for(self.side);
        let answers = search.search(resources, self.side, &self.test, slice, pass, keep);
        let rest = pairs_of(answers.await?);
        let sample = (slice.index == 0).then(|| Ok(self.sample_pairs.clone()));
        Ok(stream::iter(sample).chain(rest).boxed())
    }
}
