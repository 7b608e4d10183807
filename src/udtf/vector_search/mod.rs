//! `vector_search(table, query_col, tau, k, window)`, and the joins that run as one.

mod by_position;
mod function;
mod join;
mod lateral;
mod operation;
mod wording;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::RelationPlannerContext;

pub(crate) use self::by_position::{PositionPlans, PositionSearch};
pub(crate) use self::function::{Joined, SearchFunction, TopK};
pub(crate) use self::lateral::LateralSearch;
use super::Function;
use super::arguments::Arguments;
use super::node::Call;
use super::search_inputs::Sides;

pub(super) const FUNCTION: Function = Function {
    name: "vector_search",
    description: "For each query, the rows of a table that are at least tau similar to it.",
    positional: &["table", "query_col", "tau", "k", "window"],
    named: &["nprobe", "column", "loss", "encoding", "metric", "ngram"],
    plan,
};

fn plan(mut arguments: Arguments, context: &mut dyn RelationPlannerContext) -> Result<LogicalPlan> {
    let metric = arguments.measure(context)?;
    wording::check_arguments(metric, &arguments)?;
    if let Some(vector) = lateral::outer_vector(&arguments, context) {
        return lateral::plan(vector, metric, arguments, context);
    }
    let (sides, inputs) = match metric.of_vectors() {
        Some(_) => Sides::plan(&mut arguments, context)?,
        None => wording::sides(metric, &mut arguments, context)?,
    };
    let constants = arguments.into_constants(&["tau"], context)?;
    Call::plan(
        SearchFunction::new(sides, metric, &inputs)?,
        inputs,
        constants,
    )
}
