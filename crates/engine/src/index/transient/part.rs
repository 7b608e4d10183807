//! An index of some of a relation's rows.

use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;

use super::{Staged, cluster_count, fill_segment};
use crate::index::Index;
use crate::index::kmeans::{self, Sample};
use crate::vectors::{MemoryRows, RowSet, position_hash};
use sieve_runtime::Resources;

/// Clusters the rows that are `wanted`, which must be usable. `flat` is the flat index of `staged`.
pub async fn build_part(
    resources: &Resources,
    staged: &Arc<Staged>,
    flat: &Index,
    wanted: Vec<bool>,
) -> Result<Index> {
    let count = wanted.iter().filter(|&&is_wanted| is_wanted).count();
    let mut index = Index::empty(staged.rows, staged.dimension);
    index.model = flat.model.clone();
    index.filtered_out = staged.rows - count;
    let dimension = staged.dimension.unwrap_or(0);
    let mut centroids = None;
    if let clusters @ 1.. = cluster_count(count) {
        let size = clusters * kmeans::ROWS_PER_CENTROID;
        let _memory = resources
            .memory
            .reserve("sampling the table", size * dimension * 6)?;
        let ceiling = (size as f64 / count as f64 * u64::MAX as f64) as u64;
        let is_drawn =
            |position: u32| wanted[position as usize] && position_hash(position) <= ceiling;
        let draw =
            |rows: &RowSet| rows.select((0..rows.len()).filter(|&row| is_drawn(rows.labels[row])));
        let drawn: Vec<RowSet> = flat
            .partitions
            .iter()
            .filter_map(|own| own.loaded().map(draw))
            .collect();
        let sets: Vec<MemoryRows> = resources
            .workers
            .map(drawn, |rows| rows.load())
            .try_collect()
            .await?;
        let sample = Arc::new(Sample::new(resources.kernel, dimension, &sets));
        if sample.len() > 0 {
            centroids = Some(Arc::new(kmeans::train(resources, sample, clusters).await?));
        }
    }
    let position = move |row: usize| wanted[row].then_some(row as u32);
    fill_segment(resources, &mut index, staged, centroids, position).await?;
    Ok(index)
}
