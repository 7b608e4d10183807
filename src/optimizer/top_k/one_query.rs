//! `ORDER BY embedding <=> (SELECT ...) LIMIT k`: a sort by the score with a vector that a subquery gives.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Sort, SortExpr};
use datafusion::optimizer::OptimizerConfig;

use super::lateral::named;
use crate::optimizer::threshold::score;
use crate::udtf::layers::{columns_of, under_layers};
use crate::udtf::{column, replace};

/// The same sort over a join with one row, which holds the subquery's value as a column.
pub(super) struct JoinedSort {
    pub sort: LogicalPlan,
    /// The columns of the sort that it stands for.
    outputs: Vec<Expr>,
}

impl JoinedSort {
    /// Returns `None` unless the first key of `sort` is such a score.
    pub fn of(sort: &Sort, config: &dyn OptimizerConfig) -> Result<Option<Self>> {
        if sort.fetch.is_none() {
            return Ok(None);
        }
        let keys = sort.expr.iter().map(|key| key.expr.clone());
        let mut exprs = Vec::from_iter(keys.chain(columns_of(&sort.input)));
        let rows = under_layers(&sort.input, &mut exprs)?;
        let mut found = None;
        for vector in exprs
            .first()
            .and_then(score)
            .iter()
            .flat_map(|own| own.vectors)
        {
            vector.apply(|expr| {
                if matches!(expr, Expr::ScalarSubquery(own) if own.outer_ref_columns.is_empty()) {
                    found = Some(expr.clone());
                }
                Ok(TreeNodeRecursion::Continue)
            })?;
        }
        // A volatile column would be computed once for the sort and again for the output.
        let Some(subquery) = found.filter(|_| !exprs.iter().any(Expr::is_volatile)) else {
            return Ok(None);
        };
        let name = config.alias_generator().next("__sieve_query");
        let from_join = |expr| replace(expr, |own| (*own == subquery).then(|| column(&name)));
        let mut keys: Vec<Expr> = exprs.into_iter().map(from_join).collect::<Result<_>>()?;
        let outputs = keys.split_off(sort.expr.len());
        let keys = keys.into_iter().zip(&sort.expr);
        let keys: Vec<SortExpr> = keys.map(|(expr, key)| key.with_expr(expr)).collect();
        let pairs = LogicalPlanBuilder::empty(true)
            .project([subquery.clone().alias(&name)])?
            .cross_join(rows.clone())?;
        let sort = LogicalPlan::Sort(Sort {
            expr: keys,
            input: Arc::new(pairs.build()?),
            fetch: sort.fetch,
        });
        Ok(Some(Self { sort, outputs }))
    }

    /// Returns `searched`, which replaces this sort, with the columns of the `original` one.
    pub fn restore(self, searched: LogicalPlan, original: &Sort) -> Result<LogicalPlan> {
        named(searched, self.outputs, original.input.schema())
    }
}
