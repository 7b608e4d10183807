//! A corpus's history as rows.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{
    ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
    UInt64Array,
};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use sieve_io::formats::LanceTable;

use crate::{History, Run};

impl History {
    /// Returns a row for each run.
    pub fn to_batch(&self) -> Result<RecordBatch> {
        let runs = || self.runs.iter();
        let inputs = |run: &Run| match run.undoes {
            Some(undone) => Some(format!("undo of run {undone}")),
            None => run.inputs.clone(),
        };
        let numbers = UInt64Array::from_iter_values(runs().map(|run| run.run));
        let times = TimestampMicrosecondArray::from_iter_values(runs().map(|run| run.time));
        let inputs = StringArray::from_iter(runs().map(inputs));
        let metrics = StringArray::from_iter(runs().map(|run| run.metric.as_deref()));
        let thresholds = Float64Array::from_iter(runs().map(|run| run.tau));
        let rows = UInt64Array::from_iter(runs().map(|run| run.rows));
        let appended = Int64Array::from_iter_values(runs().map(|run| run.appended));
        let versions = UInt64Array::from_iter_values(runs().map(|run| run.version));
        let columns: [(&str, ArrayRef, bool); 9] = [
            ("run", Arc::new(numbers), false),
            ("time", Arc::new(times.with_timezone("UTC")), false),
            ("inputs", Arc::new(inputs), true),
            ("metric", Arc::new(metrics), true),
            ("tau", Arc::new(thresholds), true),
            ("rows", Arc::new(rows), true),
            ("appended", Arc::new(appended), false),
            ("version", Arc::new(versions), false),
            (
                "undone_by",
                Arc::new(UInt64Array::from(self.undone_by())),
                true,
            ),
        ];
        Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
    }
}

/// The history of a Lance table, which is read again for each statement.
#[derive(Debug)]
pub struct HistoryTable {
    corpus: Arc<dyn TableProvider>,
    schema: SchemaRef,
}

impl HistoryTable {
    pub fn new(corpus: Arc<dyn TableProvider>) -> Result<Self> {
        let schema = History::default().to_batch()?.schema();
        Ok(Self { corpus, schema })
    }
}

#[async_trait]
impl TableProvider for HistoryTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Some(dataset) = LanceTable::dataset_of(&*self.corpus).await? else {
            return plan_err!("only a Lance table has a history");
        };
        let batch = History::of(&dataset).await?.to_batch()?;
        let partitions = [vec![batch]];
        Ok(MemorySourceConfig::try_new_exec(
            &partitions,
            self.schema(),
            projection.cloned(),
        )?)
    }
}
