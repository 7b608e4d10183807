//! The batches of a staged relation, each in memory or in a spill file.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use datafusion_common::Result;
use futures::StreamExt;
use futures::stream::BoxStream;
use parking_lot::Mutex;

use crate::vectors::{Place, VectorFile, Vectors, content_hash};
use sieve_kernel::{Kernel, Slab};
use sieve_runtime::{Reservation, Resources, SpillFile, SpilledBatch, pieces, used_bytes};

#[derive(Debug)]
pub(super) struct Piece {
    pub first_row: usize,
    pub dimension: Option<usize>,
    pub kept: RecordBatch,
    /// Of the usable rows.
    pub hashes: Slab<u64>,
    pub data: Data,
}

#[derive(Debug)]
pub(super) enum Data {
    Memory(RecordBatch, Arc<Vectors>),
    Disk(Spilled),
}

#[derive(Debug)]
pub(super) struct Spilled {
    pub file: Arc<SpillFile>,
    pub batch: SpilledBatch,
    /// Of every row's vector, in the same file.
    pub places: Slab<Place>,
    pub element: DataType,
}

/// Memory while it is ample, and from then on a file.
#[derive(Debug)]
pub(super) struct Store {
    pub kernel: Kernel,
    pub column: usize,
    pub memory: Arc<Reservation>,

    pub file: Mutex<Option<Arc<SpillFile>>>,
}

impl Spilled {
    pub fn vector_file(&self, dimension: usize) -> Arc<VectorFile> {
        Arc::new(VectorFile::new(
            Arc::clone(&self.file),
            dimension,
            self.element.clone(),
        ))
    }
}

impl Piece {
    pub fn batch(&self) -> Result<RecordBatch> {
        match &self.data {
            Data::Memory(batch, _) => Ok(batch.clone()),
            Data::Disk(spilled) => spilled.file.read_batch(spilled.batch),
        }
    }
}

impl Store {
    pub async fn read(
        &self,
        resources: &Resources,
        mut stream: BoxStream<'static, Result<RecordBatch>>,
        kept: &[usize],
    ) -> Result<Vec<Piece>> {
        let mut staged = Vec::new();
        while let Some(batch) = stream.next().await.transpose()? {
            let row_bytes = used_bytes(&batch).div_ceil(batch.num_rows().max(1));
            for batch in pieces(batch) {
                let bytes = row_bytes * batch.num_rows();
                resources.progress.advance(batch.num_rows());
                let stage = || self.stage(resources, batch, bytes, kept);
                staged.push(resources.workers.run_here(stage).await?);
                tokio::task::yield_now().await;
            }
        }
        Ok(staged)
    }

    fn stage(
        &self,
        resources: &Resources,
        batch: RecordBatch,
        bytes: usize,
        kept: &[usize],
    ) -> Result<Piece> {
        let vectors = Vectors::new(self.kernel, batch.column(self.column))?;
        let mut hashes = Slab::with_capacity(vectors.len());
        hashes.extend(vectors.usable().map(|(_, vector)| content_hash(vector)));
        let bytes = bytes + vectors.extra_bytes() + size_of_val(&hashes[..]);
        let fits = self.file.lock().is_none() && self.memory.grow_if_ample(bytes);
        let piece = Piece {
            first_row: 0,
            dimension: vectors.dimension(batch.schema_ref().field(self.column).name())?,
            kept: batch.project(kept)?,
            hashes,
            data: Data::Memory(batch, Arc::new(vectors)),
        };
        if fits {
            Ok(piece)
        } else {
            self.spill(resources, piece)
        }
    }

    /// Moves all of `piece` out of memory. Its hashes, places and kept columns are seldom read, so they go too.
    pub fn spill(&self, resources: &Resources, mut piece: Piece) -> Result<Piece> {
        if let Data::Memory(batch, vectors) = &piece.data {
            let file = match &mut *self.file.lock() {
                Some(file) => Arc::clone(file),
                none => Arc::clone(none.insert(Arc::new(SpillFile::create(resources)?))),
            };

            let (element, values) = vectors.stored();
            let (batch, start) = file.append_batch_with(batch, values)?;
            let mut places = Slab::from(vectors.places_in_file(start));
            resources.memory.spill(&mut places)?;
            resources.memory.spill(&mut piece.hashes)?;
            piece.kept = resources.memory.spilled_batch(&piece.kept)?;
            piece.data = Data::Disk(Spilled {
                file,
                batch,
                places,
                element,
            });
        }
        Ok(piece)
    }

    pub fn vectors(&self, piece: &Piece) -> Result<Arc<Vectors>> {
        match &piece.data {
            Data::Memory(_, vectors) => Ok(Arc::clone(vectors)),
            Data::Disk(..) => {
                Vectors::new(self.kernel, piece.batch()?.column(self.column)).map(Arc::new)
            }
        }
    }
}
