//! Turns finished queries into record batches.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::{
    ArrayRef, Float64Array, Int64Array, RecordBatch, UInt32Array, UInt64Array, new_null_array,
};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::physical_plan::metrics::Time;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::k_limit::KLimit;
use super::unscored::{UnscoredPairs, UnscoredRows};
use super::{JoinMode, Output, PairCondition};
use sieve_engine::index::{Columns, ShardedColumns};
use sieve_engine::search::{Answers, Match};
use sieve_runtime::{BatchSizer, Resources, batch_of, cast};

pub(super) struct Emitter {
    pub resources: Resources,
    pub schema: SchemaRef,
    pub outputs: Vec<Output>,
    pub mode: JoinMode,
    pub condition: Option<PairCondition>,
    pub columns: Arc<ShardedColumns>,
    pub unscored: Option<UnscoredRows>,
    pub k_limit: Option<KLimit>,
    pub batch_size: usize,
    pub output_sizer: BatchSizer,
    pub condition_sizer: BatchSizer,
    pub time: Time,
}

/// How far one block's answers have been emitted. Only one query's matches are unfolded at a time.
struct Cursor {
    answers: Answers,
    state: State,
    /// For each query, whether a match has passed the condition.
    matched: Vec<bool>,
    /// For each query so far, how many matches it has.
    counts: Vec<usize>,
    /// The labels of the queries that have been emitted with a score of NULL.
    with_unscored: HashSet<u32>,
    pending: Rows,
}

/// Rows of the output whose columns have yet to be fetched.
#[derive(Default)]
struct Rows {
    /// The label of each row's query.
    labels: Vec<u32>,
    /// Each row's match, or `None` if the columns of a match are null.
    pairs: Option<Vec<OutputPair>>,
}

impl Rows {
    fn of_pairs(pairs: Vec<OutputPair>) -> Self {
        Self {
            labels: pairs.iter().map(|pair| pair.label).collect(),
            pairs: Some(pairs),
        }
    }

    fn remove_first(&mut self, count: usize) {
        self.labels.drain(..count);
        if let Some(pairs) = &mut self.pairs {
            pairs.drain(..count);
        }
    }
}

enum State {
    /// Emitting the matches of the query before `next_query`, of which `rank` are done.
    Pairs {
        next_query: usize,
        matches: Vec<Match>,
        rank: usize,
    },
    /// Emitting the pairs whose score is NULL, once they are known.
    Unscored(Option<UnscoredPairs>),
    /// Emitting the queries that have no match, or for a semi join those that have.
    Queries,
    Done,
}

#[derive(Clone, Copy)]
struct OutputPair {
    label: u32,
    row: u32,
    score: Option<f64>,
    rank: usize,
}

impl Emitter {
    pub fn emit(
        self,
        answers: BoxStream<'static, Result<Answers>>,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let emitter = Arc::new(self);
        let batches = answers.map_ok(move |answers| {
            stream::try_unfold(
                (Arc::clone(&emitter), Cursor::new(answers)),
                |(emitter, mut cursor)| async move {
                    let started = Instant::now();
                    let batch = emitter.next_batch(&mut cursor).await?;
                    emitter.time.add_elapsed(started);
                    // Many batches may follow with nothing to wait for, and a cancellation needs a turn.
                    tokio::task::coop::consume_budget().await;
                    Ok(batch.map(|batch| (batch, (emitter, cursor))))
                },
            )
        });
        batches
            .try_flatten()
            .try_filter(|batch| std::future::ready(batch.num_rows() > 0))
            .boxed()
    }

    async fn next_batch(&self, cursor: &mut Cursor) -> Result<Option<RecordBatch>> {
        if cursor.pending.labels.is_empty() {
            let Some(rows) = self.next_rows(cursor).await? else {
                return Ok(None);
            };
            cursor.pending = rows;
        }
        let answers = &cursor.answers;
        let rows = &cursor.pending;
        let gather = |count| self.batch(&self.schema, &self.outputs, answers, rows, count);
        let batch = self
            .output_sizer
            .first_of(rows.labels.len(), gather)
            .await?;
        cursor.pending.remove_first(batch.num_rows());
        Ok(Some(batch))
    }

    async fn next_rows(&self, cursor: &mut Cursor) -> Result<Option<Rows>> {
        let emits_pairs = matches!(self.mode, JoinMode::Inner | JoinMode::Left);
        let rows = match &mut cursor.state {
            State::Pairs { .. } => {
                let mut pairs = cursor.next_pairs(self.batch_size, !emits_pairs);
                if let Some(limit) = &self.k_limit {
                    pairs.retain(|(_, pair)| limit.admits(pair.rank));
                }
                if let Some(condition) = &self.condition {
                    pairs = self.passing(condition, &cursor.answers, pairs).await?;
                }
                (pairs.iter()).for_each(|(query, _)| cursor.matched[*query] = true);
                let pairs = pairs.into_iter().filter(|_| emits_pairs);
                Rows::of_pairs(pairs.map(|(_, pair)| pair).collect())
            }
            State::Unscored(pending) => {
                if let (true, Some(rows)) = (pending.is_none(), &self.unscored) {
                    let queries = cursor.answers.queries();
                    *pending = Some(rows.pairs(&self.resources, queries, &cursor.counts).await?);
                }
                let pair = |(label, row)| OutputPair {
                    label,
                    row,
                    score: None,
                    rank: 0,
                };
                let next = pending.iter_mut().flatten().take(self.batch_size);
                let rows = Rows::of_pairs(next.map(pair).collect());
                if rows.labels.is_empty() {
                    cursor.state = State::Queries;
                }
                cursor.with_unscored.extend(&rows.labels);
                rows
            }
            State::Queries if self.mode != JoinMode::Inner => {
                cursor.state = State::Done;
                Rows {
                    labels: cursor.queries(self.mode == JoinMode::Semi),
                    pairs: None,
                }
            }
            State::Queries | State::Done => return Ok(None),
        };
        Ok(Some(rows))
    }

    async fn passing(
        &self,
        condition: &PairCondition,
        answers: &Answers,
        pairs: Vec<(usize, OutputPair)>,
    ) -> Result<Vec<(usize, OutputPair)>> {
        let mut rows = Rows::of_pairs(pairs.iter().map(|(_, pair)| *pair).collect());
        let mut verdicts = Vec::with_capacity(pairs.len());
        while !rows.labels.is_empty() {
            let schema = &condition.filter.schema;
            let gather = |count| self.batch(schema, &condition.columns, answers, &rows, count);
            let batch = self
                .condition_sizer
                .first_of(rows.labels.len(), gather)
                .await?;
            verdicts.extend(condition.filter.test(&batch)?);
            rows.remove_first(batch.num_rows());
        }
        let judged = pairs.into_iter().zip(verdicts);
        Ok(judged
            .filter_map(|(pair, passes)| passes.then_some(pair))
            .collect())
    }

    /// Fetches the columns `outputs` of the first `count` of `rows`.
    async fn batch(
        &self,
        schema: &SchemaRef,
        outputs: &[Output],
        answers: &Answers,
        rows: &Rows,
        count: usize,
    ) -> Result<RecordBatch> {
        if count == 0 {
            return Ok(RecordBatch::new_empty(Arc::clone(schema)));
        }
        let labels = &rows.labels[..count];
        let pairs = rows.pairs.as_ref().map(|pairs| &pairs[..count]);
        let mut arrays: Vec<ArrayRef> = Vec::with_capacity(outputs.len());
        for (output, field) in outputs.iter().zip(schema.fields()) {
            let stored = |name| Field::new(name, field.data_type().clone(), true);
            arrays.push(match (output, &answers.queries().source, pairs) {
                (Output::Query(name), Some(source), _) => {
                    let column = source.column_by_name(name);
                    let column =
                        column.ok_or_else(|| internal_datafusion_err!("no query column {name}"))?;
                    cast(
                        &take(column, &UInt32Array::from(labels.to_vec()), None)?,
                        field.data_type(),
                    )?
                }
                (Output::Query(name), None, _) => {
                    self.columns
                        .take(&self.resources, &stored(name), labels)
                        .await?
                }
                (_, _, None) => new_null_array(field.data_type(), labels.len()),
                (Output::Match(name), _, Some(pairs)) => {
                    let rows: Vec<u32> = pairs.iter().map(|pair| pair.row).collect();
                    self.columns
                        .take(&self.resources, &stored(name), &rows)
                        .await?
                }
                (Output::Similarity, _, Some(pairs)) => {
                    Arc::new(Float64Array::from_iter(pairs.iter().map(|pair| pair.score)))
                }
                (Output::Distance, _, Some(pairs)) => Arc::new(Float64Array::from_iter(
                    pairs.iter().map(|pair| pair.score.map(|score| -score)),
                )),
                (Output::Position(first), _, Some(pairs)) => {
                    Arc::new(UInt64Array::from_iter_values(
                        pairs.iter().map(|pair| first + u64::from(pair.row)),
                    ))
                }
                (Output::Rank, _, Some(pairs)) => Arc::new(Int64Array::from_iter_values(
                    pairs.iter().map(|pair| pair.rank as i64),
                )),
            });
        }
        batch_of(schema, arrays, labels.len())
    }
}

impl Cursor {
    fn new(answers: Answers) -> Self {
        Self {
            matched: (0..answers.queries().len())
                .map(|query| answers.is_crowded(query))
                .collect(),
            counts: Vec::new(),
            with_unscored: HashSet::new(),
            pending: Rows::default(),
            answers,
            state: State::Pairs {
                next_query: 0,
                matches: Vec::new(),
                rank: 0,
            },
        }
    }

    /// Returns pairs, each with its query's place in the block. With `one_is_enough`, it skips what
    /// is left of a query that has matched.
    fn next_pairs(&mut self, most: usize, one_is_enough: bool) -> Vec<(usize, OutputPair)> {
        let mut pairs = Vec::new();
        while pairs.len() < most
            && let State::Pairs {
                next_query,
                matches,
                rank,
            } = &mut self.state
        {
            if *rank < matches.len() && !(one_is_enough && self.matched[*next_query - 1]) {
                let query = *next_query - 1;
                let found = matches[*rank];
                let pair = OutputPair {
                    label: self.answers.queries().rows.labels[query],
                    row: found.row,
                    score: Some(found.similarity),
                    rank: *rank + 1,
                };
                pairs.push((query, pair));
                *rank += 1;
            } else if *next_query < self.matched.len() {
                *matches = self.answers.take_matches(*next_query);
                *rank = 0;
                self.counts.push(matches.len());
                *next_query += 1;
            } else {
                self.state = State::Unscored(None);
            }
        }
        pairs
    }

    /// The labels of the queries that have a match, or of those that have none.
    fn queries(&self, matched: bool) -> Vec<u32> {
        let batch = self.answers.queries();
        let usable = batch
            .rows
            .labels
            .iter()
            .zip(&self.matched)
            .filter(|(_, has)| **has == matched);
        let unusable = batch.unusable.iter().filter(|_| !matched);
        usable
            .map(|(label, _)| label)
            .chain(unusable)
            .filter(|label| !self.with_unscored.contains(label))
            .copied()
            .collect()
    }
}
