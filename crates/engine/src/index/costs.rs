//! Decides between a stored index's codes and its table.
//!
//! Codes cost little to start with and more for each query. The table costs a scan, and is then the
//! faster. How many queries are to come is often not known, so searches use the codes until those have
//! cost as much as the scan would, which is never more than twice the better choice. The rows are
//! the same either way, so these estimates, in nanoseconds of one core, need only be rough.

use std::sync::atomic::{AtomicU64, Ordering};

use sieve_kernel::CodedRows;
use sieve_runtime::Resources;

/// To scan and sketch a row, for each dimension. A local table that the system has cached takes 5 on Zen 3 and 7 on Zen 5.
const SCAN: f64 = 6.0;
/// In an object store, a scan also waits for its bytes.
const REMOTE_SCAN: f64 = 14.0;
/// To screen a pair by its codes, for each dimension.
const PAIR: f64 = 1.0 / 128.0;
/// To take a row from the table, and to ask for any.
const TAKE: f64 = 5_000.0;
const CALL: f64 = 300_000.0;
/// To read and unpack a byte of the index.
const BYTE: f64 = 1.0;
/// The rows that a query is expected to take, charged before it runs.
const TAKES_A_QUERY: f64 = 2.0;
/// In an object store, each row taken is a request.
const REMOTE_TAKE: f64 = 16.0;
/// A table that does not fit must also be written to scratch space, and its survivors read from there.
const SPILLED_SCAN: f64 = 112.0;
/// A session is expected to repeat its searches this many times for each statement before the latest.
const REPEATED: u64 = 16;
/// The most of a local index's codes that a session's first search holds. To read a partition again costs
/// little beside screening it for many queries, and the system has the file cached anyway.
const FIRST_HELD_BYTES: usize = 1 << 30;

#[derive(Clone, Copy, Debug)]
pub struct TableShape {
    /// In the stored partitions.
    pub rows: usize,
    pub dimension: usize,
    /// Of a vector in memory.
    pub row_bytes: usize,
    pub largest_partition: usize,
    pub is_remote: bool,
}

/// What the searches of one version of a table have spent on its codes.
#[derive(Debug)]
pub struct Costs {
    pub shape: TableShape,
    reading: AtomicU64,
    /// What would be spent again by the same searches, with the codes cached.
    searching: AtomicU64,
    statements: AtomicU64,
}

impl Costs {
    pub fn new(shape: TableShape) -> Self {
        Self {
            shape,
            reading: AtomicU64::new(0),
            searching: AtomicU64::new(0),
            statements: AtomicU64::new(0),
        }
    }

    pub fn count_statement(&self) {
        self.statements.fetch_add(1, Ordering::Relaxed);
    }

    /// Charged as queries are admitted, which is well before the work is done.
    pub fn charge_queries(&self, queries: usize, rows_each: f64) {
        (self.searching).fetch_add(self.of_queries(queries, rows_each), Ordering::Relaxed);
    }

    /// Charges for queries that are still to come, but only if that settles it for the table. Otherwise they are charged
    /// as they are admitted.
    pub fn foresee(&self, resources: &Resources, queries: usize, rows_each: f64) {
        if self.favour_table_after(resources, self.of_queries(queries, rows_each)) {
            self.charge_queries(queries, rows_each);
        }
    }

    fn of_queries(&self, queries: usize, rows_each: f64) -> u64 {
        let each = rows_each * self.shape.dimension as f64 * PAIR + TAKES_A_QUERY * self.take();
        (queries as f64 * each) as u64
    }

    pub fn charge_take(&self, rows: usize) {
        let cost = CALL + rows as f64 * self.take();
        self.searching.fetch_add(cost as u64, Ordering::Relaxed);
    }

    pub(super) fn charge_read(&self, bytes: usize) {
        (self.reading).fetch_add((bytes as f64 * BYTE) as u64, Ordering::Relaxed);
    }

    fn take(&self) -> f64 {
        TAKE * if self.shape.is_remote {
            REMOTE_TAKE
        } else {
            1.0
        }
    }

    /// The memory that a partition's codes take.
    pub(super) fn held_bytes(&self, rows: usize) -> usize {
        CodedRows::bytes_for(rows, self.shape.dimension) + rows * size_of::<u32>()
    }

    /// Returns how many bytes of codes are worth holding, if memory allows.
    pub(super) fn most_held_bytes(&self) -> usize {
        if self.shape.is_remote || self.statements.load(Ordering::Relaxed) > 1 {
            usize::MAX
        } else {
            FIRST_HELD_BYTES
        }
    }

    /// How many partitions to be reading at once: enough to hide a store's latency, if memory allows.
    pub fn reads_in_flight(&self, resources: &Resources) -> usize {
        let wanted = resources.workers.count() * 4 + if self.shape.is_remote { 32 } else { 0 };
        // As they are stored, and as they are held.
        let bytes = 2 * self.held_bytes(self.shape.largest_partition);
        (resources.memory.free() / 4 / bytes).clamp(1, wanted)
    }

    /// Whether searches should read the table from here on.
    pub(super) fn favour_table(&self, resources: &Resources) -> bool {
        self.favour_table_after(resources, 0)
    }

    /// Whether they should once this much `more` is spent on searching the codes.
    fn favour_table_after(&self, resources: &Resources, more: u64) -> bool {
        let shape = self.shape;
        let room = resources.memory.limit() / 2;
        if self.held_bytes(shape.largest_partition) > room / 8 {
            return true;
        }
        let reading = self.reading.load(Ordering::Relaxed);
        let searching = self.searching.load(Ordering::Relaxed).saturating_add(more);
        let values = (shape.rows * shape.dimension) as f64;
        if shape.rows * shape.row_bytes <= room {
            let scan = values * if shape.is_remote { REMOTE_SCAN } else { SCAN };
            let earlier = self.statements.load(Ordering::Relaxed).saturating_sub(1);
            let weight = (earlier * REPEATED).max(1);
            return reading as f64 + searching as f64 * weight as f64 >= scan;
        }
        // Even a spilled table needs memory for each row's place and sketch.
        let can_spill = shape.rows * (64 + shape.dimension) <= room
            && resources.runtime.disk_manager.tmp_files_enabled();
        can_spill && reading as f64 + searching as f64 >= values * SPILLED_SCAN
    }
}
