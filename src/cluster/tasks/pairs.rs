//! One task's share of the searches of a deduplication.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch, UInt32Array};
use datafusion::arrow::datatypes::{DataType, Field, Float64Type, Schema, UInt32Type};
use datafusion::common::{Result, internal_datafusion_err};
use futures::StreamExt;
use serde::{Deserialize, Serialize};

use super::tables::{SentRelation, Shards, shared};
use crate::cluster::schema::EncodedSchema;
use crate::cluster::task_exec::TaskRun;
use crate::physical_plan::{Batches, Opener, own_layout, stage};
use crate::spec::Spec;
use sieve_dedup::{Pair, PairTest, Side};
use sieve_engine::index::transient::Layout;
use sieve_engine::metric::Metric;
use sieve_engine::search::{Pass, SearchMetrics, Slice, StopRule};
use sieve_engine::similarity::{Share, TableSearch, TracedPair};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct PairsTask {
    /// Tells this deduplication from others, so that its tasks on one executor share their indexes.
    pub id: u64,
    pub table: SentRelation,
    pub column: String,
    pub within: Option<EncodedSchema>,
    pub against: Shards,
    pub spec: Spec,
    pub side: Side,
    /// One for each shard of `against`, whose task takes all the queries. Or just one, for tasks
    /// that each take a slice of them.
    pub passes: Vec<Pass>,
}

/// The columns of the tasks' output: a [`TracedPair`], and the index of its pass.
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
pub(in crate::cluster) fn decode(batch: &RecordBatch) -> impl Iterator<Item = (usize, TracedPair)> {
    let [part, query, row, route, window] =
        std::array::from_fn(|at| batch.column(at).as_primitive::<UInt32Type>());
    let similarity = batch.column(5).as_primitive::<Float64Type>();
    row.iter().enumerate().map(move |(at, row)| {
        let pair = TracedPair {
            pair: Pair {
                query: query.value(at),
                row,
                score: similarity.value(at),
            },
            route: route.value(at),
            window: window.value(at),
        };
        (part.value(at) as usize, pair)
    })
}

pub(super) fn encode(part: usize, pairs: &[TracedPair]) -> Vec<ArrayRef> {
    let numbers = |of: &dyn Fn(&TracedPair) -> Option<u32>| -> ArrayRef {
        Arc::new(pairs.iter().map(of).collect::<UInt32Array>())
    };
    vec![
        numbers(&|_| Some(part as u32)),
        numbers(&|traced| Some(traced.pair.query)),
        numbers(&|traced| traced.pair.row),
        numbers(&|traced| Some(traced.route)),
        numbers(&|traced| Some(traced.window)),
        Arc::new(Float64Array::from_iter_values(
            pairs.iter().map(|traced| traced.pair.score),
        )),
    ]
}

impl PairsTask {
    pub(super) async fn run(&self, run: TaskRun) -> Result<Batches> {
        let TaskRun {
            resources, context, ..
        } = &run;
        let Self { id, spec, side, .. } = self;
        let tau = (spec.least_score())
            .ok_or_else(|| internal_datafusion_err!("a task has no threshold"))?;
        let metric = (spec.metric.of_vectors())
            .ok_or_else(|| internal_datafusion_err!("a task has no vectors"))?;
        let only = (self.passes.len() > 1).then_some(run.slice.index);
        let within = (self.within.as_ref().map(EncodedSchema::decode_field)).transpose()?;
        let kept = Vec::from_iter(within.as_ref().map(|field| field.name().clone()));
        let read_own = async {
            log::info!("opening the table to deduplicate");
            let plan = self.table.plan(context)?;
            stage(resources, context, &plan, &self.column, &kept).await
        };
        let (own, own_held) = shared(resources, format!("table {id}"), read_own).await?;
        let open_all = async {
            // A search of the table itself needs the reference tables only to fit the same stand-ins as the client.
            let none = Shards(Vec::new());
            let needs_references = *side == Side::Reference || metric != Metric::Cosine;
            let shards = if needs_references {
                &self.against
            } else {
                &none
            };
            let (corpus, children) = shards.corpus(resources, context, only).await?;
            let (layout, window) = match side {
                Side::Own => (own_layout(spec), StopRule::Exact),
                Side::Reference => (Layout::Flat, spec.window),
            };
            let opener = Opener {
                resources,
                context,
                metric,
                corpus: &corpus,
                children: &children,
                kept: &kept,
                window,
            };
            let tables = opener.open_beside(own, &self.column, layout).await?;
            let test =
                (PairTest::new(tau).within(resources, &tables.keys(), within.as_ref())).await?;
            let search = TableSearch::new(tables, spec.window, spec.nprobe, Default::default());
            Ok((search, test, corpus))
        };
        let name = format!("tables {id} {side:?} {only:?} {tau}");
        let ((mut search, test, _), held) = shared(resources, name, open_all).await?;
        search.metrics = SearchMetrics::new(&run.metrics);
        let (part, slice) = only.map_or((0, run.slice), |shard| (shard, Slice::WHOLE));
        let pass = self.passes[part].clone();
        let pairs = (search.share(resources, *side, &test, Share { slice, pass })).await?;
        let batch = move |pairs: Result<Vec<TracedPair>>| {
            let _held = (&own_held, &held);
            let columns = encode(part, &pairs?);
            Ok(RecordBatch::try_new(Arc::clone(&run.schema), columns)?)
        };
        Ok(pairs.map(batch).boxed())
    }
}
