//! Small tools for expressions.

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast::{Expr as SqlExpr, Value};

/// `expr` with each outermost part replaced for which `substitute` has a replacement.
pub(crate) fn replace(expr: Expr, substitute: impl Fn(&Expr) -> Option<Expr>) -> Result<Expr> {
    let visit = |expr: Expr| match substitute(&expr) {
        Some(new) => Ok(Transformed::new(new, true, TreeNodeRecursion::Jump)),
        None => Ok(Transformed::no(expr)),
    };
    Ok(expr.transform_down(visit)?.data)
}

/// Whether a row is all that `expr` needs: no subquery, placeholder or outer row.
pub(crate) fn is_self_contained(expr: &Expr) -> bool {
    let reaches_out = |expr: &Expr| {
        Ok(matches!(
            expr,
            Expr::ScalarSubquery(_)
                | Expr::InSubquery(_)
                | Expr::Exists(_)
                | Expr::SetComparison(_)
                | Expr::Placeholder(_)
                | Expr::OuterReferenceColumn(..)
        ))
    };
    !expr.exists(reaches_out).unwrap_or(true)
}

/// A column by its exact name, which `col` would parse.
pub(crate) fn column(name: &str) -> Expr {
    Expr::Column(Column::new_unqualified(name))
}

pub(super) fn string_literal(expr: &SqlExpr) -> Option<&str> {
    match expr {
        SqlExpr::Value(value) => match &value.value {
            Value::SingleQuotedString(text) | Value::DoubleQuotedString(text) => Some(text),
            _ => None,
        },
        _ => None,
    }
}

pub(super) fn is_null(expr: &SqlExpr) -> bool {
    matches!(expr, SqlExpr::Value(value) if value.value == Value::Null)
}
