//! A Lance dataset's IVF index as the engine's partitions, and the building of one.
//!
//! Any IVF index gives centroids and each partition's row ids. IVF_RQ and IVF_FLAT also give codes,
//! which refuse pairs. Scores come from the table, so every index type gives the same ones.
//!
//! Its interfaces serve the `datafusion-sieve` crate, and may change in any release.

#![forbid(unsafe_code)]

mod addresses;
mod build;
mod codes;
mod columns;
mod filtered;
mod growth;
mod indexed;
mod live_rows;
mod loader;
mod other_metrics;
mod rq_codes;
mod segments;
mod stored;
mod survey;
mod upkeep;

use std::future::ready;
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, BooleanBufferBuilder, RecordBatch};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::{StreamExt, TryStreamExt};
use sieve_lance::{Dataset, IndexMetric};
use tokio::sync::OnceCell;

pub use build::{IndexKind, IndexSpec, Recipe, build_segment, train};
pub use columns::LanceColumns;
pub use growth::{IndexChange, grow_index};
pub use other_metrics::{MetricIndex, build_for_metric};
pub use upkeep::optimize_table;

use self::indexed::{IndexedColumn, StoredPartition};
use self::live_rows::LiveRows;
use self::loader::Loader;
use self::stored::StoredIndex;
use self::survey::Survey;
use sieve_engine::index::transient::{self, Input, Layout, Staged};
use sieve_engine::index::{Index, Partition};
use sieve_engine::metric::Metric;
use sieve_engine::vectors::Vectors;
use sieve_runtime::{Resources, Workers};

/// One vector column of one version of a dataset, shared by the statements that search it.
#[derive(Debug)]
pub struct LanceCorpus {
    pub columns: Arc<LanceColumns>,
    pub column: String,
    stored: OnceCell<Arc<StoredIndex>>,
    loaded: OnceCell<Loaded>,
}

#[derive(Debug)]
struct Loaded {
    index: Arc<Index>,
    /// The rows that are in no partition.
    left_out: Vec<u32>,
}

impl LanceCorpus {
    /// Reads the index's metadata and no more.
    pub async fn open(resources: &Resources, dataset: Dataset, column: &str) -> Result<Arc<Self>> {
        let version = dataset.fingerprint();
        let name = format!("{:?}", (dataset.uri(), column));
        let columns = Arc::new(LanceColumns::new(dataset).await?);
        let corpus = resources.cache.get_or_insert(name, Some(version), || Self {
            columns,
            column: column.to_owned(),
            stored: OnceCell::new(),
            loaded: OnceCell::new(),
        });
        if !corpus.stored.initialized() {
            let corpus = Arc::clone(&corpus);
            let resources = resources.clone();
            Workers::spawn(async move { corpus.stored(&resources).await.map(drop) }).await?;
        }
        Ok(corpus)
    }

    /// How the index is used, or why it is not.
    pub fn description(&self) -> &str {
        self.stored.get().map_or("", |stored| &stored.description)
    }

    /// The fullest index of an L2 or dot `metric`.
    pub fn index_of_metric(&self, metric: Metric) -> Option<&MetricIndex> {
        let metric = other_metrics::in_lance(metric);
        (self.stored.get()?.other_metrics.iter()).find(|index| index.metric() == metric)
    }

    pub fn is_indexed(&self) -> bool {
        self.stored
            .get()
            .is_some_and(|stored| !stored.segments.is_empty())
    }

    /// Each statement asks for this once.
    pub async fn index(self: &Arc<Self>, resources: &Resources) -> Result<Arc<Index>> {
        let index = match self.loaded.get() {
            Some(loaded) => Arc::clone(&loaded.index),
            None => {
                let corpus = Arc::clone(self);
                let resources = resources.clone();
                Workers::spawn(
                    async move { Ok(Arc::clone(&corpus.loaded(&resources).await?.index)) },
                )
                .await?
            }
        };
        (index.codes.iter()).for_each(|codes| codes.costs.count_statement());
        Ok(index)
    }

    /// Returns the positions of rows whose vectors can match nothing. Among them are all that could
    /// equal one of `others`, which have the table's columns.
    pub async fn unusable_rows(
        &self,
        resources: &Resources,
        others: SendableRecordBatchStream,
    ) -> Result<Vec<u32>> {
        // A cosine index leaves out every unusable vector but one with a null element, where Lance
        // indexes whatever number lies under the null.
        let mut parts = (self.stored(resources).await?.segments.iter()).flat_map(|s| &s.parts);
        let is_cosine = parts.all(|part| part.metric() == IndexMetric::Cosine);
        let may_be_indexed = |batch: RecordBatch| ready(has_null_element(&batch[&self.column[..]]));
        let suspects = if is_cosine && !others.try_any(may_be_indexed).await? {
            self.loaded(resources).await?.left_out.clone()
        } else {
            (0..self.columns.rows as u32).collect()
        };
        let mut pieces = self.columns.read(resources, &self.column, suspects);
        let mut unusable = Vec::new();
        while let Some((positions, batch)) = pieces.try_next().await? {
            let vectors = Vectors::new(resources.kernel, batch.column(0))?;
            let rows = (0..vectors.len()).filter(|&row| vectors.get(row).is_none());
            unusable.extend(rows.map(|row| positions[row]));
        }
        Ok(unusable)
    }

    async fn stored(&self, resources: &Resources) -> Result<&Arc<StoredIndex>> {
        let open = || async {
            (StoredIndex::open(resources, &self.columns, &self.column).await).map(Arc::new)
        };
        self.stored.get_or_try_init(open).await
    }

    async fn loaded(&self, resources: &Resources) -> Result<&Loaded> {
        self.loaded.get_or_try_init(|| self.load(resources)).await
    }

    async fn load(&self, resources: &Resources) -> Result<Loaded> {
        let stored = self.stored(resources).await?;
        let mut index = Index::empty(self.columns.rows, stored.dimension);
        let mut rest = match stored.dimension.filter(|_| !stored.segments.is_empty()) {
            Some(dimension) => {
                self.add_stored(resources, stored, dimension, &mut index)
                    .await?
            }
            None => (0..index.rows as u32).collect(),
        };
        self.add_transient(resources, &mut index, rest.clone())
            .await?;
        let sets = index.partitions.iter().filter_map(Partition::loaded);
        let mut is_usable = BooleanBufferBuilder::new(0);
        is_usable.append_n(rest.last().map_or(0, |&last| last as usize + 1), false);
        sets.flat_map(|set| set.labels.iter())
            .for_each(|&at| is_usable.set_bit(at as usize, true));
        rest.retain(|&at| !is_usable.get_bit(at as usize));
        rest.shrink_to_fit();
        Ok(Loaded {
            index: Arc::new(index),
            left_out: rest,
        })
    }

    /// Reads the vectors at ascending `positions`.
    pub async fn stage(&self, resources: &Resources, positions: Vec<u32>) -> Result<Arc<Staged>> {
        let batches = self.columns.read(resources, &self.column, positions);
        let input = Input {
            streams: vec![batches.map_ok(|(_, batch)| batch).boxed()],
            column: 0,
            kept: Vec::new(),
        };
        Staged::read(resources, input).await
    }

    async fn add_transient(
        &self,
        resources: &Resources,
        index: &mut Index,
        positions: Vec<u32>,
    ) -> Result<()> {
        let staged = self.stage(resources, positions.clone()).await?;
        transient::add_segment(resources, index, &staged, Layout::Clustered, move |row| {
            positions[row]
        })
        .await
    }

    /// Adds the stored partitions, without reading any. Returns the rows that are in none.
    async fn add_stored(
        &self,
        resources: &Resources,
        stored: &Arc<StoredIndex>,
        dimension: usize,
        index: &mut Index,
    ) -> Result<Vec<u32>> {
        let live = Arc::new(LiveRows::read(resources, &self.columns).await?);
        let survey = Survey::of(resources, stored, &live, index.rows).await?;
        let mut partitions = Vec::new();
        for (at, (segment, sizes)) in stored.segments.iter().zip(&survey.sizes).enumerate() {
            index.push_segment(
                (segment.centroids).occupied(resources.kernel, sizes.iter().copied()),
                sizes.iter().copied().map(Partition::unloaded),
                Some(segment.kind.clone()),
            );
            let occupied = sizes.iter().enumerate().filter(|(_, rows)| **rows > 0);
            partitions.extend(occupied.map(|(number, &rows)| StoredPartition {
                segment: at,
                number,
                rows,
            }));
        }
        if !partitions.is_empty() {
            let column = Arc::new(IndexedColumn {
                columns: Arc::clone(&self.columns),
                name: self.column.clone(),
                stored: Arc::clone(stored),
                dimension,
                live,
                partitions,
            });
            if !survey.has_repeats {
                index.codes = codes::open(resources, &column).await?.map(Arc::new);
            }
            index.loader = Some(Arc::new(Loader::new(column)));
        }
        Ok(survey.unindexed)
    }
}

/// Only fixed-size lists are looked at, since Lance indexes no others.
fn has_null_element(vectors: &dyn Array) -> bool {
    let lists = vectors.as_fixed_size_list_opt();
    lists.is_some_and(|lists| lists.iter().flatten().any(|vector| vector.null_count() > 0))
}
