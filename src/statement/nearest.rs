//! `q JOIN t [EXACT | APPROX] NEAREST [k] BY DISTANCE | SIMILARITY score`, as Spark and DuckDB have it.
//!
//! The parser does not know it. So its words are first respelled as a join condition, and once the parser has found where
//! the table and the score end, the join is turned into the LATERAL subquery that means the same.

use std::num::NonZeroU64;
use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, internal_err, plan_datafusion_err, plan_err};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Join, JoinConstraint, JoinOperator, Select, SetExpr, TableFactor,
    TableWithJoins, Value, VisitorMut, visit_expressions_mut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

const USAGE: &str = "write q JOIN t [EXACT | APPROX] NEAREST [k] BY DISTANCE | SIMILARITY score, in a SELECT and with no ON; k is a \
    whole number from 1, and the score is a number";
const BY_DISTANCE: &str = "__sieve_by_distance";
const BY_SIMILARITY: &str = "__sieve_by_similarity";

/// Turns each `EXACT NEAREST 3 BY DISTANCE` into `ON __sieve_by_distance = 3 OR`, which the score then completes.
pub(super) fn respell(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut respelled: Vec<TokenWithSpan> = Vec::with_capacity(tokens.len());
    for next in tokens {
        let Some((start, marker, count)) = clause_ending_in(&respelled, &next) else {
            respelled.push(next);
            continue;
        };
        let condition = [
            Token::make_keyword("ON"),
            Token::make_word(marker, None),
            Token::Eq,
            count,
            Token::make_keyword("OR"),
        ];
        let span = respelled[start].span.union(&next.span);
        respelled.truncate(start);
        respelled.extend(condition.map(|token| TokenWithSpan::new(token, span)));
    }
    respelled
}

/// If `last` ends such a clause, returns where that starts among the tokens `before` it, its marker and its count.
fn clause_ending_in(
    before: &[TokenWithSpan],
    last: &TokenWithSpan,
) -> Option<(usize, &'static str, Token)> {
    let is_word = |own: &TokenWithSpan, word: &str| match &own.token {
        Token::Word(own) => own.quote_style.is_none() && own.value.eq_ignore_ascii_case(word),
        _ => false,
    };
    let markers = [("DISTANCE", BY_DISTANCE), ("SIMILARITY", BY_SIMILARITY)];
    let (_, marker) = markers.into_iter().find(|own| is_word(last, own.0))?;
    let is_blank = |own: &TokenWithSpan| matches!(own.token, Token::Whitespace(_));
    let numbered = before.iter().enumerate().rev();
    let mut words = numbered.filter(|own| !is_blank(own.1)).peekable();
    words.next_if(|own| is_word(own.1, "BY"))?;
    let count =
        words.next_if(|own| matches!(own.1.token, Token::Number(..) | Token::Placeholder(_)));
    let count = count.map_or(Token::Number("1".to_owned(), false), |own| {
        own.1.token.clone()
    });
    let nearest = words.next_if(|own| is_word(own.1, "NEAREST"))?;
    let mode = words.next_if(|own| is_word(own.1, "EXACT") || is_word(own.1, "APPROX"));
    Some((mode.unwrap_or(nearest).0, marker, count))
}

/// Returns what rewords an error in parsing `tokens`, if it is at an `ON` that [`respell`] wrote and the user did not.
pub(super) fn rewording(
    tokens: &[TokenWithSpan],
) -> impl Fn(DataFusionError) -> DataFusionError + use<> {
    let is_marked =
        |own: &&TokenWithSpan| matches!(&own.token, Token::Word(word) if is_marker(&word.value));
    let marked = tokens.iter().filter(is_marked);
    let places = Vec::from_iter(marked.map(|own| format!("ON{}", own.span.start)));
    move |error| {
        if places.iter().any(|place| error.to_string().contains(place)) {
            return misuse();
        }
        error
    }
}

fn is_marker(name: &str) -> bool {
    [BY_DISTANCE, BY_SIMILARITY].contains(&name)
}

fn misuse() -> DataFusionError {
    plan_datafusion_err!("cannot read this NEAREST join; {USAGE}")
}

/// Turns the joins that [`respell`] has marked into LATERAL subqueries.
pub(super) fn plan_joins(statement: &mut Statement) -> Result<()> {
    match super::visit(statement, &mut NearestJoins) {
        ControlFlow::Continue(()) => Ok(()),
        ControlFlow::Break(error) => Err(error),
    }
}

struct NearestJoins;

impl NearestJoins {
    fn plan_all(tables: &mut [TableWithJoins]) -> ControlFlow<DataFusionError> {
        let mut joins = tables.iter_mut().flat_map(|table| &mut table.joins);
        let planned = joins.try_for_each(plan_join);
        planned.map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }
}

impl VisitorMut for NearestJoins {
    type Break = DataFusionError;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<DataFusionError> {
        Self::plan_all(&mut select.from)
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<DataFusionError> {
        match table {
            TableFactor::NestedJoin {
                table_with_joins, ..
            } => Self::plan_all(std::slice::from_mut(&mut **table_with_joins)),
            _ => ControlFlow::Continue(()),
        }
    }

    /// A join is planned before its condition is visited, so a marker that is still there is not in one.
    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<DataFusionError> {
        match expr {
            Expr::Identifier(name) if is_marker(&name.value) => ControlFlow::Break(misuse()),
            _ => ControlFlow::Continue(()),
        }
    }
}

fn plan_join(join: &mut Join) -> Result<()> {
    use JoinOperator as Kind;
    let (constraint, is_allowed) = match &mut join.join_operator {
        Kind::Join(own) | Kind::Inner(own) | Kind::Left(own) | Kind::LeftOuter(own) => (own, true),
        Kind::Right(own)
        | Kind::RightOuter(own)
        | Kind::FullOuter(own)
        | Kind::CrossJoin(own)
        | Kind::Semi(own)
        | Kind::LeftSemi(own)
        | Kind::RightSemi(own)
        | Kind::Anti(own)
        | Kind::LeftAnti(own)
        | Kind::RightAnti(own) => (own, false),
        _ => return Ok(()),
    };
    let JoinConstraint::On(condition) = constraint else {
        return Ok(());
    };
    let Some((direction, count, score)) = marked_clause(condition) else {
        return Ok(());
    };
    if !is_allowed {
        return plan_err!(
            "NEAREST takes a JOIN or a LEFT JOIN, with the rows to search on its right"
        );
    }
    if let Expr::Value(count) = count
        && let Value::Number(digits, _) = &count.value
        && digits.parse::<NonZeroU64>().is_err()
    {
        return Err(misuse());
    }
    // A pair with no score is no candidate.
    let template = format!(
        "LATERAL (SELECT * FROM searched WHERE (score) IS NOT NULL ORDER BY (score) {direction} NULLS LAST LIMIT k)"
    );
    let mut lateral = Parser::new(&GenericDialect)
        .try_with_sql(&template)?
        .parse_table_factor()?;
    let _: ControlFlow<()> = visit_expressions_mut(&mut lateral, |expr| {
        if let Expr::Identifier(name) = expr {
            *expr = Expr::clone(if name.value == "k" { count } else { score });
        }
        ControlFlow::Continue(())
    });
    *condition = Expr::value(Value::Boolean(true));
    let searched = std::mem::replace(&mut join.relation, lateral);
    if let TableFactor::Derived { subquery, .. } = &mut join.relation
        && let SetExpr::Select(select) = &mut *subquery.body
    {
        select.from[0].relation = searched;
        return Ok(());
    }
    internal_err!("the subquery for NEAREST was parsed as something else")
}

/// Returns the direction of the sort, the count and the score, if `condition` is one that [`respell`] began.
fn marked_clause(condition: &Expr) -> Option<(&'static str, &Expr, &Expr)> {
    let (marked, score) = operands(condition, BinaryOperator::Or)?;
    let (Expr::Identifier(marker), count) = operands(marked, BinaryOperator::Eq)? else {
        return None;
    };
    match marker.value.as_str() {
        BY_DISTANCE => Some(("ASC", count, score)),
        BY_SIMILARITY => Some(("DESC", count, score)),
        _ => None,
    }
}

fn operands(expr: &Expr, wanted: BinaryOperator) -> Option<(&Expr, &Expr)> {
    match expr {
        Expr::BinaryOp { left, op, right } if *op == wanted => Some((left, right)),
        _ => None,
    }
}
