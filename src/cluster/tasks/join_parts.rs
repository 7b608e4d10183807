//! The two stages of a self-join that is split by partitions. The first deals each row to the parts
//! that need it, and the second joins what it is dealt.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{filter_record_batch, take};
use datafusion::arrow::datatypes::{DataType, Field, Schema, UInt32Type};
use datafusion::common::{Result, exec_err};
use futures::{StreamExt, TryStreamExt, stream};
use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};
use sieve_dedup::PairTest;
use sieve_engine::index::OpenCorpus;
use sieve_engine::index::transient::{Input, Layout, Staged};
use sieve_engine::search::{SearchMetrics, StopRule};
use sieve_engine::self_join::JoinMap;
use sieve_engine::similarity::{Table, TableSearch, Tables, TracedPair};
use sieve_runtime::cast;

use super::pairs::encode;
use super::tables::SentRelation;
use crate::cluster::task_exec::TaskRun;
use crate::physical_plan::{Batches, partitions_in_order};

/// What the rows are shuffled by.
pub(in crate::cluster) const PART_KEY: &str = "part";
const POSITION: &str = "position";
const VECTOR: &str = "vector";
const GROUP: &str = "group";

/// The rows between the stages. `table` has the vectors, and then any `within`.
pub(in crate::cluster) fn dealt_schema(table: &Schema) -> Schema {
    let own = [PART_KEY, POSITION].map(|name| Field::new(name, DataType::UInt32, false));
    // The shuffle merges batches, and Arrow 58 lets their dictionaries outgrow the keys' type.
    let unpacked = |field: &Field| match field.data_type() {
        DataType::Dictionary(_, values) => DataType::clone(values),
        other => other.clone(),
    };
    let renamed = (table.fields().iter().zip([VECTOR, GROUP]))
        .map(|(field, name)| Field::new(name, unpacked(field), true));
    Schema::new(Vec::from_iter(own.into_iter().chain(renamed)))
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct Parts {
    pub map: JoinMap,
    /// For each part, its value of [`PART_KEY`].
    pub keys: Vec<u32>,
}

/// There is one for each partition of the table.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct DealTask {
    pub parts: Parts,
    pub table: SentRelation,
    /// Of each partition, as the client read them.
    pub rows: Vec<usize>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct JoinTask {
    pub parts: Parts,
    pub tau: f64,
}

impl DealTask {
    pub(super) async fn run(&self, run: TaskRun) -> Result<Batches> {
        let resources = &run.resources;
        let at = run.slice.index;
        let streams = partitions_in_order(&self.table.plan(&run.context)?, &run.context);
        let streams = Vec::from_iter(streams.into_iter().nth(at));
        let staged = Staged::read(
            resources,
            Input {
                streams,
                column: 0,
                kept: Vec::new(),
            },
        )
        .await?;
        if staged.rows != self.rows[at] {
            return exec_err!(
                "an executor reads other rows than the client does; run it again once the table has stopped changing"
            );
        }
        let table = Table::new(resources, Arc::clone(&staged), Layout::Flat).await?;
        let dealt = self.parts.map.deal(resources, &table.indexes[0]).await?;
        let memory = resources
            .memory
            .reserve("dealing rows to executors", size_of_val(&dealt[..]))?;
        log::info!("dealing {} rows as {} copies", staged.usable, dealt.len());
        let first = self.rows[..at].iter().sum::<usize>() as u32;
        let keys = self.parts.keys.clone();
        let copy = move |first_row: usize, batch: RecordBatch| {
            let _charged = &memory;
            let before = |row: usize| dealt.partition_point(|own| (own.0 as usize) < row);
            let own = &dealt[before(first_row)..before(first_row + batch.num_rows())];
            let copy = |own: &[(u32, u32)]| {
                let numbers = |of: &dyn Fn(&(u32, u32)) -> u32| {
                    UInt32Array::from_iter_values(own.iter().map(of))
                };
                let rows = numbers(&|own| own.0 - first_row as u32);
                let mut columns: Vec<ArrayRef> = vec![
                    Arc::new(numbers(&|own| keys[own.1 as usize])),
                    Arc::new(numbers(&|own| first + own.0)),
                ];
                for (column, field) in batch.columns().iter().zip(&run.schema.fields()[2..]) {
                    columns.push(cast(&take(column, &rows, None)?, field.data_type())?);
                }
                Ok(RecordBatch::try_new(Arc::clone(&run.schema), columns)?)
            };
            Ok(Vec::from_iter(own.chunks(batch.num_rows()).map(copy)))
        };
        Ok(staged
            .map_batches(resources, copy)
            .map_ok(stream::iter)
            .try_flatten()
            .boxed())
    }
}

impl JoinTask {
    pub(super) async fn run(&self, run: TaskRun) -> Result<Batches> {
        let resources = &run.resources;
        let metrics = SearchMetrics::new(&run.metrics);
        let input = run.read(run.input()?)?;
        let mut seen = RoaringBitmap::new();
        let schema = input.schema();
        let keys = Arc::new(parking_lot::Mutex::new(HashSet::<u32>::new()));
        let own_keys = Arc::clone(&keys);
        // A row comes twice if the shuffle gives this task two parts that need it.
        let once_each = input.map(move |batch| {
            let batch = batch?;
            let numbers = |name: &str| batch[name].as_primitive::<UInt32Type>().values().iter();
            own_keys.lock().extend(numbers(PART_KEY));
            let is_new: BooleanArray = numbers(POSITION)
                .map(|&position| Some(seen.insert(position)))
                .collect();
            Ok(filter_record_batch(&batch, &is_new)?)
        });
        let input = Input {
            streams: vec![once_each.boxed()],
            column: schema.index_of(VECTOR)?,
            kept: [POSITION, GROUP]
                .iter()
                .filter_map(|name| schema.index_of(name).ok())
                .collect(),
        };
        let table = Table::new(
            resources,
            Staged::read(resources, input).await?,
            Layout::Flat,
        )
        .await?;
        log::info!("joining {} rows", table.staged.rows);
        let batches = table.staged.kept.batches().iter();
        let positions: Vec<u32> = batches
            .flat_map(|batch| {
                batch[POSITION]
                    .as_primitive::<UInt32Type>()
                    .values()
                    .to_vec()
            })
            .collect();
        let within = schema.field_with_name(GROUP).ok();
        let tables = Tables::new(table, OpenCorpus::empty(), None)?;
        let test = (PairTest::new(self.tau).within(resources, &tables.keys(), within)).await?;
        // The map says how far each row reaches, so the search's own window goes unused.
        let search = TableSearch::new(tables, StopRule::Exact, 0, metrics);
        let is_own = |part: u32| keys.lock().contains(&self.parts.keys[part as usize]);
        let pairs = (search.join_parts(resources, &test, &self.parts.map, is_own)).await?;
        let batches = pairs.map(move |pairs| {
            let _held = &search;
            let mut pairs = pairs?;
            for TracedPair { pair, .. } in &mut pairs {
                pair.query = positions[pair.query as usize];
                pair.row = pair.row.map(|row| positions[row as usize]);
            }
            Ok(RecordBatch::try_new(
                Arc::clone(&run.schema),
                encode(0, &pairs),
            )?)
        });
        Ok(batches.boxed())
    }
}
