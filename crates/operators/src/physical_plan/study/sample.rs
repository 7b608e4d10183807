//! A fixed sample of the queries, to search in several ways.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat, take};
use datafusion::arrow::datatypes::UInt32Type;
use datafusion::common::Result;
use futures::{TryStreamExt, stream};
use sieve_engine::metric::Metric;
use sieve_engine::search::{Queries, QueryBatch, Search, SearchMetrics, SearchParams, Slice};
use sieve_engine::vectors::{MemoryRows, RowSet};
use sieve_runtime::Resources;

use crate::physical_plan::whole_input::Run;
use crate::physical_plan::{QuerySource, SearchInputs, SearchedRows};

/// A corpus and a sample of its queries.
pub(super) struct Trial<'a> {
    resources: &'a Resources,
    inputs: &'a SearchInputs,
    searched: SearchedRows,
    /// The sample, if it is of the corpus's own rows. They are labelled by position.
    own_rows: RowSet,
    /// The sample, if it is of another relation: a column of vectors as they are stored, and one of labels.
    other_rows: Option<RecordBatch>,
}

/// A query that may be in the sample.
struct Drawn {
    hash: u64,
    label: u32,
    vector: MemoryRows,
    stored: Option<ArrayRef>,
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
    /// Draws the `size` queries that hash lowest.
    pub async fn new(
        inputs: &'a SearchInputs,
        size: usize,
        run: &'a Run,
        searched: SearchedRows,
    ) -> Result<Self> {
        let resources = &run.resources;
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
        let mut lowest: Vec<Drawn> = Vec::new();
        let mut ceiling = u64::MAX;
        let mut seen = 0_u32;
        let trim = |lowest: &mut Vec<Drawn>| {
            lowest.sort_unstable_by_key(|query| (query.hash, query.label));
            lowest.truncate(size);
            (lowest.get(size - 1)).map_or(u64::MAX, |query| query.hash)
        };
        while let Some(batch) = queries.batches.try_next().await? {
            let hashes = batch.sampling_hashes()?;
            let rows: Vec<usize> = (0..batch.len())
                .filter(|&row| hashes[row] <= ceiling)
                .collect();
            let vectors = batch.rows.select(rows.iter().copied()).load()?;
            for (&row, vector) in rows.iter().zip(vectors.iter()) {
                let mut drawn = Drawn {
                    hash: hashes[row],
                    label: batch.rows.labels[row],
                    vector: MemoryRows::copy_of(vectors.dimension(), &[vector]),
                    stored: None,
                };
                if let (Some(source), QuerySource::Child(column)) = (&batch.source, &inputs.queries)
                {
                    let place = UInt32Array::from(vec![drawn.label]);
                    drawn.stored = Some(take(&source[column.as_str()], &place, None)?);
                    drawn.label = seen;
                }
                lowest.push(drawn);
                seen += 1;
            }
            if lowest.len() / 2 > size {
                ceiling = trim(&mut lowest);
            }
        }
        trim(&mut lowest);
        let labels = Vec::from_iter(lowest.iter().map(|query| query.label));
        let stored: Vec<&dyn Array> = lowest.iter().flat_map(|q| q.stored.as_deref()).collect();
        let mut other_rows = None;
        if !stored.is_empty() {
            let labels: ArrayRef = Arc::new(UInt32Array::from(labels.clone()));
            let columns = [("vector", concat(&stored)?), ("label", labels)];
            other_rows = Some(RecordBatch::try_from_iter(columns)?);
        }
        let vectors = Vec::from_iter(lowest.into_iter().map(|query| query.vector));
        Ok(Self {
            resources,
            inputs,
            searched,
            own_rows: RowSet::in_memory(labels, MemoryRows::concat(&vectors)),
            other_rows,
        })
    }

    pub fn metric(&self) -> Metric {
        self.inputs.metric
    }

    pub async fn search(&self, params: SearchParams) -> Result<SampleOutcome> {
        let Self {
            resources,
            searched,
            ..
        } = self;
        let metrics = SearchMetrics::default();
        let typical = searched.typical_cosine(params.tau);
        let indexes = &searched.corpus.indexes;
        let search =
            Search::expecting(resources, indexes, params, typical, metrics.clone()).await?;
        let queries = match self.other_rows.clone() {
            Some(rows) => searched.decode(resources, stream::iter([Ok(rows)]), 0, &metrics),
            None => Queries::of_batches(vec![QueryBatch::of_rows(self.own_rows.clone())])
                .scored_by(searched.scorer()),
        };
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
                let source = answers.queries().source.as_ref();
                let labels = source.map(|rows| rows["label"].as_primitive::<UInt32Type>());
                let label = labels.map_or(label, |labels| labels.value(label as usize));
                matches.insert(label, neighbours.collect());
            }
        }
        Ok(SampleOutcome {
            matches,
            partitions_visited: metrics.partitions_visited.value(),
        })
    }
}
