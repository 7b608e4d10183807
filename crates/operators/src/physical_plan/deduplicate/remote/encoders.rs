//! Finds the columns of a table that cost too much to compute on more than one machine.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::projection_pushdown::ProjectionPushdown;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;
use sieve_runtime::list_types::is_vector;

use crate::physical_plan::file_scan;

/// Those of the columns `names` that `table` has, in its order. What only the others need is not computed.
pub fn narrowed(
    table: &Arc<dyn ExecutionPlan>,
    names: &[String],
    options: &ConfigOptions,
) -> Result<Arc<dyn ExecutionPlan>> {
    let names: HashSet<&String> = names.iter().collect();
    let schema = table.schema();
    let mut columns: Vec<(Arc<dyn PhysicalExpr>, String)> = Vec::new();
    for (at, field) in schema.fields().iter().enumerate() {
        if names.contains(field.name()) {
            let column = Column::new(field.name(), at);
            columns.push((Arc::new(column), field.name().clone()));
        }
    }
    if columns.len() == schema.fields().len() {
        return Ok(Arc::clone(table));
    }
    let projection = ProjectionExec::try_new(columns, Arc::clone(table))?;
    ProjectionPushdown::new().optimize(Arc::new(projection), options)
}

/// Whether `plan` calls an *encoder*: a function that makes vectors from values that hold none, such as texts or pictures.
pub fn has_encoder(plan: &Arc<dyn ExecutionPlan>) -> bool {
    let is_in_own_columns = if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        let schema = projection.input().schema();
        (projection.expr().iter()).any(|column| calls_encoder(&column.expr, &schema))
    } else if let Some(scan) = file_scan(&**plan) {
        let source = scan.file_source();
        let schema = source.table_schema().table_schema();
        let mut columns = source.projection().into_iter().flat_map(|all| all.iter());
        columns.any(|column| calls_encoder(&column.expr, schema))
    } else {
        false
    };
    is_in_own_columns || plan.children().into_iter().any(has_encoder)
}

fn calls_encoder(expr: &Arc<dyn PhysicalExpr>, schema: &Schema) -> bool {
    let has_vectors = |expr: &Arc<dyn PhysicalExpr>| {
        (expr.data_type(schema)).is_ok_and(|data_type| holds_vectors(&data_type))
    };
    let arguments = expr.children();
    let is_encoder = expr.downcast_ref::<ScalarFunctionExpr>().is_some()
        && has_vectors(expr)
        && !arguments.iter().copied().any(has_vectors);
    is_encoder || (arguments.into_iter()).any(|argument| calls_encoder(argument, schema))
}

fn holds_vectors(data_type: &DataType) -> bool {
    let schema = Schema::new(vec![Field::new("", data_type.clone(), true)]);
    (schema.flattened_fields().iter()).any(|field| is_vector(field.data_type()))
}
