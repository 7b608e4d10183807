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
use futures::FutureExt;
use lance::dataset::InsertBuilder;
use lance::index::vector::VectorIndexParams;
use lance::index::{DatasetIndexExt, IndexBuildProgress};
use lance_core::datatypes::format_field_path;
use lance_index::vector::PART_ID_COLUMN;
use lance_index::vector::bq::RQBuildParams;
use lance_index::vector::ivf::IvfBuildParams;
use lance_index::{INDEX_AUXILIARY_FILE_NAME, INDEX_FILE_NAME, IndexType};
use lance_linalg::distance::DistanceType;
use lance_table::format::{IndexMetadata, pb};
use roaring::RoaringBitmap;

use crate::commit::Change;
use crate::errors::{pending, readable};
use crate::{Dataset, IndexMetric, Pending, Quantizer};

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

/// Returns the fields for a row's id and its partition, and with a quantizer for its codes too.
pub fn assignment_fields(quantizer: Option<&Quantizer>, dimension: usize) -> Result<Vec<Field>> {
    let mut fields = vec![Field::new("row_id", DataType::UInt64, false)];
    // Lance reads the two kinds of file by different names.
    match quantizer {
        Some(quantizer) => {
            fields.push(Field::new(PART_ID_COLUMN, DataType::UInt32, true));
            fields.extend(quantizer.fields(dimension)?);
        }
        None => fields.push(Field::new("partition", DataType::UInt32, false)),
    }
    Ok(fields)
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
            let count = plan.centroids.len();
            let mut ivf = IvfBuildParams::try_with_centroids(count, Arc::new(plan.centroids))?;
            let uri = plan.scratch.join("assignments");
            let uri = uri.to_string_lossy().into_owned();
            let insert = InsertBuilder::new(uri.as_str());
            insert.execute_stream(plan.assignments).await?;
            let params = match plan.quantizer {
                None => {
                    ivf.precomputed_partitions_file = Some(uri);
                    VectorIndexParams::with_ivf_flat_params(DistanceType::Cosine, ivf)
                }
                Some(Quantizer(quantizer)) => {
                    let folder = lance_io::object_store::ObjectStore::from_uri(&uri).await?.1;
                    ivf.precomputed_shuffle_buffers = Some((folder, Vec::new()));
                    let mut rq = RQBuildParams::new(quantizer.metadata_ref().num_bits);
                    rq.rotation_type = quantizer.metadata_ref().rotation_type;
                    rq.rotation = Some(quantizer.metadata_ref().clone());
                    VectorIndexParams::with_ivf_rq_params(DistanceType::Cosine, ivf, rq)
                }
            };
            let mut dataset = lance::Dataset::clone(&self.inner);
            let path = format_field_path(&[plan.column]);
            let paths = [path.as_str()];
            let mut builder = (dataset.create_index_builder(&paths, IndexType::Vector, &params))
                .name(plan.name.to_owned())
                .replace(true)
                .fragments(plan.fragments.iter().collect())
                .progress(Arc::new(Relay(plan.progress)));
            Ok(BuiltSegment(builder.execute_uncommitted().await?))
        })
    }

    /// Has Lance build one segment that covers all the fragments.
    pub fn build_stock_segment<'a>(&'a self, index: StockIndex<'a>) -> Pending<'a, BuiltSegment> {
        pending(async move {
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
        let name = match stage {
            "shuffle" => "sorting rows by partition",
            _ => "writing the index",
        };
        self.0.begin(name, total);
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
