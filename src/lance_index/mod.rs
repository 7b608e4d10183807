//! Partitions from a Lance dataset's IVF index.
//!
//! Of any IVF index only the centroids and each partition's row ids are read. Vectors come from
//! the table, so every index type gives the same exact scores, and no index format is decoded here.

mod addresses;
mod build;
mod columns;
mod filtered;
mod live_rows;
mod loader;
mod rq_codes;
mod stored;
mod upkeep;

use std::sync::Arc;

use datafusion::common::Result;
use futures::{StreamExt, TryStreamExt};
use sieve_lance::Dataset;
use tokio::sync::OnceCell;

pub(crate) use build::{IndexKind, IndexSpec, Recipe, build_segment, train};
pub(crate) use columns::LanceColumns;
pub(crate) use upkeep::update_indexes;

use self::live_rows::LiveRows;
use self::loader::Loader;
use self::stored::StoredIndex;
use sieve_engine::index::kmeans::Sample;
use sieve_engine::index::transient::{self, Input, Layout, Staged};
use sieve_engine::index::{Index, Partition};
use sieve_engine::runtime::{Resources, Workers};
use sieve_engine::vectors::{RowSet, sample_positions};
use sieve_kernel::SketchModel;

/// One vector column of one version of a dataset, shared by the statements that search it.
#[derive(Debug)]
pub(crate) struct LanceCorpus {
    pub columns: Arc<LanceColumns>,
    pub column: String,
    stored: OnceCell<StoredIndex>,
    index: OnceCell<Arc<Index>>,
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
            index: OnceCell::new(),
        });
        if !corpus.stored.initialized() {
            let (corpus, resources) = (Arc::clone(&corpus), resources.clone());
            Workers::spawn(async move { corpus.stored(&resources).await.map(drop) }).await?;
        }
        Ok(corpus)
    }

    /// How the index is used, or why it is not.
    pub fn description(&self) -> &str {
        self.stored.get().map_or("", |stored| &stored.description)
    }

    pub fn is_indexed(&self) -> bool {
        self.stored
            .get()
            .is_some_and(|stored| !stored.segments.is_empty())
    }

    pub async fn index(self: &Arc<Self>, resources: &Resources) -> Result<Arc<Index>> {
        if let Some(index) = self.index.get() {
            return Ok(Arc::clone(index));
        }
        let (corpus, resources) = (Arc::clone(self), resources.clone());
        Workers::spawn(async move {
            let load = || corpus.load(&resources);
            corpus.index.get_or_try_init(load).await.cloned()
        })
        .await
    }

    async fn stored(&self, resources: &Resources) -> Result<&StoredIndex> {
        let open = || StoredIndex::open(resources, &self.columns, &self.column);
        self.stored.get_or_try_init(open).await
    }

    async fn load(&self, resources: &Resources) -> Result<Arc<Index>> {
        let stored = self.stored(resources).await?;
        let mut index = Index::empty(self.columns.rows, stored.dimension);
        let mut unclaimed = vec![true; index.rows];
        if let Some(dimension) = stored.dimension.filter(|_| !stored.segments.is_empty()) {
            self.add_stored(resources, stored, dimension, &mut unclaimed, &mut index)
                .await?;
        }
        // Appended and updated rows, and any that Lance left out.
        let rest: Vec<u32> = (0..index.rows as u32)
            .filter(|&at| unclaimed[at as usize])
            .collect();
        self.add_transient(resources, &mut index, rest).await?;
        Ok(Arc::new(index))
    }

    async fn add_transient(
        &self,
        resources: &Resources,
        index: &mut Index,
        positions: Vec<u32>,
    ) -> Result<()> {
        let batches = self
            .columns
            .read(resources, &self.column, positions.clone());
        let input = Input {
            streams: vec![batches.map_ok(|(_, batch)| batch).boxed()],
            column: 0,
            kept: Vec::new(),
        };
        let staged = Staged::read(resources, input).await?;
        transient::add_segment(resources, index, &staged, Layout::Clustered, move |row| {
            positions[row]
        })
        .await
    }

    async fn add_stored(
        &self,
        resources: &Resources,
        stored: &StoredIndex,
        dimension: usize,
        unclaimed: &mut [bool],
        index: &mut Index,
    ) -> Result<()> {
        let memory =
            (resources.memory).reserve("the index", index.rows * (RowSet::BYTES_PER_ROW + 8))?;
        let live = Arc::new(LiveRows::read(resources, &self.columns).await?);
        let mut members = Vec::new();
        for segment in &stored.segments {
            let mut partitions = segment.positions(resources, &live).await?;
            for positions in &mut partitions {
                positions.retain(|&at| std::mem::take(&mut unclaimed[at as usize]));
            }
            let sizes = || partitions.iter().map(Vec::len);
            let centroids = segment.centroids.occupied(resources.kernel, sizes());
            index.push_segment(
                centroids,
                sizes().map(Partition::unloaded),
                Some(segment.kind.clone()),
            );
            members.extend(
                partitions
                    .into_iter()
                    .filter(|positions| !positions.is_empty()),
            );
        }
        if !members.is_empty() {
            let positions = sample_positions(index.rows, SketchModel::sample_size(dimension));
            let sets = self
                .columns
                .read_vectors(resources, &self.column, dimension, positions)
                .await?;
            let sample = Sample::new(resources.kernel, dimension, &sets);
            index.model = Some(transient::fit_model(resources, &sample).await?);
            let loader = Loader::new(
                resources,
                Arc::clone(&self.columns),
                &self.column,
                dimension,
                members,
            )?;
            index.loader = Some(Arc::new(loader));
            index.memory.push(Arc::new(memory));
        }
        Ok(())
    }
}
