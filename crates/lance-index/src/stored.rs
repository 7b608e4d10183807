//! Finds a column's vector index and decides whether its partitions suit a cosine search.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Float32Type};
use datafusion::common::Result;
use sieve_lance::{IndexMetric, IndexSegment};

use super::segments::{best_index, covered, indexes_of};
use super::{LanceColumns, MetricIndex};
use sieve_engine::vectors::{MemoryRows, fixed_length, sample_positions};
use sieve_kernel::Centroids;
use sieve_runtime::{Resources, cast};

/// An L2 or dot index orders partitions as cosine would only if the vectors are about this close
/// to one length.
const LENGTH_TOLERANCE: f64 = 0.02;

#[derive(Debug)]
pub(crate) struct StoredIndex {
    /// Empty when there is no index to use.
    pub segments: Vec<StoredSegment>,
    pub dimension: Option<usize>,
    pub description: String,
    pub other_metrics: Vec<MetricIndex>,
}

/// The Lance segments that have the same centroids. Appending to an index makes such segments, and
/// as one they cost a query one walk.
#[derive(Debug)]
pub(crate) struct StoredSegment {
    /// Scaled to the space of unit vectors.
    pub centroids: Centroids,
    pub kind: String,
    pub parts: Vec<IndexSegment>,
}

impl StoredIndex {
    pub async fn open(resources: &Resources, columns: &LanceColumns, column: &str) -> Result<Self> {
        let dimension = fixed_length(&columns.data_type(column)?).filter(|&length| length > 0);
        let indexes = indexes_of(&columns.dataset, column).await?;
        let mut stored = Self {
            segments: Vec::new(),
            dimension,
            other_metrics: MetricIndex::among(&indexes),
            description: "transient (no Lance index covers the column)".to_owned(),
        };
        let (name, parts) = best_index(indexes);
        let (Some(first), Some(dimension)) = (parts.first(), dimension) else {
            return Ok(stored);
        };
        let metric = first.metric();
        let kind = first.kind();
        let length = match metric {
            IndexMetric::Cosine => Some(1.0),
            IndexMetric::L2 | IndexMetric::Dot => {
                common_length(resources, columns, column, dimension).await?
            }
            _ => None,
        };
        let passed_over = |reason| format!("transient ({kind} '{name}' passed over: {reason})");
        let Some(length) = length else {
            stored.description = passed_over(format!(
                "its metric is {metric} and the vectors differ in length; build a cosine index"
            ));
            return Ok(stored);
        };
        for part in &parts {
            let Some(centroids) = unit_centroids(resources, part, dimension, length)? else {
                stored.segments.clear();
                stored.description = passed_over("its centroids do not fit the column".to_owned());
                return Ok(stored);
            };
            match stored
                .segments
                .iter_mut()
                .find(|other| other.centroids.values() == centroids.values())
            {
                Some(segment) => segment.parts.push(part.clone()),
                None => stored.segments.push(StoredSegment {
                    centroids,
                    kind: part.kind(),
                    parts: vec![part.clone()],
                }),
            }
        }
        let partitions: usize = stored.segments.iter().map(|s| s.centroids.len()).sum();
        stored.description = format!(
            "Lance {kind} '{name}' ({metric}; {partitions} partitions in {} segment(s); {} unindexed \
             fragment(s); scores from the table)",
            stored.segments.len(),
            columns.dataset.fragments().len() - covered(&parts).len(),
        );
        Ok(stored)
    }
}

/// The centroids for vectors scaled by `1 / length`, or `None` if they are not such centroids.
pub(crate) fn unit_centroids(
    resources: &Resources,
    index: &IndexSegment,
    dimension: usize,
    length: f64,
) -> Result<Option<Centroids>> {
    let centroids = index.centroids();
    let Some(centroids) = centroids.filter(|c| c.value_length() as usize == dimension) else {
        return Ok(None);
    };
    let values = cast(centroids.values(), &DataType::Float32)?;
    let mut values = values.as_primitive::<Float32Type>().values().to_vec();
    // Dot products rank alike at any scale, and Lance may have normalised these.
    let length = match index.metric() {
        IndexMetric::Dot => (values.chunks(dimension))
            .map(|row| row.iter().map(|v| v * v).sum::<f32>().sqrt())
            .fold(f32::MIN_POSITIVE, f32::max),
        _ => length as f32,
    };
    values.iter_mut().for_each(|value| *value /= length);
    let centroids = Centroids::new(resources.kernel, values, dimension);
    Ok(match index.metric() {
        IndexMetric::Dot => centroids.map(Centroids::ranked_by_dot),
        _ => centroids,
    })
}

/// The length that a sample of the vectors shares, if it shares one.
async fn common_length(
    resources: &Resources,
    columns: &LanceColumns,
    column: &str,
    dimension: usize,
) -> Result<Option<f64>> {
    let positions = sample_positions(columns.rows, 512);
    let sets = columns
        .read_vectors(resources, column, dimension, positions)
        .await?;
    let vectors = sets.iter().flat_map(MemoryRows::iter);
    let lengths: Vec<f64> = vectors.map(|vector| vector.squared_length.sqrt()).collect();
    let mean = lengths.iter().sum::<f64>() / lengths.len() as f64;
    let alike = lengths
        .iter()
        .all(|length| (length / mean - 1.0).abs() <= LENGTH_TOLERANCE);
    Ok((alike && !lengths.is_empty()).then_some(mean))
}
