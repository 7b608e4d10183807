//! Refuses the clauses that DataFusion 54 accepts and then plans as something else. They leave no
//! trace in a plan, so they are looked for in the statement as it was parsed.

use std::ops::ControlFlow;

use datafusion::common::{Result, plan_err};
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{
    Expr, Join, JoinConstraint, JoinOperator, Select, SelectItem, TableFactor, Visit, Visitor,
    visit_expressions,
};

pub(super) fn check(statement: &Statement) -> Result<()> {
    let outcome = match statement {
        Statement::Statement(inner) => inner.visit(&mut IgnoredClauses),
        Statement::CopyTo(copy) => match &copy.source {
            CopyToSource::Query(query) => query.visit(&mut IgnoredClauses),
            CopyToSource::Relation(_) => return Ok(()),
        },
        Statement::Explain(explain) => return check(&explain.statement),
        Statement::CreateExternalTable(_) | Statement::Reset(_) => return Ok(()),
    };
    match outcome {
        ControlFlow::Break(reason) => plan_err!("{reason}"),
        ControlFlow::Continue(()) => Ok(()),
    }
}

struct IgnoredClauses;

impl Visitor for IgnoredClauses {
    type Break = String;

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<String> {
        let mut joins = select.from.iter().flat_map(|table| &table.joins);
        match joins.any(|join| reads_merged_key(select, join)) {
            true => ControlFlow::Break(
                "the key of a RIGHT or FULL JOIN with USING or NATURAL would be NULL for the right \
                 side's unmatched rows; join with ON, and select coalesce(a.key, b.key)"
                    .to_owned(),
            ),
            false => ControlFlow::Continue(()),
        }
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<String> {
        match table {
            TableFactor::Table {
                sample: Some(_), ..
            }
            | TableFactor::Derived {
                sample: Some(_), ..
            } => ControlFlow::Break(
                "TABLESAMPLE is not supported; write WHERE random() < 0.1".to_owned(),
            ),
            _ => ControlFlow::Continue(()),
        }
    }
}

/// Whether `select` reads a key that `join` should take from either side. It is taken from the left.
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
        match is_key {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    };
    (select.projection.iter()).any(|item| matches!(item, SelectItem::Wildcard(_)))
        || visit_expressions(&select.projection, find_key).is_break()
        || visit_expressions(&select.selection, find_key).is_break()
        || visit_expressions(&select.group_by, find_key).is_break()
}
