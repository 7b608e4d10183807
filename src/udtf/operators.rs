//! pgvector's distance operators: `<=>`, `<->` and `<#>`. On values that are no vectors, `<=>`
//! stays a test of equality.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Between, BinaryExpr, Expr, ExprSchemable, Operator, cast};
use datafusion::sql::sqlparser::ast::BinaryOperator;
use sieve_engine::vectors::is_vector;

use super::ScoreFunction;
use crate::metric::Metric;
use crate::vector_forms::{VectorForm, to_vector};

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
        let mut left = expr.left.clone();
        let mut right = expr.right.clone();
        let a = last_operand(&mut left);
        let b = first_operand(&mut right);
        let types = [&*a, &*b].map(|side| side.get_type(schema).unwrap_or(DataType::Null));
        let operands = [Operand::of(a, &types[0]), Operand::of(b, &types[1])];
        // Only `<=>` has another meaning, which is a test of equality.
        if metric == Metric::Cosine && !operands.contains(&Operand::Vector) {
            if operands == [Operand::Encoded; 2] {
                log::warn!(
                    "`{a} <=> {b}` is taken for a test of equality; for the cosine distance apply \
                     to_vector to either side, and for equality write IS NOT DISTINCT FROM"
                );
            }
            return Ok(PlannerResult::Original(expr));
        }
        if operands.contains(&Operand::Other) {
            return Ok(PlannerResult::Original(expr));
        }
        let first = as_vector(std::mem::take(a), &types[0], &types[1]);
        let second = as_vector(std::mem::take(b), &types[1], &types[0]);
        *b = ScoreFunction::distance(metric).call(vec![first, second]);
        *a = right;
        Ok(PlannerResult::Planned(left))
    }
}

/// What planning can tell of the value on one side of an operator.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Operand {
    /// A vector in any form that its type shows, or a constant in pgvector's text.
    Vector,
    /// Text, bytes or a placeholder, which may or may not hold a vector.
    Encoded,
    /// NULL, or a constant text that is not in pgvector's form. Beside a vector it is read as one.
    Constant,
    Other,
}

impl Operand {
    fn of(expr: &Expr, data_type: &DataType) -> Self {
        let constant = expr.as_literal();
        let text = constant.and_then(|value| value.try_as_str().flatten());
        match VectorForm::of(data_type) {
            None => Self::Other,
            Some(VectorForm::Text) if text.is_some_and(is_pgvector_text) => Self::Vector,
            Some(VectorForm::Text | VectorForm::Bytes | VectorForm::Nothing) => match constant {
                Some(_) => Self::Constant,
                None => Self::Encoded,
            },
            Some(_) => Self::Vector,
        }
    }
}

fn is_pgvector_text(text: &str) -> bool {
    let inside = text.trim().strip_prefix('[');
    let inside = inside.and_then(|rest| rest.strip_suffix(']'));
    inside.is_some_and(|list| {
        list.split(',')
            .all(|item| item.trim().parse::<f64>().is_ok())
    })
}

/// Decodes `value` unless it is a plain list of numbers. Text is rounded to Float32 as in pgvector,
/// so that it equals the vector that it was printed from, unless the vector `beside` it is wider.
fn as_vector(value: Expr, data_type: &DataType, beside: &DataType) -> Expr {
    let is_beside_float64 = VectorForm::of(beside)
        .is_some_and(|form| form != VectorForm::Text && form.element(None) == DataType::Float64);
    match VectorForm::of(data_type) {
        _ if is_vector(data_type) => value,
        Some(VectorForm::Nothing) => value,
        Some(VectorForm::Text) if !is_beside_float64 => cast(
            to_vector(value, None),
            DataType::new_list(DataType::Float32, true),
        ),
        _ => to_vector(value, None),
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
