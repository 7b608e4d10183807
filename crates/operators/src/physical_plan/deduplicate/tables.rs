//! The tables of a deduplication once they are read, whatever they are compared by.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{FixedSizeBinaryArray, RecordBatch};
use datafusion::common::{Result, internal_err};
use datafusion::physical_plan::ExecutionPlan;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use sieve_dedup::{Keys, Scale, Side};
use sieve_engine::index::transient::Staged;
use sieve_runtime::{BatchColumns, Columns, HeldRows, Resources, RowHolder, ShardedColumns};
use sieve_shingles::Input;

use super::DedupColumns;
use super::remote::{Question, RemoteTables};
use crate::physical_plan::partitions_in_order;
use crate::physical_plan::whole_input::Run;

type VectorTables = sieve_engine::similarity::Tables;
type WordingTables = sieve_shingles::Tables;

/// A table and its reference tables, ready to be searched at any threshold.
#[derive(Clone)]
pub struct OpenTables {
    pub own: OwnRows,
    pub keys: Keys,
    pub compared: Compared,
    /// The sides whose signatures a corpus is to store. Its own rows are among them if it lacks theirs.
    pub signed: Vec<Side>,
}

/// What is held of the rows in order to compare them.
#[derive(Clone)]
pub enum Compared {
    Vectors(VectorTables),
    Wording(WordingTables),
    /// Executors hold one of the others.
    Remote(Arc<RemoteTables>),
}

/// The rows of the table that is being deduplicated.
#[derive(Clone)]
pub struct OwnRows {
    pub rows: usize,
    /// How many of them have something to compare.
    pub usable: usize,
    /// The columns that name, order, group and confirm them.
    pub kept: Arc<BatchColumns>,
    batches: OwnBatches,
}

#[derive(Clone)]
enum OwnBatches {
    /// The search reads the vectors where these batches have them.
    WithVectors(Arc<Staged>),
    Apart(Arc<HeldRows>),
}

impl OwnRows {
    /// The rows of a table whose compared columns are held elsewhere.
    pub(super) fn apart(held: Arc<HeldRows>, usable: usize, kept: Arc<BatchColumns>) -> Self {
        Self {
            rows: held.rows,
            usable,
            kept,
            batches: OwnBatches::Apart(held),
        }
    }

    /// Applies `work` to each batch of the columns that are held and to its first row's position, in parallel and in order.
    pub fn map_batches<T: Send + 'static>(
        &self,
        resources: &Resources,
        work: impl Fn(usize, RecordBatch) -> Result<T> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<T>> {
        match &self.batches {
            OwnBatches::WithVectors(staged) => staged.map_batches(resources, work),
            OwnBatches::Apart(held) => held.map_batches(resources, work),
        }
    }
}

impl OpenTables {
    pub(super) fn of_vectors(tables: VectorTables) -> Self {
        let staged = &tables.own.staged;
        Self {
            own: OwnRows {
                rows: staged.rows,
                usable: staged.usable,
                kept: Arc::clone(&staged.kept),
                batches: OwnBatches::WithVectors(Arc::clone(staged)),
            },
            keys: tables.keys(),
            compared: Compared::Vectors(tables),
            signed: Vec::new(),
        }
    }

    /// Reads the children of `run` to compare their wording, and holds the table's columns that are in its schema.
    pub(super) async fn read_wording(
        run: &Run,
        measure: sieve_shingles::Measure,
        columns: &DedupColumns,
    ) -> Result<Self> {
        let (own_holder, own) = columns.watch(run, 0, &run.children[0])?;
        let mut holders = Vec::new();
        let mut references = Vec::new();
        for (number, child) in run.children.iter().enumerate().skip(1) {
            let (holder, input) = columns.watch(run, number, child)?;
            holders.push(holder);
            references.push(input);
        }
        let tables = WordingTables::read(&run.resources, measure, own, references).await?;
        let reference_keys = holders.iter().map(|holder| {
            let held = holder.finish();
            (Arc::clone(&held.keys) as Arc<dyn Columns>, held.rows)
        });
        let reference_keys = Arc::new(ShardedColumns::new(reference_keys.collect()));
        Ok(Self::of_wording(
            tables,
            own_holder.finish(),
            reference_keys,
        ))
    }

    /// `own` is what was held of the table while `tables` read it.
    pub(super) fn of_wording(
        tables: WordingTables,
        own: Arc<HeldRows>,
        reference_keys: Arc<dyn Columns>,
    ) -> Self {
        Self {
            keys: Keys {
                own: Arc::clone(&own.keys),
                own_rows: own.rows,
                reference: reference_keys,
                reference_rows: tables.reference_rows(),
            },
            own: OwnRows {
                rows: own.rows,
                usable: tables.usable(),
                kept: Arc::clone(&own.keys),
                batches: OwnBatches::Apart(own),
            },
            compared: Compared::Wording(tables),
            signed: Vec::new(),
        }
    }

    /// The signatures of the rows at `positions` on `side`, which must be among [`Self::signed`].
    pub fn signatures(&self, side: Side, positions: Range<usize>) -> Result<FixedSizeBinaryArray> {
        match &self.compared {
            Compared::Vectors(_) => internal_err!("vectors have no signatures"),
            Compared::Wording(tables) => tables.signatures(side, positions),
            Compared::Remote(remote) => remote.signatures(side, positions),
        }
    }

    /// The length of the table's vectors as they are stored, if it has any.
    pub fn stored_dimension(&self) -> Option<usize> {
        match &self.compared {
            Compared::Remote(remote) => remote.facts.stored_dimension,
            _ => self.vectors()?.stored_dimension(),
        }
    }

    /// The vectors, if this process compares those.
    pub fn vectors(&self) -> Option<&VectorTables> {
        match &self.compared {
            Compared::Vectors(tables) => Some(tables),
            Compared::Wording(_) | Compared::Remote(_) => None,
        }
    }

    /// Where the scores of these rows lie.
    pub fn scale(&self) -> Scale {
        match &self.compared {
            Compared::Vectors(tables) => tables.scale(),
            Compared::Wording(tables) => tables.scale(),
            Compared::Remote(remote) => remote.facts.scale.clone(),
        }
    }

    /// The ascending positions of the rows of `side` that would not match their own copies at the score `tau`. It is
    /// `None` for reference tables that have not been read whole.
    pub async fn unmatchable_rows(&self, side: Side, tau: f64) -> Result<Option<Vec<u32>>> {
        match &self.compared {
            Compared::Vectors(tables) => tables.unmatchable_rows(side, tau),
            Compared::Wording(tables) => Ok(Some(tables.unusable_rows(side))),
            Compared::Remote(remote) => remote.value(Question::Unmatchable(side, tau)).await,
        }
    }
}

impl DedupColumns {
    /// The compared columns of `table`, which is input `number` of `run`, and what holds on to its other columns.
    pub(super) fn watch(
        &self,
        run: &Run,
        number: usize,
        table: &Arc<dyn ExecutionPlan>,
    ) -> Result<(Arc<RowHolder>, Input)> {
        let held = run.schema.fields().iter().filter(|_| number == 0);
        let held = Vec::from_iter(held.map(|field| field.name().clone()));
        watched(run, table, &self.compared[number], &self.keys(), &held)
    }
}

/// The columns `compared` of `table`, and what holds on to those of `keys` and `held` that it has while they are read.
pub fn watched(
    run: &Run,
    table: &Arc<dyn ExecutionPlan>,
    compared: &[String],
    keys: &[String],
    held: &[String],
) -> Result<(Arc<RowHolder>, Input)> {
    let schema = table.schema();
    let indices = |names: &[String]| {
        let names: HashSet<&String> = names.iter().collect();
        let all = 0..schema.fields().len();
        all.filter(|&at| names.contains(schema.field(at).name()))
            .collect()
    };
    let holder = RowHolder::new(&run.resources, indices(keys), indices(held));
    let compared = compared.iter().map(|name| schema.index_of(name));
    let compared: Vec<usize> = compared.collect::<Result<_, _>>()?;
    let watch = |stream| {
        let compared = compared.clone();
        let project = move |batch: RecordBatch| {
            std::future::ready(batch.project(&compared).map_err(Into::into))
        };
        holder.watch(stream).and_then(project).boxed()
    };
    let streams = partitions_in_order(table, &run.context);
    let input = streams.into_iter().map(watch).collect();
    Ok((holder, input))
}
