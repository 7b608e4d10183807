//! Decides how a searched relation is read: through its Lance index, or as rows in order.

use std::sync::Arc;

use datafusion::arrow::datatypes::Fields;
use datafusion::common::{DFSchema, Result};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};
use datafusion::physical_plan::ExecutionPlan;

use super::node::Planning;
use super::row_limit::check_known_rows;
use super::{column, is_self_contained, replace};
use crate::formats::LanceTable;
use crate::lance_index::LanceCorpus;
use crate::physical_plan::{Corpus, Shard, plan_in_table_order};
use crate::resources::session_resources;
use sieve_engine::index::RowFilter;

impl Planning<'_> {
    /// The corpus of the inputs from `first` on, each with its vector column, and the children it
    /// reads. Without `prefilter`, a filtered Lance table is read like any other relation.
    pub(super) async fn corpus(
        &self,
        first: usize,
        columns: &[String],
        prefilter: bool,
    ) -> Result<(Corpus, Vec<Arc<dyn ExecutionPlan>>)> {
        check_known_rows(&self.inputs[first..]).await?;
        let mut shards = Vec::new();
        let mut children = Vec::new();
        for (input, column) in self.inputs[first..].iter().zip(columns) {
            let lance = self.lance(input, column).await?;
            if let Some((corpus, filter)) =
                lance.filter(|(_, filter)| prefilter || filter.is_none())
            {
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

    /// The dataset that `input` reads and its filter, if it is no more than that.
    pub(super) async fn lance(
        &self,
        input: &LogicalPlan,
        column: &str,
    ) -> Result<Option<(Arc<LanceCorpus>, Option<RowFilter>)>> {
        let mut predicates = Vec::new();
        if let Some(scan) = plain_scan(input, &mut predicates)
            && let Ok(provider) = source_as_provider(&scan.source)
            && let Some(dataset) = LanceTable::dataset_of(&*provider).await?
        {
            // The innermost first, as it may remove the rows on which the others would fail.
            let filter =
                conjunction(predicates).map(|all| self.row_filter(all, provider.schema().fields()));
            let resources = session_resources(self.state.config(), self.state.runtime_env());
            return Ok(Some((
                LanceCorpus::open(&resources, dataset, column).await?,
                filter.transpose()?,
            )));
        }
        Ok(None)
    }

    pub(super) async fn ordered(&self, input: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        plan_in_table_order(self.planner, self.state, input).await
    }

    /// `predicate` reads some of `fields`, by name alone.
    pub(super) fn row_filter(&self, predicate: Expr, fields: &Fields) -> Result<RowFilter> {
        let predicate = replace(predicate, |expr| Some(column(&expr.try_as_col()?.name)))?;
        let used = predicate.column_refs();
        let fields = fields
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

/// Whether `plan` is no more than some rows and columns of a Lance table of ours.
pub(crate) fn scans_lance(plan: &LogicalPlan) -> bool {
    let provider = plain_scan(plan, &mut Vec::new()).map(|scan| source_as_provider(&scan.source));
    matches!(provider, Some(Ok(provider)) if provider.downcast_ref::<LanceTable>().is_some())
}

/// The scan under `plan`, if nothing lies between but aliases, choices of columns and `predicates`.
pub(super) fn plain_scan<'a>(
    plan: &'a LogicalPlan,
    predicates: &mut Vec<Expr>,
) -> Option<&'a TableScan> {
    match plan {
        LogicalPlan::TableScan(scan) if scan.fetch.is_none() => {
            predicates.extend(scan.filters.iter().cloned());
            Some(scan)
        }
        LogicalPlan::SubqueryAlias(alias) => plain_scan(&alias.input, predicates),
        LogicalPlan::Projection(projection)
            if projection.expr.iter().all(|e| matches!(e, Expr::Column(_))) =>
        {
            plain_scan(&projection.input, predicates)
        }
        LogicalPlan::Filter(filter) if is_self_contained(&filter.predicate) => {
            let scan = plain_scan(&filter.input, predicates)?;
            let own = split_conjunction(&filter.predicate);
            predicates.retain(|pushed| !own.contains(&pushed));
            predicates.extend(own.into_iter().cloned());
            Some(scan)
        }
        _ => None,
    }
}
