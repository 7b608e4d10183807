//! Refuses `<=>` on vectors.

use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::sql::sqlparser::ast::BinaryOperator;
use sieve_engine::vectors::is_vector;

/// In pgvector `<=>` is the cosine distance. Here it is a test of equality, by which a statement
/// written for pgvector would sort without complaint.
#[derive(Debug)]
pub(crate) struct SpaceshipOnVectors;

impl ExprPlanner for SpaceshipOnVectors {
    fn plan_binary_op(
        &self,
        expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        let holds_vectors = |side: &Expr| side.get_type(schema).is_ok_and(|t| is_vector(&t));
        if expr.op == BinaryOperator::Spaceship
            && (holds_vectors(&expr.left) || holds_vectors(&expr.right))
        {
            return plan_err!(
                "<=> is not a distance here; write 1 - cosine_similarity(a, b), \
                 or a IS NOT DISTINCT FROM b to test for equality"
            );
        }
        Ok(PlannerResult::Original(expr))
    }
}
