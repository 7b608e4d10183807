//! A search whose candidates are found once in each process, and then scored in the slices that a cluster's tasks take.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion_common::Result;
use datafusion_physical_expr_common::metrics::ExecutionPlanMetricsSet;
use sieve_dedup::{DividedSearch, PairTest, Pairs, Side, Slice};
use sieve_runtime::Resources;

use super::candidates::Candidates;
use super::{Search, Want};
use crate::{Recall, Tables};

struct DividedTexts {
    candidates: Arc<Candidates>,
    want: Want,
}

impl Tables {
    /// Makes the search of `side` ready to be run in slices.
    pub async fn divide(
        &self,
        resources: &Resources,
        recall: Recall,
        side: Side,
        test: &PairTest,
    ) -> Result<Arc<dyn DividedSearch>> {
        let texts = self.fold(resources, self.positions(), side, test).await?;
        let candidates = Candidates::find(resources, texts, test.tau(), recall).await?;
        Ok(Arc::new(DividedTexts {
            candidates: Arc::new(candidates),
            want: Want::on(side),
        }))
    }
}

#[async_trait]
impl DividedSearch for DividedTexts {
    /// Each slice notes for itself which texts it has answered, so a pair of two slices is scored in both.
    async fn pairs(
        &self,
        resources: &Resources,
        slice: Slice,
        _: &ExecutionPlanMetricsSet,
    ) -> Result<Pairs> {
        let candidates = Arc::clone(&self.candidates);
        Ok(Search::answers(resources, candidates, self.want, slice))
    }
}
