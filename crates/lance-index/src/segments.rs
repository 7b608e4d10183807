//! The indexes of a column, each as a list of segments.

use datafusion::common::Result;
use roaring::RoaringBitmap;
use sieve_lance::{Dataset, IndexMetric, IndexSegment};

/// An index's name and segments.
pub(crate) type NamedIndex = (String, Vec<IndexSegment>);

pub(crate) async fn indexes_of(dataset: &Dataset, column: &str) -> Result<Vec<NamedIndex>> {
    let mut candidates = Vec::new();
    for index in dataset.vector_indexes().await? {
        if index.column.as_deref() == Some(column) {
            let parts = dataset.index_segments(column, &index.name).await?;
            candidates.push((index.name, parts));
        }
    }
    Ok(candidates)
}

/// By preference a cosine one, then the fullest. With none, it has no name and no segment.
pub(crate) fn best_index(indexes: Vec<NamedIndex>) -> NamedIndex {
    let merit = |(_, parts): &NamedIndex| {
        let cosine = parts
            .iter()
            .any(|part| part.metric() == IndexMetric::Cosine);
        (cosine, covered(parts).len())
    };
    indexes.into_iter().max_by_key(merit).unwrap_or_default()
}

pub(crate) fn covered(parts: &[IndexSegment]) -> RoaringBitmap {
    parts.iter().flat_map(|part| &part.fragments).collect()
}
