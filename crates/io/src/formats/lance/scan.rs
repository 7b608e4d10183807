//! Scans a Lance dataset as consecutive ranges of rows, one for each core.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_plan::ExecutionPlan;
use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use sieve_lance::{Dataset, Selection};

use crate::formats::streamed::{self, Parts};
use sieve_runtime::{Resources, batch_of, cast};

const MIN_RANGE_ROWS: usize = 8192;

/// Whether Lance can use `filter` to skip rows: comparisons of plainly named columns with literals.
pub(super) fn can_push(filter: &Expr, schema: &Schema) -> bool {
    let is_plain = |name: &str| {
        name.bytes()
            .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
    };
    let unsupported = |expr: &Expr| {
        Ok(!match expr {
            Expr::Column(column) => {
                // Lance and DataFusion order NaN and negative zero differently.
                let comparable = |t: &DataType| !t.is_nested() && !t.is_floating();
                is_plain(&column.name)
                    && schema
                        .field_with_name(&column.name)
                        .is_ok_and(|f| comparable(f.data_type()) && is_stored_as_read(f))
            }
            Expr::BinaryExpr(binary) => {
                binary.op.is_logic_operator() || binary.op.negate().is_some()
            }
            Expr::Literal(..) | Expr::InList(_) | Expr::IsNull(_) | Expr::IsNotNull(_) => true,
            _ => false,
        })
    };
    !filter.exists(unsupported).unwrap_or(true)
}

/// JSON is read as text and a blob as bytes, but Lance would compare what it stores for them.
fn is_stored_as_read(field: &Field) -> bool {
    field.extension_type_name().is_none() && !field.metadata().contains_key("lance-encoding:blob")
}

pub(super) async fn plan(
    dataset: Dataset,
    schema: SchemaRef,
    filters: &[Expr],
    limit: Option<usize>,
    state: &dyn Session,
) -> Result<Arc<dyn ExecutionPlan>> {
    let rows = dataset.count_rows().await?;
    let filter = conjunction(filters.iter().cloned());
    let rows = limit
        .filter(|_| filter.is_none())
        .map_or(rows, |limit| limit.min(rows));
    let resources = Resources::new(state.config(), state.runtime_env());
    // An offset counts the rows that pass the filter, so a filtered scan is left to Lance's threads.
    let ranges = match filter {
        Some(_) => 1,
        None => (rows / MIN_RANGE_ROWS).clamp(1, resources.workers.count()),
    };
    Ok(streamed::scan(
        Arc::new(Ranges::new(&resources, dataset, filter, rows, ranges)),
        schema,
        limit,
    ))
}

/// A scan of the first `rows` rows, cut into `ranges` parts.
pub(in crate::formats) struct Ranges {
    pub dataset: Dataset,
    pub filter: Option<Expr>,
    pub rows: usize,
    pub ranges: usize,
    buffer_bytes: u64,
}

impl std::fmt::Debug for Ranges {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "Ranges({})", self.dataset.uri())
    }
}

impl Ranges {
    pub fn new(
        resources: &Resources,
        dataset: Dataset,
        filter: Option<Expr>,
        rows: usize,
        ranges: usize,
    ) -> Self {
        let buffer_bytes =
            (resources.memory.limit() / 16 / ranges).clamp(8 << 20, 256 << 20) as u64;
        Self {
            dataset,
            filter,
            rows,
            ranges,
            buffer_bytes,
        }
    }
}

impl Parts for Ranges {
    fn count(&self) -> usize {
        self.ranges
    }

    fn read(
        self: Arc<Self>,
        part: usize,
        schema: SchemaRef,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let [start, end] = [part, part + 1].map(|at| self.rows * at / self.ranges);
        let rows = match &self.filter {
            Some(filter) if start < end => Selection::Matching(filter.clone()),
            _ => Selection::Positions(start..end),
        };
        let names: Vec<&str> = schema.fields().iter().map(|f| f.name().as_str()).collect();
        let batches = match self.dataset.scan(&names, rows, self.buffer_bytes) {
            Ok(batches) => batches,
            Err(error) => return stream::iter([Err(error)]).boxed(),
        };
        let arrange = move |batch: Result<RecordBatch>| {
            let batch = batch?;
            // Only the metadata of nested fields can differ, as it does for blobs.
            let columns = (schema.fields().iter())
                .map(|field| cast(&batch[field.name().as_str()], field.data_type()));
            batch_of(
                &schema,
                columns.collect::<Result<_, _>>()?,
                batch.num_rows(),
            )
        };
        batches.map(arrange).boxed()
    }
}
