//! The `confirm` argument: an expression over the rows `a` and `b` of a pair.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DataFusionError, Result, SchemaError, TableReference};
use datafusion::execution::SessionState;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, ExprSchemable, ScalarUDF, cast, lit};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::sql::sqlparser::ast::{AccessExpr, Expr as SqlExpr, Ident, visit_expressions_mut};
use datafusion::sql::sqlparser::parser::Parser;
use sieve_dedup::Predicate;
use sieve_runtime::messages::HIDDEN_PREFIX;
use sieve_runtime::{message, option_error};

use super::binding::unpacked;
use super::planner::{Planner, in_option, parse_whole};
use crate::udtf::relation::{Relation, lossless_type};
use crate::vector_forms::PathStep;

/// The row ahead, or the reference row.
const AHEAD: &str = "a";
const BEHIND: &str = "b";

/// A second condition, and the columns that it reads.
#[derive(Clone, Debug)]
pub(super) struct Confirm {
    expr: Expr,
    ahead: Vec<FieldRef>,
    behind: Vec<FieldRef>,
    /// A column of `a` that only the reference tables have, so that it cannot be asked of two rows of the table.
    foreign_column: Option<String>,
}

impl Confirm {
    pub fn plan(
        text: &str,
        table: &Relation,
        references: &[Relation],
        planner: &mut Planner,
    ) -> Result<Self> {
        let mut parsed = parse_whole(text, Parser::parse_expr).map_err(|error| {
            option_error!(
                "{CONFIRM} must read like 'a.language = b.language', not '{text}': {error}"
            )
        })?;
        let mut behind = readable_columns(table);
        let mut ahead = shared_columns(table, references);
        spell_columns(&mut parsed, table, references)?;
        let schema = pair_schema(&ahead, &behind)?;
        let expr = planner.expr(parsed, &schema);
        let expr = with_safe_steps(expr.map_err(in_confirm)?, &schema)?;
        let expr = checked(expr, &schema)?;
        let used = expr.column_refs();
        for (side, fields) in [(AHEAD, &mut ahead), (BEHIND, &mut behind)] {
            let side = Some(TableReference::bare(side));
            fields.retain(|field| {
                (used.iter()).any(|own| own.relation == side && own.name == *field.name())
            });
        }
        let is_foreign = |field: &&FieldRef| {
            let own = column_type(table, field.name());
            own.is_none_or(|own| lossless_type(&own, field.data_type()).is_none())
        };
        Ok(Self {
            foreign_column: ahead
                .iter()
                .find(is_foreign)
                .map(|field| field.name().clone()),
            expr,
            ahead,
            behind,
        })
    }

    pub fn columns(&self) -> impl Iterator<Item = String> {
        (self.ahead.iter().chain(&self.behind)).map(|field| field.name().clone())
    }

    pub fn predicate(&self, state: &SessionState, self_match: bool) -> Result<Predicate> {
        if let Some(name) = self.foreign_column.as_ref().filter(|_| self_match) {
            return Err(option_error!(
                "{CONFIRM} reads a.{name}, and `a` may be a row of the table, which has no such column of that \
                 type; to compare only with {AGAINST}, give {NO_SELF_MATCH}"
            ));
        }
        let schema = Arc::new(pair_schema(&self.ahead, &self.behind)?);
        // Some functions, such as coalesce and now, run only once they are simplified.
        let context = SimplifyContext::builder()
            .with_schema(Arc::clone(&schema))
            .with_config_options(Arc::clone(state.config_options()))
            .with_current_time();
        let simplifier = ExprSimplifier::new(context.build());
        let expr = (simplifier.coerce(self.expr.clone(), &schema))
            .and_then(|expr| simplifier.simplify(expr))
            .and_then(|expr| state.create_physical_expr(expr, &schema));
        Ok(Predicate {
            expr: expr.map_err(in_confirm)?,
            ahead: self.ahead.clone(),
            behind: self.behind.clone(),
        })
    }
}

fn pair_schema(ahead: &[FieldRef], behind: &[FieldRef]) -> Result<DFSchema> {
    let sides = [(AHEAD, ahead), (BEHIND, behind)].into_iter();
    let fields = sides.flat_map(|(side, fields)| {
        (fields.iter()).map(move |field| (Some(TableReference::bare(side)), Arc::clone(field)))
    });
    DFSchema::new_with_metadata(fields.collect(), Default::default())
}

/// The table's columns, in the types that the condition sees them in.
fn readable_columns(table: &Relation) -> Vec<FieldRef> {
    let fields = table.plan.schema().fields().iter();
    let visible = fields.filter(|field| !field.name().starts_with(HIDDEN_PREFIX));
    visible
        .map(|field| as_view(field.name(), &unpacked(field.data_type())))
        .collect()
}

/// The columns that every reference table has, each in a type that holds their values and, if it can, the table's.
fn shared_columns(table: &Relation, references: &[Relation]) -> Vec<FieldRef> {
    let share = |field: FieldRef| {
        let name = field.name();
        let mut shared = field.data_type().clone();
        for reference in references {
            shared = lossless_type(&shared, &column_type(reference, name)?)?;
        }
        let with_own = column_type(table, name).and_then(|own| lossless_type(&shared, &own));
        Some(as_view(name, &with_own.unwrap_or(shared)))
    };
    let first = references.first().unwrap_or(table);
    readable_columns(first)
        .into_iter()
        .filter_map(share)
        .collect()
}

fn column_type(table: &Relation, name: &str) -> Option<DataType> {
    let (_, field) = table.plan.schema().fields().find(name)?;
    Some(unpacked(field.data_type()))
}

/// A row may be in thousands of pairs at once, and a view repeats its text without a copy.
fn as_view(name: &str, data_type: &DataType) -> FieldRef {
    let data_type = match data_type {
        DataType::Utf8 | DataType::LargeUtf8 => &DataType::Utf8View,
        DataType::Binary | DataType::LargeBinary => &DataType::BinaryView,
        other => other,
    };
    Arc::new(Field::new(name, data_type.clone(), true))
}

/// Lets a bare name find a column with capitals, as the other arguments do, and says which table lacks a column.
fn spell_columns(expr: &mut SqlExpr, table: &Relation, references: &[Relation]) -> Result<()> {
    let spell = |part: &mut SqlExpr| {
        let Some((side, name)) = side_and_column(part) else {
            return Ok(());
        };
        let tables = match side.value.to_lowercase().as_str() {
            AHEAD if !references.is_empty() => references,
            AHEAD | BEHIND => std::slice::from_ref(table),
            _ => return Ok(()),
        };
        for table in tables {
            let field = table.column(&name.value).map_err(in_confirm)?;
            *name = Ident::with_quote('"', field.name());
        }
        Ok(())
    };
    let outcome = visit_expressions_mut(expr, |part| {
        spell(part).map_or_else(ControlFlow::Break, ControlFlow::Continue)
    });
    outcome.break_value().map_or(Ok(()), Err)
}

/// The first two names of a path, which is parsed in another way if it has a subscript.
fn side_and_column(part: &mut SqlExpr) -> Option<(&Ident, &mut Ident)> {
    match part {
        SqlExpr::CompoundIdentifier(path) => match &mut path[..] {
            [side, name, ..] => Some((side, name)),
            _ => None,
        },
        SqlExpr::CompoundFieldAccess { root, access_chain } => {
            match (&**root, &mut access_chain[..]) {
                (SqlExpr::Identifier(side), [AccessExpr::Dot(SqlExpr::Identifier(name)), ..]) => {
                    Some((side, name))
                }
                _ => None,
            }
        }
        _ => None,
    }
}

fn in_confirm(error: DataFusionError) -> DataFusionError {
    if let DataFusionError::SchemaError(cause, _) = error.find_root()
        && let SchemaError::AmbiguousReference { field } = &**cause
    {
        let name = &field.name;
        return option_error!(
            "in {CONFIRM}, say whose '{name}' is meant: a.{name} is of the row ahead, and b.{name} of the other"
        );
    }
    in_option(message!("{CONFIRM}"))(error)
}

/// Makes a field of a NULL struct NULL, which DataFusion's own function does not, and refuses item 0 of a list. That is
/// always NULL in SQL, so the condition would silently match nothing.
fn with_safe_steps(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let rewrite = |part: Expr| match part {
        Expr::ScalarFunction(call) if call.name() == "get_field" => {
            let mut found = call.args[0].clone();
            for key in &call.args[1..] {
                let step = match found.get_type(schema)? {
                    DataType::Struct(_) => &ScalarUDF::from(PathStep::default()),
                    _ => &*call.func,
                };
                found = step.call(vec![found, key.clone()]);
            }
            Ok(Transformed::yes(found))
        }
        Expr::ScalarFunction(call)
            if call.name() == "array_element" && call.args[1] == lit(0_i64) =>
        {
            Err(option_error!(
                "in {CONFIRM}, as in all SQL, the first item of a list is [1], and not [0]"
            ))
        }
        other => Ok(Transformed::no(other)),
    };
    Ok(expr.transform_up(rewrite)?.data)
}

/// `expr`, if it is a Boolean that depends on nothing but the two rows.
fn checked(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let looks_further = |part: &Expr| {
        Ok(matches!(
            part,
            Expr::AggregateFunction(_)
                | Expr::WindowFunction(_)
                | Expr::Exists(_)
                | Expr::InSubquery(_)
                | Expr::SetComparison(_)
                | Expr::ScalarSubquery(_)
                | Expr::OuterReferenceColumn(..)
                | Expr::Placeholder(_)
                | Expr::Unnest(_)
        ))
    };
    if expr.exists(looks_further)? || expr.is_volatile() {
        return Err(option_error!(
            "{CONFIRM} must depend only on the rows a and b, so it cannot hold a subquery, an aggregate, a \
             placeholder or a random value"
        ));
    }
    match expr.get_type(schema).map_err(in_confirm)? {
        DataType::Boolean => Ok(expr),
        DataType::Null => Ok(cast(expr, DataType::Boolean)),
        other => Err(option_error!(
            "{CONFIRM} must be true or false, as 'a.language = b.language' is, and not {other}"
        )),
    }
}
