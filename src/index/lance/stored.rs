//! Finds a column's vector index and decides whether its partitions suit a cosine search.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Float32Type, UInt64Type};
use datafusion::common::{DataFusionError, Result};
use futures::{StreamExt, TryStreamExt, stream};
use lance::Dataset;
use lance::index::{DatasetIndexExt, DatasetIndexInternalExt};
use lance_core::ROW_ID;
use lance_index::IndexType;
use lance_index::metrics::NoOpMetricsCollector;
use lance_index::vector::VectorIndex;
use lance_index::vector::bq::builder::RabitQuantizer;
use lance_index::vector::quantizer::Quantizer;
use lance_linalg::distance::DistanceType;
use lance_table::format::IndexMetadata;
use roaring::RoaringBitmap;

use super::columns::field;
use super::{LanceColumns, LiveRows};
use crate::kernel::Centroids;
use crate::runtime::{Resources, Workers, cast};
use crate::vectors::{MemoryRows, fixed_length, sample_positions};

/// An L2 or dot index orders partitions as cosine would only if the vectors are about this close
/// to one length.
const LENGTH_TOLERANCE: f64 = 0.02;

#[derive(Debug)]
pub(super) struct StoredIndex {
    /// Empty when there is no index to use.
    pub segments: Vec<StoredSegment>,
    pub dimension: Option<usize>,
    pub description: String,
}

/// The Lance segments that have the same centroids. Appending to an index makes such segments, and
/// as one they cost a query one walk.
#[derive(Debug)]
pub(super) struct StoredSegment {
    /// Scaled to the space of unit vectors.
    pub centroids: Centroids,
    pub kind: String,
    parts: Vec<Part>,
}

/// One Lance segment.
#[derive(Clone, Debug)]
pub(super) struct Part {
    pub index: Arc<dyn VectorIndex>,
    fragments: RoaringBitmap,
    path: String,
}

impl StoredIndex {
    pub async fn open(resources: &Resources, columns: &LanceColumns, column: &str) -> Result<Self> {
        let dimension = fixed_length(&columns.data_type(column)?).filter(|&length| length > 0);
        let (name, parts) = best_index(&columns.dataset, column).await?;
        let mut stored = Self {
            segments: Vec::new(),
            dimension,
            description: "transient (no Lance index covers the column)".to_owned(),
        };
        let (Some(first), Some(dimension)) = (parts.first(), dimension) else {
            return Ok(stored);
        };
        let (metric, kind) = (first.index.metric_type(), kind_of(&*first.index));
        let length = match metric {
            DistanceType::Cosine => Some(1.0),
            DistanceType::L2 | DistanceType::Dot => {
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
            let Some(centroids) = unit_centroids(resources, &*part.index, dimension, length)?
            else {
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
                    kind: kind_of(&*part.index),
                    parts: vec![part.clone()],
                }),
            }
        }
        let partitions: usize = stored.segments.iter().map(|s| s.centroids.len()).sum();
        stored.description = format!(
            "Lance {kind} '{name}' ({metric}; {partitions} partitions in {} segment(s); {} unindexed \
             fragment(s); scores from the table)",
            stored.segments.len(),
            columns.dataset.fragments().len() as u64 - covered(&parts).len(),
        );
        Ok(stored)
    }
}

impl StoredSegment {
    /// Each partition's live rows, ascending.
    pub async fn positions(
        &self,
        resources: &Resources,
        live: &Arc<LiveRows>,
    ) -> Result<Vec<Vec<u32>>> {
        let count = self.parts[0].index.total_partitions();
        resources.progress.begin("reading the index", Some(count));
        let (parts, live): (Arc<[Part]>, _) = (self.parts.clone().into(), Arc::clone(live));
        let read = move |partition| {
            let (parts, live) = (Arc::clone(&parts), Arc::clone(&live));
            Workers::spawn(async move {
                let mut positions = Vec::new();
                for part in parts.iter() {
                    let read = part.read_positions(partition, &live, &mut positions).await;
                    read.map_err(|error| error.context(format!("reading {}", part.path)))?;
                }
                positions.sort_unstable();
                Ok(positions)
            })
        };
        let partitions = stream::iter(0..count)
            .map(read)
            .buffered(2 * resources.workers.count());
        partitions
            .inspect(|_| resources.progress.advance(1))
            .try_collect()
            .await
    }
}

impl Part {
    async fn read_positions(
        &self,
        partition: usize,
        live: &LiveRows,
        out: &mut Vec<u32>,
    ) -> Result<()> {
        let mut batches = self
            .index
            .partition_reader(partition, false, &NoOpMetricsCollector)
            .await?;
        while let Some(batch) = batches.try_next().await? {
            // Deferred compaction leaves a null where a row was deleted.
            let ids = batch[ROW_ID].as_primitive::<UInt64Type>().iter().flatten();
            out.extend(ids.filter_map(|id| live.position(id, &self.fragments)));
        }
        Ok(())
    }
}

pub(super) fn is_vector_index(metadata: &IndexMetadata) -> bool {
    (metadata.index_details.as_ref())
        .is_some_and(|details| IndexType::Vector.matches_details(details))
}

/// The segments of the index `name` that cover some live fragment.
pub(super) async fn open_parts(dataset: &Dataset, column: &str, name: &str) -> Result<Vec<Part>> {
    let live = live_fragments(dataset);
    let mut parts = Vec::new();
    for metadata in dataset.load_indices_by_name(name).await? {
        // A segment that covers nothing may have no files.
        if let Some(fragments) = metadata
            .effective_fragment_bitmap(&live)
            .filter(|f| !f.is_empty())
        {
            let path = format!("{}/_indices/{}", dataset.uri(), metadata.uuid);
            let column = lance_core::datatypes::format_field_path(&[column]);
            let index = (dataset
                .open_vector_index(&column, &metadata.uuid, &NoOpMetricsCollector)
                .await)
                .map_err(|error| DataFusionError::from(error).context(format!("opening {path}")))?;
            parts.push(Part {
                index,
                fragments,
                path,
            });
        }
    }
    Ok(parts)
}

/// The name and segments of the column's index: by preference a cosine one, then the fullest.
async fn best_index(dataset: &Dataset, column: &str) -> Result<(String, Vec<Part>)> {
    let field_id = field(dataset, column)?.id;
    let indexes = dataset.load_indices().await?;
    let own = indexes
        .iter()
        .filter(|m| m.keyed_field() == Some(field_id) && is_vector_index(m));
    let names: BTreeSet<&String> = own.map(|metadata| &metadata.name).collect();
    let mut candidates = Vec::new();
    for name in names {
        candidates.push((name.clone(), open_parts(dataset, column, name).await?));
    }
    let merit = |(_, parts): &(String, Vec<Part>)| {
        let cosine = parts
            .iter()
            .any(|part| part.index.metric_type() == DistanceType::Cosine);
        (cosine, covered(parts).len())
    };
    Ok(candidates.into_iter().max_by_key(merit).unwrap_or_default())
}

pub(crate) fn live_fragments(dataset: &Dataset) -> RoaringBitmap {
    dataset.fragments().iter().map(|f| f.id as u32).collect()
}

pub(super) fn covered(parts: &[Part]) -> RoaringBitmap {
    parts.iter().flat_map(|part| &part.fragments).collect()
}

pub(super) fn rq_quantizer(index: &dyn VectorIndex) -> Option<RabitQuantizer> {
    match (index.index_type() == IndexType::IvfRq).then(|| index.quantizer())? {
        Quantizer::Rabit(quantizer) => Some(quantizer),
        _ => None,
    }
}

fn kind_of(index: &dyn VectorIndex) -> String {
    let bits = rq_quantizer(index).map(|quantizer| quantizer.metadata_ref().num_bits.to_string());
    format!("{}{}", index.index_type(), bits.unwrap_or_default())
}

/// The centroids for vectors scaled by `1 / length`, or `None` if they are not such centroids.
pub(super) fn unit_centroids(
    resources: &Resources,
    index: &dyn VectorIndex,
    dimension: usize,
    length: f64,
) -> Result<Option<Centroids>> {
    let centroids = index.ivf_model().centroids_array();
    let Some(centroids) = centroids.filter(|c| c.value_length() as usize == dimension) else {
        return Ok(None);
    };
    let values = cast(centroids.values(), &DataType::Float32)?;
    let mut values = values.as_primitive::<Float32Type>().values().to_vec();
    // Dot products rank alike at any scale, and Lance may have normalised these.
    let length = match index.metric_type() {
        DistanceType::Dot => (values.chunks(dimension))
            .map(|row| row.iter().map(|v| v * v).sum::<f32>().sqrt())
            .fold(f32::MIN_POSITIVE, f32::max),
        _ => length as f32,
    };
    values.iter_mut().for_each(|value| *value /= length);
    let centroids = Centroids::new(resources.kernel, values, dimension);
    Ok(match index.metric_type() {
        DistanceType::Dot => centroids.map(Centroids::ranked_by_dot),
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
