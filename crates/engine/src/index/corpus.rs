//! The tables of one search, ready to be searched.

use std::sync::Arc;

use super::{Index, ShardedColumns};

/// Positions run on from one table to the next.
#[derive(Clone)]
pub struct OpenCorpus {
    pub indexes: Vec<Arc<Index>>,
    pub columns: Arc<ShardedColumns>,
}

impl OpenCorpus {
    pub fn empty() -> Self {
        Self {
            indexes: Vec::new(),
            columns: Arc::new(ShardedColumns::new(Vec::new())),
        }
    }

    pub fn dimension(&self) -> Option<usize> {
        self.indexes.iter().find_map(|index| index.dimension)
    }

    pub fn rows(&self) -> usize {
        self.indexes.iter().map(|index| index.rows).sum()
    }
}
