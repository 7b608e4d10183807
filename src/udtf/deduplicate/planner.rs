//! What a deduplication's columns and expressions are planned with, inside a statement or outside one.

use datafusion::common::{DFSchema, DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::sql::sqlparser::ast::{Expr as SqlExpr, ExprWithAlias};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;
use sieve_runtime::messages::Message;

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

    pub(super) fn expr(&mut self, expr: SqlExpr, schema: &DFSchema) -> Result<Expr> {
        match self {
            Self::Statement(context) => context.sql_to_expr(expr, schema),
            Self::Session(state) => {
                state.create_logical_expr_from_sql_expr(ExprWithAlias { expr, alias: None }, schema)
            }
        }
    }
}

/// Says which option a planning error is about.
pub(super) fn in_option(option: Message) -> impl FnOnce(DataFusionError) -> DataFusionError {
    move |error| {
        let cause = Message::of(&error).after(": ");
        option.after("in ").followed_by(&cause).into_plan_error()
    }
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
