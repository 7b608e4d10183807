//! A relation read once and kept, in memory or on disk, for the several passes of a build.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion_common::Result;
use futures::future::try_join_all;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::index::kmeans::Sample;
use crate::index::{BatchColumns, check_row_count};
use crate::runtime::{
    Reservation, Resources, SpillFile, SpilledBatch, Workers, pieces, used_bytes,
};
use crate::vectors::{MemoryRows, Place, RowSet, VectorFile, Vectors, check_lengths, content_hash};
use sieve_kernel::Kernel;

/// What to stage.
pub struct Input {
    /// The relation's rows in order: all of the first stream, then the second, and so on.
    pub streams: Vec<BoxStream<'static, Result<RecordBatch>>>,
    /// The index of the vector column.
    pub column: usize,
    /// The columns that must stay in memory, for access by position.
    pub kept: Vec<usize>,
}

#[derive(Debug)]
pub struct Staged {
    pub rows: usize,
    pub usable: usize,
    pub dimension: Option<usize>,
    pub kept: Arc<BatchColumns>,
    pieces: Vec<Piece>,
    store: Arc<Store>,
}

#[derive(Debug)]
struct Piece {
    first_row: usize,
    dimension: Option<usize>,
    kept: RecordBatch,
    /// Of the usable rows.
    hashes: Vec<u64>,
    data: Data,
}

#[derive(Debug)]
enum Data {
    Memory(RecordBatch, Arc<Vectors>),
    Disk(Spilled),
}

#[derive(Debug)]
struct Spilled {
    file: Arc<SpillFile>,
    batch: SpilledBatch,
    /// Of every row's vector, in the same file.
    places: Vec<Place>,
    is_wide: bool,
}

/// Memory while it is ample, and from then on a file.
#[derive(Debug)]
struct Store {
    kernel: Kernel,
    column: usize,
    memory: Arc<Reservation>,
    /// For hashes and places.
    row_memory: Reservation,
    file: Mutex<Option<Arc<SpillFile>>>,
}

impl Staged {
    pub async fn read(resources: &Resources, input: Input) -> Result<Arc<Self>> {
        resources.progress.begin("reading rows", None);
        let store = Arc::new(Store {
            kernel: resources.kernel,
            column: input.column,
            memory: Arc::new(resources.memory.reservation("the table's rows")),
            row_memory: resources.memory.reservation("sampling the table"),
            file: Mutex::new(None),
        });
        let turns = Arc::new(Semaphore::new(resources.workers.count()));
        let readers = input.streams.into_iter().map(|stream| {
            let (store, resources, kept) =
                (Arc::clone(&store), resources.clone(), input.kept.clone());
            let turns = Arc::clone(&turns);
            Workers::spawn(async move {
                let _turn = turns.acquire().await;
                store.read(&resources, stream, &kept).await
            })
        });
        let mut pieces: Vec<Piece> = try_join_all(readers).await?.into_iter().flatten().collect();
        let kept_memory = resources.memory.reservation("the table's columns");
        if store.file.lock().is_some() {
            let spiller = (Arc::clone(&store), resources.clone());
            let spill = move |piece| spiller.0.spill(&spiller.1, piece);
            pieces = resources.workers.map(pieces, spill).try_collect().await?;
            store.memory.free();
            kept_memory.grow(pieces.iter().map(|p| used_bytes(&p.kept)).sum())?;
        }
        let (mut rows, mut dimension) = (0, None);
        for piece in &mut pieces {
            check_lengths(
                ("a row of the table", dimension),
                ("a later row", piece.dimension),
            )?;
            dimension = dimension.or(piece.dimension);
            piece.first_row = rows;
            rows += piece.kept.num_rows();
        }
        check_row_count(rows)?;
        let kept = pieces.iter().map(|piece| piece.kept.clone()).collect();
        Ok(Arc::new(Self {
            rows,
            usable: pieces.iter().map(|piece| piece.hashes.len()).sum(),
            dimension,
            kept: Arc::new(BatchColumns::new(kept, kept_memory)),
            pieces,
            store,
        }))
    }

    pub fn is_spilled(&self) -> bool {
        self.store.file.lock().is_some()
    }

    /// The charge for the rows in memory, which must last as long as anything points into them.
    pub(super) fn memory(&self) -> Arc<Reservation> {
        Arc::clone(&self.store.memory)
    }

    /// Applies `work` to each batch and its first row's number, in parallel and in order.
    pub fn map_batches<T: Send + 'static>(
        self: &Arc<Self>,
        resources: &Resources,
        work: impl Fn(usize, RecordBatch) -> Result<T> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<T>> {
        self.map_pieces(resources, move |_, piece| {
            work(piece.first_row, piece.batch()?)
        })
    }

    /// As [`Staged::map_batches`], for the vector column.
    pub(super) fn map_vectors<T: Send + 'static>(
        self: &Arc<Self>,
        resources: &Resources,
        work: impl Fn(usize, Arc<Vectors>) -> Result<T> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<T>> {
        self.map_pieces(resources, move |store, piece| {
            work(piece.first_row, store.vectors(piece)?)
        })
    }

    fn map_pieces<T: Send + 'static>(
        self: &Arc<Self>,
        resources: &Resources,
        work: impl Fn(&Store, &Piece) -> Result<T> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let staged = Arc::clone(self);
        let work = move |at: usize| work(&staged.store, &staged.pieces[at]);
        resources.workers.map(0..self.pieces.len(), work)
    }

    /// The usable rows where they were spilled, in a set for each `step` rows. `position` takes a row's
    /// number to its label. `None` if the rows are in memory.
    pub(super) fn spilled_sets(
        &self,
        dimension: usize,
        step: usize,
        position: impl Fn(usize) -> u32,
    ) -> Option<Vec<RowSet>> {
        let spilled = self.pieces.iter().map(|piece| match &piece.data {
            Data::Disk(spilled) => Some(spilled),
            Data::Memory(..) => None,
        });
        let spilled: Vec<&Spilled> = spilled.collect::<Option<_>>()?;
        let file = spilled.first()?.vector_file(dimension);
        let mut rows = spilled.iter().flat_map(|piece| &piece.places).enumerate();
        let set = |_| {
            let usable = rows
                .by_ref()
                .take(step)
                .filter(|(_, place)| place.is_usable());
            let (labels, places) = usable.map(|(row, place)| (position(row), *place)).unzip();
            RowSet::on_disk(labels, Arc::clone(&file), places)
        };
        Some((0..self.rows.div_ceil(step)).map(set).collect())
    }

    /// The `count` distinct vectors that hash lowest.
    pub(super) async fn sample(
        self: &Arc<Self>,
        resources: &Resources,
        dimension: usize,
        count: usize,
    ) -> Result<Sample> {
        let staged = Arc::clone(self);
        let picks = Arc::new(
            resources
                .workers
                .run(move || Ok(staged.picks(count)))
                .await?,
        );
        let _memory = (resources.memory)
            .reserve("sampling the table", count.min(self.usable) * dimension * 6)?;
        let copy = move |store: &Store, piece: &Piece| {
            let start = picks.partition_point(|pick| pick.0 < piece.first_row);
            let own = picks[start..]
                .iter()
                .take_while(|pick| pick.0 == piece.first_row);
            if let Data::Disk(spilled) = &piece.data {
                let usable: Vec<&Place> = spilled.places.iter().filter(|p| p.is_usable()).collect();
                let places: Vec<Place> = own.map(|pick| *usable[pick.1]).collect();
                return RowSet::on_disk(
                    vec![0; places.len()],
                    spilled.vector_file(dimension),
                    places,
                )
                .load();
            }
            let vectors = store.vectors(piece)?;
            let usable: Vec<_> = vectors.usable().map(|(_, vector)| vector).collect();
            Ok(MemoryRows::copy_of(
                dimension,
                &own.map(|pick| usable[pick.1]).collect::<Vec<_>>(),
            ))
        };
        let sets: Vec<MemoryRows> = self.map_pieces(resources, copy).try_collect().await?;
        let kernel = resources.kernel;
        resources
            .workers
            .run(move || Ok(Sample::new(kernel, dimension, &sets)))
            .await
    }

    /// The sample, as a piece's first row and an index among its usable rows, sorted.
    fn picks(&self, count: usize) -> Vec<(usize, usize)> {
        let mut lowest: Vec<(u64, usize, usize)> = Vec::new();
        let mut ceiling = u64::MAX;
        let trim = |lowest: &mut Vec<(u64, usize, usize)>| {
            lowest.sort_unstable();
            lowest.dedup_by_key(|pick| pick.0);
            lowest.truncate(count);
            lowest.get(count - 1).map_or(u64::MAX, |pick| pick.0)
        };
        for piece in &self.pieces {
            let low = piece
                .hashes
                .iter()
                .enumerate()
                .filter(|(_, hash)| **hash <= ceiling);
            lowest.extend(low.map(|(at, &hash)| (hash, piece.first_row, at)));
            if lowest.len() > 2 * count {
                ceiling = trim(&mut lowest);
            }
        }
        trim(&mut lowest);
        let mut picks: Vec<_> = lowest.into_iter().map(|pick| (pick.1, pick.2)).collect();
        picks.sort_unstable();
        picks
    }
}

impl Spilled {
    fn vector_file(&self, dimension: usize) -> Arc<VectorFile> {
        Arc::new(VectorFile::new(
            Arc::clone(&self.file),
            dimension,
            self.is_wide,
        ))
    }
}

impl Piece {
    fn batch(&self) -> Result<RecordBatch> {
        match &self.data {
            Data::Memory(batch, _) => Ok(batch.clone()),
            Data::Disk(spilled) => spilled.file.read_batch(spilled.batch),
        }
    }
}

impl Store {
    async fn read(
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

    fn spill(&self, resources: &Resources, mut piece: Piece) -> Result<Piece> {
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

    fn vectors(&self, piece: &Piece) -> Result<Arc<Vectors>> {
        match &piece.data {
            Data::Memory(_, vectors) => Ok(Arc::clone(vectors)),
            Data::Disk(..) => {
                Vectors::new(self.kernel, piece.batch()?.column(self.column)).map(Arc::new)
            }
        }
    }
}
