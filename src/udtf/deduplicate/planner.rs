//! What a deduplication's columns and expressions are planned with, inside a statement or outside one.

use std::collections::HashSet;

use datafusion::common::{Column, DFSchema, DataFusionError, Result, SchemaError};
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::sql::sqlparser::ast::{Expr as SqlExpr, ExprWithAlias, VisitMut};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;
use sieve_runtime::messages::{Message, column_list};

use crate::udtf::field_access::FieldsOfItems;
use crate::udtf::help::explain_call;
use crate::udtf::vector_columns::SessionSource;

pub(crate) enum Planner<'a> {
    /// The planner of the statement that calls the function, which knows its CTEs and placeholders.
    Statement(&'a mut dyn RelationPlannerContext),
    Session(&'a SessionState),
}

impl Planner<'_> {
    pub(super) fn session(&self) -> SessionSource<'_> {
        match self {
            Self::Statement(context) => SessionSource::Sql(&**context),
            Self::Session(state) => SessionSource::State(state),
        }
    }

    pub(super) fn expr(&mut self, mut expr: SqlExpr, schema: &DFSchema) -> Result<Expr> {
        let _ = expr.visit(&mut FieldsOfItems);
        let planned = match self {
            Self::Statement(context) => context.sql_to_expr(expr, schema),
            Self::Session(state) => {
                state.create_logical_expr_from_sql_expr(ExprWithAlias { expr, alias: None }, schema)
            }
        };
        // A call's arguments are checked only when its type is asked for.
        let typed = planned.and_then(|expr| expr.get_type(schema).map(|_| expr));
        typed.or_else(|error| Err(explain_call(error, &self.session().state()?)))
    }
}

/// Says which option a planning error is about.
pub(super) fn in_option(option: Message) -> impl FnOnce(DataFusionError) -> DataFusionError {
    move |error| {
        let cause = missing_column(&error).map_or_else(|| Message::of(&error), Message::from);
        let cause = cause.after(": ");
        option.after("in ").followed_by(&cause).into_plan_error()
    }
}

/// Rewords DataFusion's error for a column that does not exist, which would list our hidden ones too.
fn missing_column(error: &DataFusionError) -> Option<String> {
    let DataFusionError::SchemaError(cause, _) = error.find_root() else {
        return None;
    };
    let SchemaError::FieldNotFound {
        field,
        valid_fields,
    } = &**cause
    else {
        return None;
    };
    let of_its_table =
        |other: &&Column| field.relation.is_none() || other.relation == field.relation;
    let mut seen = HashSet::new();
    let columns = valid_fields.iter().filter(of_its_table);
    let mut names = Vec::from_iter(columns.map(|other| &other.name));
    names.retain(|&name| seen.insert(name));
    Some(match &field.relation {
        Some(table) if names.is_empty() => format!("there is no row or table called '{table}'"),
        _ => format!(
            "there is no column '{}'; the columns are {}",
            field.flat_name(),
            column_list(names)
        ),
    })
}

/// What `parse` makes of an option's SQL, which must end where that does.
pub(super) fn parse_whole<T>(
    text: &str,
    parse: impl FnOnce(&mut Parser<'static>) -> Result<T, ParserError>,
) -> Result<T, ParserError> {
    let mut parser = Parser::new(&GenericDialect).try_with_sql(text)?;
    let parsed = parse(&mut parser)?;
    parser.expect_token(&Token::EOF).map(|_| parsed)
}
