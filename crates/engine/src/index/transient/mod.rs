//! An IVF index built for one statement, over rows that have none.

mod given;
mod part;
mod pieces;
mod staged;

use std::sync::Arc;

use datafusion_common::Result;

pub use given::{Grouping, build_given};
pub use part::build_part;
pub use staged::{Input, Staged};

use super::distribute::{Assigned, Assignment, LazyFile, distribute};
use super::kmeans::{self, Sample};
use super::{Index, Partition};
use crate::vectors::{RowSet, Vectors};
use sieve_kernel::{Centroids, Kernel, SketchModel, UnitRows};
use sieve_runtime::Resources;

/// Up to this many rows, screening them all costs no more than ranking centroids would save.
pub const UNCLUSTERED_ROWS: usize = 8192;
/// A flat index has a partition for each stretch of this many rows that has a usable one.
pub const FLAT_ROWS: usize = 8192;

/// Whether rows are grouped by nearness. An exact search visits them all, so it gains nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    Clustered,
    Flat,
}

/// How many partitions suit `rows` rows. Ranking centroids costs a query their number, and the
/// screen costs it their size, so the square root balances the two.
pub fn partition_count(rows: usize) -> usize {
    rows.isqrt().min(rows / 512).max(1)
}

/// Returns 0 if the rows are better left unclustered.
fn cluster_count(rows: usize) -> usize {
    if rows > UNCLUSTERED_ROWS {
        partition_count(rows)
    } else {
        0
    }
}

pub async fn build(resources: &Resources, staged: &Arc<Staged>, layout: Layout) -> Result<Index> {
    let mut index = Index::empty(staged.rows, staged.dimension);
    add_segment(resources, &mut index, staged, layout, |row| row as u32).await?;
    Ok(index)
}

pub async fn fit_model(resources: &Resources, sample: &Sample) -> Result<Arc<SketchModel>> {
    let rows: UnitRows = sample.prefix(SketchModel::sample_size(sample.dimension()));
    (resources
        .workers
        .run(|| Ok(Arc::new(SketchModel::fit(rows)))))
    .await
}

/// Adds the usable rows of `staged`, if any. `position` takes a staged row's number to its table position.
pub async fn add_segment(
    resources: &Resources,
    index: &mut Index,
    staged: &Arc<Staged>,
    layout: Layout,
    position: impl Fn(usize) -> u32 + Send + Sync + 'static,
) -> Result<()> {
    index.dimension = index.dimension.or(staged.dimension);
    let Some(dimension) = staged.dimension.filter(|_| staged.usable > 0) else {
        return Ok(());
    };
    let clusters = match layout {
        Layout::Flat => 0,
        Layout::Clustered => cluster_count(staged.usable),
    };
    let wanted = SketchModel::sample_size(dimension).max(clusters * kmeans::ROWS_PER_CENTROID);
    let sample = Arc::new(staged.sample(resources, dimension, wanted).await?);
    let centroids = match clusters {
        0 => None,
        _ => Some(Arc::new(
            kmeans::train(resources, Arc::clone(&sample), clusters).await?,
        )),
    };
    if index.model.is_none() {
        index.model = Some(fit_model(resources, &sample).await?);
    }
    let position = move |row| Some(position(row));
    fill_segment(resources, index, staged, centroids, position).await
}

/// Adds a segment of the usable rows that have a `position`.
async fn fill_segment(
    resources: &Resources,
    index: &mut Index,
    staged: &Arc<Staged>,
    centroids: Option<Arc<Centroids>>,
    position: impl Fn(usize) -> Option<u32> + Send + Sync + 'static,
) -> Result<()> {
    let kernel = resources.kernel;
    let dimension = staged.dimension.unwrap_or(0);
    let count = (centroids.as_ref()).map_or(staged.rows.div_ceil(FLAT_ROWS), |c| c.len());
    let memory = Arc::new(resources.memory.reservation("the index"));
    index.memory.extend([Arc::clone(&memory), staged.memory()]);
    // With no clusters to sort them into, spilled vectors need no second copy.
    if centroids.is_none()
        && let Some(sets) = staged.spilled_sets(dimension, FLAT_ROWS, &position, &memory)?
    {
        index.push_segment(None, sets.into_iter().map(Partition::from), None);
        return Ok(());
    }
    resources
        .progress
        .begin("assigning rows to partitions", Some(staged.rows));
    let progress = Arc::clone(&resources.progress);
    let targets = centroids.clone();
    let assigned = staged.map_vectors(resources, move |first_row, vectors| {
        let rows = assign(kernel, targets.as_deref(), first_row, &vectors, &position);
        progress.advance(vectors.len());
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

    let centroids = centroids.and_then(|all| all.occupied(kernel, sets.iter().map(RowSet::len)));
    index.push_segment(centroids, sets.into_iter().map(Partition::from), None);
    Ok(())
}

fn assign(
    kernel: Kernel,
    centroids: Option<&Centroids>,
    first_row: usize,
    vectors: &Vectors,
    position: impl Fn(usize) -> Option<u32>,
) -> Vec<Assignment> {
    let placed = |(row, vector)| Some(((row, position(first_row + row)?), vector));
    let (rows, usable): (Vec<(usize, u32)>, Vec<_>) = vectors.usable().filter_map(placed).unzip();
    let partitions: Vec<u32> = match centroids {
        // The centroids are ranked as for a query, so that a row's own partition is its first.
        Some(centroids) => {
            let units = UnitRows::new(kernel, centroids.dimension(), usable.into_iter());
            centroids.rank(kernel, &units, 1)
        }
        None => (rows
            .iter()
            .map(|row| ((first_row + row.0) / FLAT_ROWS) as u32))
        .collect(),
    };
    let assignment = |((row, position), partition)| Assignment {
        row: row as u32,
        position,
        partition,
    };
    rows.into_iter().zip(partitions).map(assignment).collect()
}
