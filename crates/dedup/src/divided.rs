//! A search that several processes share.

use async_trait::async_trait;
use datafusion_common::Result;
use datafusion_physical_expr_common::metrics::ExecutionPlanMetricsSet;
use sieve_runtime::Resources;

use crate::Pairs;

/// Which of the rows to search for, when several tasks share them out.
#[derive(Clone, Copy, Debug)]
pub struct Slice {
    pub index: usize,
    pub count: usize,
}

impl Slice {
    pub const WHOLE: Self = Self { index: 0, count: 1 };

    /// The items are dealt out in turn, so that the tasks share a dense stretch.
    pub fn of<I: Iterator>(self, items: I) -> impl Iterator<Item = I::Item> + use<I> {
        items.skip(self.index).step_by(self.count)
    }
}

/// One search of [`Similarity::pairs`](crate::Similarity::pairs), with all the work done that depends on the whole table.
///
/// Each process makes one for itself from the same rows. The slices of a count then give the pairs of the whole search
/// between them, whichever process gives each, and whatever its memory and its cores.
#[async_trait]
pub trait DividedSearch: Send + Sync {
    /// The pairs of one slice. They must not depend on which other slices have run here, since a task that fails is run
    /// again and its first output is thrown away.
    async fn pairs(
        &self,
        resources: &Resources,
        slice: Slice,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Pairs>;
}
