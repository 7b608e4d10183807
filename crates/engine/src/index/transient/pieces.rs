//! The batches of a staged relation, each in memory or in a spill file.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion_common::Result;
use futures::StreamExt;
use futures::stream::BoxStream;
use parking_lot::Mutex;

use crate::vectors::{Place, VectorFile, Vectors, content_hash};
use sieve_kernel::Kernel;
use sieve_runtime::{Reservation, Resources, SpillFile, SpilledBatch, pieces, used_bytes};

#[derive(Debug)]
pub(super) struct Piece {
    pub first_row: usize,
    pub dimension: Option<usize>,
    pub kept: RecordBatch,
    /// Of the usable rows.
    pub hashes: Vec<u64>,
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
    pub places: Vec<Place>,
    pub is_wide: bool,
}

/// Memory while it is ample, and from then on a file.
#[derive(Debug)]
pub(super) struct Store {
    pub kernel: Kernel,
    pub column: usize,
    pub memory: Arc<Reservation>,
    /// For hashes and places.
    pub row_memory: Reservation,
    pub file: Mutex<Option<Arc<SpillFile>>>,
}

impl Spilled {
    pub fn vector_file(&self, dimension: usize) -> Arc<VectorFile> {
        Arc::new(VectorFile::new(
            Arc::clone(&self.file),
            dimension,
            self.is_wide,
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
        let hashes: Vec<u64> = vectors.usable().map(|(_, v)| content_hash(v)).collect();
        self.row_memory.grow(size_of_val(&hashes[..]))?;
        let fits =
            self.file.lock().is_none() && self.memory.grow_if_ample(bytes + vectors.extra_bytes());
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

    pub fn spill(&self, resources: &Resources, mut piece: Piece) -> Result<Piece> {
        if let Data::Memory(batch, vectors) = &piece.data {
            let file = match &mut *self.file.lock() {
                Some(file) => Arc::clone(file),
                none => Arc::clone(none.insert(Arc::new(SpillFile::create(resources)?))),
            };
            self.row_memory.grow(vectors.len() * size_of::<Place>())?;
            let (batch, start) = file.append_batch_with(batch, vectors.bytes())?;
            piece.data = Data::Disk(Spilled {
                file,
                batch,
                places: vectors.places_in_file(start),
                is_wide: vectors.is_wide(),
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
