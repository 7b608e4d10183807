//! A predicate on a table's rows, evaluated by position.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion_common::Result;
use datafusion_common::cast::as_boolean_array;
use datafusion_physical_expr_common::physical_expr::PhysicalExpr;

use super::Columns;
use sieve_runtime::{BatchSizer, Resources, batch_of};

#[derive(Clone, Debug)]
pub struct RowFilter {
    pub predicate: Arc<dyn PhysicalExpr>,
    /// The columns that the predicate reads.
    pub schema: SchemaRef,
}

impl RowFilter {
    /// Returns whether each of the `rows` rows of `columns` passes.
    pub async fn evaluate(
        &self,
        resources: &Resources,
        columns: &dyn Columns,
        rows: usize,
    ) -> Result<Vec<bool>> {
        let positions: Vec<u32> = (0..rows as u32).collect();
        self.evaluate_at(resources, columns, &positions).await
    }

    /// Returns whether the row of `columns` at each of `positions` passes.
    pub async fn evaluate_at(
        &self,
        resources: &Resources,
        columns: &dyn Columns,
        positions: &[u32],
    ) -> Result<Vec<bool>> {
        const BATCH_ROWS: usize = 8192;
        let sizer = BatchSizer::new(BATCH_ROWS);
        let mut passes = Vec::with_capacity(positions.len());
        while passes.len() < positions.len() {
            let rest = &positions[passes.len()..];
            let gather = |count: usize| async move {
                let mut arrays = Vec::new();
                for field in self.schema.fields() {
                    arrays.push(columns.take(resources, field, &rest[..count]).await?);
                }
                batch_of(&self.schema, arrays, count)
            };
            passes.extend(self.test(&sizer.first_of(rest.len(), gather).await?)?);
        }
        Ok(passes)
    }

    pub fn test(&self, batch: &RecordBatch) -> Result<Vec<bool>> {
        let verdicts = self
            .predicate
            .evaluate(batch)?
            .into_array(batch.num_rows())?;
        Ok(as_boolean_array(&verdicts)?
            .iter()
            .map(|verdict| verdict == Some(true))
            .collect())
    }
}
