//! pgvector's distance operators: `<=>`, `<->` and `<#>`. On other values they keep their meaning.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Between, BinaryExpr, Expr, ExprSchemable, Operator};
use datafusion::sql::sqlparser::ast::BinaryOperator;
use sieve_engine::vectors::is_vector;

use super::ScoreFunction;
use crate::metric::Metric;
use crate::vector_forms::to_vector;

#[derive(Debug)]
pub(crate) struct DistanceOperators;

impl ExprPlanner for DistanceOperators {
    fn plan_binary_op(
        &self,
        expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        let metric = match &expr.op {
            BinaryOperator::Spaceship => Metric::Cosine,
            BinaryOperator::LtDashGt => Metric::L2,
            BinaryOperator::Custom(symbol) if symbol == "<->" => Metric::L2,
            BinaryOperator::Custom(symbol) if symbol == "<#>" => Metric::Dot,
            _ => return Ok(PlannerResult::Original(expr)),
        };
        // In PostgreSQL these bind tighter than a comparison, and in this parser they do not. So in
        // `0.5 > a <-> b` and `a <-> b < 0.5`, the operand is taken back out of the comparison.
        let (mut left, mut right) = (expr.left.clone(), expr.right.clone());
        let (a, b) = (last_operand(&mut left), first_operand(&mut right));
        let types = [&*a, &*b].map(|side| side.get_type(schema).unwrap_or(DataType::Null));
        let may_be_vector = |own: &DataType| is_vector(own) || own.is_string() || own.is_null();
        if !types.iter().any(is_vector) || !types.iter().all(may_be_vector) {
            return Ok(PlannerResult::Original(expr));
        }
        let vector = |side: &mut Expr| match std::mem::take(side) {
            text if text.get_type(schema).is_ok_and(|t| t.is_string()) => to_vector(text, None),
            other => other,
        };
        *b = ScoreFunction::distance(metric).call(vec![vector(a), vector(b)]);
        *a = right;
        Ok(PlannerResult::Planned(left))
    }
}

fn is_comparison(op: Operator) -> bool {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq)
}

fn last_operand(expr: &mut Expr) -> &mut Expr {
    let compares = matches!(expr, Expr::BinaryExpr(binary) if is_comparison(binary.op));
    match (compares, expr) {
        (true, Expr::BinaryExpr(BinaryExpr { right, .. })) => right,
        (_, other) => other,
    }
}

fn first_operand(expr: &mut Expr) -> &mut Expr {
    let compares = match &*expr {
        Expr::BinaryExpr(binary) => is_comparison(binary.op),
        Expr::Between(_) | Expr::IsNull(_) | Expr::IsNotNull(_) => true,
        _ => false,
    };
    match (compares, expr) {
        (
            true,
            Expr::BinaryExpr(BinaryExpr { left: first, .. })
            | Expr::Between(Between { expr: first, .. })
            | Expr::IsNull(first)
            | Expr::IsNotNull(first),
        ) => first_operand(first),
        (_, other) => other,
    }
}
