//! The client's side of a deduplication. Of each row it holds the name, the verdict, and the columns that it gives out.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, FixedSizeBinaryArray};
use datafusion::arrow::datatypes::Field;
use datafusion::common::{Result, exec_err, internal_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;
use sieve_dedup::{Keys, Side};
use sieve_runtime::messages::Message;
use sieve_runtime::{Columns, HeldRows, Resources, RowHolder, Workers, cast};

use super::signatures::ReceivedSignatures;
use super::{Executors, Facts, Question, held_names};
use crate::measure::Measure;
use crate::packed::{Chunks, only, unpack, unpack_batch};
use crate::physical_plan::{Batches, Compared, Deduplicate, OpenTables, OwnRows, Run};

/// Tables that executors have opened.
#[derive(Debug)]
pub struct RemoteTables {
    executors: Arc<dyn Executors>,
    context: Arc<TaskContext>,
    metrics: ExecutionPlanMetricsSet,
    pub facts: Facts,
    signatures: Vec<(Side, ReceivedSignatures)>,
}

impl RemoteTables {
    /// Has `executors` open the tables of `run`, and holds those of the table's columns that are in its schema.
    pub async fn open(
        executors: &Arc<dyn Executors>,
        run: &Run,
        operator: &Deduplicate,
    ) -> Result<OpenTables> {
        let facts = executors.ask(Question::Facts, &run.context, &run.metrics);
        let facts: Facts = unpack(&only(facts.await?).await?)?;
        for (keywords, flags) in facts.warnings.clone() {
            Message { keywords, flags }.warn();
        }
        let mut signatures = Vec::new();
        if let Measure::Wording(measure) = operator.spec.metric {
            for &side in &facts.signed {
                let chunks = executors.ask(Question::Signatures(side), &run.context, &run.metrics);
                let width = measure.signature_bytes();
                let received = ReceivedSignatures::new(&run.resources, chunks.await?, width);
                signatures.push((side, received.await?));
            }
        }
        let remote = Arc::new(Self {
            executors: Arc::clone(executors),
            context: Arc::clone(&run.context),
            metrics: run.metrics.clone(),
            facts,
            signatures,
        });
        let (names, rows) = remote.hold_rows(run, &operator.columns.naming()).await?;
        if rows.rows != remote.facts.rows {
            return exec_err!(
                "an executor reads other rows than the client does; run it again once the table has stopped changing"
            );
        }
        Ok(OpenTables {
            keys: Keys {
                own: Arc::clone(&names.keys),
                own_rows: rows.rows,
                reference: Arc::clone(&remote) as _,
                reference_rows: remote.facts.reference_rows.clone(),
            },
            own: OwnRows::apart(rows, remote.facts.usable, Arc::clone(&names.keys)),
            signed: remote.facts.signed.clone(),
            compared: Compared::Remote(remote),
        })
    }

    /// The columns `naming`, as keys, and the columns that `run` gives out.
    async fn hold_rows(
        &self,
        run: &Run,
        naming: &[String],
    ) -> Result<(Arc<HeldRows>, Arc<HeldRows>)> {
        let held = held_names(&run.children[0].schema(), &run.schema);
        let names = self.ask(Question::Names).await?;
        let names = vec![names.map(|chunk| unpack_batch(&chunk?)).boxed()];
        let keys = Vec::from_iter(0..naming.len());
        let among_names = |name: &String| naming.iter().position(|other| other == name);
        if let Some(indices) = held.iter().map(among_names).collect() {
            let names = hold(&run.resources, names, keys, indices).await?;
            return Ok((Arc::clone(&names), names));
        }
        let names = hold(&run.resources, names, keys, Vec::new()).await?;
        let rows = self.executors.held_columns(run).await?;
        let all = Vec::from_iter(0..held.len());
        Ok((names, hold(&run.resources, rows, Vec::new(), all).await?))
    }

    /// Does as [`OpenTables::signatures`] does.
    pub fn signatures(&self, side: Side, positions: Range<usize>) -> Result<FixedSizeBinaryArray> {
        match self.signatures.iter().find(|own| own.0 == side) {
            Some((_, received)) => received.at(positions),
            None => internal_err!("the executors have made no signatures for {side:?}"),
        }
    }

    pub async fn ask(&self, question: Question) -> Result<Chunks> {
        (self.executors.ask(question, &self.context, &self.metrics)).await
    }

    /// Puts a question whose answer is one value.
    pub async fn value<T: DeserializeOwned>(&self, question: Question) -> Result<T> {
        unpack(&only(self.ask(question).await?).await?)
    }
}

/// Of the reference tables, only the ids of the rows that stand for others are ever wanted here.
#[async_trait]
impl Columns for RemoteTables {
    async fn take(&self, _: &Resources, id: &Field, positions: &[u32]) -> Result<ArrayRef> {
        let answer = self.ask(Question::ReferenceIds(positions.to_vec())).await?;
        let ids = unpack_batch(&only(answer).await?)?;
        let column = ids.column(ids.schema_ref().index_of(id.name())?);
        Ok(cast(column, id.data_type())?)
    }
}

/// Reads `streams` on all cores. The columns `keys` are kept for access by position, and `columns` to be read in order.
async fn hold(
    resources: &Resources,
    streams: Vec<Batches>,
    keys: Vec<usize>,
    columns: Vec<usize>,
) -> Result<Arc<HeldRows>> {
    let holder = RowHolder::new(resources, keys, columns);
    let watched = Vec::from_iter(streams.into_iter().map(|stream| holder.watch(stream)));
    let read = |batches: Batches| Workers::spawn(batches.map_ok(drop).try_collect::<()>());
    let reading = stream::iter(watched).map(read).boxed();
    let reading = reading.buffer_unordered(resources.workers.count());
    reading.try_collect::<()>().await?;
    Ok(holder.finish())
}
