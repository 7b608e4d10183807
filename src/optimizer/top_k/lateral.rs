//! Subqueries that rank their rows by something of the outer row, which DataFusion cannot run:
//! `ORDER BY f(outer, inner) LIMIT k` and `max(f(outer, inner))`, after LATERAL or as a value.
//!
//! Each becomes a join whose pairs are numbered for each outer row, which may then run as a search.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, JoinType, Result, plan_err};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, Filter, Join, LogicalPlan, LogicalPlanBuilder, Projection, WindowFrame,
    cast, lit, when,
};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::ranked::{Ranked, VALUE};
use crate::optimizer::threshold::number;
use crate::udtf::layers::{columns_of, depends_only_on};
use crate::udtf::{ScoreFunction, column, replace};

const OUTER_ROW: &str = "__sieve_outer_row";
const PLACE: &str = "__sieve_place";
const IS_FOUND: &str = "__sieve_is_found";

#[derive(Debug)]
pub(in crate::optimizer) struct RankedSubqueries;

impl OptimizerRule for RankedSubqueries {
    fn name(&self) -> &str {
        "sieve_ranked_subqueries"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        mut plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let mut changed = false;
        while let Some(rewritten) = match &plan {
            LogicalPlan::Join(join) => lateral(join)?,
            LogicalPlan::Filter(filter) if follows_lateral(&filter.input)? => push_filter(filter)?,
            LogicalPlan::Filter(_) | LogicalPlan::Projection(_) => scalar(&plan, config)?,
            _ => None,
        } {
            plan = rewritten;
            changed = true;
        }
        Ok(Transformed::new_transformed(plan, changed))
    }
}

fn ranked_right(join: &Join) -> Result<Option<Ranked>> {
    let mut right = &*join.right;
    while let (LogicalPlan::SubqueryAlias(_) | LogicalPlan::Projection(_), [input]) =
        (right, &right.inputs()[..])
    {
        right = input;
    }
    match (right, join.join_type) {
        (LogicalPlan::Subquery(_), JoinType::Inner | JoinType::Left) => Ranked::of(&join.right),
        _ => Ok(None),
    }
}

fn follows_lateral(plan: &LogicalPlan) -> Result<bool> {
    match plan {
        LogicalPlan::Join(join) if matches!(join.join_type, JoinType::Inner | JoinType::Left) => {
            Ok(ranked_right(join)?.is_some() || follows_lateral(&join.left)?)
        }
        _ => Ok(false),
    }
}

/// Moves the conditions on outer rows below the join, which they cannot be once those are numbered.
fn push_filter(filter: &Filter) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Join(mut join) = LogicalPlan::clone(&filter.input) else {
        return Ok(None);
    };
    let conditions = split_conjunction_owned(filter.predicate.clone()).into_iter();
    let (below, above): (Vec<_>, Vec<_>) = conditions.partition(|c| depends_only_on(c, &join.left));
    if below.is_empty() {
        return Ok(None);
    }
    join.left = Arc::new(filtered(Arc::unwrap_or_clone(join.left), below)?);
    filtered(LogicalPlan::Join(join), above).map(Some)
}

fn filtered(plan: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    match conjunction(conditions) {
        Some(all) => Filter::try_new(all, Arc::new(plan)).map(LogicalPlan::Filter),
        None => Ok(plan),
    }
}

fn lateral(join: &Join) -> Result<Option<LogicalPlan>> {
    let Some(ranked) = ranked_right(join)? else {
        return Ok(None);
    };
    let keys = join.on.iter().map(|(a, b)| a.clone().eq(b.clone()));
    let mut on: Vec<Expr> = keys.chain(join.filter.clone()).collect();
    on.retain(|condition| *condition != lit(true));
    let is_left = join.join_type == JoinType::Left;
    if is_left && (!on.is_empty() || ranked.skip.is_some()) {
        return plan_err!(
            "a LEFT JOIN LATERAL that ranks its rows takes ON true and no OFFSET; \
             put the condition in the subquery's WHERE"
        );
    }
    let (pairs, exprs) = first_pairs(&join.left, ranked, is_left)?;
    filtered(named(pairs, exprs, &join.schema)?, on).map(Some)
}

/// Replaces the first such subquery among the expressions of `plan`.
fn scalar(plan: &LogicalPlan, config: &dyn OptimizerConfig) -> Result<Option<LogicalPlan>> {
    let mut found = None;
    plan.apply_expressions(|expr| {
        expr.apply(|expr| {
            if let Expr::ScalarSubquery(subquery) = expr
                && let Some(ranked) = Ranked::of(&subquery.subquery)?
                && ranked.has_one_row_at_most()
            {
                found = Some((expr.clone(), ranked));
                return Ok(TreeNodeRecursion::Stop);
            }
            Ok(TreeNodeRecursion::Continue)
        })
    })?;
    let Some((subquery, ranked)) = found else {
        return Ok(None);
    };
    let input = plan.inputs()[0];
    let name = config.alias_generator().next("__sieve_value");
    let (pairs, mut exprs) = first_pairs(input, ranked, true)?;
    let value = exprs.pop().map(|value| value.alias(&name));
    let exprs = with_names(exprs, input.schema()).chain(value).collect();
    let input = LogicalPlan::Projection(Projection::try_new(exprs, Arc::new(pairs))?);
    let names = NamePreserver::new(plan);
    let exprs = plan.expressions().into_iter().map(|expr| {
        let saved = names.save(&expr);
        Ok(saved.restore(replace(expr, |e| (*e == subquery).then(|| column(&name)))?))
    });
    let rewritten = plan.with_new_exprs(exprs.collect::<Result<_>>()?, vec![input])?;
    match plan {
        LogicalPlan::Filter(_) => named(rewritten, columns_of(plan), plan.schema()).map(Some),
        _ => Ok(Some(rewritten)),
    }
}

fn with_names(exprs: Vec<Expr>, schema: &DFSchema) -> impl Iterator<Item = Expr> + use<> {
    let pairs = exprs.into_iter().zip(schema.columns());
    pairs.map(|(expr, own)| expr.alias_qualified(own.relation, own.name))
}

pub(super) fn named(
    input: LogicalPlan,
    exprs: Vec<Expr>,
    schema: &DFSchema,
) -> Result<LogicalPlan> {
    let exprs = with_names(exprs, schema).collect();
    Projection::try_new(exprs, Arc::new(input)).map(LogicalPlan::Projection)
}

/// Pairs each row of `outer` with its first rows of `ranked`, or with nulls if it has none and `pads`.
/// The expressions give the columns of `outer` and then the subquery's.
fn first_pairs(
    outer: &LogicalPlan,
    mut ranked: Ranked,
    pads: bool,
) -> Result<(LogicalPlan, Vec<Expr>)> {
    // The outer columns are renamed, since the subquery may read a table of the same name.
    let name = |at: usize| format!("__sieve_outer_{at}");
    let renamed = columns_of(outer).into_iter().enumerate();
    let numbered = LogicalPlanBuilder::from(outer.clone())
        .project(renamed.map(|(at, own)| own.alias(name(at))))?
        .window([row_number().alias(OUTER_ROW)])?;
    for expr in ranked.exprs_mut() {
        *expr = replace(std::mem::take(expr), |expr| match expr {
            Expr::OuterReferenceColumn(_, own) => {
                Some(column(&name(outer.schema().maybe_index_of_column(own)?)))
            }
            _ => None,
        })?;
    }
    let mut rows = ranked.rows.clone();
    let mut is_marked = false;
    let mut or_null = |expr: Expr| {
        if is_null_without(&expr, &ranked.rows) {
            return Ok(expr);
        }
        is_marked = true;
        when(column(IS_FOUND), expr).end()
    };
    let mut outputs = Vec::new();
    for expr in ranked.outputs {
        outputs.push(match (&ranked.total, pads) {
            // A total of no rows is one row, in which only the total itself is NULL.
            (Some(total), _) => {
                let value = or_null(total.clone())?;
                replace(expr, |e| (*e == column(VALUE)).then(|| value.clone()))?
            }
            (None, true) => or_null(expr)?,
            (None, false) => expr,
        });
    }
    if is_marked {
        let exprs = columns_of(&rows)
            .into_iter()
            .chain([lit(true).alias(IS_FOUND)]);
        rows = LogicalPlanBuilder::from(rows).project(exprs)?.build()?;
    }
    let place = row_number()
        .partition_by(vec![column(OUTER_ROW)])
        .order_by(ranked.order)
        .window_frame(WindowFrame::new(Some(true)))
        .build()?;
    let fetch = row_count(ranked.fetch, "LIMIT")?;
    // LIMIT 0 removes the pairs and not the outer row, which then has one place, filled with nulls.
    let wants_none = || fetch.clone().eq(lit(0_u64)).is_true();
    ranked.conditions.push(!wants_none());
    let mut last = when(wants_none(), lit(1_u64)).otherwise(fetch.clone())?;
    let mut is_wanted = Vec::new();
    if let Some(skip) = ranked.skip {
        // OFFSET NULL is no offset.
        let skip = row_count(skip, "OFFSET")?;
        let skip = when(skip.clone().is_null(), lit(0_u64)).otherwise(skip)?;
        is_wanted.push(column(PLACE).gt(skip.clone()));
        last = last + skip;
    }
    // LIMIT NULL is no limit.
    let is_early = column(PLACE).lt_eq(last).or(fetch.is_null());
    let is_wanted = is_wanted.into_iter().fold(is_early, Expr::and);
    let join_type = if pads || ranked.total.is_some() {
        JoinType::Left
    } else {
        JoinType::Inner
    };
    let on = conjunction(ranked.conditions).unwrap_or(lit(true));
    let pairs = numbered
        .join_on(rows, join_type, [on])?
        .window([place.alias(PLACE)])?
        .filter(is_wanted)?;
    let own = (0..outer.schema().fields().len()).map(|at| column(&name(at)));
    Ok((pairs.build()?, own.chain(outputs).collect()))
}

/// Gives the argument of LIMIT or OFFSET as an unsigned number, so that the sum of the two cannot overflow.
fn row_count(expr: Expr, clause: &str) -> Result<Expr> {
    if number(&expr).is_some_and(|count| count < 0.0) {
        return plan_err!("{clause} must not be negative");
    }
    Ok(cast(cast(expr, DataType::Int64), DataType::UInt64))
}

/// Whether `expr` is sure to be NULL when the columns of `rows` are.
fn is_null_without(expr: &Expr, rows: &LogicalPlan) -> bool {
    let is_null = |operand: &Expr| is_null_without(operand, rows);
    match expr {
        Expr::Column(own) => rows.schema().has_column(own),
        Expr::Cast(cast) => is_null(&cast.expr),
        Expr::Negative(operand) => is_null(operand),
        Expr::BinaryExpr(binary) if binary.op.is_numerical_operators() => {
            is_null(&binary.left) || is_null(&binary.right)
        }
        other => {
            ScoreFunction::called_by(other).is_some_and(|(_, [a, b])| is_null(a) || is_null(b))
        }
    }
}
