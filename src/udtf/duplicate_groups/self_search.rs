//! Finds the groups of a self-search without listing all its matches.
//!
//! With `k => NULL`, a cluster of n near-copies has n² matches. A deduplication under the rule
//! `'components'` finds the same groups at no such cost, and gives one edge for each row that it drops.

use std::any::Any;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::dataframe::DataFrame;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, lit,
};
use datafusion::physical_plan::ExecutionPlan;
use sieve_engine::scheduler::calibration::DEFAULT_WINDOW;

use crate::config::Settings;
use crate::physical_plan::{GroupEdges, Output, QuerySource, plan_sealed};
use crate::udtf::constants::Constants;
use crate::udtf::layers::{columns_of, depends_only_on, under_layers};
use crate::udtf::node::{Call, Planning};
use crate::udtf::vector_search::SearchFunction;
use crate::udtf::{column, deduplicate, replace};
use crate::vector_forms::can_be_read_twice;

const ID: &str = "id";
const VECTOR: &str = "vector";

/// Plans fewer edges with the same groups, if the edges of `call` are all the matches of a table
/// with itself.
pub(super) async fn spanning_edges(call: &Planning<'_>) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    if !Settings::of(call.state.config_options()).rewrite_joins {
        return Ok(None);
    }
    let Some(search) = SelfSearch::of(&call.inputs[0])? else {
        return Ok(None);
    };
    if search.may_lack_an_id(call).await? {
        return Ok(None);
    }
    plan_sealed(call.planner, call.state, &search.edges()?)
        .await
        .map(Some)
}

/// A search of one table by all its own rows, whose every match is an edge between two rows' ids.
struct SelfSearch<'a> {
    call: &'a Call,
    function: &'a SearchFunction,
    /// The id of a row, as an expression over the table's columns.
    id: Expr,
    /// Whether a filter such as `query_id < match_id` removes the edges between equal ids.
    needs_two_ids: bool,
}

impl<'a> SelfSearch<'a> {
    fn of(edges: &'a LogicalPlan) -> Result<Option<Self>> {
        let mut exprs = columns_of(edges);
        let mut source = under_layers(edges, &mut exprs)?;
        if let LogicalPlan::Filter(filter) = source {
            exprs.push(filter.predicate.clone());
            source = under_layers(&filter.input, &mut exprs)?;
        }
        let (Some(call), [start, end, filters @ ..]) = (Call::of(source), &exprs[..]) else {
            return Ok(None);
        };
        let Some(function) = (&*call.operation as &dyn Any).downcast_ref::<SearchFunction>() else {
            return Ok(None);
        };
        let lists_every_match = Constants::evaluate(&call.constants)?
            .is_some_and(|constants| constants.has_no_k() && !constants.has_no_threshold());
        // A list of shards is left as it is, since a cluster can search one that no machine holds.
        let is_whole_table = call.inputs.len() == 1
            && matches!(function.sides.queries, QuerySource::Own)
            && function.own_filter.is_none()
            && function.joined.condition.is_none();
        let keeps_every_pair = filters.iter().all(|filter| orders(filter, start, end));
        if !(lists_every_match && is_whole_table && keeps_every_pair) {
            return Ok(None);
        }
        let id_of = |query: &Expr, found: &Expr| {
            let id = over_table(query, function, Output::Query)?;
            let is_same = Some(&id) == over_table(found, function, Output::Match).as_ref();
            (is_same && depends_only_on(&id, &call.inputs[0])).then_some(id)
        };
        let id = id_of(start, end).or_else(|| id_of(end, start));
        Ok(id.map(|id| Self {
            call,
            function,
            id,
            needs_two_ids: !filters.is_empty(),
        }))
    }

    fn table(&self) -> Result<LogicalPlanBuilder> {
        let vector = column(&self.function.sides.columns[0]);
        LogicalPlanBuilder::from(self.call.inputs[0].clone())
            .project([self.id.clone().alias(ID), vector.alias(VECTOR)])
    }

    /// An edge to a row with no id joins nothing, but a deduplication would link other rows through it.
    async fn may_lack_an_id(&self, call: &Planning<'_>) -> Result<bool> {
        let table = self.table()?;
        if !column(ID).nullable(table.schema())? {
            return Ok(false);
        }
        if !can_be_read_twice(&call.physical_inputs[0]) {
            return Ok(true);
        }
        let mut local = call.state.clone();
        sieve_runtime::keep_local(local.config_mut().options_mut());
        let without_id = table.filter(column(ID).is_null())?.limit(0, Some(1))?;
        Ok(DataFrame::new(local, without_id.build()?).count().await? > 0)
    }

    /// Links each row to the first of its group.
    fn edges(&self) -> Result<LogicalPlan> {
        let mut constants = self.call.constants.clone();
        constants.retain(|(name, _)| *name != "k");
        let has_partitions = self.function.metric.of_vectors().is_some();
        if has_partitions && constants.iter().all(|(name, _)| *name != "window") {
            constants.push(("window", lit(DEFAULT_WINDOW)));
        }
        let table = self.table()?.build()?;
        let verdicts = deduplicate::components(table, VECTOR, ID, self.function.metric, constants)?;
        let first = column("duplicate_of");
        let is_edge = if self.needs_two_ids {
            first.clone().not_eq(column(ID))
        } else {
            first.clone().is_not_null()
        };
        let [start, end] = GroupEdges::ENDS;
        LogicalPlanBuilder::from(verdicts)
            .filter(is_edge)?
            .project([column(ID).alias(start), first.alias(end)])?
            .build()
    }
}

/// Whether `filter` is `a < b` or its like, which every two different ids pass in some order.
fn orders(filter: &Expr, a: &Expr, b: &Expr) -> bool {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = filter else {
        return false;
    };
    let operands = [&**left, &**right];
    matches!(op, Operator::Lt | Operator::Gt | Operator::NotEq)
        && (operands == [a, b] || operands == [b, a])
}

/// Rewrites `expr` over the table's columns, if it reads only those of one `side` of a match.
fn over_table(expr: &Expr, search: &SearchFunction, side: fn(String) -> Output) -> Option<Expr> {
    let table_column = |name: &str| {
        let (_, origin) = search.outputs.iter().find(|(own, _)| own == name)?;
        let (Output::Query(stored) | Output::Match(stored)) = origin else {
            return None;
        };
        (*origin == side(stored.clone())).then(|| column(stored))
    };
    let columns = expr.column_refs();
    if columns.iter().any(|own| table_column(&own.name).is_none()) {
        return None;
    }
    replace(expr.clone(), |expr| table_column(&expr.try_as_col()?.name)).ok()
}
