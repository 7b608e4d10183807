//! `duplicate_groups(edges)`.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Column, DFSchema, Result, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::ExecutionPlan;

use super::Function;
use super::arguments::Arguments;
use super::constants::Constants;
use super::node::{Call, Operation, Planning};
use super::relation::{Relation, common_type};
use crate::physical_plan::{GroupEdges, WholeInputExec};

pub(super) const FUNCTION: Function = Function {
    name: "duplicate_groups",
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
    let edges = LogicalPlanBuilder::from(edges)
        .project([end(0)?, end(1)?])?
        .build()?;
    Call::plan(DuplicateGroups { id_type }, vec![edges], Vec::new())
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
        WholeInputExec::plan(GroupEdges, call.physical_inputs.to_vec(), call.schema)
    }
}
