//! The columns of `index_stats`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, StringArray};
use datafusion::common::Result;

use sieve_engine::index::{Index, Segment};
use sieve_engine::vectors::position_hash;
use sieve_runtime::Resources;

struct Row {
    segment: usize,
    kind: String,
    unindexed: usize,
    /// Of the partitions, ascending.
    sizes: Vec<usize>,
    misassigned: Option<f64>,
}

impl Row {
    fn rows(&self) -> usize {
        self.sizes.iter().sum()
    }

    fn mean(&self) -> f64 {
        self.rows() as f64 / self.sizes.len() as f64
    }

    fn cv(&self) -> f64 {
        let mean = self.mean();
        let squares: f64 = self
            .sizes
            .iter()
            .map(|&size| (size as f64 - mean).powi(2))
            .sum();
        (squares / self.sizes.len() as f64).sqrt() / mean
    }

    fn gini(&self) -> f64 {
        let count = self.sizes.len() as f64;
        let weighted = (self.sizes.iter().enumerate())
            .map(|(at, &size)| (2.0 * at as f64 + 1.0 - count) * size as f64);
        weighted.sum::<f64>() / count / self.rows() as f64
    }
}

/// A row for each stored segment, or for the transient one of a table that has none.
pub(super) async fn columns(
    resources: &Resources,
    indexes: &[Arc<Index>],
    sample: usize,
) -> Result<Vec<ArrayRef>> {
    let mut rows = Vec::new();
    let mut numbers = 0..;
    for index in indexes {
        let sizes = |segment: &Segment| {
            index.partitions[segment.partitions.clone()]
                .iter()
                .map(|p| p.len)
        };
        let transient = || {
            index
                .segments
                .iter()
                .filter(|segment| segment.stored_kind.is_none())
        };
        let all_transient = transient().count() == index.segments.len();
        let unindexed = transient().flat_map(sizes).sum();
        for (segment, number) in index.segments.iter().zip(&mut numbers) {
            if segment.stored_kind.is_some() || all_transient {
                let mut sizes: Vec<usize> = sizes(segment).collect();
                sizes.sort_unstable();
                let share = sample as f64 / sizes.iter().sum::<usize>() as f64;
                rows.push(Row {
                    segment: number,
                    kind: segment
                        .stored_kind
                        .clone()
                        .unwrap_or_else(|| "transient".to_owned()),
                    unindexed,
                    sizes,
                    misassigned: misassigned(resources, index, segment, share).await?,
                });
            }
        }
    }
    let counts = |of: fn(&Row) -> usize| -> ArrayRef {
        Arc::new(Int64Array::from_iter_values(
            rows.iter().map(|row| of(row) as i64),
        ))
    };
    let ratios = |of: fn(&Row) -> Option<f64>| -> ArrayRef {
        Arc::new(rows.iter().map(of).collect::<Float64Array>())
    };
    Ok(vec![
        counts(|row| row.segment),
        Arc::new(StringArray::from_iter_values(
            rows.iter().map(|row| &row.kind),
        )),
        counts(Row::rows),
        counts(|row| row.unindexed),
        counts(|row| row.sizes.len()),
        ratios(|row| Some(row.cv())),
        ratios(|row| Some(row.gini())),
        ratios(|row| Some(*row.sizes.last()? as f64 / row.mean())),
        ratios(|row| row.misassigned),
    ])
}

/// Of about `share` of the segment's rows, those that are not in their nearest centroid's partition.
async fn misassigned(
    resources: &Resources,
    index: &Arc<Index>,
    segment: &Segment,
    share: f64,
) -> Result<Option<f64>> {
    let Some(centroids) = &segment.centroids else {
        return Ok(Some(0.0));
    };
    let mut sampled = 0;
    let mut wrong = 0;
    for (own, partition) in segment.partitions.clone().enumerate() {
        let rows = index
            .partition_rows(resources, partition, usize::MAX)
            .await?;
        let drawn =
            |row: &usize| position_hash(rows.labels[*row]) as f64 <= share * u64::MAX as f64;
        let vectors = rows.select((0..rows.len()).filter(drawn)).load()?;
        let nearest = centroids.assign(resources.kernel, &vectors.iter().collect::<Vec<_>>());
        sampled += nearest.len();
        wrong += nearest
            .iter()
            .filter(|&&nearest| nearest as usize != own)
            .count();
    }
    Ok((sampled > 0).then(|| wrong as f64 / sampled as f64))
}
