//! Lists, extends and drops a dataset's indexes.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use lance::Dataset;
use lance::index::DatasetIndexExt;
use lance_index::IndexType;
use lance_index::vector::bq::storage::RabitQueryEstimator;
use lance_linalg::distance::DistanceType;

use super::LanceColumns;
use super::build::{IndexKind, IndexSpec, Recipe, build_segment, commit_segments};
use super::stored::{
    covered, is_vector_index, live_fragments, open_parts, rq_quantizer, unit_centroids,
};
use crate::runtime::Resources;

pub(crate) async fn index_names(dataset: &Dataset) -> Result<BTreeSet<String>> {
    let indexes = dataset.load_indices().await?;
    Ok(indexes.iter().map(|index| index.name.clone()).collect())
}

pub(crate) async fn drop_index(dataset: &Dataset, name: &str) -> Result<()> {
    Ok(dataset.clone().drop_index(name).await?)
}

/// Brings the unindexed fragments into each vector index, under the centroids it already has.
pub(crate) async fn update_indexes(resources: &Resources, dataset: Arc<Dataset>) -> Result<()> {
    let indexes = dataset.load_indices().await?;
    let column_of = |id| Some(dataset.schema().field_by_id(id)?.name.clone());
    let vector_indexes: BTreeSet<(String, String)> =
        (indexes.iter().filter(|m| is_vector_index(m)))
            .filter_map(|index| Some((index.name.clone(), column_of(index.keyed_field()?)?)))
            .collect();
    if vector_indexes.is_empty() {
        return plan_err!(
            "{} has no vector index; make one with CREATE INDEX",
            dataset.uri()
        );
    }
    let live = live_fragments(&dataset);
    let columns = LanceColumns::new(Arc::clone(&dataset)).await?;
    for (name, column) in vector_indexes {
        let parts = open_parts(&dataset, &column, &name).await?;
        let missing = &live - covered(&parts);
        if missing.is_empty() {
            continue;
        }
        let refusal = || {
            plan_datafusion_err!(
                "'{name}' is not a trained cosine IVF_RQ or IVF_FLAT index, so rows cannot be added to it \
                 here; use Lance's optimize_indices, or DROP INDEX and CREATE INDEX"
            )
        };
        let last = parts.last().map(|part| &*part.index);
        let index = last
            .filter(|index| index.metric_type() == DistanceType::Cosine)
            .ok_or_else(refusal)?;
        let dimension = index.ivf_model().dimension();
        let centroids = unit_centroids(resources, index, dimension, 1.0)?.ok_or_else(refusal)?;
        // The same rotation, so that Lance can merge the segments.
        let quantizer = rq_quantizer(index);
        let kind = match quantizer.as_ref().map(|quantizer| quantizer.metadata_ref()) {
            Some(rq) if rq.query_estimator == RabitQueryEstimator::RawQuery => {
                IndexKind::Rq { bits: rq.num_bits }
            }
            None if index.index_type() == IndexType::IvfFlat => IndexKind::Flat,
            _ => return Err(refusal()),
        };
        let spec = IndexSpec {
            kind,
            name: name.clone(),
            column,
            partitions: None,
        };
        let quantizer = quantizer.map(|quantizer| quantizer.metadata_ref().clone());
        let recipe = Recipe {
            spec,
            centroids: centroids.values().to_vec(),
            quantizer,
        };
        let segment = build_segment(resources, &columns, &recipe, &missing).await?;
        commit_segments(&dataset, &recipe.spec, vec![segment]).await?;
    }
    Ok(())
}
