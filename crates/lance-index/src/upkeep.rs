//! Adds a dataset's new rows to its vector indexes.

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use sieve_lance::{Dataset, IndexMetric, IndexSegment, VectorIndexName};
use sieve_runtime::Resources;

use super::LanceColumns;
use super::build::{IndexKind, IndexSpec, Recipe, build_segment};
use super::segments::covered;
use super::stored::unit_centroids;

/// Brings the unindexed fragments into each vector index, under the centroids it already has.
pub async fn update_indexes(resources: &Resources, dataset: Dataset) -> Result<()> {
    let indexes = dataset.vector_indexes().await?;
    if indexes.is_empty() {
        return plan_err!(
            "{} has no vector index; make one with CREATE INDEX",
            dataset.uri()
        );
    }
    let columns = LanceColumns::new(dataset.clone()).await?;
    for VectorIndexName { name, column } in indexes {
        let Some(column) = column else {
            log::warn!(
                "'{name}' indexes a nested column, and is left as it is; use Lance's optimize_indices for it"
            );
            continue;
        };
        let parts = dataset.index_segments(&column, &name).await?;
        let missing = dataset.fragments() - covered(&parts);
        if missing.is_empty() {
            continue;
        }
        let recipe = recipe_of(resources, name, column, &parts)?;
        let segment = build_segment(resources, &columns, &recipe, &missing).await?;
        recipe.commit(&dataset, vec![segment]).await?;
    }
    Ok(())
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
                 here; use Lance's optimize_indices, or DROP INDEX and CREATE INDEX"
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
