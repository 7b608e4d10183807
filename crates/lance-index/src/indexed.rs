//! A vector column with its stored index, as both ways of reading it need it.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;

use super::stored::StoredIndex;
use super::{LanceColumns, LiveRows};
use sieve_engine::vectors::element_type;

#[derive(Debug)]
pub(crate) struct IndexedColumn {
    pub columns: Arc<LanceColumns>,
    pub name: String,
    pub dimension: usize,
    pub stored: Arc<StoredIndex>,
    pub live: Arc<LiveRows>,
    /// The engine's partitions, which are the stored ones that have live rows.
    pub partitions: Vec<StoredPartition>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct StoredPartition {
    pub segment: usize,
    /// In that segment.
    pub number: usize,
    pub rows: usize,
}

impl IndexedColumn {
    pub fn rows(&self) -> usize {
        self.partitions.iter().map(|partition| partition.rows).sum()
    }

    pub fn has_elements(&self, element: DataType) -> Result<bool> {
        Ok(element_type(&self.columns.data_type(&self.name)?) == Some(&element))
    }

    /// Of a vector in memory.
    pub fn row_bytes(&self) -> Result<usize> {
        let element_bytes = if self.has_elements(DataType::Float64)? {
            8
        } else {
            4
        };
        Ok(self.dimension * element_bytes)
    }
}
