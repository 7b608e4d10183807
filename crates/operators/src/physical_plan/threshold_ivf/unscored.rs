//! The pairs whose score is NULL, because a vector is unusable. A search never finds them, but a
//! top-k join that has no threshold sorts them like any others.

use std::sync::Arc;

use datafusion::common::Result;
use serde::{Deserialize, Serialize};
use sieve_engine::index::OpenCorpus;
use sieve_engine::search::QueryBatch;
use sieve_runtime::Resources;
use tokio::sync::OnceCell;

use crate::physical_plan::Corpus;

/// Where a join's order puts them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unscored {
    pub come_first: bool,
    pub k: usize,
    /// Whether all that tie are wanted. These pairs all do.
    pub with_ties: bool,
}

/// A query's label and a row's position.
pub(super) type UnscoredPairs = Box<dyn Iterator<Item = (u32, u32)> + Send>;

pub(super) struct UnscoredRows {
    pub wanted: Unscored,
    pub shards: Corpus,
    pub corpus: OpenCorpus,
    /// Those that pass the table's filter, and of those the unusable ones. Most joins need neither.
    pub positions: OnceCell<[Arc<[u32]>; 2]>,
}

impl UnscoredRows {
    /// Those that may be among the first k, given how many matches each usable query has.
    pub async fn pairs(
        &self,
        resources: &Resources,
        queries: &QueryBatch,
        matches: &[usize],
    ) -> Result<UnscoredPairs> {
        let Unscored {
            come_first,
            k,
            with_ties,
        } = self.wanted;
        let usable = queries.rows.labels.iter().zip(matches);
        let short = usable.filter(|(_, matches)| come_first || **matches < k);
        let labels: Vec<(u32, bool)> = (short.map(|(&label, _)| (label, true)))
            .chain(queries.unusable.iter().map(|&label| (label, false)))
            .collect();
        if labels.is_empty() {
            return Ok(Box::new(std::iter::empty()));
        }
        let positions = self.positions.get_or_try_init(|| self.list(resources));
        let positions = positions.await?.clone();
        let filters = Arc::new(queries.filters.clone());
        let of_query = move |(label, is_usable): (u32, bool)| {
            let rows = Arc::clone(&positions[usize::from(is_usable)]);
            let filters = Arc::clone(&filters);
            (0..rows.len())
                .map(move |at| (label, rows[at]))
                .filter(move |&(label, row)| filters.iter().all(|accepts| accepts(label, row)))
                .take(if with_ties { usize::MAX } else { k })
        };
        Ok(Box::new(labels.into_iter().flat_map(of_query)))
    }

    async fn list(&self, resources: &Resources) -> Result<[Arc<[u32]>; 2]> {
        let mut all = Vec::new();
        let mut unusable = Vec::new();
        let mut first_row = 0;
        for (shard, index) in self.shards.shards.iter().zip(&self.corpus.indexes) {
            let mut is_usable = vec![false; index.rows];
            for partition in 0..index.partitions.len() {
                let rows = (index.partition_rows(resources, partition, usize::MAX)).await?;
                rows.labels
                    .iter()
                    .for_each(|&at| is_usable[at as usize] = true);
            }
            let passes = shard.passing_rows(resources, index.rows).await?;
            for at in (0..index.rows).filter(|&at| passes[at]) {
                all.push(first_row + at as u32);
                unusable.extend((!is_usable[at]).then_some(first_row + at as u32));
            }
            first_row += index.rows as u32;
        }
        Ok([all.into(), unusable.into()])
    }
}
