//! Merges the matches that each shard gave into each query's best.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch};
use datafusion::arrow::compute::{SortOptions, filter_record_batch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, UInt64Type};
use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;
use futures::StreamExt;
use serde::{Deserialize, Serialize};

use crate::cluster::task_exec::TaskRun;
use crate::physical_plan::{Batches, KLimit, Output, SearchSpec};
use sieve_engine::search::Keep;
use sieve_runtime::batch_of;

pub(in crate::cluster) const QUERY_KEY: &str = "__sieve_query";

/// Keys count on from this in each shard, so that they sort as the rows of all shards do.
pub(super) fn first_key(shard: usize) -> u64 {
    (shard as u64) << 40
}

/// Adds to `schema` the columns that a merge sorts by.
pub(in crate::cluster) fn with_keys(schema: &Schema) -> Schema {
    let keys = [
        (QUERY_KEY, DataType::UInt64),
        ("__sieve_score", DataType::Float64),
        ("__sieve_match", DataType::UInt64),
    ];
    let keys = keys.map(|(name, data_type)| Arc::new(Field::new(name, data_type, false)));
    Schema::new(
        schema
            .fields()
            .iter()
            .cloned()
            .chain(keys)
            .collect::<Vec<_>>(),
    )
}

/// Says where a search finds the columns that [`with_keys`] adds.
pub(super) fn outputs(shard: usize) -> [Output; 3] {
    [
        Output::Query(QUERY_KEY.to_owned()),
        Output::Similarity,
        Output::Position(first_key(shard)),
    ]
}

/// All of a query's matches must be in one partition of the input.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct MergeTask {
    most: i64,
    warns_at_k: bool,
    /// Whether each column of the output is the rank.
    is_rank: Vec<bool>,
}

impl MergeTask {
    pub fn new(spec: &SearchSpec) -> Self {
        let most = match spec.params.keep {
            Keep::Best(k) => k as i64,
            Keep::All | Keep::Tied(_) | Keep::AtMost(_) => i64::MAX,
        };
        Self {
            most,
            warns_at_k: spec.warns_at_k,
            is_rank: spec
                .outputs
                .iter()
                .map(|output| *output == Output::Rank)
                .collect(),
        }
    }

    pub(super) fn run(&self, run: TaskRun) -> Result<Batches> {
        let input = run.input()?;
        let key = self.is_rank.len();
        let by = |at: usize, descending| {
            let column = Arc::new(Column::new(input.schema().field(at).name(), at));
            PhysicalSortExpr::new(column, SortOptions::new(descending, false))
        };
        let mut order = LexOrdering::from([by(key, false)]);
        order.extend([by(key + 1, true), by(key + 2, false)]);
        let sorted: Arc<dyn ExecutionPlan> =
            Arc::new(SortExec::new(order, Arc::clone(input)).with_preserve_partitioning(true));
        let batches = run.read(&sorted)?;
        let most = self.most;
        let is_rank = self.is_rank.clone();
        let limit = self
            .warns_at_k
            .then(|| KLimit::new(most as usize, &run.metrics));
        let mut query = None;
        let mut rank = 0;
        let keep_best = move |batch: Result<RecordBatch>| {
            let batch = batch?;
            let ranks = batch
                .column(key)
                .as_primitive::<UInt64Type>()
                .values()
                .iter()
                .map(|&own| {
                    rank = if query.replace(own) == Some(own) {
                        rank + 1
                    } else {
                        1
                    };
                    rank
                });
            let ranks = Int64Array::from_iter_values(ranks);
            let kept = BooleanArray::from_unary(&ranks, |rank| match &limit {
                Some(limit) => limit.admits(rank as usize),
                None => rank <= most,
            });
            let ranks: ArrayRef = Arc::new(ranks);
            let columns = (batch.columns().iter().zip(&is_rank))
                .map(|(own, &is_rank)| Arc::clone(if is_rank { &ranks } else { own }));
            Ok(filter_record_batch(
                &batch_of(&run.schema, columns.collect(), batch.num_rows())?,
                &kept,
            )?)
        };
        Ok(batches.map(keep_best).boxed())
    }
}
