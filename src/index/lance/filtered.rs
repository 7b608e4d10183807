//! An index of the rows that pass a filter, so that the others neither match nor count as hits.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;
use datafusion::physical_expr::PhysicalExpr;

use super::LanceCorpus;
use crate::index::{Columns, Index, Partition};
use crate::runtime::Resources;
use crate::vectors::RowSet;

/// When fewer than one row in this many passes, partitions are too thin for an empty one to mean
/// much, and the rows get an index of their own.
const THIN: usize = 8;

#[derive(Clone, Debug)]
pub(crate) struct RowFilter {
    pub predicate: Arc<dyn PhysicalExpr>,
    /// The columns that it reads.
    pub schema: SchemaRef,
}

impl LanceCorpus {
    pub async fn filtered_index(
        &self,
        resources: &Resources,
        filter: &RowFilter,
    ) -> Result<Arc<Index>> {
        let passing = self.passing(resources, filter).await?;
        let mut index = Index::empty(self.columns.rows, self.stored(resources).await?.dimension);
        index.filtered_out = index.rows - passing.len();
        if passing.len() * THIN < index.rows || !self.is_indexed() {
            self.add_transient(resources, &mut index, passing).await?;
            return Ok(Arc::new(index));
        }
        let whole = self.index(resources).await?;
        let memory = resources
            .memory
            .reserve("the index", passing.len() * RowSet::BYTES_PER_ROW)?;
        let mut passes = vec![false; index.rows];
        passing.iter().for_each(|&at| passes[at as usize] = true);
        for segment in &whole.segments {
            let mut sets = Vec::new();
            for partition in segment.partitions.clone() {
                let rows = whole
                    .partition_rows(resources, partition, usize::MAX)
                    .await?;
                sets.push(
                    rows.select((0..rows.len()).filter(|&at| passes[rows.labels[at] as usize])),
                );
            }
            let centroids = (segment.centroids.as_ref())
                .and_then(|all| all.occupied(resources.kernel, sets.iter().map(RowSet::len)));
            let partitions = sets.into_iter().map(Partition::from);
            index.push_segment(centroids, partitions, segment.stored_kind.clone());
        }
        index.model = whole.model.clone();
        index.memory.push(Arc::new(memory));
        Ok(Arc::new(index))
    }

    async fn passing(&self, resources: &Resources, filter: &RowFilter) -> Result<Vec<u32>> {
        const STEP: usize = 64 * 1024;
        let mut passing = Vec::new();
        for start in (0..self.columns.rows).step_by(STEP) {
            let positions: Vec<u32> =
                (start as u32..self.columns.rows.min(start + STEP) as u32).collect();
            let mut arrays = Vec::new();
            for field in filter.schema.fields() {
                arrays.push(self.columns.take(resources, field, &positions).await?);
            }
            let options = RecordBatchOptions::new().with_row_count(Some(positions.len()));
            let batch =
                RecordBatch::try_new_with_options(Arc::clone(&filter.schema), arrays, &options)?;
            let verdicts = filter
                .predicate
                .evaluate(&batch)?
                .into_array(positions.len())?;
            let verdicts = as_boolean_array(&verdicts)?.iter().zip(positions);
            passing.extend(
                verdicts
                    .filter(|(pass, _)| *pass == Some(true))
                    .map(|(_, at)| at),
            );
        }
        Ok(passing)
    }
}
