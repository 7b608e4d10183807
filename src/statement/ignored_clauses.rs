//! Refuses the clauses that DataFusion 54 accepts and then plans as something else. They leave no
//! trace in a plan, so they are looked for in the statement as it was parsed.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::sql::parser::{CopyToSource, CopyToStatement, CreateExternalTable, Statement};
use datafusion::sql::sqlparser::ast::{
    ColumnOption, Expr, FunctionArguments, GroupByExpr, Join, JoinConstraint, JoinOperator, Query,
    Select, SelectItem, TableFactor, Value, Visit, Visitor, visit_expressions,
};

use crate::udtf::table_clauses::{check_table_clauses, refuse_any};

/// `statement` must no longer have its object store options.
pub(super) fn check(state: &SessionState, statement: &Statement) -> Result<()> {
    match statement {
        Statement::Statement(inner) => check_within(inner),
        Statement::CopyTo(copy) => check_copy(state, copy),
        Statement::CreateExternalTable(create) => check_external_table(create),
        Statement::Explain(explain) => check(state, &explain.statement),
        Statement::Reset(_) => Ok(()),
    }
}

fn check_copy(state: &SessionState, copy: &CopyToStatement) -> Result<()> {
    let CopyToStatement {
        source,
        target,
        partitioned_by: _,
        stored_as,
        options,
    } = copy;
    // DataFusion goes by the target's extension when it does not know the format. That is right
    // only if the format is another name for the extension's.
    let extension = target.rsplit('.').next().unwrap_or_default();
    let format = match (stored_as.as_deref(), extension) {
        (None, _) | (Some("NDJSON" | "JSONL"), "json") | (Some("IPC" | "FEATHER"), "arrow") => {
            extension
        }
        (Some(format), _) if state.get_file_format_factory(format).is_some() => format,
        (Some(format), _) => {
            return plan_err!(
                "COPY cannot write {format}; give PARQUET, LANCE, CSV, JSON or ARROW"
            );
        }
    };
    check_options(format, options)?;
    match source {
        CopyToSource::Query(query) => check_within(query),
        CopyToSource::Relation(_) => Ok(()),
    }
}

fn check_external_table(create: &CreateExternalTable) -> Result<()> {
    check_options(&create.file_type, &create.options)?;
    if !create.file_type.eq_ignore_ascii_case("lance") {
        return Ok(());
    }
    let mut options = create.columns.iter().flat_map(|column| &column.options);
    let has_other_option =
        options.any(|own| !matches!(own.option, ColumnOption::Null | ColumnOption::NotNull));
    refuse_any(&[
        (
            create.unbounded,
            "a Lance table cannot be UNBOUNDED, since a statement reads one version of it",
        ),
        (
            has_other_option || !create.constraints.is_empty(),
            "a Lance table has no defaults and enforces no constraint but NOT NULL; leave them out",
        ),
    ])
}

/// The other formats refuse the keys that they do not know, apart from those under `execution`.
fn check_options(format: &str, options: &[(String, Value)]) -> Result<()> {
    let mut seen = Vec::new();
    for (key, _) in options {
        let key = key.to_lowercase();
        let name = key.strip_prefix("format.").unwrap_or(&key).to_owned();
        if seen.contains(&name) {
            return plan_err!("the option '{name}' is given twice");
        }
        if key.starts_with("execution.") {
            if key != "execution.keep_partition_by_columns" {
                return plan_err!("'{key}' is no option of a file; run SET datafusion.{key} first");
            }
        } else if format.eq_ignore_ascii_case("arrow") {
            return plan_err!("unknown option '{name}'; Arrow files take none");
        }
        seen.push(name);
    }
    Ok(())
}

fn check_within(node: &impl Visit) -> Result<()> {
    node.visit(&mut IgnoredClauses)
        .break_value()
        .map_or(Ok(()), Err)
}

fn stop_on_error(outcome: Result<()>) -> ControlFlow<DataFusionError> {
    match outcome {
        Ok(()) => ControlFlow::Continue(()),
        Err(error) => ControlFlow::Break(error),
    }
}

struct IgnoredClauses;

impl Visitor for IgnoredClauses {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<DataFusionError> {
        stop_on_error(refuse_any(&[
            (
                query.settings.is_some(),
                "a query takes no SETTINGS; run SET first",
            ),
            (
                query.format_clause.is_some() || query.for_clause.is_some(),
                "FORMAT, FOR JSON and FOR XML are not supported; use COPY, or the shell's --format",
            ),
            (
                !query.locks.is_empty(),
                "FOR UPDATE and FOR SHARE are not supported, since rows cannot be locked",
            ),
        ]))
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<DataFusionError> {
        let mut joins = select.from.iter().flat_map(|table| &table.joins);
        let (GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers)) =
            &select.group_by;
        let picks_by_pattern = |item: &SelectItem| {
            matches!(item, SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options)
                if options.opt_ilike.is_some())
        };
        stop_on_error(refuse_any(&[
            (
                joins.any(|join| reads_merged_key(select, join)),
                "the key of a RIGHT or FULL JOIN with USING or NATURAL would be NULL for the right \
                 side's unmatched rows; join with ON, and select coalesce(a.key, b.key)",
            ),
            (
                select.prewhere.is_some(),
                "PREWHERE is not supported; write WHERE",
            ),
            (
                !select.connect_by.is_empty(),
                "CONNECT BY is not supported; write WITH RECURSIVE",
            ),
            (
                !modifiers.is_empty(),
                "GROUP BY takes nothing after its keys; write GROUP BY ROLLUP (...), CUBE (...) \
                 or GROUPING SETS (...)",
            ),
            (
                select.exclude.is_some() || select.projection.iter().any(picks_by_pattern),
                "EXCLUDE must follow a * directly, and * ILIKE is not supported; list the columns",
            ),
            (
                select.value_table_mode.is_some(),
                "SELECT AS STRUCT and AS VALUE are not supported; select struct(...)",
            ),
        ]))
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<DataFusionError> {
        stop_on_error(check_table_clauses(table))
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<DataFusionError> {
        stop_on_error(refuse_any(&[(
            matches!(expr, Expr::Function(call) if call.parameters != FunctionArguments::None),
            "a function takes one list of arguments, and not two as in f(a)(b)",
        )]))
    }
}

/// Whether `select` reads a key that `join` should take from either side. It is taken from the left
/// (<https://github.com/apache/datafusion/issues/22881>).
fn reads_merged_key(select: &Select, join: &Join) -> bool {
    let (JoinOperator::Right(constraint)
    | JoinOperator::RightOuter(constraint)
    | JoinOperator::FullOuter(constraint)) = &join.join_operator
    else {
        return false;
    };
    let keys = match constraint {
        JoinConstraint::Using(keys) => Some(keys),
        JoinConstraint::Natural => None,
        JoinConstraint::On(_) | JoinConstraint::None => return false,
    };
    let find_key = |expr: &Expr| {
        let is_key = matches!(expr, Expr::Identifier(name) if keys.is_none_or(|keys| {
            keys.iter().any(|key| key.to_string().eq_ignore_ascii_case(&name.to_string()))
        }));
        if is_key {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    };
    (select.projection.iter()).any(|item| matches!(item, SelectItem::Wildcard(_)))
        || visit_expressions(&select.projection, find_key).is_break()
        || visit_expressions(&select.selection, find_key).is_break()
        || visit_expressions(&select.group_by, find_key).is_break()
}
