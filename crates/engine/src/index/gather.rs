//! Vectors by position.

use std::sync::Arc;

use datafusion_common::{Result, internal_err};
use futures::TryStreamExt;

use super::Index;
use crate::vectors::{MemoryRows, RowSet};
use sieve_runtime::{Reservation, Resources};

/// The vectors at `positions`, which count on across `indexes`, in that order. What is read from
/// disk is charged to `memory`, or spills.
pub async fn gather(
    resources: &Resources,
    indexes: &[Arc<Index>],
    positions: &[u32],
    memory: &Reservation,
) -> Result<MemoryRows> {
    let mut distinct = positions.to_vec();
    distinct.sort_unstable();
    distinct.dedup();
    // Where each of those is among the sets.
    let mut slots = vec![0; distinct.len()];
    let mut sets = Vec::new();
    let mut first_row = 0;
    let mut found = 0;
    for index in indexes {
        let start = distinct.partition_point(|&at| at < first_row);
        let own = distinct[start..].iter().map(|at| at - first_row);
        let own: Vec<u32> = own.take_while(|&at| (at as usize) < index.rows).collect();
        for set in rows_at(resources, index, &own, memory).await? {
            for label in set.labels.iter() {
                slots[start + own.partition_point(|at| at < label)] = found;
                found += 1;
            }
            sets.push(set);
        }
        first_row += index.rows as u32;
    }
    if found != distinct.len() {
        return internal_err!("a row to gather is in no partition");
    }
    let load = |set: RowSet| Ok((set.load()?, set.load_bytes_per_row() > 0));
    let mut loaded = resources.workers.map(sets, load);
    let mut parts = Vec::new();
    while let Some((mut rows, is_from_disk)) = loaded.try_next().await? {
        if is_from_disk {
            rows = rows.moved(|buffer| memory.held_buffer(buffer))?;
        }
        parts.push(rows);
    }
    let slot = |position: &u32| slots[distinct.partition_point(|at| at < position)];
    MemoryRows::concat(&parts)
        .select(positions.iter().map(slot))
        .with_places_held(memory)
}

/// The rows of one table at ascending `positions`, in no order.
async fn rows_at(
    resources: &Resources,
    index: &Arc<Index>,
    positions: &[u32],
    memory: &Reservation,
) -> Result<Vec<RowSet>> {
    if positions.is_empty() {
        return Ok(Vec::new());
    }
    if let Some(codes) = index.codes.as_ref().filter(|_| !index.is_loaded()) {
        memory.grow(positions.len() * (codes.costs.shape.row_bytes + RowSet::BYTES_PER_ROW))?;
        return codes
            .source
            .vectors(resources, positions.to_vec())
            .try_collect()
            .await;
    }
    let mut is_wanted = vec![false; index.rows];
    positions
        .iter()
        .for_each(|&at| is_wanted[at as usize] = true);
    // A row that has matched in this process is loaded, so the others are read only if need be.
    let mut partitions: Vec<usize> = (0..index.partitions.len()).collect();
    partitions.sort_by_key(|&at| index.partitions[at].loaded().is_none());
    let mut sets = Vec::new();
    let mut unseen = positions.len();
    for partition in partitions {
        if unseen == 0 {
            break;
        }
        let rows = index
            .partition_rows(resources, partition, usize::MAX)
            .await?;
        let set = rows.select((0..rows.len()).filter(|&row| is_wanted[rows.labels[row] as usize]));
        unseen -= set.len();

        sets.extend((set.len() > 0).then_some(set));
    }
    Ok(sets)
}
