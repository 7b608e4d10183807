//! Builds a standard Lance index from our centroids and our exact assignments.
//!
//! Lance's own k-means is unseeded, and on a large index it assigns rows through a graph. The
//! stopping rule needs every row in the partition of its nearest centroid.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{
    ArrayRef, AsArray, FixedSizeListArray, Float32Array, RecordBatch, UInt32Array, UInt64Array,
};
use datafusion::arrow::datatypes::{DataType, Field, Float32Type, Schema};
use datafusion::common::{Result, exec_datafusion_err, exec_err, plan_err};
use datafusion::physical_plan::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use lance::Dataset;
use lance::dataset::InsertBuilder;
use lance::index::vector::VectorIndexParams;
use lance::index::{DatasetIndexExt, IndexBuildProgress};
use lance_core::datatypes::format_field_path;
use lance_index::IndexType;
use lance_index::vector::PART_ID_COLUMN;
use lance_index::vector::bq::RQBuildParams;
use lance_index::vector::bq::builder::RabitQuantizer;
use lance_index::vector::bq::storage::RabitQuantizationMetadata;
use lance_index::vector::ivf::IvfBuildParams;
use lance_index::vector::quantizer::Quantization;
use lance_linalg::distance::DistanceType;
use lance_table::format::IndexMetadata;
use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};

use super::rq_codes::RqEncoder;
use super::{LanceColumns, LiveRows};
use crate::index::kmeans::{self, Sample};
use crate::index::transient::partition_count;
use crate::kernel::Centroids;
use crate::runtime::{Progress, Resources, cast};
use crate::vectors::{Vectors, sample_positions};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum IndexKind {
    Flat,
    Rq { bits: u8 },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct IndexSpec {
    pub name: String,
    pub column: String,
    pub kind: IndexKind,
    /// `None` chooses by the number of rows.
    pub partitions: Option<usize>,
}

/// All that the segments of one index share.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Recipe {
    pub spec: IndexSpec,
    pub(super) centroids: Vec<f32>,
    /// For IVF_RQ. `None` makes IVF_FLAT.
    pub(super) quantizer: Option<RabitQuantizationMetadata>,
}

/// An index segment whose files are written, and that no version of the dataset refers to yet.
pub(crate) struct BuiltSegment(IndexMetadata);

#[cfg(feature = "ballista")]
impl BuiltSegment {
    pub fn to_bytes(&self) -> Vec<u8> {
        prost::Message::encode_to_vec(&lance_table::format::pb::IndexMetadata::from(&self.0))
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let message: lance_table::format::pb::IndexMetadata = prost::Message::decode(bytes)
            .map_err(|error| exec_datafusion_err!("a built index segment is damaged: {error}"))?;
        Ok(Self(message.try_into()?))
    }
}

/// Publishes all of `segments` in one step, so that a failure leaves the dataset as it was.
pub(crate) async fn commit_segments(
    dataset: &Dataset,
    spec: &IndexSpec,
    segments: Vec<BuiltSegment>,
) -> Result<()> {
    let (path, segments) = (
        format_field_path(&[&spec.column]),
        segments
            .into_iter()
            .map(|segment| segment.0)
            .collect::<Vec<_>>(),
    );
    Ok(dataset
        .clone()
        .commit_existing_index_segments(&spec.name, &path, segments)
        .await?)
}

/// Trains the centroids of a new index.
pub(crate) async fn train(
    resources: &Resources,
    columns: &LanceColumns,
    spec: IndexSpec,
) -> Result<Recipe> {
    let (_, dimension) = indexable(columns, &spec)?;
    let count = spec
        .partitions
        .unwrap_or_else(|| partition_count(columns.rows));
    let wanted = count.saturating_mul(kmeans::ROWS_PER_CENTROID).max(4096);
    let bytes = wanted.min(columns.rows) * dimension * 6;
    let sample_memory = resources.memory.reserve("sampling the table", bytes)?;
    resources.progress.begin("sampling rows", None);
    let positions = sample_positions(columns.rows, wanted);
    let sets = columns
        .read_vectors(resources, &spec.column, dimension, positions)
        .await?;
    let sample = Sample::new(resources.kernel, dimension, &sets);
    drop(sets);
    if sample.len() == 0 {
        return exec_err!("'{}' has no vectors to index; load rows first", spec.column);
    }
    let centroids = kmeans::train(resources, Arc::new(sample), count).await?;
    drop(sample_memory);
    let quantizer = match spec.kind {
        IndexKind::Rq { bits } => Some(
            RabitQuantizer::new::<Float32Type>(bits, dimension as i32)
                .metadata_ref()
                .clone(),
        ),
        IndexKind::Flat => None,
    };
    Ok(Recipe {
        spec,
        centroids: centroids.values().to_vec(),
        quantizer,
    })
}

/// The column's element type and length.
fn indexable(columns: &LanceColumns, spec: &IndexSpec) -> Result<(DataType, usize)> {
    let column = &spec.column;
    match columns.data_type(column)? {
        DataType::FixedSizeList(element, length) if element.data_type().is_floating() => {
            if spec.kind != IndexKind::Flat && length % 8 != 0 {
                return plan_err!(
                    "ivf_rq needs a length that is a multiple of 8, and '{column}' has {length}; use ivf_flat"
                );
            }
            Ok((element.data_type().clone(), length as usize))
        }
        other => plan_err!(
            "only fixed-length lists of floats can be indexed, and '{column}' is {other}; \
             COPY the table to a new dataset, with the column cast to FLOAT[]"
        ),
    }
}

pub(crate) async fn build_segment(
    resources: &Resources,
    columns: &LanceColumns,
    recipe: &Recipe,
    fragments: &RoaringBitmap,
) -> Result<BuiltSegment> {
    let Recipe {
        spec,
        centroids,
        quantizer,
    } = recipe;
    let restore = |metadata| {
        RabitQuantizer::try_from(RabitQuantizer::from_metadata(
            metadata,
            DistanceType::Cosine,
        )?)
    };
    let quantizer = quantizer.as_ref().map(restore).transpose()?;
    let (element, dimension) = indexable(columns, spec)?;
    // Rows are assigned to the centroids as they will be stored, which may be in 16 bits.
    let stored = cast(&Float32Array::from(centroids.to_vec()), &element)?;
    let rounded = cast(&stored, &DataType::Float32)?;
    let rounded = rounded.as_primitive::<Float32Type>().values().to_vec();
    let centroids = Centroids::new(resources.kernel, rounded, dimension)
        .ok_or_else(|| exec_datafusion_err!("the centroids of '{}' are damaged", spec.name))?;
    let item = Arc::new(Field::new_list_field(element, true));
    let stored = FixedSizeListArray::try_new(item, dimension as i32, stored, None)?;
    let mut ivf = IvfBuildParams::try_with_centroids(centroids.len(), Arc::new(stored))?;

    let scratch = resources.scratch_folder()?;
    let uri = scratch
        .path()
        .join("assignments")
        .to_string_lossy()
        .into_owned();
    let centroids = Arc::new(centroids);
    let encoder = quantizer
        .clone()
        .map(|q| RqEncoder::new(q, Arc::clone(&centroids)))
        .transpose()?;
    let assignments = assign(
        resources,
        columns,
        &spec.column,
        centroids,
        encoder,
        fragments,
    )
    .await?;
    InsertBuilder::new(uri.as_str())
        .execute_stream(assignments)
        .await?;

    let params = match quantizer {
        None => {
            ivf.precomputed_partitions_file = Some(uri);
            VectorIndexParams::with_ivf_flat_params(DistanceType::Cosine, ivf)
        }
        Some(quantizer) => {
            let folder = lance_io::object_store::ObjectStore::from_uri(&uri).await?.1;
            ivf.precomputed_shuffle_buffers = Some((folder, Vec::new()));
            let mut rq = RQBuildParams::new(quantizer.metadata_ref().num_bits);
            rq.rotation_type = quantizer.metadata_ref().rotation_type;
            rq.rotation = Some(quantizer.metadata_ref().clone());
            VectorIndexParams::with_ivf_rq_params(DistanceType::Cosine, ivf, rq)
        }
    };
    let (mut dataset, path) = (
        Dataset::clone(&columns.dataset),
        format_field_path(&[&spec.column]),
    );
    let paths = [path.as_str()];
    let mut builder = (dataset.create_index_builder(&paths, IndexType::Vector, &params))
        .name(spec.name.clone())
        .replace(true)
        .fragments(fragments.iter().collect())
        .progress(Arc::new(BuildProgress(Arc::clone(&resources.progress))));
    Ok(BuiltSegment(builder.execute_uncommitted().await?))
}

/// The id and nearest centroid of each usable row of `fragments`, and with an `encoder` its codes.
async fn assign(
    resources: &Resources,
    columns: &LanceColumns,
    column: &str,
    centroids: Arc<Centroids>,
    encoder: Option<RqEncoder>,
    fragments: &RoaringBitmap,
) -> Result<SendableRecordBatchStream> {
    let live = LiveRows::read(resources, columns).await?;
    let positions = live.positions_in(fragments);
    resources
        .progress
        .begin("assigning rows to partitions", Some(positions.len()));
    let mut fields = vec![Field::new("row_id", DataType::UInt64, false)];
    // Lance reads the two kinds of file by different names.
    match &encoder {
        Some(encoder) => {
            fields.push(Field::new(PART_ID_COLUMN, DataType::UInt32, true));
            fields.extend(encoder.fields()?);
        }
        None => fields.push(Field::new("partition", DataType::UInt32, false)),
    }
    let schema = Arc::new(Schema::new(fields));
    let (kernel, progress, output) = (
        resources.kernel,
        Arc::clone(&resources.progress),
        Arc::clone(&schema),
    );
    let assign = move |(positions, batch): (Vec<u32>, RecordBatch)| {
        let vectors = Vectors::new(kernel, batch.column(0))?;
        let (rows, usable): (Vec<usize>, Vec<_>) = vectors.usable().unzip();
        let ids = UInt64Array::from_iter_values(rows.iter().map(|&row| live.id(positions[row])));
        let partitions = UInt32Array::from(centroids.assign(kernel, &usable));
        progress.advance(positions.len());
        let codes = encoder
            .as_ref()
            .map(|encoder| encoder.encode(&usable, &partitions))
            .transpose()?;
        let mut columns: Vec<ArrayRef> = vec![Arc::new(ids), Arc::new(partitions)];
        columns.extend(codes.into_iter().flatten());
        Ok(RecordBatch::try_new(Arc::clone(&output), columns)?)
    };
    let batches = resources
        .workers
        .map_stream(columns.read(resources, column, positions), assign);
    Ok(Box::pin(RecordBatchStreamAdapter::new(schema, batches)))
}

#[derive(Debug)]
struct BuildProgress(Arc<Progress>);

#[async_trait]
impl IndexBuildProgress for BuildProgress {
    async fn stage_start(&self, stage: &str, total: Option<u64>, _: &str) -> lance::Result<()> {
        let name = if stage == "shuffle" {
            "sorting rows by partition"
        } else {
            "writing the index"
        };
        self.0.begin(name, total.map(|total| total as usize));
        Ok(())
    }

    async fn stage_progress(&self, _: &str, completed: u64) -> lance::Result<()> {
        let done = self.0.stage().map_or(0, |stage| stage.done);
        self.0.advance(completed.saturating_sub(done) as usize);
        Ok(())
    }

    async fn stage_complete(&self, _: &str) -> lance::Result<()> {
        Ok(())
    }
}
