//! All the queries of a search, as the task of one shard reads them: streamed and not held, each
//! with a key that is the same in every task.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, UInt64Array};
use datafusion::arrow::compute::{filter, filter_record_batch};
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use futures::{StreamExt, TryStreamExt, stream};

use super::merge::{QUERY_KEY, first_key};
use super::tables::{SentRelation, ShardSource, Shards};
use crate::physical_plan::{Batches, Output, QuerySource, SearchSpec, partitions_in_order};
use sieve_engine::index::RowFilter;
use sieve_engine::search::{Queries, QueryBatch};
use sieve_runtime::{batch_of, cast};

/// The places of two columns in the batches. Those that the search outputs follow.
pub(super) const VECTOR: usize = 0;
const KEY: usize = 1;

/// The rows of `relation`, or else of each of `shards` in turn.
pub(super) async fn read(
    context: &Arc<TaskContext>,
    spec: &SearchSpec,
    shards: &Shards,
    relation: Option<&SentRelation>,
) -> Result<Batches> {
    let passed = spec.outputs.iter().filter_map(|output| match output {
        Output::Query(name) if name != QUERY_KEY => Some(name.clone()),
        _ => None,
    });
    let passed: Vec<String> = passed.collect();
    let vector_of = |searched: &String| match &spec.inputs.queries {
        QuerySource::Child(column) => column.clone(),
        QuerySource::Own => searched.clone(),
        QuerySource::OwnColumn(field) => field.name().clone(),
    };
    let sources = match relation {
        Some(relation) => vec![(ShardSource::SentRelation(relation.clone()), String::new())],
        None => shards.0.clone(),
    };
    let mut streams = Vec::new();
    for (at, (source, searched)) in sources.iter().enumerate() {
        let vector = vector_of(searched);
        let mut filters = Vec::new();
        let plan = match source {
            ShardSource::SentRelation(relation) => relation.plan(context)?,
            ShardSource::Lance(dataset, filter) => {
                filters.extend(
                    filter
                        .as_ref()
                        .map(|filter| filter.decode(context))
                        .transpose()?,
                );
                let tested = filters
                    .iter()
                    .chain(&spec.inputs.own_filter)
                    .flat_map(|filter| filter.schema.fields())
                    .map(|field| field.name());
                let columns: Vec<String> =
                    tested.chain(&passed).chain([&vector]).cloned().collect();
                dataset.scan(context, &columns).await?
            }
        };
        filters.extend(spec.inputs.own_filter.clone());
        let mut source = QueryRows {
            next_key: first_key(at),
            vector,
            passed: passed.clone(),
            filters,
        };
        let batches = stream::iter(partitions_in_order(&plan, context)).flatten();
        streams.push(batches.map(move |batch| source.arrange(&batch?)));
    }
    Ok(stream::iter(streams).flatten().boxed())
}

/// Makes the rows of one source into queries.
struct QueryRows {
    next_key: u64,
    vector: String,
    /// The columns that the search outputs.
    passed: Vec<String>,
    /// Each sees only the rows that passed those before it.
    filters: Vec<RowFilter>,
}

impl QueryRows {
    fn arrange(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let keys = UInt64Array::from_iter_values((self.next_key..).take(batch.num_rows()));
        self.next_key += batch.num_rows() as u64;
        let (mut batch, mut keys): (_, ArrayRef) = (batch.clone(), Arc::new(keys));
        for test in &self.filters {
            let tested = (test.schema.fields().iter())
                .map(|field| Ok(cast(&column(&batch, field.name())?, field.data_type())?));
            let tested = batch_of(&test.schema, tested.collect::<Result<_>>()?, keys.len())?;
            let passes = BooleanArray::from(test.test(&tested)?);
            (batch, keys) = (
                filter_record_batch(&batch, &passes)?,
                filter(&keys, &passes)?,
            );
        }
        let mut columns = vec![
            ("__sieve_vector", column(&batch, &self.vector)?, true),
            (QUERY_KEY, keys, false),
        ];
        for name in &self.passed {
            columns.push((name, column(&batch, name)?, true));
        }
        Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
    }
}

fn column(batch: &RecordBatch, name: &str) -> Result<ArrayRef> {
    Ok(Arc::clone(batch.column(batch.schema().index_of(name)?)))
}

/// For the task of shard number `shard`, whose rows are among the queries.
pub(super) fn without_self_matches(queries: Queries, shard: usize) -> Queries {
    let attach = move |mut batch: QueryBatch| {
        if let Some(source) = &batch.source {
            let keys = source
                .column(KEY)
                .as_primitive::<UInt64Type>()
                .values()
                .clone();
            batch.filters.push(Arc::new(move |query, row| {
                keys[query as usize] != first_key(shard) + u64::from(row)
            }));
        }
        batch
    };
    Queries {
        batches: queries.batches.map_ok(attach).boxed(),
        ..queries
    }
}
