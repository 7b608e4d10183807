//! A search by wording as an operator, for `vector_search` and for joins. It reads all its inputs first.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, new_null_array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, internal_err};
use futures::TryStreamExt;
use sieve_dedup::{Pair, PairTest, Pairs, Side};
use sieve_engine::search::StopRule;
use sieve_runtime::{
    BatchSizer, Columns, Resources, ShardedColumns, Workers, batch_of, position_ranges,
};
use sieve_shingles::{Recall, Tables};
use tokio::sync::mpsc::Sender;

use super::deduplicate::watched;
use super::threshold_ivf::KLimit;
use super::whole_input::{Job, Run};
use super::{Batches, JoinMode, Output, PairCondition};
use crate::measure::Measure;

/// What a `window` means for wording, which has no partitions.
pub fn recall_under(window: StopRule) -> Recall {
    match window {
        StopRule::Auto { loss } => Recall::Loss(loss),
        _ => Recall::Exact,
    }
}

/// Which of a search's children are its queries. The others are the shards of its table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WordingQueries {
    /// The shards are searched for each other's rows.
    Own,
    /// The rows of the first child are the queries.
    First,
    /// The first child, whose rows are looked for *inside* the table's, as the references of containment are.
    FirstAsReferences,
}

#[derive(Clone, Debug)]
pub struct WordingSearch {
    pub measure: sieve_shingles::Measure,
    pub tau: f64,
    pub recall: Recall,
    /// The most matches of a query. The condition is tested after this limit.
    pub k: Option<usize>,
    /// Whether to warn when a query has more than `k` matches.
    pub warns_at_k: bool,
    pub queries: WordingQueries,
    /// The text column of each child.
    pub texts: Vec<String>,
    /// The origin of each output column.
    pub outputs: Vec<Output>,
    pub mode: JoinMode,
    pub condition: Option<PairCondition>,
}

#[async_trait]
impl Job for WordingSearch {
    fn name(&self) -> &'static str {
        "WordingSearchExec"
    }

    fn explain(&self) -> Vec<(&'static str, String)> {
        let mut items = vec![("metric", Measure::Wording(self.measure).name().to_owned())];
        items.extend(
            self.measure
                .ngram()
                .map(|ngram| ("ngram", ngram.to_string())),
        );
        items.push(("tau", self.tau.to_string()));
        items.extend(self.k.map(|k| ("k", k.to_string())));
        if let Recall::Loss(loss) = self.recall {
            items.push(("loss", loss.to_string()));
        }
        if self.mode != JoinMode::Inner {
            items.push(("join", format!("{:?}", self.mode)));
        }
        items.extend(
            (self.condition.iter()).map(|own| ("filter", own.filter.predicate.to_string())),
        );
        items
    }

    fn keeps_row_count(&self) -> bool {
        true
    }

    async fn run(&self, run: Run) -> Result<Batches> {
        let mut holders = Vec::new();
        let mut inputs = Vec::new();
        for (at, (child, text)) in run.children.iter().zip(&self.texts).enumerate() {
            let (holder, input) = watched(
                &run,
                child,
                std::slice::from_ref(text),
                &self.fetched_from(at),
                &[],
            )?;
            holders.push(holder);
            inputs.push(input);
        }
        let (own, side) = match self.queries {
            WordingQueries::Own => (inputs.drain(..).flatten().collect(), Side::Own),
            WordingQueries::First => (inputs.remove(0), Side::Reference),
            WordingQueries::FirstAsReferences => {
                (inputs.drain(1..).flatten().collect(), Side::Reference)
            }
        };
        let tables = Tables::read(&run.resources, self.measure, own, inputs).await?;
        let held = holders.iter().map(|holder| holder.finish());
        let mut shards = Vec::from_iter(
            held.map(|held| (Arc::clone(&held.keys) as Arc<dyn Columns>, held.rows)),
        );
        let queries = match self.queries {
            WordingQueries::Own => shards.clone(),
            _ => vec![shards.remove(0)],
        };
        let test = PairTest::new(self.tau);
        let pairs =
            tables.best_matches(&run.resources, self.recall, side, &test, self.searched_k());
        let pairs = pairs.await?;
        let batch_size = run.context.session_config().batch_size();
        let emitter = Emitter {
            search: self.clone(),
            k_limit: (self.k.filter(|_| self.warns_at_k)).map(|k| KLimit::new(k, &run.metrics)),
            query_rows: queries.iter().map(|shard| shard.1).sum(),
            queries: ShardedColumns::new(queries),
            table: ShardedColumns::new(shards),
            output_sizer: BatchSizer::new(batch_size),
            condition_sizer: BatchSizer::new(batch_size),
            resources: run.resources,
            schema: run.schema,
        };
        Ok(Workers::produce(|sender| async move {
            emitter.emit(pairs, sender).await
        }))
    }
}

impl WordingSearch {
    /// The columns of child number `child` that are fetched once a row has matched.
    fn fetched_from(&self, child: usize) -> Vec<String> {
        let is_own = self.queries == WordingQueries::Own;
        let tested = self
            .condition
            .iter()
            .flat_map(|condition| &condition.columns);
        let name = |output: &Output| match output {
            Output::Query(name) if is_own || child == 0 => Some(name.clone()),
            Output::Match(name) if is_own || child > 0 => Some(name.clone()),
            _ => None,
        };
        self.outputs.iter().chain(tested).filter_map(name).collect()
    }

    fn emits_pairs(&self) -> bool {
        matches!(self.mode, JoinMode::Inner | JoinMode::Left)
    }

    /// How many matches of each searched row it takes to give the output.
    fn searched_k(&self) -> usize {
        let any_will_do = !self.emits_pairs()
            && self.condition.is_none()
            && self.queries != WordingQueries::FirstAsReferences;
        match self.k {
            _ if any_will_do => 1,
            Some(k) => k + usize::from(self.warns_at_k),
            None => usize::MAX,
        }
    }
}

/// A row of the output, whose columns have yet to be fetched.
#[derive(Clone, Copy)]
struct OutputRow {
    pair: Pair,
    rank: usize,
}

struct Emitter {
    search: WordingSearch,
    resources: Resources,
    schema: SchemaRef,
    queries: ShardedColumns,
    query_rows: usize,
    table: ShardedColumns,
    k_limit: Option<KLimit>,
    output_sizer: BatchSizer,
    condition_sizer: BatchSizer,
}

impl Emitter {
    async fn emit(&self, mut found: Pairs, sender: Sender<RecordBatch>) -> Result<()> {
        let mut has_match = vec![false; self.query_rows];
        while let Some(pairs) = found.try_next().await? {
            let rows = self.passing(self.ranked(&pairs)).await?;
            rows.iter()
                .for_each(|row| has_match[row.pair.query as usize] = true);
            if self.search.emits_pairs() {
                self.send(&rows, &sender).await?;
            }
        }
        let is_wanted = |query: &u32| match self.search.mode {
            JoinMode::Inner => false,
            JoinMode::Semi => has_match[*query as usize],
            JoinMode::Left | JoinMode::Anti => !has_match[*query as usize],
        };
        let alone = |query| OutputRow {
            pair: Pair {
                query,
                row: None,
                score: f64::NAN,
            },
            rank: 0,
        };
        for queries in position_ranges(self.query_rows) {
            let rows = Vec::from_iter(queries.into_iter().filter(is_wanted).map(alone));
            self.send(&rows, &sender).await?;
        }
        Ok(())
    }

    fn ranked(&self, pairs: &[Pair]) -> Vec<OutputRow> {
        let of_each_query = pairs.chunk_by(|a, b| a.query == b.query);
        let mut rows = Vec::new();
        for (&(mut pair), rank) in of_each_query.flat_map(|pairs| pairs.iter().zip(1..)) {
            if let Some(row) = &mut pair.row
                && self.search.queries == WordingQueries::FirstAsReferences
            {
                std::mem::swap(row, &mut pair.query);
            }
            if self.k_limit.as_ref().is_none_or(|limit| limit.admits(rank)) {
                rows.push(OutputRow { pair, rank });
            }
        }
        rows
    }

    async fn passing(&self, rows: Vec<OutputRow>) -> Result<Vec<OutputRow>> {
        let Some(PairCondition { filter, columns }) = &self.search.condition else {
            return Ok(rows);
        };
        let mut passes = Vec::with_capacity(rows.len());
        while passes.len() < rows.len() {
            let rest = &rows[passes.len()..];
            let gather = |count: usize| self.batch(&filter.schema, columns, &rest[..count]);
            passes.extend(filter.test(&self.condition_sizer.first_of(rest.len(), gather).await?)?);
        }
        let tested = rows.into_iter().zip(passes);
        Ok(tested
            .filter_map(|(row, passes)| passes.then_some(row))
            .collect())
    }

    async fn send(&self, mut rows: &[OutputRow], sender: &Sender<RecordBatch>) -> Result<()> {
        while !rows.is_empty() {
            let gather =
                |count: usize| self.batch(&self.schema, &self.search.outputs, &rows[..count]);
            let batch = self.output_sizer.first_of(rows.len(), gather).await?;
            rows = &rows[batch.num_rows()..];
            // A reader that has gone cancels this task.
            sender.send(batch).await.ok();
        }
        Ok(())
    }

    /// Either all of `rows` have a match, or none has.
    async fn batch(
        &self,
        schema: &SchemaRef,
        outputs: &[Output],
        rows: &[OutputRow],
    ) -> Result<RecordBatch> {
        let queries = Vec::from_iter(rows.iter().map(|row| row.pair.query));
        let matches = Vec::from_iter(rows.iter().filter_map(|row| row.pair.row));
        let mut columns: Vec<ArrayRef> = Vec::new();
        for (field, output) in schema.fields().iter().zip(outputs) {
            let named = |name: &String| field.as_ref().clone().with_name(name);
            columns.push(match output {
                Output::Query(name) => {
                    self.queries
                        .take(&self.resources, &named(name), &queries)
                        .await?
                }
                _ if matches.is_empty() => new_null_array(field.data_type(), rows.len()),
                Output::Match(name) => {
                    self.table
                        .take(&self.resources, &named(name), &matches)
                        .await?
                }
                Output::Similarity => Arc::new(Float64Array::from_iter_values(
                    rows.iter().map(|row| row.pair.score),
                )),
                Output::Rank => Arc::new(Int64Array::from_iter_values(
                    rows.iter().map(|row| row.rank as i64),
                )),
                Output::Distance | Output::Position(_) => {
                    return internal_err!("a search by wording has no {output:?}");
                }
            });
        }
        batch_of(schema, columns, rows.len())
    }
}
