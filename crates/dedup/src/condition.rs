//! The second condition on a pair: a user's expression over the columns of its two rows.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion_common::Result;
use datafusion_physical_expr_common::physical_expr::PhysicalExpr;
use sieve_runtime::{BatchColumns, Columns, Resources, batch_of, message};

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
