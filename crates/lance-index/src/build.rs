//! Builds a standard Lance index from our centroids and our exact assignments.
//!
//! Lance's own k-means is unseeded, and on a large index it assigns rows through a graph. The
//! stopping rule needs every row in the partition of its nearest centroid.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, FixedSizeListArray, Float32Array, RecordBatch, UInt32Array, UInt64Array,
};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Field, Float32Type, Schema};
use datafusion::common::{Result, exec_datafusion_err, exec_err, plan_err};
use datafusion::physical_plan::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};
use sieve_lance::{
    BuildProgress, BuiltSegment, Dataset, Quantizer, QuantizerState, SegmentPlan, assignment_fields,
};

use super::rq_codes::RqEncoder;
use super::{LanceColumns, LiveRows};
use sieve_engine::index::kmeans::{self, Sample};
use sieve_engine::index::transient::partition_count;
use sieve_engine::vectors::{Vectors, sample_positions};
use sieve_kernel::Centroids;
use sieve_runtime::{Progress, Resources, cast};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexKind {
    Flat,
    Rq { bits: u8 },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct IndexSpec {
    pub name: String,
    pub column: String,
    pub kind: IndexKind,
    /// `None` chooses by the number of rows.
    pub partitions: Option<usize>,
}

/// All that the segments of one index share.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recipe {
    pub spec: IndexSpec,
    pub(crate) centroids: Vec<f32>,
    /// For IVF_RQ. `None` makes IVF_FLAT.
    pub(crate) quantizer: Option<QuantizerState>,
}

impl Recipe {
    /// Publishes all of `segments` in one step.
    pub async fn commit(&self, dataset: &Dataset, segments: Vec<BuiltSegment>) -> Result<()> {
        (dataset.commit_segments(&self.spec.name, &self.spec.column, segments)).await
    }
}

/// Trains the centroids of a new index.
pub async fn train(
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
        IndexKind::Rq { bits } => Some(Quantizer::new(bits, dimension).state()),
        IndexKind::Flat => None,
    };
    Ok(Recipe {
        spec,
        centroids: centroids.values().to_vec(),
        quantizer,
    })
}

/// The column's element type and length.
pub(crate) fn indexable(columns: &LanceColumns, spec: &IndexSpec) -> Result<(DataType, usize)> {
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

pub async fn build_segment(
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
    let quantizer = quantizer
        .as_ref()
        .map(QuantizerState::restore)
        .transpose()?;
    let (element, dimension) = indexable(columns, spec)?;
    // Rows are assigned to the centroids as they will be stored, which may be in 16 bits.
    let stored = cast(&Float32Array::from(centroids.to_vec()), &element)?;
    let rounded = cast(&stored, &DataType::Float32)?;
    let rounded = rounded.as_primitive::<Float32Type>().values().to_vec();
    let centroids = Centroids::new(resources.kernel, rounded, dimension)
        .ok_or_else(|| exec_datafusion_err!("the centroids of '{}' are damaged", spec.name))?;
    let item = Arc::new(Field::new_list_field(element, true));
    let stored = FixedSizeListArray::try_new(item, dimension as i32, stored, None)?;
    let scratch = resources.scratch_folder()?;
    let centroids = Arc::new(centroids);
    let column = &spec.column;
    let plan = SegmentPlan {
        name: &spec.name,
        column,
        fragments,
        centroids: stored,
        assignments: assign(
            resources,
            columns,
            column,
            centroids,
            quantizer.clone(),
            fragments,
        )
        .await?,
        quantizer,
        scratch: scratch.path(),
        progress: Arc::new(IndexProgress(Arc::clone(&resources.progress))),
    };
    columns.dataset.build_segment(plan).await
}

/// The id and nearest centroid of each usable row of `fragments`, and its codes or, without a `quantizer`, its vector.
async fn assign(
    resources: &Resources,
    columns: &LanceColumns,
    column: &str,
    centroids: Arc<Centroids>,
    quantizer: Option<Quantizer>,
    fragments: &RoaringBitmap,
) -> Result<SendableRecordBatchStream> {
    let live = LiveRows::read(resources, columns).await?;
    let positions = live.positions_in(fragments);
    resources
        .progress
        .begin("assigning rows to partitions", Some(positions.len()));
    let vector_type = columns.data_type(column)?;
    let fields = assignment_fields(quantizer.as_ref(), &vector_type, centroids.dimension())?;
    let encoder = quantizer
        .map(|quantizer| RqEncoder::new(resources.kernel, quantizer, Arc::clone(&centroids)))
        .transpose()?;
    let schema = Arc::new(Schema::new(fields));
    let kernel = resources.kernel;
    let progress = Arc::clone(&resources.progress);
    let output = Arc::clone(&schema);
    let assign = move |(positions, batch): (Vec<u32>, RecordBatch)| {
        let vectors = Vectors::new(kernel, batch.column(0))?;
        let (rows, usable): (Vec<usize>, Vec<_>) = vectors.usable().unzip();
        let ids = UInt64Array::from_iter_values(rows.iter().map(|&row| live.id(positions[row])));
        let partitions = UInt32Array::from(centroids.assign(kernel, &usable));
        progress.advance(positions.len());
        let stored = match &encoder {
            Some(encoder) => encoder.encode(&usable, &partitions)?,
            None => {
                let rows = UInt32Array::from_iter_values(rows.iter().map(|&row| row as u32));
                vec![cast(&take(batch.column(0), &rows, None)?, &vector_type)?]
            }
        };
        let mut columns: Vec<ArrayRef> = vec![Arc::new(ids), Arc::new(partitions)];
        columns.extend(stored);
        Ok(RecordBatch::try_new(Arc::clone(&output), columns)?)
    };
    let batches = resources
        .workers
        .map_stream(columns.read(resources, column, positions), assign);
    Ok(Box::pin(RecordBatchStreamAdapter::new(schema, batches)))
}

#[derive(Debug)]
struct IndexProgress(Arc<Progress>);

impl BuildProgress for IndexProgress {
    fn begin(&self, stage: &'static str, total: Option<u64>) {
        self.0.begin(stage, total.map(|total| total as usize));
    }

    fn reach(&self, done: u64) {
        let known = self.0.stage().map_or(0, |stage| stage.done);
        self.0.advance(done.saturating_sub(known) as usize);
    }
}
