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
    // Most comparisons are settled by the start of a key, which is sorted with its position and so is read in order.
    let mut starts: SpillVec<([u8; 12], u32)> = memory.vec(PURPOSE);
    starts.reserve(positions.len())?;
    for batch in columns.batches() {
        let keys = order.iter().map(|key| Arc::clone(&batch[key.0.as_str()]));
        for row in &converter.convert_columns(&Vec::from_iter(keys))? {
            let key = row.data();
            let start = std::array::from_fn(|at| key.get(at).copied().unwrap_or(0));
            starts.push((start, encoded.push(key)?))?;
        }
    }
    let whole = |position: u32| (encoded.get(position), position);
    starts.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| whole(a.1).cmp(&whole(b.1))));
    for (position, start) in positions.iter_mut().zip(starts.iter()) {
        *position = start.1;
    }
    Ok(())
}
