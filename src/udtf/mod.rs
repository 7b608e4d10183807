//! The SQL functions: from arguments as written to logical nodes, and from those to operators.

mod arguments;
mod constants;
mod corpus_history;
pub(crate) mod deduplicate;
mod duplicate_groups;
mod exprs;
pub(crate) mod extreme_by;
pub(crate) mod fence;
pub(crate) mod field_access;
pub(crate) mod help;
pub(crate) mod layers;
mod lookup;
pub(crate) mod node;
mod operators;
pub(crate) mod ordered_category;
pub(crate) mod relation;
pub(crate) mod row_limit;
mod scores;
pub(crate) mod search_inputs;
pub(crate) mod sorted;
mod source;
mod studies;
pub(crate) mod table_clauses;
pub(crate) mod vector_columns;
pub(crate) mod vector_search;
mod wording_scores;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::sql::sqlparser::ast::TableFactor;
use sieve_runtime::messages::in_sql;

pub(crate) use exprs::{column, is_self_contained, replace};
pub(crate) use lookup::TableLookup;
pub(crate) use operators::DistanceOperators;
pub(crate) use scores::{ScoreFunction, score_in};
pub(crate) use source::scans_lance;
pub(crate) use wording_scores::WordingFunction;

use self::arguments::{Arguments, Function};

const FUNCTIONS: [&Function; 8] = [
    &deduplicate::FUNCTION,
    &vector_search::FUNCTION,
    &duplicate_groups::FUNCTION,
    &corpus_history::FUNCTION,
    &deduplicate::PROFILE,
    &studies::INDEX_STATS,
    &studies::WINDOW_PROFILE,
    &studies::THRESHOLD_PROFILE,
];

/// Claims the calls of [`FUNCTIONS`] in a FROM clause.
#[derive(Debug)]
pub(crate) struct FunctionPlanner;

impl RelationPlanner for FunctionPlanner {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let lateral = matches!(relation, TableFactor::Function { .. });
        let call = match &mut relation {
            TableFactor::Table {
                name,
                args: Some(args),
                alias,
                ..
            } => Some((name, &mut args.args, alias.clone())),
            TableFactor::Function {
                name, args, alias, ..
            } => Some((name, args, alias.clone())),
            _ => None,
        };
        let Some((name, args, alias)) = call else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let name = name.to_string();
        let Some(function) = FUNCTIONS.iter().find(|f| name.eq_ignore_ascii_case(f.name)) else {
            // DataFusion reads one part of a qualified name, and gives its own error.
            if !name.contains('.') {
                help::check_table_function(&name, &TableLookup::session(context)?)?;
            }
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let arguments = Arguments::bind(function, std::mem::take(args), lateral)?;
        table_clauses::check_table_clauses(&relation)?;
        let plan = (function.plan)(arguments, context).map_err(in_sql)?;
        // Unqualified columns would be ambiguous beside a table's columns of the same names.
        let plan = match alias {
            Some(_) => plan,
            None => LogicalPlanBuilder::from(plan)
                .alias(function.name)?
                .build()?,
        };
        let planned = PlannedRelation::new(plan, alias);
        Ok(RelationPlanning::Planned(Box::new(planned)))
    }
}
