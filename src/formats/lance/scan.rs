//! Scans a Lance dataset as consecutive ranges of rows, one for each core.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DataFusionError, Result};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_plan::ExecutionPlan;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use lance::Dataset;

use crate::formats::streamed::{self, Parts};
use crate::runtime::{Resources, batch_of};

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
                        .is_ok_and(|f| comparable(f.data_type()))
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

pub(super) async fn plan(
    dataset: Arc<Dataset>,
    schema: SchemaRef,
    filters: &[Expr],
    limit: Option<usize>,
    state: &dyn Session,
) -> Result<Arc<dyn ExecutionPlan>> {
    let rows = dataset.count_rows(None).await?;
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

/// The first `rows` rows, in `ranges` parts.
pub(in crate::formats) struct Ranges {
    pub dataset: Arc<Dataset>,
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
        dataset: Arc<Dataset>,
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

    async fn open(
        &self,
        part: usize,
        schema: &Schema,
    ) -> lance::Result<BoxStream<'static, lance::Result<RecordBatch>>> {
        let fields = self.dataset.schema().fields.iter();
        let ids: Vec<i32> = fields
            .filter(|f| schema.fields().find(&f.name).is_some())
            .map(|f| f.id)
            .collect();
        let mut scanner = self.dataset.scan();
        scanner.io_buffer_size(self.buffer_bytes).batch_readahead(2);
        match ids.is_empty() {
            true => scanner.empty_project()?.with_row_id(),
            false => {
                scanner.project_with_schema(&self.dataset.schema().project_by_ids(&ids, true))?
            }
        };
        let [start, end] = [part, part + 1].map(|at| (self.rows * at / self.ranges) as i64);
        match &self.filter {
            _ if start == end => return Ok(stream::empty().boxed()),
            Some(filter) => scanner.filter_expr(filter.clone()),
            None => scanner.limit(Some(end - start), Some(start))?,
        };
        Ok(scanner.try_into_stream().await?.boxed())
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
        let (uri, wanted) = (self.dataset.uri().to_owned(), Arc::clone(&schema));
        let batches = stream::once(async move { self.open(part, &wanted).await }).try_flatten();
        let arrange = move |batch: lance::Result<RecordBatch>| {
            let batch = batch
                .map_err(|error| DataFusionError::from(error).context(format!("reading {uri}")))?;
            let columns = schema
                .fields()
                .iter()
                .map(|field| Arc::clone(&batch[field.name().as_str()]));
            batch_of(&schema, columns.collect(), batch.num_rows())
        };
        batches.map(arrange).boxed()
    }
}
