//! Lists, opens and drops a dataset's indexes.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::FixedSizeListArray;
use datafusion::common::{DataFusionError, Result};
use futures::FutureExt;
use lance::index::{DatasetIndexExt, DatasetIndexInternalExt};
use lance_core::datatypes::format_field_path;
use lance_index::metrics::NoOpMetricsCollector;
use lance_index::vector::VectorIndex;
use lance_index::vector::quantizer;
use lance_index::{INDEX_FILE_NAME, IndexType};
use lance_linalg::distance::DistanceType;
use lance_table::format::IndexMetadata;
use lance_table::system_index::frag_reuse::FRAG_REUSE_INDEX_NAME;
use roaring::RoaringBitmap;

use crate::commit::Change;
use crate::errors::pending;
use crate::partitions::RowFile;
use crate::{Dataset, Pending, Quantizer};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VectorIndexName {
    pub name: String,
    /// This is `None` if the vectors are inside another column.
    pub column: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IndexMetric {
    Cosine,
    L2,
    Dot,
    Hamming,
}

impl fmt::Display for IndexMetric {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// One segment of an IVF index.
#[derive(Clone, Debug)]
pub struct IndexSegment {
    pub(crate) index: Arc<dyn VectorIndex>,
    /// This is `None` if only Lance's own reader gives the right rows.
    pub(crate) file: Option<Arc<RowFile>>,
    /// Whether nothing shows that a row was deleted or moved since the segment was built.
    pub is_untouched: bool,
    /// The live fragments that it covers.
    pub fragments: RoaringBitmap,
    /// The segment's folder, by which errors name it.
    pub path: String,
}

impl Dataset {
    /// Returns the names of the indexes of every kind.
    pub fn index_names(&self) -> Pending<'_, BTreeSet<String>> {
        pending(async move {
            let indexes = self.inner.load_indices().await?;
            Ok(indexes.iter().map(|index| index.name.clone()).collect())
        })
    }

    pub fn vector_indexes(&self) -> Pending<'_, BTreeSet<VectorIndexName>> {
        let describe = |index: &IndexMetadata| {
            let details = index.index_details.as_ref()?;
            let mut fields = self.inner.schema().fields.iter();
            let field = fields.find(|field| Some(field.id) == index.keyed_field());
            IndexType::Vector
                .matches_details(details)
                .then(|| VectorIndexName {
                    name: index.name.clone(),
                    column: field.map(|field| field.name.clone()),
                })
        };
        pending(async move {
            let indexes = self.inner.load_indices().await?;
            Ok(indexes.iter().filter_map(describe).collect())
        })
    }

    /// Opens the segments of the index `name` that cover some live fragment.
    pub fn index_segments<'a>(
        &'a self,
        column: &'a str,
        name: &'a str,
    ) -> Pending<'a, Vec<IndexSegment>> {
        pending(async move {
            let live = self.fragments();
            let column = format_field_path(&[column]);
            // After a deferred compaction, the ids in the files are not the rows' own.
            let is_remapped = self.index_names().await?.contains(FRAG_REUSE_INDEX_NAME);
            let mut segments = Vec::new();
            for mut metadata in self.inner.load_indices_by_name(name).await? {
                // A segment that covers nothing may have no files.
                let covered = metadata.effective_fragment_bitmap(&live);
                let Some(fragments) = covered.filter(|fragments| !fragments.is_empty()) else {
                    continue;
                };
                self.locate(&mut metadata).await?;
                let path = format!("{}/_indices/{}", self.uri(), metadata.uuid);
                let index = (self.inner)
                    .open_vector_index_from_metadata(&column, &metadata, &NoOpMetricsCollector)
                    .await
                    .map_err(|e| DataFusionError::from(e).context(format!("opening {path}")))?;
                let file = RowFile::of(&self.inner, &metadata, &*index).filter(|_| !is_remapped);
                let has_deletions = (self.inner.fragments().iter())
                    .any(|f| f.deletion_file.is_some() && fragments.contains(f.id as u32));
                segments.push(IndexSegment {
                    is_untouched: file.is_some()
                        && !has_deletions
                        && !self.has_stable_row_ids()
                        && metadata.fragment_bitmap.as_ref() == Some(&fragments),
                    file: file.map(Arc::new),
                    index,
                    fragments,
                    path,
                });
            }
            Ok(segments)
        })
    }

    pub fn drop_index<'a>(&'a self, name: &'a str) -> Pending<'a, ()> {
        let change = Change {
            new_files: &[],
            verb: "dropped",
            needs_rows: false,
        };
        let commit = move |mut read: lance::Dataset| {
            async move { read.drop_index(name).await.map(|()| read) }.boxed()
        };
        pending(async move {
            let dropped = self.commit(change, commit).await?;
            // Lance drops the segments that were read, which a compaction may have replaced since.
            if dropped.index_names().await?.contains(name) {
                dropped.drop_index(name).await?;
            }
            Ok(())
        })
    }

    /// Corrects where a segment is said to be.
    ///
    /// When Lance 14 compacts a shallow clone or a branch, it writes the remapped segment into the
    /// clone, but still records it as being in the dataset that was cloned.
    async fn locate(&self, segment: &mut IndexMetadata) -> Result<()> {
        if segment.base_id.is_some() {
            let folder = self.inner.indices_dir().join(segment.uuid.to_string());
            let store = self.inner.object_store(None).await?;
            if store.exists(&folder.join(INDEX_FILE_NAME)).await? {
                segment.base_id = None;
            }
        }
        Ok(())
    }
}

impl IndexSegment {
    pub fn metric(&self) -> IndexMetric {
        match self.index.metric_type() {
            DistanceType::Cosine => IndexMetric::Cosine,
            DistanceType::L2 => IndexMetric::L2,
            DistanceType::Dot => IndexMetric::Dot,
            DistanceType::Hamming => IndexMetric::Hamming,
        }
    }

    /// Returns the index's type, such as `IVF_FLAT` or `IVF_RQ7`.
    pub fn kind(&self) -> String {
        let bits = self.quantizer().map(|rq| rq.bits().to_string());
        format!("{}{}", self.index.index_type(), bits.unwrap_or_default())
    }

    pub fn is_flat(&self) -> bool {
        self.index.index_type() == IndexType::IvfFlat
    }

    /// Returns `None` unless the index is IVF_RQ.
    pub fn quantizer(&self) -> Option<Quantizer> {
        match (self.index.index_type() == IndexType::IvfRq).then(|| self.index.quantizer())? {
            quantizer::Quantizer::Rabit(quantizer) => Some(Quantizer(quantizer)),
            _ => None,
        }
    }

    pub fn centroids(&self) -> Option<&FixedSizeListArray> {
        self.index.ivf_model().centroids_array()
    }

    pub fn partition_count(&self) -> usize {
        self.index.total_partitions()
    }
}
