//! Vectors by position.

use std::sync::Arc;

use datafusion_common::{Result, internal_err};
use futures::TryStreamExt;

use super::Index;
use crate::runtime::{Reservation, Resources};
use crate::vectors::{MemoryRows, RowSet};

/// The vectors at `positions`, which count on across `indexes`, in that order. What is read from
/// disk is charged to `memory`.
pub async fn gather(
    resources: &Resources,
    indexes: &[Arc<Index>],
    positions: &[u32],
    memory: &Reservation,
) -> Result<MemoryRows> {
    const ABSENT: u32 = u32::MAX;
    let mut slots = vec![ABSENT; indexes.iter().map(|index| index.rows).sum()];
    positions.iter().for_each(|&at| slots[at as usize] = 0);
    let (mut sets, mut first_row, mut found) = (Vec::new(), 0, 0);
    for index in indexes {
        // A row that has matched in this process is loaded, so the others are read only if need be.
        let mut unseen = slots[first_row..][..index.rows]
            .iter()
            .filter(|&&slot| slot != ABSENT)
            .count();
        let mut partitions: Vec<usize> = (0..index.partitions.len()).collect();
        partitions.sort_by_key(|&at| index.partitions[at].loaded().is_none());
        for partition in partitions {
            if unseen == 0 {
                break;
            }
            let rows = index
                .partition_rows(resources, partition, usize::MAX)
                .await?;
            let wanted = |row: &usize| slots[first_row + rows.labels[*row] as usize] != ABSENT;
            let set = rows.select((0..rows.len()).filter(wanted));
            for &label in set.labels.iter() {
                slots[first_row + label as usize] = found;
                found += 1;
            }
            unseen -= set.len();
            memory.grow(set.len() * (set.load_bytes_per_row() + RowSet::BYTES_PER_ROW))?;
            sets.extend((set.len() > 0).then_some(set));
        }
        first_row += index.rows;
    }
    if slots.iter().filter(|&&slot| slot != ABSENT).count() != found as usize {
        return internal_err!("a row to gather is in no partition");
    }
    let parts: Vec<MemoryRows> = resources
        .workers
        .map(sets, |set| set.load())
        .try_collect()
        .await?;
    Ok(MemoryRows::concat(&parts).select(positions.iter().map(|&at| slots[at as usize] as usize)))
}
