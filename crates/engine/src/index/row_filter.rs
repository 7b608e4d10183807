//! A predicate on a table's rows, evaluated by position.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion_common::Result;
use datafusion_common::cast::as_boolean_array;
use datafusion_physical_expr_common::physical_expr::PhysicalExpr;

use super::Columns;
use crate::runtime::{Resources, batch_of};

#[derive(Clone, Debug)]
pub struct RowFilter {
    pub predicate: Arc<dyn PhysicalExpr>,
    /// The columns that it reads.
    pub schema: SchemaRef,
}

impl RowFilter {
    /// Whether each of the `rows` rows of `columns` passes.
    pub async fn evaluate(
        &self,
        resources: &Resources,
        columns: &dyn Columns,
        rows: usize,
    ) -> Result<Vec<bool>> {
        let mut passes = Vec::with_capacity(rows);
        for positions in super::position_ranges(rows) {
            let mut arrays = Vec::new();
            for field in self.schema.fields() {
                arrays.push(columns.take(resources, field, &positions).await?);
            }
            passes.extend(self.test(&batch_of(&self.schema, arrays, positions.len())?)?);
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
