//! The second condition on a pair: a user's expression over the columns of its two rows.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion_common::Result;
use datafusion_physical_expr_common::physical_expr::PhysicalExpr;
use sieve_runtime::{BatchColumns, Columns, Reservation, Resources, batch_of, message};

use crate::{Keys, MAX_LISTED};

/// The most pairs in one evaluation.
pub(crate) const MOST_PAIRS: usize = 1024;
/// Refusing fewer pairs than this takes too little time to warn of.
const FEW_REFUSALS: usize = 1 << 20;

/// A Boolean expression over the columns of the row ahead, followed by those of the row behind. NULL counts as false.
#[derive(Clone, Debug)]
pub struct Predicate {
    pub expr: Arc<dyn PhysicalExpr>,
    /// The columns of the row ahead, or of the reference row. Strings should be views, which pairs share without a copy.
    pub ahead: Vec<FieldRef>,
    pub behind: Vec<FieldRef>,
}

/// A predicate, with the columns that it reads.
#[derive(Debug)]
pub(crate) struct Condition {
    predicate: Predicate,
    schema: SchemaRef,
    own: Arc<BatchColumns>,
    reference: Arc<dyn Columns>,
    refusals: AtomicUsize,
    /// Only a dense cluster has so many pairs to refuse.
    many_refusals: usize,
}

impl Condition {
    pub fn new(predicate: Predicate, keys: &Keys) -> Self {
        let fields = [&predicate.ahead[..], &predicate.behind].concat();
        Self {
            schema: Arc::new(Schema::new(fields)),
            predicate,
            own: Arc::clone(&keys.own),
            reference: Arc::clone(&keys.reference),
            refusals: AtomicUsize::new(0),
            many_refusals: FEW_REFUSALS + 2 * MAX_LISTED * keys.own_rows,
        }
    }

    /// Whether it holds for each pair of the table's rows, which are given by position.
    pub fn holds(&self, ahead: &[u32], behind: &[u32]) -> Result<Vec<bool>> {
        self.evaluate(self.own_columns(&self.predicate.ahead, ahead)?, behind)
    }

    /// Likewise, for pairs of a reference row and a row of the table.
    pub async fn holds_for_references(
        &self,
        resources: &Resources,
        references: &[u32],
        behind: &[u32],
    ) -> Result<Vec<bool>> {
        let (distinct, places) = distinct_positions(references);
        let mut columns = Vec::new();
        for field in &self.predicate.ahead {
            let values = self.reference.take(resources, field, &distinct).await?;
            columns.push(take(&values, &places, None)?);
        }
        let evaluate = || self.evaluate(columns, behind);
        resources.workers.run_here(evaluate).await
    }

    fn own_columns(&self, fields: &[FieldRef], positions: &[u32]) -> Result<Vec<ArrayRef>> {
        let (distinct, places) = distinct_positions(positions);
        let column = |field: &FieldRef| {
            let values = self.own.values_at(field, &distinct)?;
            Ok(take(&values, &places, None)?)
        };
        fields.iter().map(column).collect()
    }

    fn evaluate(&self, mut columns: Vec<ArrayRef>, behind: &[u32]) -> Result<Vec<bool>> {
        columns.extend(self.own_columns(&self.predicate.behind, behind)?);
        let pairs: RecordBatch = batch_of(&self.schema, columns, behind.len())?;
        let values = (self.predicate.expr.evaluate(&pairs))
            .and_then(|value| value.into_array(behind.len()))
            .map_err(|error| {
                let cause = error.find_root().message();
                message!("{CONFIRM} failed on a pair of rows: {cause}").into_execution_error()
            })?;
        let values = values.as_boolean();
        self.count_refusals(values.len() - values.true_count());
        Ok(values.iter().map(|value| value == Some(true)).collect())
    }

    #[cfg(test)]
    pub fn refusals(&self) -> usize {
        self.refusals.load(Ordering::Relaxed)
    }

    fn count_refusals(&self, count: usize) {
        let before = self.refusals.fetch_add(count, Ordering::Relaxed);
        if (before..before + count).contains(&self.many_refusals) {
            let warning = message!(
                "{CONFIRM} has refused over {} pairs that reach the threshold, so this may take long: where it is \
                 mostly false in a large group of similar rows, every pair of them must be tried. If it asks \
                 for equal values, give that column as {WITHIN} instead",
                self.many_refusals
            );
            warning.warn();
        }
    }
}

/// What the condition has said of pairs of the crowd. A report or a target tries many thresholds, and at each the rules
/// ask about mostly the same pairs.
pub(crate) struct Answers {
    /// Several cores ask at once, so the pairs are dealt among locks.
    shards: [Mutex<Tiles>; ANSWER_SHARDS],
    /// No more is remembered once a shard has this many tiles.
    most_tiles: usize,
    memory: Reservation,
}

/// The pairs of one row with 32 consecutive members are a tile. It has a mask of those that are known, and one of those
/// that hold, so the square of a dense cluster takes a few bits for each pair.
type Tiles = HashMap<(u32, u32), (u32, u32)>;

const ANSWER_SHARDS: usize = 64;
const MOST_ANSWER_BYTES: usize = 128 << 20;
/// A hash table may have twice as many slots as entries.
const TILE_BYTES: usize = 36;
/// Memory is reserved for this many tiles of a shard at a time.
const TILES_PER_STEP: usize = 256;

impl Answers {
    pub fn new(resources: &Resources) -> Self {
        let bytes = MOST_ANSWER_BYTES.min(resources.memory.free() / 16);
        Self {
            shards: std::array::from_fn(|_| Mutex::default()),
            most_tiles: bytes / TILE_BYTES / ANSWER_SHARDS / TILES_PER_STEP * TILES_PER_STEP,
            memory: (resources.memory).reservation("the answers of the second condition"),
        }
    }

    /// Returns the tiles of the member `own`, and the key and the bit of its pair with `other`.
    fn find(&self, (own, other): (usize, usize)) -> (MutexGuard<'_, Tiles>, (u32, u32), u32) {
        let tiles = self.shards[own % ANSWER_SHARDS].lock();
        let tiles = tiles.unwrap_or_else(PoisonError::into_inner);
        (tiles, (own as u32, (other / 32) as u32), 1 << (other % 32))
    }

    pub fn get(&self, members: (usize, usize)) -> Option<bool> {
        let (tiles, key, bit) = self.find(members);
        let &(known, holding) = tiles.get(&key)?;
        (known & bit != 0).then_some(holding & bit != 0)
    }

    pub fn remember(&self, members: (usize, usize), holds: bool) {
        let (mut tiles, key, bit) = self.find(members);
        if !tiles.contains_key(&key) && tiles.len().is_multiple_of(TILES_PER_STEP) {
            let has_room = tiles.len() < self.most_tiles
                && self.memory.grow_by_share(TILES_PER_STEP * TILE_BYTES);
            if !has_room {
                return;
            }
        }
        let (known, holding) = tiles.entry(key).or_default();
        *known |= bit;
        if holds {
            *holding |= bit;
        }
    }
}

/// The distinct ones of `positions`, and where each of `positions` is among them. A row of a dense cluster is in many
/// pairs, and is thus fetched once.
fn distinct_positions(positions: &[u32]) -> (Vec<u32>, UInt32Array) {
    let mut distinct = positions.to_vec();
    distinct.sort_unstable();
    distinct.dedup();
    let place = |position: &u32| distinct.partition_point(|other| other < position) as u32;
    let places = UInt32Array::from_iter_values(positions.iter().map(place));
    (distinct, places)
}
