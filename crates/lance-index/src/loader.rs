//! Reads the vectors of a Lance index's partitions from the table, when they are first needed.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, RwLock};

use super::columns::SCAN_ROWS_PER_TAKE;
use super::indexed::IndexedColumn;
use super::survey::each_partition;
use sieve_engine::index::distribute::{Assigned, Assignment, LazyFile, distribute};
use sieve_engine::index::kmeans::Sample;
use sieve_engine::index::{Partition, PartitionLoader, RowsRead, transient};
use sieve_engine::vectors::{MemoryRows, Vectors, sample_positions};
use sieve_kernel::SketchModel;
use sieve_runtime::{Reservation, Resources, Slab};

/// A partition's rows are scattered over the table. A few partitions are taken one by one, and
/// once that has cost as much as a scan, or soon will, all the others are read in one.
#[derive(Debug)]
pub(crate) struct Loader {
    column: Arc<IndexedColumn>,
    members: OnceCell<Members>,
    model: OnceCell<Arc<SketchModel>>,
    taken: AtomicUsize,
    /// Held for writing by the scan.
    scanning: RwLock<()>,
    file: LazyFile,
    unreported: Mutex<RowsRead>,
}

/// What is held for each row, and so is not read while the index's codes serve.
#[derive(Debug)]
struct Members {
    /// Of each partition.
    positions: Vec<Slab<u32>>,
    memory: Reservation,
    /// `None` when the vectors do not fit, and go to disk.
    vector_memory: Option<Reservation>,
}

impl Loader {
    pub fn new(column: Arc<IndexedColumn>) -> Self {
        Self {
            column,
            members: OnceCell::new(),
            model: OnceCell::new(),
            taken: AtomicUsize::new(0),
            scanning: RwLock::new(()),
            file: LazyFile::new(),
            unreported: Mutex::default(),
        }
    }

    async fn members(&self, resources: &Resources) -> Result<&Members> {
        let read = || async {
            let column = &self.column;
            let rows = self.column.columns.rows;
            let memory = resources.memory.reservation("the index");
            let mut all = vec![Vec::new(); column.stored.segments.len()];
            let keep = |segment: usize, positions| all[segment].push(positions);
            each_partition(resources, &column.stored, &column.live, rows, keep).await?;
            let vector_memory = resources.memory.reservation("the table's vectors");
            let fits = vector_memory.grow_if_ample(column.rows() * column.row_bytes()?);
            let partitions = column.partitions.iter();
            Ok(Members {
                positions: partitions
                    .map(|p| memory.held(std::mem::take(&mut all[p.segment][p.number])))
                    .collect::<Result<_>>()?,
                memory,
                vector_memory: fits.then_some(vector_memory),
            })
        };
        self.members.get_or_try_init(read).await
    }

    /// Returns how many rows it read.
    async fn fill(
        &self,
        resources: &Resources,
        partitions: &[Partition],
        wanted: Vec<usize>,
    ) -> Result<usize> {
        let column = &self.column;
        let members = self.members(resources).await?;
        let mut rows = resources.memory.vec("the index");
        rows.reserve(wanted.iter().map(|&at| members.positions[at].len()).sum())?;
        for (&at, slot) in wanted.iter().zip(0_u32..) {
            rows.extend(members.positions[at].iter().map(|&row| (row, slot)))?;
        }
        rows.sort_unstable();
        let count = rows.len();
        let positions = rows.iter().map(|row| row.0).collect();
        let kernel = resources.kernel;
        let batches = column.columns.read(resources, &column.name, positions);
        let assign = move |(positions, batch): (Vec<u32>, RecordBatch)| {
            let own = &rows[rows.partition_point(|row| row.0 < positions[0])..];
            let vectors = Arc::new(Vectors::new(kernel, batch.column(0))?);
            let assignment = |(row, _): (usize, _)| Assignment {
                row: row as u32,
                position: own[row].0,
                partition: own[row].1,
            };
            let rows = vectors.usable().map(assignment).collect();
            Ok(Assigned { vectors, rows })
        };
        let assigned = resources.workers.map_stream(batches, assign);
        let file = members.vector_memory.is_none().then_some(&self.file);
        let sets = distribute(
            resources,
            assigned,
            column.dimension,
            wanted.len(),
            file,
            &members.memory,
        );
        let sets = sets.await?;
        for (at, set) in wanted.into_iter().zip(sets) {
            partitions[at].fill(set);
        }
        self.unreported.lock().bytes += count * column.row_bytes()?;
        Ok(count)
    }
}

#[async_trait]
impl PartitionLoader for Loader {
    async fn load(
        &self,
        resources: &Resources,
        partitions: &[Partition],
        wanted: usize,
        demand: usize,
    ) -> Result<()> {
        let missing = |at: &usize| partitions[*at].loaded().is_none();
        let expected = self
            .taken
            .fetch_add(1, Ordering::Relaxed)
            .saturating_add(demand);
        let count = self.column.partitions.len();
        if expected < count / SCAN_ROWS_PER_TAKE {
            let _taking = self.scanning.read().await;
            let wanted = [wanted].into_iter().filter(missing).collect();
            let rows = self.fill(resources, partitions, wanted).await?;
            self.unreported.lock().taken += rows;
        } else {
            let _scanning = self.scanning.write().await;
            let wanted = (0..count).filter(missing).collect();
            let rows = self.fill(resources, partitions, wanted).await?;
            self.unreported.lock().scanned += rows;
        }
        Ok(())
    }

    async fn model(&self, resources: &Resources) -> Result<Arc<SketchModel>> {
        let fit = || async {
            let column = &self.column;
            let dimension = self.column.dimension;
            // The vectors have the first claim on memory, ahead of the sketches that follow from this.
            self.members(resources).await?;
            let positions =
                sample_positions(column.columns.rows, SketchModel::sample_size(dimension));
            let sets = self.vectors(resources, positions).await?;
            transient::fit_model(resources, &Sample::new(resources.kernel, dimension, &sets)).await
        };
        self.model.get_or_try_init(fit).await.cloned()
    }

    async fn vectors(&self, resources: &Resources, positions: Vec<u32>) -> Result<Vec<MemoryRows>> {
        let column = &self.column;
        (column.columns)
            .read_vectors(resources, &column.name, column.dimension, positions)
            .await
    }

    fn take_counts(&self) -> RowsRead {
        std::mem::take(&mut self.unreported.lock())
    }
}
