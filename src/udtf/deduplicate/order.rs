//! The `order_by` argument.

use std::ops::ControlFlow;

use datafusion::arrow::compute::SortOptions;
use datafusion::common::Result;
use datafusion::sql::sqlparser::ast::{Expr as SqlExpr, Ident, visit_expressions_mut};
use datafusion::sql::sqlparser::parser::Parser;
use sieve_runtime::{message, option_error};

use super::planner::{Planner, in_option, parse_whole};
use crate::udtf::ordered_category::in_category_order;
use crate::udtf::relation::Relation;

/// Gives `table` a hidden column for each expression of `order_by`, and says how each sorts.
pub(super) fn add_order_keys(
    table: &mut Relation,
    order_by: &str,
    planner: &mut Planner,
) -> Result<Vec<(String, SortOptions)>> {
    let parse = |parser: &mut Parser| parser.parse_comma_separated(Parser::parse_order_by_expr);
    let items = parse_whole(order_by, parse).map_err(|error| {
        option_error!("{ORDER_BY} must read like 'quality DESC, id', not '{order_by}': {error}")
    })?;
    let mut order = Vec::new();
    for (at, mut item) in items.into_iter().enumerate() {
        let name = format!("__sieve_order_{at}");
        spell_as_in(table, &mut item.expr);
        let key = (planner.expr(item.expr, table.plan.schema()))
            .map_err(in_option(message!("{ORDER_BY}")))?;
        let key = in_category_order(key, &table.plan, || planner.session().state())?;
        (table.add_column(&name, key, &[])).map_err(in_option(message!("{ORDER_BY}")))?;
        // Unlike in ORDER BY, a missing value is behind the others in either direction.
        let nulls_first = item.options.nulls_first.unwrap_or(false);
        let descending = item.options.asc == Some(false);
        order.push((name, SortOptions::new(descending, nulls_first)));
    }
    Ok(order)
}

/// Lets a bare name find a column with capitals, as the other arguments do.
fn spell_as_in(table: &Relation, key: &mut SqlExpr) {
    let _ = visit_expressions_mut(key, |part| {
        if let SqlExpr::Identifier(name) = part
            && name.quote_style.is_none()
            && let Ok(field) =
                (table.column(&name.value.to_lowercase())).or_else(|_| table.column(&name.value))
        {
            *name = Ident::with_quote('"', field.name());
        }
        ControlFlow::<()>::Continue(())
    });
}
