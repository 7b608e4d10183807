//! A fixed sample of the queries, to search in several ways.

use std::collections::HashMap;

use datafusion::common::Result;
use futures::TryStreamExt;

use super::Study;
use crate::physical_plan::SearchInputs;
use crate::physical_plan::SearchedRows;
use crate::physical_plan::whole_input::Run;
use sieve_engine::index::OpenCorpus;
use sieve_engine::runtime::Resources;
use sieve_engine::search::{Queries, QueryBatch, Search, SearchMetrics, SearchParams, Slice};
use sieve_engine::vectors::{MemoryRows, RowSet};

pub(super) struct Trial<'a> {
    resources: &'a Resources,
    inputs: &'a SearchInputs,
    corpus: OpenCorpus,
    queries: RowSet,
}

pub(super) struct Neighbour {
    pub row: u32,
    pub similarity: f64,
    pub partition_rank: u32,
}

pub(super) struct SampleOutcome {
    /// Each query's matches, best first, by its label.
    pub matches: HashMap<u32, Vec<Neighbour>>,
    pub partitions_visited: usize,
}

impl<'a> Trial<'a> {
    /// Draws the queries that hash lowest.
    pub async fn new(study: &'a Study, run: &'a Run, searched: SearchedRows) -> Result<Self> {
        let (resources, inputs) = (&run.resources, &study.inputs);
        let metrics = SearchMetrics::default();
        let mut queries = inputs
            .queries(
                resources,
                &run.context,
                &run.children,
                &searched,
                Slice::WHOLE,
                &metrics,
            )
            .await?;
        // A hash, a label that is a position or else just unique, and the vector.
        let mut lowest: Vec<(u64, u32, MemoryRows)> = Vec::new();
        let (mut ceiling, mut seen) = (u64::MAX, 0_u32);
        let trim = |lowest: &mut Vec<(u64, u32, MemoryRows)>| {
            lowest.sort_unstable_by_key(|query| (query.0, query.1));
            lowest.truncate(study.sample);
            lowest
                .get(study.sample - 1)
                .map_or(u64::MAX, |query| query.0)
        };
        while let Some(batch) = queries.batches.try_next().await? {
            let hashes = batch.sampling_hashes()?;
            let rows: Vec<usize> = (0..batch.len())
                .filter(|&row| hashes[row] <= ceiling)
                .collect();
            let vectors = batch.rows.select(rows.iter().copied()).load()?;
            for (&row, vector) in rows.iter().zip(vectors.iter()) {
                let label = if batch.source.is_some() {
                    seen
                } else {
                    batch.rows.labels[row]
                };
                lowest.push((
                    hashes[row],
                    label,
                    MemoryRows::copy_of(vectors.dimension(), &[vector]),
                ));
                seen += 1;
            }
            if lowest.len() / 2 > study.sample {
                ceiling = trim(&mut lowest);
            }
        }
        trim(&mut lowest);
        let (labels, vectors): (Vec<u32>, Vec<MemoryRows>) =
            lowest.into_iter().map(|q| (q.1, q.2)).unzip();
        let queries = RowSet::in_memory(labels, MemoryRows::concat(&vectors));
        Ok(Self {
            resources,
            inputs,
            corpus: searched.corpus,
            queries,
        })
    }

    pub async fn search(&self, params: SearchParams) -> Result<SampleOutcome> {
        let metrics = SearchMetrics::default();
        let search = Search::new(
            self.resources,
            &self.corpus.indexes,
            params,
            metrics.clone(),
        )
        .await?;
        let queries = Queries::of_batches(vec![QueryBatch::of_rows(self.queries.clone())]);
        let mut blocks = search.run(self.inputs.without_self_matches(queries));
        let mut matches = HashMap::new();
        while let Some(answers) = blocks.try_next().await? {
            for (query, &label) in answers.queries().rows.labels.iter().enumerate() {
                let neighbours = answers
                    .take_matches(query)
                    .into_iter()
                    .map(|found| Neighbour {
                        row: found.row,
                        similarity: found.similarity,
                        partition_rank: answers.partition_rank(&found),
                    });
                matches.insert(label, neighbours.collect());
            }
        }
        Ok(SampleOutcome {
            matches,
            partitions_visited: metrics.partitions_visited.value(),
        })
    }
}
