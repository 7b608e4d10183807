//! A table as a search sees it: centroids, and each partition's rows.
//!
//! Rows are known by their *position* in the table's own order. Partitions come from a stored index,
//! through a [`PartitionLoader`], or from k-means at the start of the statement ([`transient`]).
//! A stored index may also have [`Codes`], by which it is searched without its partitions' vectors.

mod codes;
mod corpus;
mod costs;
pub mod distribute;
mod gather;
pub mod kmeans;
mod row_filter;
mod screens;
pub mod transient;
mod window;

use std::fmt::Debug;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use datafusion_common::{Result, internal_datafusion_err};

pub use codes::{CodeSource, Codes, PartitionCodes};
pub use corpus::OpenCorpus;
pub use costs::{Costs, TableShape};
pub use gather::gather;
pub use row_filter::RowFilter;
pub use screens::{FoldedPartition, Screens};
pub use sieve_runtime::{BatchColumns, Columns, ShardedColumns, check_row_count, position_ranges};

use crate::vectors::{MemoryRows, RowSet};
use sieve_kernel::{Centroids, SketchModel};
use sieve_runtime::{ReadFrom, Reservation, Resources, Workers};

/// One table's vectors, partitioned.
#[derive(Debug)]
pub struct Index {
    /// The number of rows in the table, usable or not.
    pub rows: usize,
    /// How many of those rows a filter leaves out.
    pub filtered_out: usize,
    /// The length of the vectors, or `None` if neither the type nor any row gives it.
    pub dimension: Option<usize>,
    pub segments: Vec<Segment>,
    pub partitions: Vec<Partition>,
    /// The sketch model of the rows that are in no stored partition, if any of them is usable.
    pub model: Option<Arc<SketchModel>>,
    screens: screens::ScreenCache,
    known_windows: window::KnownWindows,
    pub loader: Option<Arc<dyn PartitionLoader>>,
    loader_model: OnceLock<Arc<SketchModel>>,
    /// The codes of the stored partitions, which come before the others.
    pub codes: Option<Arc<Codes>>,
    pub memory: Vec<Arc<Reservation>>,
}

/// Partitions that share one set of centroids, and so one stop line for each query.
#[derive(Debug)]
pub struct Segment {
    /// `None` when the rows are not clustered, so that a query must visit every partition.
    pub centroids: Option<Centroids>,
    pub partitions: Range<usize>,
    /// The kind of stored index, such as `IVF_RQ7`, or `None` if it was built for the search.
    pub stored_kind: Option<String>,
}

#[derive(Debug)]
pub struct Partition {
    /// The number of rows. It is never zero, since an empty partition must not count toward a window.
    pub len: usize,
    /// The rows are labelled by their positions, in ascending order.
    rows: OnceLock<RowSet>,
}

impl Partition {
    pub fn unloaded(len: usize) -> Self {
        Self {
            len,
            rows: OnceLock::new(),
        }
    }

    /// Does nothing if the partition is loaded already.
    pub fn fill(&self, rows: RowSet) {
        self.rows.get_or_init(|| rows);
    }

    pub fn loaded(&self) -> Option<&RowSet> {
        self.rows.get()
    }
}

impl From<RowSet> for Partition {
    fn from(rows: RowSet) -> Self {
        Self {
            len: rows.len(),
            rows: rows.into(),
        }
    }
}

/// Reads partitions when a search first needs them.
#[async_trait]
pub trait PartitionLoader: Debug + Send + Sync {
    /// Fills `partitions[wanted]`, and all the others if that is cheaper, given that about
    /// `demand` of them are wanted soon.
    async fn load(
        &self,
        resources: &Resources,
        partitions: &[Partition],
        wanted: usize,
        demand: usize,
    ) -> Result<()>;

    /// The model for the whole table, which takes a sample of it to fit.
    async fn model(&self, resources: &Resources) -> Result<Arc<SketchModel>>;

    /// Reads the usable vectors at ascending `positions`, without loading their partitions.
    async fn vectors(&self, resources: &Resources, positions: Vec<u32>) -> Result<Vec<MemoryRows>>;

    /// What has been read from the table since this was last called.
    fn take_counts(&self) -> RowsRead;
}

#[derive(Clone, Copy, Debug, Default)]
pub struct RowsRead {
    pub taken: usize,
    pub scanned: usize,
    pub bytes: usize,
}

impl Index {
    pub fn empty(rows: usize, dimension: Option<usize>) -> Self {
        Self {
            rows,
            filtered_out: 0,
            dimension,
            segments: Vec::new(),
            partitions: Vec::new(),
            model: None,
            screens: screens::ScreenCache::default(),
            known_windows: window::KnownWindows::default(),
            loader: None,
            loader_model: OnceLock::new(),
            codes: None,
            memory: Vec::new(),
        }
    }

    /// Adds the partitions that are not empty. `centroids` must have dropped the others.
    pub fn push_segment(
        &mut self,
        centroids: Option<Centroids>,
        partitions: impl Iterator<Item = Partition>,
        stored_kind: Option<String>,
    ) {
        let start = self.partitions.len();
        self.partitions
            .extend(partitions.filter(|partition| partition.len > 0));
        if self.partitions.len() > start {
            self.segments.push(Segment {
                centroids,
                partitions: start..self.partitions.len(),
                stored_kind,
            });
        }
    }

    /// Counts the rows that are in no partition because they cannot match.
    pub fn unusable_rows(&self) -> usize {
        self.rows
            - self.filtered_out
            - self
                .partitions
                .iter()
                .map(|partition| partition.len)
                .sum::<usize>()
    }

    /// Returns the codes, for as long as they are cheaper to search than the table.
    pub fn preferred_codes(&self, resources: &Resources) -> Option<&Arc<Codes>> {
        self.codes
            .as_ref()
            .filter(|codes| match resources.read_from {
                ReadFrom::Auto => !codes.costs.favour_table(resources) && !self.is_loaded(),
                ReadFrom::Index => true,
                ReadFrom::Table => false,
            })
    }

    fn is_loaded(&self) -> bool {
        (self.partitions.iter()).all(|partition| partition.loaded().is_some())
    }

    /// The model for the rows of every partition, or `None` if no row is usable.
    pub async fn whole_model(&self, resources: &Resources) -> Result<Option<Arc<SketchModel>>> {
        let Some(loader) = self.loader.clone() else {
            return Ok(self.model.clone());
        };
        if self.loader_model.get().is_none() {
            let resources = resources.clone();
            let model = Workers::spawn(async move { loader.model(&resources).await }).await?;
            self.loader_model.get_or_init(|| model);
        }
        Ok(self.loader_model.get().cloned())
    }

    /// A partition's rows. `demand` is about how many partitions will be asked for soon.
    pub async fn partition_rows(
        self: &Arc<Self>,
        resources: &Resources,
        partition: usize,
        demand: usize,
    ) -> Result<&RowSet> {
        let slot = &self.partitions[partition];
        if let (None, Some(loader)) = (slot.loaded(), self.loader.clone()) {
            let index = Arc::clone(self);
            let resources = resources.clone();
            Workers::spawn(async move {
                loader
                    .load(&resources, &index.partitions, partition, demand)
                    .await
            })
            .await?;
        }
        (slot.loaded()).ok_or_else(|| internal_datafusion_err!("partition {partition} not loaded"))
    }
}
