//! One version of a Lance dataset as a table whose last column is each row's position.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, project_schema};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::StreamExt;
use futures::stream::BoxStream;
use sieve_lance::Dataset;
use sieve_runtime::{Resources, batch_of};

use super::scan::Ranges;
use crate::formats::streamed::{self, Parts};

const POSITION: &str = "__sieve_position";

#[derive(Debug)]
pub struct NumberedRows {
    dataset: Dataset,
    schema: SchemaRef,
}

impl NumberedRows {
    pub fn new(dataset: Dataset) -> Self {
        let position = Arc::new(Field::new(POSITION, DataType::UInt64, false));
        let own = dataset.schema().fields().iter().cloned();
        let fields: Fields = own.chain([position]).collect();
        Self {
            dataset,
            schema: Arc::new(Schema::new(fields)),
        }
    }
}

#[async_trait]
impl TableProvider for NumberedRows {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let resources = Resources::new(state.config(), state.runtime_env());
        let dataset = self.dataset.clone();
        let rows = dataset.count_rows().await?;
        let all = Numbered(Arc::new(Ranges::new(&resources, dataset, None, rows, 1)));
        let schema = project_schema(&self.schema, projection)?;
        Ok(streamed::scan(Arc::new(all), schema, limit))
    }
}

/// Reads all the rows as one range, and numbers them.
#[derive(Debug)]
struct Numbered(Arc<Ranges>);

impl Parts for Numbered {
    fn count(&self) -> usize {
        1
    }

    fn read(
        self: Arc<Self>,
        _: usize,
        schema: SchemaRef,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let stored = schema.fields().iter().filter(|f| f.name() != POSITION);
        let stored = Arc::new(Schema::new(stored.cloned().collect::<Fields>()));
        let mut next = 0;
        let number = move |batch: Result<RecordBatch>| {
            let batch = batch?;
            let mut columns = batch.columns().to_vec();
            let rows = batch.num_rows();
            if let Ok(at) = schema.index_of(POSITION) {
                let positions = UInt64Array::from_iter_values(next..next + rows as u64);
                columns.insert(at, Arc::new(positions));
            }
            next += rows as u64;
            batch_of(&schema, columns, rows)
        };
        Arc::clone(&self.0).read(0, stored).map(number).boxed()
    }
}
