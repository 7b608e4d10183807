//! Lance datasets, and files among them, as one table.

use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::catalog::TableProvider;
use datafusion::common::{Column, Result, ScalarValue, TableReference, plan_err};
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Union, cast, lit};

use super::schema::{FileSchema, is_plain_cast, unify};

/// Returns the rows of two or more named tables, one after another.
pub(super) fn by_name<'a>(
    tables: impl Iterator<Item = (&'a str, &'a Arc<dyn TableProvider>)> + Clone,
) -> Result<Arc<dyn TableProvider>> {
    let schemas: Vec<FileSchema> = (tables.clone())
        .map(|(name, table)| FileSchema {
            file_name: name.to_owned(),
            schema: table.schema(),
            blank_columns: Vec::new(),
        })
        .collect();
    let schema = unify(&schemas.iter().collect::<Vec<_>>())?;
    let mut inputs = Vec::new();
    for (name, table) in tables {
        let own = table.schema();
        let column = |field: &FieldRef| {
            let stored = Expr::Column(Column::new_unqualified(field.name()));
            let value = match own
                .fields()
                .find(field.name())
                .map(|(_, own)| own.data_type())
            {
                None => lit(ScalarValue::try_new_null(field.data_type())?),
                Some(from) if from == field.data_type() => stored,
                Some(from) if is_plain_cast(from, field.data_type()) => {
                    cast(stored, field.data_type().clone())
                }
                Some(from) => {
                    return plan_err!(
                        "column '{}' is {from} in {name} but {} in another input; save them with one type",
                        field.name(),
                        field.data_type()
                    );
                }
            };
            Ok(value.alias(field.name()))
        };
        let columns = schema
            .fields()
            .iter()
            .map(column)
            .collect::<Result<Vec<_>>>()?;
        let source = provider_as_source(Arc::clone(table));
        let scan = LogicalPlanBuilder::scan(TableReference::bare(name), source, None)?;
        inputs.push(Arc::new(scan.project(columns)?.build()?));
    }
    let plan = LogicalPlan::Union(Union::try_new_with_loose_types(inputs)?);
    Ok(Arc::new(ViewTable::new(plan, None)))
}
