//! A scan made of streams that our own readers produce.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use crate::explain::explain;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::limit::LimitStream;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use futures::stream::BoxStream;
use futures::{StreamExt, stream};

/// Rows stored in consecutive parts, such as files.
pub(super) trait Parts: Any + fmt::Debug + Send + Sync {
    fn count(&self) -> usize;

    /// Splits the rows by file, in order and with each file's name. The result is empty if there
    /// are no files.
    fn by_file(self: Arc<Self>) -> Vec<(Option<String>, Arc<dyn Parts>)> {
        Vec::new()
    }

    /// Reads the columns of `schema`, which are some of the table's. Nothing is read until the
    /// stream is polled.
    fn read(
        self: Arc<Self>,
        part: usize,
        schema: SchemaRef,
    ) -> BoxStream<'static, Result<RecordBatch>>;
}

/// A scan of [`Parts`]. Reading its partitions one after another gives the parts in order.
#[derive(Debug)]
pub struct ScanExec {
    pub(super) parts: Arc<dyn Parts>,
    pub(super) limit: Option<usize>,
    parts_per_partition: usize,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

pub(super) fn scan(
    parts: Arc<dyn Parts>,
    schema: SchemaRef,
    limit: Option<usize>,
) -> Arc<dyn ExecutionPlan> {
    const MAX_PARTITIONS: usize = 64;
    scan_in_partitions(parts, schema, limit, MAX_PARTITIONS)
}

fn scan_in_partitions(
    parts: Arc<dyn Parts>,
    schema: SchemaRef,
    limit: Option<usize>,
    most_partitions: usize,
) -> Arc<dyn ExecutionPlan> {
    let parts_per_partition = parts.count().div_ceil(most_partitions).max(1);
    let partitions =
        Partitioning::UnknownPartitioning(parts.count().div_ceil(parts_per_partition).max(1));
    let properties = PlanProperties::new(
        EquivalenceProperties::new(schema),
        partitions,
        EmissionType::Incremental,
        Boundedness::Bounded,
    );
    Arc::new(ScanExec {
        parts,
        limit,
        parts_per_partition,
        properties: Arc::new(properties),
        metrics: ExecutionPlanMetricsSet::new(),
    })
}

impl ScanExec {
    /// The same scan with a partition for each part, unless that makes more than `most`.
    pub fn in_partitions(&self, most: usize) -> Arc<dyn ExecutionPlan> {
        scan_in_partitions(Arc::clone(&self.parts), self.schema(), self.limit, most)
    }

    /// Splits the scan into one for each file, in order and with the file's name if it has one. The
    /// result is empty unless whole files are scanned.
    pub fn by_file(&self) -> Vec<(Option<String>, Arc<dyn ExecutionPlan>)> {
        let files = Arc::clone(&self.parts).by_file().into_iter();
        let whole = files.filter(|_| self.limit.is_none());
        whole
            .map(|(name, parts)| (name, scan(parts, self.schema(), None)))
            .collect()
    }

    /// Returns the keys and values that EXPLAIN shows.
    pub fn explain(&self) -> Vec<(&'static str, String)> {
        let names: Vec<String> = self
            .schema()
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .collect();
        let mut items = vec![
            ("parts", self.parts.count().to_string()),
            ("projection", format!("[{}]", names.join(", "))),
        ];
        items.extend(self.limit.map(|limit| ("fetch", limit.to_string())));
        items
    }
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        explain(format, f, self.name(), &self.explain())
    }
}

impl ExecutionPlan for ScanExec {
    fn name(&self) -> &str {
        "ScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    /// Leaves out the columns that `projection` does, so that they are not decoded.
    fn try_swapping_with_projection(
        &self,
        projection: &ProjectionExec,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let index = |own: &ProjectionExpr| {
            let column = own.expr.downcast_ref::<Column>()?;
            (column.name() == own.alias).then(|| column.index())
        };
        let indices: Option<Vec<usize>> = projection.expr().iter().map(index).collect();
        let Some(indices) = indices.filter(|own| own.is_sorted_by(|a, b| a < b)) else {
            return Ok(None);
        };
        let schema = Arc::new(self.schema().project(&indices)?);
        let parts = Arc::clone(&self.parts);
        let partitions = self.properties.partitioning.partition_count();
        Ok(Some(scan_in_partitions(
            parts, schema, self.limit, partitions,
        )))
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let parts = Arc::clone(&self.parts);
        let schema = self.schema();
        let own = (0..parts.count())
            .skip(partition * self.parts_per_partition)
            .take(self.parts_per_partition);
        let batches = stream::iter(own)
            .flat_map(move |part| Arc::clone(&parts).read(part, Arc::clone(&schema)));
        let batches = Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches));
        Ok(Box::pin(LimitStream::new(
            batches,
            0,
            self.limit,
            BaselineMetrics::new(&self.metrics, partition),
        )))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
