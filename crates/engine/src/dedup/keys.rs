//! The rows' keys: their order of preference, and the groups that they may match within.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::compute::{SortColumn, SortOptions, concat, lexsort_to_indices};
use arrow::datatypes::Field;
use arrow::row::{RowConverter, SortField};
use datafusion_common::Result;

use crate::index::transient::Staged;
use crate::index::{Columns, OpenCorpus, position_ranges};
use crate::runtime::Resources;

pub(super) struct Ranking {
    pub position_of: Vec<u32>,
    pub rank_of: Vec<u32>,
}

impl Ranking {
    /// By `order`, and then by position.
    pub async fn new(
        resources: &Resources,
        staged: &Arc<Staged>,
        order: &[(String, SortOptions)],
    ) -> Result<Self> {
        let (staged, order) = (Arc::clone(staged), order.to_vec());
        let rank = move || {
            let mut position_of: Vec<u32> = (0..staged.rows as u32).collect();
            if staged.rows > 0 && !order.is_empty() {
                let key = |(name, options): &(String, SortOptions)| -> Result<SortColumn> {
                    let parts = staged
                        .kept
                        .batches()
                        .iter()
                        .map(|batch| batch[name.as_str()].as_ref());
                    let values = concat(&parts.collect::<Vec<&dyn Array>>())?;
                    Ok(SortColumn {
                        values,
                        options: Some(*options),
                    })
                };
                let mut keys = order.iter().map(key).collect::<Result<Vec<_>>>()?;
                let values: ArrayRef = Arc::new(UInt32Array::from(position_of));
                keys.push(SortColumn {
                    values,
                    options: None,
                });
                position_of = lexsort_to_indices(&keys, None)?.values().to_vec();
            }
            let mut rank_of = vec![0; staged.rows];
            (position_of.iter().enumerate())
                .for_each(|(rank, &at)| rank_of[at as usize] = rank as u32);
            Ok(Self {
                position_of,
                rank_of,
            })
        };
        resources.workers.run(rank).await
    }
}

/// Each row's value of `within`, as a number, by position. Nulls are one group, as in GROUP BY.
#[derive(Default)]
pub(super) struct Groups {
    /// Empty with no `within`.
    pub own: Arc<[u32]>,
    reference: Vec<u32>,
}

impl Groups {
    pub async fn new(
        resources: &Resources,
        staged: &Staged,
        reference: &OpenCorpus,
        within: Option<&Field>,
    ) -> Result<Self> {
        let mut groups = Self::default();
        let Some(within) = within else {
            return Ok(groups);
        };
        let converter = RowConverter::new(vec![SortField::new(within.data_type().clone())])?;
        let mut numbers: HashMap<Vec<u8>, u32> = HashMap::new();
        let mut own = Vec::new();
        let sides: [(&dyn Columns, _, _); 2] = [
            (&*staged.kept, staged.rows, &mut own),
            (&*reference.columns, reference.rows(), &mut groups.reference),
        ];
        for (columns, rows, out) in sides {
            for positions in position_ranges(rows) {
                let values = columns.take(resources, within, &positions).await?;
                for value in &converter.convert_columns(&[values])? {
                    let next = numbers.len() as u32;
                    out.push(numbers.get(value.data()).copied().unwrap_or_else(|| {
                        numbers.insert(value.data().to_vec(), next);
                        next
                    }));
                }
            }
        }
        groups.own = own.into();
        Ok(groups)
    }

    pub fn own(&self, position: u32) -> u32 {
        self.own.get(position as usize).copied().unwrap_or(0)
    }

    pub fn reference(&self, position: u32) -> u32 {
        self.reference.get(position as usize).copied().unwrap_or(0)
    }
}
