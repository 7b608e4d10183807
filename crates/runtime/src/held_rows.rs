//! A copy of some columns of a table, taken while its rows stream past to another reader.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion_common::Result;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use crate::{BatchColumns, Reservation, Resources, SpillFile, SpilledBatch, pieces, used_bytes};

type Batches = BoxStream<'static, Result<RecordBatch>>;

/// Holds on to rows as they pass.
pub struct RowHolder {
    resources: Resources,
    /// The indices of the columns that are fetched by position.
    keys: Vec<usize>,
    /// The indices of the columns that are read again in order.
    columns: Vec<usize>,
    taken: Mutex<Taken>,
}

struct Taken {
    /// Each stream's batches, with their keys.
    streams: Vec<Vec<(RecordBatch, Piece)>>,
    file: Option<Arc<SpillFile>>,
    key_memory: Arc<Reservation>,
    row_memory: Reservation,
}

#[derive(Debug)]
enum Piece {
    Memory(RecordBatch),
    Disk(Arc<SpillFile>, SpilledBatch),
}

/// The rows that a [`RowHolder`] saw.
#[derive(Debug)]
pub struct HeldRows {
    pub rows: usize,
    pub keys: Arc<BatchColumns>,
    /// Each piece comes with the position of its first row.
    pieces: Vec<(usize, Piece)>,
    _memory: Reservation,
}

impl Taken {
    fn new(resources: &Resources) -> Self {
        Self {
            streams: Vec::new(),
            file: None,
            key_memory: Arc::new(resources.memory.reservation("the table's columns")),
            row_memory: resources.memory.reservation("the table's rows"),
        }
    }
}

impl RowHolder {
    pub fn new(resources: &Resources, keys: Vec<usize>, columns: Vec<usize>) -> Arc<Self> {
        Arc::new(Self {
            resources: resources.clone(),
            keys,
            columns,
            taken: Mutex::new(Taken::new(resources)),
        })
    }

    /// Gives back `stream`, whose rows follow those of the streams that were watched before it.
    pub fn watch(self: &Arc<Self>, stream: Batches) -> Batches {
        let streams = &mut self.taken.lock().streams;
        let number = streams.len();
        streams.push(Vec::new());
        let holder = Arc::clone(self);
        let hold = move |batch: RecordBatch| {
            let held = pieces(batch.clone()).try_for_each(|piece| holder.hold(number, &piece));
            std::future::ready(held.map(|()| batch))
        };
        stream.and_then(hold).boxed()
    }

    fn hold(&self, stream: usize, batch: &RecordBatch) -> Result<()> {
        let rows = batch.project(&self.columns)?;
        // Copying the keys, and perhaps spilling them, must not hold up the other streams.
        let key_memory = Arc::clone(&self.taken.lock().key_memory);
        let keys = key_memory.held_batch(&batch.project(&self.keys)?)?;
        let mut taken = self.taken.lock();
        if rows.num_columns() == 0 || taken.row_memory.grow_if_ample(used_bytes(&rows)) {
            taken.streams[stream].push((keys, Piece::Memory(rows)));
            return Ok(());
        }
        let file = match &taken.file {
            Some(file) => Arc::clone(file),
            None => Arc::clone(
                taken
                    .file
                    .insert(Arc::new(SpillFile::create(&self.resources)?)),
            ),
        };
        drop(taken);
        let spilled = file.append_batch(&rows)?;
        self.taken.lock().streams[stream].push((keys, Piece::Disk(file, spilled)));
        Ok(())
    }

    /// Call this once every stream has ended.
    pub fn finish(&self) -> Arc<HeldRows> {
        let taken = std::mem::replace(&mut *self.taken.lock(), Taken::new(&self.resources));
        let mut rows = 0;
        let mut key_batches = Vec::new();
        let mut pieces = Vec::new();
        for (keys, piece) in taken.streams.into_iter().flatten() {
            pieces.push((rows, piece));
            rows += keys.num_rows();
            key_batches.push(keys);
        }
        Arc::new(HeldRows {
            rows,
            keys: Arc::new(BatchColumns::new(key_batches, taken.key_memory)),
            pieces,
            _memory: taken.row_memory,
        })
    }
}

impl HeldRows {
    /// Applies `work` to each batch and its first row's position, in parallel and in order.
    pub fn map_batches<T: Send + 'static>(
        self: &Arc<Self>,
        resources: &Resources,
        work: impl Fn(usize, RecordBatch) -> Result<T> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let held = Arc::clone(self);
        let work = move |at: usize| match &held.pieces[at] {
            (first_row, Piece::Memory(batch)) => work(*first_row, batch.clone()),
            (first_row, Piece::Disk(file, batch)) => work(*first_row, file.read_batch(*batch)?),
        };
        resources.workers.map(0..self.pieces.len(), work)
    }
}
