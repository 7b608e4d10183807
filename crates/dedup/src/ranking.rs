//! The order in which rows are preferred.

use std::sync::Arc;

use arrow::array::BooleanArray;
use arrow::compute::SortOptions;
use arrow::row::{RowConverter, SortField};
use datafusion_common::Result;
use sieve_runtime::{BatchColumns, Memory, Resources, SpillVec};

use crate::encoded_keys::EncodedKeys;
use crate::links::{Keeper, Links};
use crate::{Keys, Row};

const PURPOSE: &str = "ordering the rows";

/// Turns a row's position into its rank, and back.
pub(crate) struct Ranking {
    pub position_of: SpillVec<u32>,
    pub rank_of: SpillVec<u32>,
}

impl Ranking {
    /// Ranks the table's rows by the columns of `order`, and then by position.
    pub async fn new(
        resources: &Resources,
        keys: &Keys,
        order: &[(String, SortOptions)],
    ) -> Result<Self> {
        let columns = Arc::clone(&keys.own);
        let rows = keys.own_rows;
        let order = order.to_vec();
        let memory = resources.memory.clone();
        let rank = move || {
            let mut position_of = memory.collect(PURPOSE, 0..rows as u32)?;
            if rows > 0 && !order.is_empty() {
                sort(&mut position_of, &columns, &order, &memory)?;
            }
            let mut rank_of = memory.repeat(PURPOSE, 0, rows)?;
            for (rank, &position) in position_of.iter().enumerate() {
                rank_of[position as usize] = rank as u32;
            }
            Ok(Self {
                position_of,
                rank_of,
            })
        };
        resources.workers.run(rank).await
    }

    /// The row that `keeper` is, by position.
    pub fn row(&self, keeper: Keeper) -> Row {
        match keeper {
            Keeper::Own(rank) => Row::Own(self.position_of[rank as usize]),
            Keeper::Reference(position) => Row::Reference(position),
        }
    }

    /// Whether each row is without a link, by position.
    pub fn keep_mask(&self, links: &Links) -> BooleanArray {
        let is_kept = |&rank: &u32| links[rank as usize].is_none();
        BooleanArray::new(self.rank_of.iter().map(is_kept).collect(), None)
    }
}

/// The keys are compared in Arrow's row format, because one array of a whole column could outgrow its 32-bit offsets or
/// the keys of its dictionary.
fn sort(
    positions: &mut [u32],
    columns: &BatchColumns,
    order: &[(String, SortOptions)],
    memory: &Memory,
) -> Result<()> {
    let first = &columns.batches()[0];
    let field = |(name, options): &(String, SortOptions)| {
        SortField::new_with_options(first[name.as_str()].data_type().clone(), *options)
    };
    let converter = RowConverter::new(order.iter().map(field).collect())?;
    let mut encoded = EncodedKeys::new(memory, PURPOSE);
    for batch in columns.batches() {
        let keys = order.iter().map(|key| Arc::clone(&batch[key.0.as_str()]));
        for row in &converter.convert_columns(&Vec::from_iter(keys))? {
            encoded.push(row.data())?;
        }
    }
    sort_by_bytes(positions, &encoded, memory)
}

/// Sorts by a few bytes of each key at a time, which are copied beside its position. Comparing whole keys would miss the
/// cache at every step when they start alike, as paths and URLs do. No key may be the start of another.
fn sort_by_bytes(positions: &mut [u32], keys: &EncodedKeys, memory: &Memory) -> Result<()> {
    const STEP: usize = 12;
    let record = |position: u32, depth: usize| {
        let rest = keys.get(position).get(depth..).unwrap_or_default();
        let count = rest.len().min(STEP);
        let mut bytes = u128::from(position).to_be_bytes();
        bytes[..count].copy_from_slice(&rest[..count]);
        u128::from_be_bytes(bytes)
    };
    let mut records = memory.collect(PURPOSE, positions.iter().map(|&at| record(at, 0)))?;
    records.sort_unstable();
    // Each of these ranges is sorted by its keys' bytes before that depth, and may have ties.
    let mut open = vec![(0..records.len(), STEP)];
    while let Some((range, depth)) = open.pop() {
        let own = &mut records[range.clone()];
        let Some(ties) = own.chunk_by_mut(|a, b| a >> 32 == b >> 32).next() else {
            continue;
        };
        let end = range.start + ties.len();
        open.push((end..range.end, depth));
        if ties.len() > 1 && keys.get(ties[0] as u32).len() > depth {
            for tie in ties.iter_mut() {
                *tie = record(*tie as u32, depth);
            }
            ties.sort_unstable();
            open.push((range.start..end, depth + STEP));
        }
    }
    for (position, &record) in positions.iter_mut().zip(records.iter()) {
        *position = record as u32;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, RecordBatch, StringArray};
    use datafusion_execution::config::SessionConfig;

    use super::*;

    #[test]
    fn keys_that_start_alike_are_sorted_whole_and_ties_keep_their_order() {
        let memory = Resources::new(&SessionConfig::new(), &Arc::default()).memory;
        let text = |at: usize| {
            let tail = ["", "\0", "a", "ab", "b"][at * 7 % 5];
            (!at.is_multiple_of(13)).then(|| "folder/".repeat(at * at % 11) + tail)
        };
        let texts = Vec::from_iter((0..600).map(text));
        let column: ArrayRef = Arc::new(StringArray::from(texts.clone()));
        let batch = RecordBatch::try_from_iter([("path", column)]).unwrap();
        let batches = vec![batch.slice(0, 250), batch.slice(250, 350)];
        let columns = BatchColumns::new(batches, memory.reservation(PURPOSE));
        for descending in [false, true] {
            let options = SortOptions::new(descending, !descending);
            let mut positions = Vec::from_iter(0..600);
            let mut expected = positions.clone();
            expected.sort_by(|&a, &b| {
                let order = texts[a as usize].cmp(&texts[b as usize]);
                if descending { order.reverse() } else { order }
            });
            sort(
                &mut positions,
                &columns,
                &[("path".into(), options)],
                &memory,
            )
            .unwrap();
            assert_eq!(positions, expected);
        }
    }
}
