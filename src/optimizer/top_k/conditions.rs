//! A top-k join's conditions must be tested before a pair takes a place among the best. The search
//! can do that for a comparison of two columns, so each side of a comparison is made a column.

use std::sync::Arc;

use datafusion::common::{NullEquality, Result};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr, lit,
};

use crate::optimizer::similarity_join::{SimilarityJoin, both_schemas};
use crate::optimizer::threshold::{score, threshold};
use crate::physical_plan::is_comparable;
use crate::udtf::column;
use crate::udtf::layers::{columns_of, depends_only_on};

/// Returns `None` if some condition is not such a comparison, a bound on the score, or a test that the score is not NULL.
pub(super) fn test_inside_search(mut found: SimilarityJoin) -> Result<Option<SimilarityJoin>> {
    let join = found.join.clone();
    let schema = both_schemas(&found.join)?;
    if !join.on.is_empty() && join.null_equality == NullEquality::NullEqualsNull {
        return Ok(None);
    }
    let mut computed: [Vec<Expr>; 2] = Default::default();
    let mut as_columns = |left: &Expr, right: &Expr| {
        let types = (left.get_type(&schema).ok()?, right.get_type(&schema).ok()?);
        let is_of_each = depends_only_on(left, &join.left) && depends_only_on(right, &join.right);
        let mut as_column = |side: usize, expr: &Expr| {
            if matches!(expr, Expr::Column(_)) {
                return expr.clone();
            }
            let name = format!("__sieve_compared_{side}_{}", computed[side].len());
            computed[side].push(expr.clone().alias(&name));
            column(&name)
        };
        (is_of_each && is_comparable(&types.0, &types.1))
            .then(|| (as_column(0, left), as_column(1, right)))
    };
    let keys = join.on.iter().map(|(left, right)| as_columns(left, right));
    let Some(keys) = keys.collect::<Option<Vec<_>>>() else {
        return Ok(None);
    };
    let mut keeps_unscored = true;
    let mut residual = Vec::new();
    for condition in found.residual.iter().filter(|c| **c != lit(true)) {
        if let Expr::IsNotNull(tested) = condition
            && score(tested).is_some_and(|own| found.is_searched(own.metric, own.vectors))
        {
            keeps_unscored = false;
            continue;
        }
        // The pairs that such a bound refuses are the worst, so it can be tested afterwards.
        let bound = threshold(condition).filter(|b| found.is_searched(b.metric, b.vectors));
        let tested = match condition {
            _ if bound.is_some_and(|bound| bound.is_monotone) => Some(condition.clone()),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_comparison(*op) => {
                let straight = as_columns(left, right).map(|(a, b)| binary_expr(a, *op, b));
                straight.or_else(|| as_columns(right, left).map(|(b, a)| binary_expr(a, *op, b)))
            }
            _ => None,
        };
        let Some(tested) = tested else {
            return Ok(None);
        };
        residual.push(tested);
    }
    let [left, right] = computed;
    found.join.left = with_columns(join.left, left)?;
    found.join.right = with_columns(join.right, right)?;
    found.join.on = keys;
    found.residual = residual;
    if let Some(top) = &mut found.top_k {
        top.keeps_unscored = keeps_unscored;
    }
    Ok(Some(found))
}

fn is_comparison(op: Operator) -> bool {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq)
}

fn with_columns(input: Arc<LogicalPlan>, added: Vec<Expr>) -> Result<Arc<LogicalPlan>> {
    if added.is_empty() {
        return Ok(input);
    }
    let exprs = columns_of(&input).into_iter().chain(added);
    let projection = LogicalPlanBuilder::from(input).project(exprs)?;
    projection.build().map(Arc::new)
}
