//! An index of the rows that pass a filter, so that the others neither match nor count as hits.

use std::sync::Arc;

use datafusion::common::Result;

use super::LanceCorpus;
use sieve_engine::index::{Index, Partition, RowFilter};
use sieve_engine::vectors::RowSet;
use sieve_runtime::Resources;

/// When fewer than one row in this many passes, partitions are too thin for an empty one to mean
/// much, and the rows get an index of their own.
const THIN: usize = 8;

impl LanceCorpus {
    pub async fn filtered_index(
        self: &Arc<Self>,
        resources: &Resources,
        filter: &RowFilter,
    ) -> Result<Arc<Index>> {
        let passes = filter
            .evaluate(resources, &*self.columns, self.columns.rows)
            .await?;
        let passing: Vec<u32> = (0..passes.len() as u32)
            .filter(|&at| passes[at as usize])
            .collect();
        let mut index = Index::empty(self.columns.rows, self.stored(resources).await?.dimension);
        index.filtered_out = index.rows - passing.len();
        if passing.len() * THIN < index.rows || !self.is_indexed() {
            self.add_transient(resources, &mut index, passing).await?;
            return Ok(Arc::new(index));
        }
        let whole = self.index(resources).await?;
        let memory = resources.memory.reservation("the index");
        for segment in &whole.segments {
            let mut sets = Vec::new();
            for partition in segment.partitions.clone() {
                let rows = whole
                    .partition_rows(resources, partition, usize::MAX)
                    .await?;
                let passing = (0..rows.len()).filter(|&at| passes[rows.labels[at] as usize]);
                sets.push(rows.select(passing).held(&memory)?);
            }
            let centroids = (segment.centroids.as_ref())
                .and_then(|all| all.occupied(resources.kernel, sets.iter().map(RowSet::len)));
            let partitions = sets.into_iter().map(Partition::from);
            index.push_segment(centroids, partitions, segment.stored_kind.clone());
        }
        index.model = whole.whole_model(resources).await?;
        index.memory.push(Arc::new(memory));
        Ok(Arc::new(index))
    }
}
