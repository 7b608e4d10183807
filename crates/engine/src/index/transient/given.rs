//! An index whose partitions are given, as by a stored index of other vectors for the same rows.

use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;
use parking_lot::Mutex;
use sieve_kernel::{Centroids, SketchModel, UnitRows};

use super::{Layout, Staged, build, fit_model};
use crate::index::distribute::{Assigned, Assignment, LazyFile, distribute};
use crate::index::kmeans::ClusterSums;
use crate::index::{Index, Partition};
use crate::vectors::{RowSet, Vectors};
use sieve_runtime::Resources;

/// Which partition each row is in.
pub struct Grouping {
    /// The partition of the row at each position. A row with none goes to the nearest.
    pub partitions: Vec<Option<u32>>,
    pub count: usize,
}

/// Each partition's centroid is the mean of its rows. If no usable row has one, they are clustered.
pub async fn build_given(
    resources: &Resources,
    staged: &Arc<Staged>,
    grouping: Grouping,
) -> Result<Index> {
    let kernel = resources.kernel;
    let grouping = Arc::new(grouping);
    let dimension = staged.dimension.unwrap_or(1);
    let (centroids, sizes) = means(resources, staged, &grouping, dimension).await?;
    let occupied: Vec<u32> = (0..grouping.count as u32)
        .filter(|&at| sizes[at as usize] > 0)
        .collect();
    if occupied.is_empty() {
        return build(resources, staged, Layout::Clustered).await;
    }
    let memory = resources.memory.reservation("the index");
    let centroids = Arc::new(centroids);
    let count = occupied.len();
    let targets = Arc::clone(&centroids);
    let assigned = staged.map_vectors(resources, move |first_row, vectors| {
        let given = |row: usize| grouping.partitions[first_row + row];
        let others = vectors.usable().filter(|&(row, _)| given(row).is_none());
        let others = UnitRows::new(kernel, dimension, others.map(|(_, vector)| vector));
        let mut nearest = targets.rank(kernel, &others, 1).into_iter();
        let assignment = |(row, _)| {
            let partition = match given(row) {
                Some(own) => occupied.partition_point(|&other| other < own) as u32,
                None => nearest.next()?,
            };
            Some(Assignment {
                row: row as u32,
                position: (first_row + row) as u32,
                partition,
            })
        };
        let rows = vectors.usable().filter_map(assignment).collect();
        Ok(Assigned { vectors, rows })
    });
    let file = staged.is_spilled().then(LazyFile::new);
    let sets = distribute(
        resources,
        assigned,
        dimension,
        count,
        file.as_ref(),
        &memory,
    )
    .await?;
    let mut index = Index::empty(staged.rows, staged.dimension);
    let centroids = centroids.occupied(kernel, sets.iter().map(RowSet::len));
    index.push_segment(centroids, sets.into_iter().map(Partition::from), None);
    index.memory.extend([Arc::new(memory), staged.memory()]);
    let sample = staged
        .sample(resources, dimension, SketchModel::sample_size(dimension))
        .await?;
    index.model = Some(fit_model(resources, &sample).await?);
    Ok(index)
}

/// Returns the means of the partitions that have a usable row, and the sizes of all of them.
async fn means(
    resources: &Resources,
    staged: &Arc<Staged>,
    grouping: &Arc<Grouping>,
    dimension: usize,
) -> Result<(Centroids, Vec<usize>)> {
    let bytes = grouping.count * dimension * size_of::<i64>();
    let _memory = resources.memory.reserve("the index", bytes)?;
    let sums = Arc::new(Mutex::new(ClusterSums::new(grouping.count, dimension)));
    let kernel = resources.kernel;
    let grouping = Arc::clone(grouping);
    let shared = Arc::clone(&sums);
    let add = move |first_row: usize, vectors: Arc<Vectors>| {
        let usable = vectors.usable().map(|(_, vector)| vector);
        let units = UnitRows::new(kernel, dimension, usable);
        let mut sums = shared.lock();
        for (at, (row, _)) in vectors.usable().enumerate() {
            if let Some(partition) = grouping.partitions[first_row + row] {
                sums.add(partition as usize, units.row(at));
            }
        }
        Ok(())
    };
    staged
        .map_vectors(resources, add)
        .try_collect::<()>()
        .await?;
    let sums = sums.lock();
    Ok((sums.means(kernel)?, sums.sizes.clone()))
}
