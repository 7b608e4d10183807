//! A relation read once and kept, in memory or on disk, for the several passes of a build.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion_common::Result;
use futures::TryStreamExt;
use futures::future::try_join_all;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::pieces::{Data, Piece, Spilled, Store};
use crate::index::kmeans::Sample;
use crate::index::{BatchColumns, check_row_count};
use crate::vectors::{MemoryRows, Place, RowSet, Vectors, check_lengths};
use sieve_runtime::{Reservation, Resources, Workers, within_row_limit};

/// What to stage.
pub struct Input {
    /// The relation's rows in order: all of the first stream, then the second, and so on.
    pub streams: Vec<BoxStream<'static, Result<RecordBatch>>>,
    /// The index of the vector column.
    pub column: usize,
    /// The columns that are fetched by position.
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

impl Staged {
    pub async fn read(resources: &Resources, input: Input) -> Result<Arc<Self>> {
        resources.progress.begin("reading rows", None);
        let store = Arc::new(Store {
            kernel: resources.kernel,
            column: input.column,
            memory: Arc::new(resources.memory.reservation("the table's rows")),

            file: Mutex::new(None),
        });
        let turns = Arc::new(Semaphore::new(resources.workers.count()));
        let readers = within_row_limit(input.streams).into_iter().map(|stream| {
            let store = Arc::clone(&store);
            let resources = resources.clone();
            let kept = input.kept.clone();
            let turns = Arc::clone(&turns);
            Workers::spawn(async move {
                let _turn = turns.acquire().await;
                store.read(&resources, stream, &kept).await
            })
        });
        let streams = try_join_all(readers).await?;
        let mut pieces: Vec<Piece> = streams.into_iter().flatten().collect();
        // The kept columns are charged with their batches, or spill with them.
        let kept_memory = resources.memory.reservation("the table's columns");
        if store.file.lock().is_some() {
            let spiller = (Arc::clone(&store), resources.clone());
            let spill = move |piece| spiller.0.spill(&spiller.1, piece);
            pieces = resources.workers.map(pieces, spill).try_collect().await?;
            store.memory.free();
        }
        let mut rows = 0;
        let mut dimension = None;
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
    /// number to its label, if it is wanted. `None` if the rows are in memory.
    pub(super) fn spilled_sets(
        &self,
        dimension: usize,
        step: usize,
        position: impl Fn(usize) -> Option<u32>,
        memory: &Reservation,
    ) -> Result<Option<Vec<RowSet>>> {
        let spilled = self.pieces.iter().map(|piece| match &piece.data {
            Data::Disk(spilled) => Some(spilled),
            Data::Memory(..) => None,
        });
        let spilled: Vec<&Spilled> = spilled.collect::<Option<_>>().unwrap_or_default();
        let Some(file) = spilled.first().map(|first| first.vector_file(dimension)) else {
            return Ok(None);
        };
        let mut rows = spilled
            .iter()
            .flat_map(|piece| piece.places.iter())
            .enumerate();
        let set = |_| {
            let usable = rows
                .by_ref()
                .take(step)
                .filter(|(_, place)| place.is_usable());
            let (mut labels, mut places): (Vec<u32>, Vec<Place>) = usable
                .filter_map(|(row, place)| Some((position(row)?, *place)))
                .unzip();
            labels.shrink_to_fit();
            places.shrink_to_fit();
            RowSet::on_disk(labels, Arc::clone(&file), places).held(memory)
        };
        (0..self.rows.div_ceil(step))
            .map(set)
            .collect::<Result<_>>()
            .map(Some)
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
