//! One task's share of the searches of a deduplication.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch, UInt32Array};
use datafusion::arrow::datatypes::{DataType, Field, Float64Type, Schema, UInt32Type};
use datafusion::common::Result;
use futures::StreamExt;
use serde::{Deserialize, Serialize};

use super::tables::{SentRelation, Shards, shared};
use crate::cluster::schema::EncodedSchema;
use crate::cluster::task_exec::TaskRun;
use crate::physical_plan::{Batches, stage};
use sieve_engine::dedup::{Matching, Pair, Share, Side, Table, Tables};
use sieve_engine::search::{Pass, SearchMetrics, Slice};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct PairsTask {
    /// Tells this deduplication from others, so that its tasks on one executor share their indexes.
    pub id: u64,
    pub table: SentRelation,
    pub column: String,
    pub within: Option<EncodedSchema>,
    pub against: Shards,
    pub matching: Matching,
    pub side: Side,
    /// One for each shard of `against`, whose task takes all the queries. Or just one, for tasks
    /// that each take a slice of them.
    pub passes: Vec<Pass>,
}

/// The columns of the tasks' output: a [`Pair`], and the index of its pass.
pub(in crate::cluster) fn schema() -> Schema {
    let numbers = ["part", "query", "row", "route", "window"]
        .map(|name| Field::new(name, DataType::UInt32, true));
    Schema::new(
        [
            &numbers[..],
            &[Field::new("similarity", DataType::Float64, false)],
        ]
        .concat(),
    )
}

/// Each pair of a batch of the tasks' output, with the index of its pass.
pub(in crate::cluster) fn decode(batch: &RecordBatch) -> impl Iterator<Item = (usize, Pair)> {
    let [part, query, row, route, window] =
        std::array::from_fn(|at| batch.column(at).as_primitive::<UInt32Type>());
    let similarity = batch.column(5).as_primitive::<Float64Type>();
    row.iter().enumerate().map(move |(at, row)| {
        let pair = Pair {
            query: query.value(at),
            row,
            similarity: similarity.value(at),
            route: route.value(at),
            window: window.value(at),
        };
        (part.value(at) as usize, pair)
    })
}

pub(super) fn encode(part: usize, pairs: &[Pair]) -> Vec<ArrayRef> {
    let numbers = |of: &dyn Fn(&Pair) -> Option<u32>| -> ArrayRef {
        Arc::new(pairs.iter().map(of).collect::<UInt32Array>())
    };
    vec![
        numbers(&|_| Some(part as u32)),
        numbers(&|pair| Some(pair.query)),
        numbers(&|pair| pair.row),
        numbers(&|pair| Some(pair.route)),
        numbers(&|pair| Some(pair.window)),
        Arc::new(Float64Array::from_iter_values(
            pairs.iter().map(|pair| pair.similarity),
        )),
    ]
}

impl PairsTask {
    pub(super) async fn run(&self, run: TaskRun) -> Result<Batches> {
        let (resources, context, metrics) = (
            &run.resources,
            &run.context,
            SearchMetrics::new(&run.metrics),
        );
        let only = (self.passes.len() > 1).then_some(run.slice.index);
        let within = self
            .within
            .as_ref()
            .map(EncodedSchema::decode_field)
            .transpose()?;
        let kept = Vec::from_iter(within.as_ref().map(|field| field.name().clone()));
        let open_own = async {
            log::info!("opening the table to deduplicate");
            let plan = self.table.plan(context)?;
            let staged = stage(resources, context, &plan, &self.column, &kept).await?;
            Table::new(resources, staged, self.matching.layout()).await
        };
        let (own, own_held) = shared(resources, format!("table {}", self.id), open_own).await?;
        let open_all = async {
            let none = Shards(Vec::new());
            let shards = if self.side == Side::Own {
                &none
            } else {
                &self.against
            };
            let (corpus, tables) = shards.corpus(resources, context, only).await?;
            let reference = corpus
                .open(
                    resources,
                    context,
                    &tables,
                    &kept,
                    self.matching.params.window.for_queries(own.staged.usable),
                )
                .await?;
            Ok((
                Tables::new(resources, own, reference, within.as_ref()).await?,
                corpus,
            ))
        };
        let ((tables, _), held) = shared(
            resources,
            format!("tables {} {:?} {only:?}", self.id, self.side),
            open_all,
        )
        .await?;
        let (part, slice) = only.map_or((0, run.slice), |shard| (shard, Slice::WHOLE));
        let pairs = tables
            .search(
                resources,
                self.matching.params,
                self.side,
                Share {
                    slice,
                    pass: self.passes[part].clone(),
                },
                &metrics,
            )
            .await?;
        let batch = move |pairs: Result<Vec<Pair>>| {
            let _held = (&own_held, &held);
            Ok(RecordBatch::try_new(
                Arc::clone(&run.schema),
                encode(part, &pairs?),
            )?)
        };
        Ok(pairs.map(batch).boxed())
    }
}
