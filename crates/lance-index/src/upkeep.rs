//! `OPTIMIZE TABLE`: adds a dataset's new rows to its vector indexes, and merges its small files.

use datafusion::common::{Result, plan_datafusion_err};
use roaring::RoaringBitmap;
use sieve_lance::{Dataset, IndexMetric, IndexSegment, VectorIndexName};
use sieve_runtime::Resources;

use super::build::{IndexKind, IndexSpec, Recipe, build_segment};
use super::segments::covered;
use super::stored::unit_centroids;
use super::{LanceColumns, LiveRows};

/// Each segment has more than this many times the rows of the next.
pub(crate) const SEGMENT_RATIO: usize = 4;

/// Brings each vector index up to date and then compacts the files, each in a commit of its own.
pub async fn optimize_table(resources: &Resources, mut dataset: Dataset) -> Result<()> {
    for index in dataset.vector_indexes().await? {
        extend_index(resources, &dataset, index).await?;
        dataset = dataset.latest().await?;
    }
    if let Some(obstacle) = dataset.obstacle_to_compaction() {
        log::warn!(
            "the files of '{}' are left as they are, since {obstacle}; to merge them, COPY the table",
            dataset.uri()
        );
        return Ok(());
    }
    resources.progress.begin("merging small files", None);
    let buffer_bytes = (resources.memory.free() / 4).clamp(1 << 20, 128 << 20);
    dataset.compact(buffer_bytes).await
}

/// Indexes the rows that `index` lacks, under the centroids that it has. Its largest segment stays as it is, so that a
/// daily run can tell how far the table has outgrown the centroids.
async fn extend_index(
    resources: &Resources,
    dataset: &Dataset,
    index: VectorIndexName,
) -> Result<()> {
    let Some(column) = index.column else {
        return dataset.extend_stock_index(&index.name).await;
    };
    let mut parts = dataset.index_segments(&column, &index.name).await?;
    let mut fragments = dataset.fragments() - covered(&parts);
    if fragments.is_empty() {
        return Ok(());
    }
    let Ok(recipe) = recipe_of(resources, index.name.clone(), column, &parts) else {
        return dataset.extend_stock_index(&index.name).await;
    };
    let columns = LanceColumns::new(dataset.clone()).await?;
    let live = LiveRows::read(resources, &columns).await?;
    absorb_small_segments(&mut fragments, &mut parts, &live, 1);
    let segment = build_segment(resources, &columns, &recipe, &fragments).await?;
    recipe.commit(dataset, vec![segment]).await
}

/// Moves the smallest of `parts` into `fragments`, for as long as it is not much larger than they are. The `spared`
/// largest ones stay in any case.
pub(crate) fn absorb_small_segments(
    fragments: &mut RoaringBitmap,
    parts: &mut Vec<IndexSegment>,
    live: &LiveRows,
    spared: usize,
) {
    parts.sort_by_key(|part| std::cmp::Reverse(live.count_in(&part.fragments)));
    while parts.len() > spared
        && let Some(part) = parts.pop_if(|part| {
            live.count_in(&part.fragments) <= SEGMENT_RATIO * live.count_in(fragments)
        })
    {
        *fragments |= part.fragments;
    }
}

/// For a segment that shares its centroids and rotation with the last of `parts`.
pub(crate) fn recipe_of(
    resources: &Resources,
    name: String,
    column: String,
    parts: &[IndexSegment],
) -> Result<Recipe> {
    let refusal = || {
        plan_datafusion_err!(
            "'{name}' is not a trained cosine IVF_RQ or IVF_FLAT index, so rows cannot be added to it \
                 here; use OPTIMIZE TABLE, or DROP INDEX and CREATE INDEX"
        )
    };
    let index = (parts.last())
        .filter(|index| index.metric() == IndexMetric::Cosine)
        .ok_or_else(refusal)?;
    let dimension = index.centroids().ok_or_else(refusal)?.value_length() as usize;
    let centroids = unit_centroids(resources, index, dimension, 1.0)?.ok_or_else(refusal)?;
    // The same rotation, so that Lance can merge the segments.
    let quantizer = index.quantizer();
    let kind = match &quantizer {
        Some(rq) if rq.can_encode() => IndexKind::Rq { bits: rq.bits() },
        None if index.is_flat() => IndexKind::Flat,
        _ => return Err(refusal()),
    };
    Ok(Recipe {
        spec: IndexSpec {
            kind,
            name,
            column,
            partitions: None,
        },
        centroids: centroids.values().to_vec(),
        quantizer: quantizer.map(|quantizer| quantizer.state()),
    })
}
