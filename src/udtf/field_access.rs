//! `messages[2].content`. DataFusion takes a field after a subscript only as `messages[2]['content']`.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{AccessExpr, Expr, Value, VisitorMut};

/// Turns each such field's name into a string. As with any name, its case counts only if it is quoted.
pub(crate) struct FieldsOfItems;

impl VisitorMut for FieldsOfItems {
    type Break = ();

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let Expr::CompoundFieldAccess { access_chain, .. } = expr else {
            return ControlFlow::Continue(());
        };
        // The names before the first subscript may be those of a table and a column.
        let steps = access_chain.iter_mut();
        for step in steps.skip_while(|step| matches!(step, AccessExpr::Dot(_))) {
            if let AccessExpr::Dot(Expr::Identifier(name)) = step {
                let name = match name.quote_style {
                    Some(_) => name.value.clone(),
                    None => name.value.to_ascii_lowercase(),
                };
                *step = AccessExpr::Dot(Expr::value(Value::SingleQuotedString(name)));
            }
        }
        ControlFlow::Continue(())
    }
}
