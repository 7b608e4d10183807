//! Sorts a table's vectors into partitions, in memory or through a spill file.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion_common::Result;
use futures::TryStreamExt;
use futures::stream::BoxStream;

use crate::vectors::{MemoryRows, Place, RowSet, VectorFile, Vectors};
use sieve_runtime::{Reservation, Resources, Slab, SpillFile, SpillVec};

/// A batch of vectors, and where its usable rows go.
pub struct Assigned {
    pub vectors: Arc<Vectors>,
    pub rows: Vec<Assignment>,
}

#[derive(Clone, Copy)]
pub struct Assignment {
    pub row: u32,
    pub position: u32,
    pub partition: u32,
}

/// A spill file that is made when the first vectors show their type.
pub type LazyFile = tokio::sync::OnceCell<Arc<VectorFile>>;

/// The positions and places of each partition's rows.
type Members = Vec<(SpillVec<u32>, SpillVec<Place>)>;

/// Returns `count` partitions, each with its rows in the order they came. With no `file` no
/// vector is copied: a partition points into the batches. Their labels and places are charged to `memory`, or spill.
pub async fn distribute(
    resources: &Resources,
    mut batches: BoxStream<'_, Result<Assigned>>,
    dimension: usize,
    count: usize,
    file: Option<&LazyFile>,
    memory: &Reservation,
) -> Result<Vec<RowSet>> {
    let empty = |_| {
        (
            resources.memory.vec("the index"),
            resources.memory.vec("the index"),
        )
    };
    let mut members: Members = (0..count).map(empty).collect();
    if let Some(file) = file {
        let file = distribute_to_disk(resources, batches, dimension, &mut members, file).await?;
        return sets(members, memory, |labels, places| {
            RowSet::on_disk(labels, Arc::clone(&file), places)
        });
    }
    let mut buffers = Vec::new();
    while let Some(Assigned { vectors, rows }) = batches.try_next().await? {
        for row in rows {
            let (positions, places) = &mut members[row.partition as usize];
            positions.push(row.position)?;
            places.push(Place::in_memory(buffers.len(), &vectors, row.row as usize))?;
        }
        buffers.push(vectors);
    }
    let all = MemoryRows::over(&buffers, dimension);
    sets(members, memory, |labels, places| {
        RowSet::in_memory(labels, all.at(places))
    })
}

/// Makes a `set` of each partition's members. They are copied, since a list that has grown may have twice their room.
fn sets(
    members: Members,
    memory: &Reservation,
    set: impl Fn(Slab<u32>, Slab<Place>) -> RowSet,
) -> Result<Vec<RowSet>> {
    let held = |(positions, places): (SpillVec<u32>, SpillVec<Place>)| {
        let labels = memory.collect(positions.iter().copied())?;
        Ok(set(labels, memory.collect(places.iter().copied())?))
    };
    members.into_iter().map(held).collect()
}

/// Writes runs of batches sorted by partition, so that a partition is a few long reads.
async fn distribute_to_disk(
    resources: &Resources,
    mut batches: BoxStream<'_, Result<Assigned>>,
    dimension: usize,
    members: &mut Members,
    file: &LazyFile,
) -> Result<Arc<VectorFile>> {
    let run_bytes = (resources.memory.free() / 4).min(512 << 20);
    let _memory = resources
        .memory
        .reserve("sorting vectors into partitions", run_bytes)?;
    let mut run: Vec<Assigned> = batches.try_next().await?.into_iter().collect();
    let element = (run.first()).map_or(DataType::Float32, |batch| batch.vectors.held_type());
    let create = || async {
        SpillFile::create(resources)
            .map(|f| Arc::new(VectorFile::new(Arc::new(f), dimension, element)))
    };
    let file = file.get_or_try_init(create).await?;
    while !run.is_empty() {
        let next = batches.try_next().await?;
        let rows: usize = run.iter().map(|batch| batch.vectors.len()).sum();
        if next.is_none() || rows * file.row_bytes() >= run_bytes {
            write_run(resources, file, std::mem::take(&mut run), members).await?;
        }
        run.extend(next);
    }
    Ok(Arc::clone(file))
}

async fn write_run(
    resources: &Resources,
    file: &Arc<VectorFile>,
    run: Vec<Assigned>,
    members: &mut Members,
) -> Result<()> {
    const WRITE_BYTES: usize = 4 << 20;
    let mut rows: Vec<(usize, Assignment)> = (run.iter().enumerate())
        .flat_map(|(batch, assigned)| assigned.rows.iter().map(move |&row| (batch, row)))
        .collect();
    rows.sort_by_key(|(_, row)| row.partition);
    let pieces = rows
        .chunks(WRITE_BYTES / file.row_bytes())
        .map(<[_]>::to_vec);
    let file = Arc::clone(file);
    let write = move |piece: Vec<(usize, Assignment)>| {
        let vector = |(batch, row): &(usize, Assignment)| run[*batch].vectors.get(row.row as usize);
        file.append(&piece.iter().filter_map(vector).collect::<Vec<_>>())
    };
    let places = resources.workers.map(pieces, write).try_concat().await?;
    for ((_, row), place) in rows.into_iter().zip(places) {
        let (positions, places) = &mut members[row.partition as usize];
        positions.push(row.position)?;
        places.push(place)?;
    }
    Ok(())
}
