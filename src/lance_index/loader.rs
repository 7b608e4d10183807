//! Reads the vectors of a Lance index's partitions from the table, when they are first needed.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use tokio::sync::RwLock;

use super::LanceColumns;
use super::columns::SCAN_ROWS_PER_TAKE;
use sieve_engine::index::distribute::{Assigned, Assignment, LazyFile, distribute};
use sieve_engine::index::{Partition, PartitionLoader};
use sieve_engine::runtime::{Reservation, Resources};
use sieve_engine::vectors::Vectors;

/// A partition's rows are scattered over the table. A few partitions are taken one by one, and
/// once that has cost as much as a scan, or soon will, all the others are read in one.
#[derive(Debug)]
pub(super) struct Loader {
    columns: Arc<LanceColumns>,
    column: String,
    dimension: usize,
    /// Each partition's positions.
    members: Vec<Vec<u32>>,
    taken: AtomicUsize,
    /// Held for writing by the scan.
    scanning: RwLock<()>,
    /// `None` when the vectors do not fit, and go to disk.
    memory: Option<Reservation>,
    file: LazyFile,
}

impl Loader {
    pub fn new(
        resources: &Resources,
        columns: Arc<LanceColumns>,
        column: &str,
        dimension: usize,
        members: Vec<Vec<u32>>,
    ) -> Result<Self> {
        let element_bytes = match columns.data_type(column)? {
            DataType::FixedSizeList(element, _) if *element.data_type() == DataType::Float64 => 8,
            _ => 4,
        };
        let rows: usize = members.iter().map(Vec::len).sum();
        let memory = resources.memory.reservation("the table's vectors");
        Ok(Self {
            memory: memory
                .grow_if_ample(rows * dimension * element_bytes)
                .then_some(memory),
            columns,
            column: column.to_owned(),
            dimension,
            members,
            taken: AtomicUsize::new(0),
            scanning: RwLock::new(()),
            file: LazyFile::new(),
        })
    }

    async fn fill(
        &self,
        resources: &Resources,
        partitions: &[Partition],
        wanted: Vec<usize>,
    ) -> Result<()> {
        let mut rows: Vec<(u32, u32)> = (wanted.iter().enumerate())
            .flat_map(|(slot, &at)| self.members[at].iter().map(move |&row| (row, slot as u32)))
            .collect();
        rows.sort_unstable();
        let positions = rows.iter().map(|row| row.0).collect();
        let (kernel, batches) = (
            resources.kernel,
            self.columns.read(resources, &self.column, positions),
        );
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
        let file = self.memory.is_none().then_some(&self.file);
        let sets = distribute(resources, assigned, self.dimension, wanted.len(), file).await?;
        for (at, set) in wanted.into_iter().zip(sets) {
            partitions[at].fill(set);
        }
        Ok(())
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
        if expected < self.members.len() / SCAN_ROWS_PER_TAKE {
            let _taking = self.scanning.read().await;
            self.fill(
                resources,
                partitions,
                [wanted].into_iter().filter(missing).collect(),
            )
            .await
        } else {
            let _scanning = self.scanning.write().await;
            self.fill(
                resources,
                partitions,
                (0..self.members.len()).filter(missing).collect(),
            )
            .await
        }
    }
}
