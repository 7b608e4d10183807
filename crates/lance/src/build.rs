//! Writes a standard cosine IVF index from centroids and assignments that are given, or has Lance
//! make one of any metric.

use std::fmt::Debug;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{Array, FixedSizeListArray};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use futures::{FutureExt, TryStreamExt, future};
use lance::index::vector::VectorIndexParams;
use lance::index::vector::builder::IvfIndexBuilder;
use lance::index::{DatasetIndexExt, DatasetIndexInternalExt, IndexBuildProgress};
use lance_core::ROW_ID_FIELD;
use lance_core::datatypes::format_field_path;
use lance_core::utils::tempfile::TempDir;
use lance_index::metrics::NoOpMetricsCollector;
use lance_index::vector::PART_ID_FIELD;
use lance_index::vector::bq::RQBuildParams;
use lance_index::vector::bq::builder::RabitQuantizer;
use lance_index::vector::flat::index::{FlatIndex, FlatQuantizer};
use lance_index::vector::ivf::IvfBuildParams;
use lance_index::vector::ivf::storage::IvfModel;
use lance_index::vector::quantizer::Quantization;
use lance_index::vector::v3::shuffler::TwoFileShuffler;
use lance_index::{INDEX_AUXILIARY_FILE_NAME, INDEX_FILE_NAME, IndexType};
use lance_io::stream::RecordBatchStreamAdapter;
use lance_linalg::distance::DistanceType;
use lance_table::format::{IndexMetadata, pb};
use object_store::path::Path as StorePath;
use roaring::RoaringBitmap;

use crate::commit::Change;
use crate::errors::{pending, readable, without_source_locations};
use crate::{Dataset, IndexMetric, Pending, Quantizer};

/// What the vectors are called on their way into an IVF_FLAT index.
const VECTOR_COLUMN: &str = "vector";

/// The inputs from which one index segment is built.
pub struct SegmentPlan<'a> {
    pub name: &'a str,
    pub column: &'a str,
    pub fragments: &'a RoaringBitmap,
    /// These have the column's own element type.
    pub centroids: FixedSizeListArray,
    /// `None` makes IVF_FLAT.
    pub quantizer: Option<Quantizer>,
    /// A row for each vector to index, with the columns of [`assignment_fields`].
    pub assignments: SendableRecordBatchStream,
    /// An empty folder to work in.
    pub scratch: &'a Path,
    pub progress: Arc<dyn BuildProgress>,
}

/// An index that Lance trains and assigns by itself.
pub struct StockIndex<'a> {
    pub name: &'a str,
    pub column: &'a str,
    pub metric: IndexMetric,
    pub partitions: usize,
    /// `None` makes IVF_FLAT, and otherwise it is IVF_RQ.
    pub bits: Option<u8>,
}

/// Hears how far a build has come.
pub trait BuildProgress: Debug + Send + Sync {
    fn begin(&self, stage: &'static str, total: Option<u64>);

    /// Reports how many units are finished since the stage began.
    fn reach(&self, done: u64);
}

/// Returns the fields for a row's id, its partition, and then its codes or, without a quantizer, its vector.
pub fn assignment_fields(
    quantizer: Option<&Quantizer>,
    vector_type: &DataType,
    dimension: usize,
) -> Result<Vec<Field>> {
    let mut fields = vec![ROW_ID_FIELD.clone(), PART_ID_FIELD.clone()];
    match quantizer {
        Some(quantizer) => fields.extend(quantizer.fields(dimension)?),
        None => fields.push(Field::new(VECTOR_COLUMN, vector_type.clone(), true)),
    }
    Ok(fields)
}

/// Lance makes a folder in `TMPDIR` whenever it writes a vector index, even one that it leaves empty, and panics if it cannot.
pub(crate) fn check_temp_folder() -> Result<()> {
    TempDir::try_new().map(drop).map_err(|error| {
        exec_datafusion_err!(
            "Lance needs a temporary folder to write an index, and cannot make one: {}; \
             point TMPDIR at a folder that can be written to",
            without_source_locations(&error.to_string())
        )
    })
}

/// An index segment whose files are written, and that no version of the dataset refers to yet.
pub struct BuiltSegment(IndexMetadata);

impl BuiltSegment {
    pub fn to_bytes(&self) -> Vec<u8> {
        prost::Message::encode_to_vec(&pb::IndexMetadata::from(&self.0))
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let message: pb::IndexMetadata = prost::Message::decode(bytes)
            .map_err(|error| exec_datafusion_err!("a built index segment is damaged: {error}"))?;
        Ok(Self(IndexMetadata::try_from(message).map_err(readable)?))
    }
}

impl Dataset {
    pub fn build_segment<'a>(&'a self, plan: SegmentPlan<'a>) -> Pending<'a, BuiltSegment> {
        pending(async move {
            let centroids = Arc::new(plan.centroids.clone());
            let ivf = IvfBuildParams::try_with_centroids(centroids.len(), centroids)?;
            let segment = match &plan.quantizer {
                None => {
                    let params = VectorIndexParams::with_ivf_flat_params(DistanceType::Cosine, ivf);
                    let quantizer = FlatQuantizer::build(&plan.centroids, DistanceType::L2, &())?;
                    self.write_segment(plan, params, quantizer).await?
                }
                Some(Quantizer(given)) => {
                    let mut rq = RQBuildParams::new(given.metadata_ref().num_bits);
                    rq.rotation_type = given.metadata_ref().rotation_type;
                    rq.rotation = Some(given.metadata_ref().clone());
                    let quantizer = RabitQuantizer::build(&plan.centroids, DistanceType::L2, &rq)?;
                    let params =
                        VectorIndexParams::with_ivf_rq_params(DistanceType::Cosine, ivf, rq);
                    self.write_segment(plan, params, quantizer).await?
                }
            };
            Ok(BuiltSegment(segment))
        })
    }

    /// Lance describes an empty index, and its builder then writes that index's files from our stream. To have Lance
    /// do both at once, the assignments would first have to be stored as a table, and it would sort them in `TMPDIR`.
    async fn write_segment<Q: Quantization + 'static>(
        &self,
        plan: SegmentPlan<'_>,
        params: VectorIndexParams,
        quantizer: Q,
    ) -> Result<IndexMetadata> {
        check_temp_folder()?;
        let mut dataset = lance::Dataset::clone(&self.inner);
        let path = format_field_path(&[plan.column]);
        let paths = [path.as_str()];
        let mut segment = (dataset.create_index_builder(&paths, IndexType::Vector, &params))
            .name(plan.name.to_owned())
            .replace(true)
            .train(false)
            .execute_uncommitted()
            .await?;

        let scratch = StorePath::from_filesystem_path(plan.scratch).map_err(lance::Error::from)?;
        let shuffler = TwoFileShuffler::new(scratch, plan.centroids.len());
        let folder = dataset.indices_dir().join(segment.uuid.to_string());
        let moved_rows = dataset.open_frag_reuse_index(&NoOpMetricsCollector).await?;
        // Lance can merge segments only if their codes are not transposed, so it transposes only those of a whole table.
        let is_whole = (dataset.iter_fragments()).all(|own| plan.fragments.contains(own.id as u32));
        let schema = plan.assignments.schema();
        let assignments = (plan.assignments)
            .try_filter(|batch| future::ready(batch.num_rows() > 0))
            .map_err(lance::Error::from);
        let mut builder = IvfIndexBuilder::<FlatIndex, Q>::new(
            dataset,
            VECTOR_COLUMN.to_owned(),
            folder,
            DistanceType::Cosine,
            Box::new(shuffler),
            None,
            None,
            (),
            moved_rows,
        )?;
        builder
            .with_ivf(IvfModel::new(plan.centroids, None))
            .with_quantizer(quantizer)
            .with_transpose(is_whole)
            .with_fragment_filter(plan.fragments.iter().collect())
            .with_progress(Arc::new(Relay(plan.progress)))
            .shuffle_data_input(Some(RecordBatchStreamAdapter::new(schema, assignments)));
        segment.files = Some(builder.build().await?.files);
        segment.fragment_bitmap = Some(plan.fragments.clone());
        Ok(segment)
    }

    /// Has Lance build one segment that covers all the fragments.
    pub fn build_stock_segment<'a>(&'a self, index: StockIndex<'a>) -> Pending<'a, BuiltSegment> {
        pending(async move {
            check_temp_folder()?;
            let distance = match index.metric {
                IndexMetric::Cosine => DistanceType::Cosine,
                IndexMetric::L2 => DistanceType::L2,
                IndexMetric::Dot => DistanceType::Dot,
                IndexMetric::Hamming => DistanceType::Hamming,
            };
            let ivf = IvfBuildParams::new(index.partitions);
            let params = match index.bits {
                None => VectorIndexParams::with_ivf_flat_params(distance, ivf),
                Some(bits) => {
                    VectorIndexParams::with_ivf_rq_params(distance, ivf, RQBuildParams::new(bits))
                }
            };
            let mut dataset = lance::Dataset::clone(&self.inner);
            let path = format_field_path(&[index.column]);
            let paths = [path.as_str()];
            let mut builder = (dataset.create_index_builder(&paths, IndexType::Vector, &params))
                .name(index.name.to_owned())
                .replace(true);
            Ok(BuiltSegment(builder.execute_uncommitted().await?))
        })
    }

    /// Publishes all of `segments` in one step, so that a failure leaves the dataset as it was.
    pub fn commit_segments<'a>(
        &'a self,
        name: &'a str,
        column: &'a str,
        segments: Vec<BuiltSegment>,
    ) -> Pending<'a, ()> {
        let segments: Vec<_> = segments.into_iter().map(|segment| segment.0).collect();
        pending(async move {
            let mut new_files = Vec::new();
            for segment in &segments {
                let folder = self.inner.indices_dir().join(segment.uuid.to_string());
                let names = [INDEX_FILE_NAME, INDEX_AUXILIARY_FILE_NAME];
                new_files.extend(names.map(|name| folder.clone().join(name)));
            }
            let change = Change {
                new_files: &new_files,
                verb: "indexed",
                needs_rows: false,
            };
            let commit = |mut read: lance::Dataset| {
                async move {
                    let path = format_field_path(&[column]);
                    read.commit_existing_index_segments(name, &path, segments)
                        .await?;
                    Ok(read)
                }
                .boxed()
            };
            self.commit(change, commit).await.map(drop)
        })
    }
}

#[derive(Debug)]
struct Relay(Arc<dyn BuildProgress>);

#[async_trait]
impl IndexBuildProgress for Relay {
    async fn stage_start(&self, stage: &str, total: Option<u64>, _: &str) -> lance::Result<()> {
        // The stages before this one only take in the assignments, whose source reports its own progress.
        if stage == "merge_partitions" {
            self.0.begin("writing the index", total);
        }
        Ok(())
    }

    async fn stage_progress(&self, _: &str, completed: u64) -> lance::Result<()> {
        self.0.reach(completed);
        Ok(())
    }

    async fn stage_complete(&self, _: &str) -> lance::Result<()> {
        Ok(())
    }
}
