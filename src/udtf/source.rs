//! Decides how a searched relation is read: through its Lance index, or as rows in order.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};
use datafusion::physical_plan::ExecutionPlan;

use super::node::Planning;
use crate::formats::LanceTable;
use crate::index::lance::{LanceCorpus, RowFilter};
use crate::physical_plan::{Corpus, Shard, plan_in_table_order};
use crate::runtime::Resources;

impl Planning<'_> {
    /// The corpus of the inputs from `first` on, each with its vector column, and the children it
    /// reads. Without `prefilter`, a filtered Lance table is read like any other relation.
    pub(super) async fn corpus(
        &self,
        first: usize,
        columns: &[String],
        prefilter: bool,
    ) -> Result<(Corpus, Vec<Arc<dyn ExecutionPlan>>)> {
        let resources = Resources::new(self.state.config(), self.state.runtime_env());
        let (mut shards, mut children) = (Vec::new(), Vec::new());
        for (input, column) in self.inputs[first..].iter().zip(columns) {
            let mut predicates = Vec::new();
            if let Some(scan) = plain_scan(input, &mut predicates)
                && (prefilter || predicates.is_empty())
                && let Ok(provider) = source_as_provider(&scan.source)
                && let Some(dataset) = LanceTable::dataset_of(&*provider).await?
            {
                let schema = DFSchema::try_from(provider.schema())?;
                let filter = conjunction(predicates)
                    .map(|p| self.row_filter(p, &schema))
                    .transpose()?;
                let corpus = LanceCorpus::open(&resources, dataset, column).await?;
                shards.push(Shard::Lance { corpus, filter });
            } else {
                shards.push(Shard::Child {
                    column: column.clone(),
                });
                children.push(self.ordered(input).await?);
            }
        }
        Ok((Corpus::new(shards), children))
    }

    pub(super) async fn ordered(&self, input: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        plan_in_table_order(self.planner, self.state, input).await
    }

    fn row_filter(&self, predicate: Expr, table: &DFSchema) -> Result<RowFilter> {
        let unqualify = |expr| match expr {
            Expr::Column(column) => Ok(Transformed::yes(Expr::Column(Column::new_unqualified(
                column.name,
            )))),
            other => Ok(Transformed::no(other)),
        };
        let predicate = predicate.transform(unqualify)?.data;
        let used = predicate.column_refs();
        let fields = table
            .fields()
            .iter()
            .filter(|f| used.iter().any(|c| c.name == *f.name()));
        let schema =
            DFSchema::from_unqualified_fields(fields.cloned().collect(), Default::default())?;
        Ok(RowFilter {
            predicate: self.state.create_physical_expr(predicate, &schema)?,
            schema: Arc::clone(schema.inner()),
        })
    }
}

/// The scan under `plan`, if nothing lies between but aliases, choices of columns and `predicates`.
pub(crate) fn plain_scan<'a>(
    plan: &'a LogicalPlan,
    predicates: &mut Vec<Expr>,
) -> Option<&'a TableScan> {
    match plan {
        LogicalPlan::TableScan(scan) if scan.fetch.is_none() => {
            let new: Vec<Expr> = scan
                .filters
                .iter()
                .filter(|f| !predicates.contains(f))
                .cloned()
                .collect();
            predicates.extend(new);
            Some(scan)
        }
        LogicalPlan::SubqueryAlias(alias) => plain_scan(&alias.input, predicates),
        LogicalPlan::Projection(projection)
            if projection.expr.iter().all(|e| matches!(e, Expr::Column(_))) =>
        {
            plain_scan(&projection.input, predicates)
        }
        LogicalPlan::Filter(filter) if !has_subquery(&filter.predicate) => {
            predicates.extend(split_conjunction(&filter.predicate).into_iter().cloned());
            plain_scan(&filter.input, predicates)
        }
        _ => None,
    }
}

fn has_subquery(expr: &Expr) -> bool {
    let is_subquery = |e: &Expr| {
        Ok(matches!(
            e,
            Expr::ScalarSubquery(_) | Expr::InSubquery(_) | Expr::Exists(_)
        ))
    };
    expr.exists(is_subquery).unwrap_or(true)
}
