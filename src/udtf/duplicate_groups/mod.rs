//! `duplicate_groups(edges)`.

mod self_search;

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::ExecutionPlan;

use super::Function;
use super::arguments::Arguments;
use super::constants::Constants;
use super::fence::Fence;
use super::node::{Call, Operation, Planning};
use super::relation::{Relation, common_type};
use super::vector_search::{LateralSearch, SearchFunction};
use crate::physical_plan::{GroupEdges, WholeInputExec};

pub(super) const FUNCTION: Function = Function {
    name: "duplicate_groups",
    description: "The connected groups that pairs of ids form.",
    positional: &["edges"],
    named: &[],
    plan,
};

fn plan(mut arguments: Arguments, context: &mut dyn RelationPlannerContext) -> Result<LogicalPlan> {
    let edges = Relation::plan(arguments.required("edges")?, context)?.plan;
    let schema = Arc::clone(edges.schema());
    let [first, second, ..] = &schema.fields()[..] else {
        return plan_err!(
            "duplicate_groups needs two columns of ids, as in (SELECT query_id, match_id FROM ...)"
        );
    };
    let Some(id_type) = common_type(first.data_type(), second.data_type()) else {
        return plan_err!(
            "the first two columns of duplicate_groups must hold ids of one type, but '{}' is {} and '{}' is {}; \
             pass (SELECT query_id, match_id FROM ...)",
            first.name(),
            first.data_type(),
            second.name(),
            second.data_type()
        );
    };
    let id_type = match id_type {
        DataType::Dictionary(_, values) => *values,
        DataType::Null => DataType::Int64,
        other => other,
    };
    let end = |at: usize| -> Result<Expr> {
        let column = Expr::Column(Column::from(schema.qualified_field(at)));
        Ok(column
            .cast_to(&id_type, &schema)?
            .alias(GroupEdges::ENDS[at]))
    };
    let edges = LogicalPlanBuilder::from(edges.transform_down(mark_search)?.data)
        .project([end(0)?, end(1)?])?
        .build()?;
    Call::plan(DuplicateGroups { id_type }, vec![edges], Vec::new())
}

/// Tells a search among the edges that it must warn if `k` leaves out a match.
fn mark_search(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let Some(call) = Call::of(&plan).filter(|_| !Fence::is_at(&plan)) else {
        return Ok(Transformed::no(plan));
    };
    let marked = |search: &SearchFunction| SearchFunction {
        feeds_groups: true,
        ..search.clone()
    };
    let mut new = call.clone();
    let operation: &dyn Any = &*call.operation;
    if let Some(search) = operation.downcast_ref() {
        new.operation = Arc::new(marked(search));
    } else if let Some(LateralSearch(search)) = operation.downcast_ref() {
        new.operation = Arc::new(LateralSearch(marked(search)));
    }
    // A search inside a function's arguments gives that function's rows, and not the edges.
    Ok(Transformed::new(new.into(), true, TreeNodeRecursion::Jump))
}

#[derive(Debug)]
struct DuplicateGroups {
    id_type: DataType,
}

#[async_trait]
impl Operation for DuplicateGroups {
    fn name(&self) -> &'static str {
        "DuplicateGroups"
    }

    fn schema(&self, _: &[LogicalPlan]) -> Result<DFSchema> {
        DFSchema::try_from(Schema::new(vec![
            Field::new("id", self.id_type.clone(), false),
            Field::new("group_id", self.id_type.clone(), false),
            Field::new("group_size", DataType::Int64, false),
        ]))
    }

    fn needed_columns(&self, _: usize, _: &[&str]) -> Vec<String> {
        GroupEdges::ENDS.map(String::from).to_vec()
    }

    fn check(&self, _: &Constants) -> Result<()> {
        Ok(())
    }

    async fn plan(&self, call: Planning<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        let fewer = self_search::spanning_edges(&call).await?;
        let edges = fewer.unwrap_or_else(|| Arc::clone(&call.physical_inputs[0]));
        WholeInputExec::plan(GroupEdges, vec![edges], call.schema)
    }
}
