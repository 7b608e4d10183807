//! The parts of pgvector's syntax that DataFusion cannot parse or plan.

use std::ops::ControlFlow;

use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    ArrayElemTypeDef, DataType, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList,
    FunctionArguments, Ident, ObjectName, Value, VisitorMut,
};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

/// Makes one token each of `<->` and `<#>`. Most dialects cut them into `<` and a JSON operator,
/// which can never follow it.
pub(super) fn join_operators(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut joined: Vec<TokenWithSpan> = Vec::with_capacity(tokens.len());
    for next in tokens {
        match joined.last_mut() {
            Some(last)
                if last.token == Token::Lt
                    && matches!(next.token, Token::Arrow | Token::HashArrow) =>
            {
                last.token = Token::CustomBinaryOperator(format!("<{}", next.token));
                last.span = last.span.union(&next.span);
            }
            _ => joined.push(next),
        }
    }
    joined
}

/// Turns each `x::vector` into `to_vector(x)::FLOAT[]`, and `x::vector(3)` into one of `FLOAT[3]`.
pub(super) fn plan_casts(statement: &mut Statement) {
    let _ = super::visit(statement, &mut VectorCasts);
}

struct VectorCasts;

impl VisitorMut for VectorCasts {
    type Break = ();

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let Expr::Cast {
            expr, data_type, ..
        } = expr
            && let Some(list) = as_list(data_type)
        {
            *data_type = list;
            **expr = to_vector(std::mem::replace(&mut **expr, Expr::value(Value::Null)));
        }
        ControlFlow::Continue(())
    }
}

fn as_list(data_type: &DataType) -> Option<DataType> {
    let DataType::Custom(name, modifiers) = data_type else {
        return None;
    };
    let length = match &modifiers[..] {
        _ if !name.to_string().eq_ignore_ascii_case("vector") => return None,
        [] => None,
        [length] => Some(length.parse().ok()?),
        _ => return None,
    };
    let elements = ArrayElemTypeDef::SquareBracket(Box::new(DataType::Real), length);
    Some(DataType::Array(elements))
}

fn to_vector(value: Expr) -> Expr {
    Expr::Function(Function {
        name: ObjectName::from(vec![Ident::new("to_vector")]),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args: vec![FunctionArg::Unnamed(FunctionArgExpr::Expr(value))],
            clauses: Vec::new(),
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}
