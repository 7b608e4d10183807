//! Plans the arguments that name relations and their vector columns.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{ListArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, FieldRef, Float64Type};
use datafusion::common::{DFSchema, Result, TableReference, plan_err};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::binary::comparison_coercion;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, cast};
use datafusion::sql::sqlparser::ast::{
    Expr as SqlExpr, Ident, ObjectName, TableFactor, UnaryOperator, Value,
};
use sieve_runtime::messages::column_list;

use super::exprs::string_literal;
use super::lookup::TableLookup;
use super::sorted::with_stable_sort;
use crate::formats;
use crate::vector_forms::ColumnPath;
use sieve_engine::vectors::{check_lengths, fixed_length, is_vector};

#[derive(Clone)]
pub(crate) struct Relation {
    pub plan: LogicalPlan,
    /// `None` for a subquery.
    name: Option<TableReference>,
}

impl Relation {
    /// A name, a path or a `(subquery)`.
    pub fn plan(expr: SqlExpr, context: &mut dyn RelationPlannerContext) -> Result<Self> {
        match expr {
            SqlExpr::Identifier(ident) => Self::named(vec![ident], context),
            SqlExpr::CompoundIdentifier(parts) => Self::named(parts, context),
            SqlExpr::Nested(inner) => Self::plan(*inner, context),
            SqlExpr::Subquery(subquery) => {
                let derived = TableFactor::Derived {
                    lateral: false,
                    subquery,
                    alias: None,
                    sample: None,
                };
                Ok(Self::unnamed(with_stable_sort(context.plan(derived)?)?))
            }
            other => match string_literal(&other) {
                Some(text) => Self::named(name_parts(text), context),
                None => plan_err!("expected a table name, a 'path' or a (subquery), not {other}"),
            },
        }
    }

    /// One relation, or a `[list]` of them.
    pub fn plan_shards(
        expr: SqlExpr,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<Vec<Self>> {
        match expr {
            SqlExpr::Array(list) if list.elem.is_empty() => {
                plan_err!("the list of tables is empty")
            }
            SqlExpr::Array(list) => list
                .elem
                .into_iter()
                .map(|e| Self::plan(e, context))
                .collect(),
            other => Ok(vec![Self::plan(other, context)?]),
        }
    }

    /// The rows of `plan`, which errors call `name`.
    pub fn called(name: &str, plan: LogicalPlan) -> Result<Self> {
        let name = TableReference::bare(name);
        let plan = LogicalPlanBuilder::from(plan)
            .alias(name.clone())?
            .build()?;
        Ok(Self {
            plan: with_stable_sort(plan)?,
            name: Some(name),
        })
    }

    pub fn unnamed(plan: LogicalPlan) -> Self {
        Self { plan, name: None }
    }

    pub fn named(parts: Vec<Ident>, context: &mut dyn RelationPlannerContext) -> Result<Self> {
        let path = parts
            .iter()
            .map(|part| part.value.as_str())
            .collect::<Vec<_>>()
            .join(".");
        let name = context.object_name_to_table_reference(ObjectName::from(parts.clone()))?;
        let table = TableFactor::Table {
            name: ObjectName::from(parts),
            alias: None,
            args: None,
            with_hints: Vec::new(),
            version: None,
            with_ordinality: false,
            partitions: Vec::new(),
            json_path: None,
            sample: None,
            index_hints: Vec::new(),
        };
        // Only the planner knows the CTEs in scope, so it is asked first.
        let plan =
            (context.plan(table)).or_else(|_| TableLookup::scan(context, name.clone(), &path))?;
        Ok(Self {
            plan: with_stable_sort(plan)?,
            name: Some(name),
        })
    }

    pub fn is_named(&self, parts: &[Ident], context: &dyn RelationPlannerContext) -> bool {
        let other = context.object_name_to_table_reference(ObjectName::from(parts.to_vec()));
        matches!((&self.name, other), (Some(name), Ok(other)) if name.resolved_eq(&other))
    }

    /// Its name or path as it was written. `None` for a subquery.
    pub fn label(&self) -> Option<String> {
        self.name.as_ref().map(|name| name.to_vec().join("."))
    }

    pub fn describe(&self) -> String {
        self.name
            .as_ref()
            .map_or("the subquery".to_owned(), |name| {
                format!("'{}'", name.table())
            })
    }

    /// The column called `name`. Case counts only when it tells two columns apart.
    pub fn column(&self, name: &str) -> Result<&FieldRef> {
        let fields = self.plan.schema().fields();
        let exact = fields.iter().any(|field| field.name() == name);
        let matches =
            |f: &&FieldRef| f.name() == name || (!exact && f.name().eq_ignore_ascii_case(name));
        let names = || column_list(fields.iter().map(|field| field.name()));
        match fields.iter().filter(matches).collect::<Vec<_>>()[..] {
            [field] => Ok(field),
            [] => plan_err!(
                "{} has no column '{name}'; its columns are {}",
                self.describe(),
                names()
            ),
            _ => plan_err!(
                "{} has several columns named '{name}'; give them aliases",
                self.describe()
            ),
        }
    }

    /// Adds `expr` as the column `name`, and drops the columns `replaced`.
    pub fn add_column(&mut self, name: &str, expr: Expr, replaced: &[String]) -> Result<()> {
        let mut columns = self.plan.schema().columns();
        columns.retain(|own| !replaced.contains(&own.name));
        let exprs = (columns.into_iter().map(Expr::Column)).chain([expr.alias(name)]);
        self.plan = LogicalPlanBuilder::from(self.plan.clone())
            .project(exprs)?
            .build()?;
        Ok(())
    }

    /// The column at `path`. A part of a column is added as one, under its path.
    pub fn column_at(&mut self, path: &str) -> Result<FieldRef> {
        let found = ColumnPath::resolve(self.plan.schema(), path)
            .or_else(|error| plan_err!("{} has {}", self.describe(), error.message()))?;
        if !matches!(found.expr, Expr::Column(_)) {
            self.add_column(&found.name, found.expr, &[])?;
        }
        self.column(&found.name).cloned()
    }

    pub fn has_path(&self, path: &str) -> bool {
        ColumnPath::resolve(self.plan.schema(), path).is_ok()
    }

    /// Fails if two columns share a name, since outputs are named after them.
    pub fn check_names(&self) -> Result<()> {
        let mut seen = HashSet::new();
        for field in self.plan.schema().fields() {
            if !seen.insert(field.name()) {
                self.column(field.name())?;
            }
        }
        Ok(())
    }
}

/// A path is one name. Anything else is split at its dots, as SQL would.
pub(super) fn name_parts(text: &str) -> Vec<Ident> {
    if formats::is_path(text) {
        vec![Ident::with_quote('\'', text)]
    } else {
        (TableReference::parse_str(text).to_vec().into_iter())
            .map(|part| Ident::with_quote('"', part))
            .collect()
    }
}

/// A relation of one row, whose column `vector` is a literal or a placeholder.
pub(super) fn single_vector(
    expr: SqlExpr,
    context: &mut dyn RelationPlannerContext,
) -> Result<Relation> {
    if let Some(list) = number_list(&expr) {
        let row = RecordBatch::try_from_iter([("vector", Arc::new(list) as _)])?;
        let table = provider_as_source(Arc::new(MemTable::try_new(row.schema(), vec![vec![row]])?));
        return Ok(Relation::unnamed(
            LogicalPlanBuilder::scan("query", table, None)?.build()?,
        ));
    }
    let vector = context.sql_to_expr(expr.clone(), &DFSchema::empty())?;
    let data_type = vector.get_type(&DFSchema::empty());
    if data_type.is_ok_and(|data_type| !is_vector(&data_type) && data_type != DataType::Null) {
        return plan_err!(
            "query_col must be a column, a (subquery) or a vector such as [0.1, 0.2], not {expr}"
        );
    }
    let vector = cast(vector, DataType::new_list(DataType::Float64, true)).alias("vector");
    Ok(Relation::unnamed(
        LogicalPlanBuilder::empty(true).project([vector])?.build()?,
    ))
}

/// `[0.1, -0.2]` as data. As an expression, it would take longer to plan than to search for.
fn number_list(expr: &SqlExpr) -> Option<ListArray> {
    fn number(expr: &SqlExpr) -> Option<f64> {
        match expr {
            SqlExpr::Value(value) => match &value.value {
                Value::Number(text, _) => text.parse().ok(),
                _ => None,
            },
            SqlExpr::UnaryOp {
                op: UnaryOperator::Minus,
                expr,
            } => Some(-number(expr)?),
            _ => None,
        }
    }
    let SqlExpr::Array(list) = expr else {
        return None;
    };
    let numbers: Vec<f64> = list.elem.iter().map(number).collect::<Option<_>>()?;
    Some(ListArray::from_iter_primitive::<Float64Type, _, _>([Some(
        numbers.into_iter().map(Some),
    )]))
}

/// Fails if the types alone show that the two columns' vectors differ in length.
pub(super) fn check_same_length(a: &FieldRef, b: &FieldRef, roles: [&str; 2]) -> Result<()> {
    let name = |role: &str, field: &FieldRef| format!("{role} '{}'", field.name());
    let lengths = (fixed_length(a.data_type()), fixed_length(b.data_type()));
    check_lengths(
        (&name(roles[0], a), lengths.0),
        (&name(roles[1], b), lengths.1),
    )
    .or_else(|error| plan_err!("{}", error.message()))
}

/// A type that holds the values of both, without reading numbers as text or the reverse.
pub(super) fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    let same_kind = a.is_null()
        || b.is_null()
        || (a.is_numeric() == b.is_numeric() && a.is_floating() == b.is_floating());
    if a == b {
        return Some(a.clone());
    }
    match (comparison_coercion(a, b).filter(|_| same_kind)?, a, b) {
        // DataFusion takes the coarser unit, in which different times become equal.
        (DataType::Timestamp(_, zone), DataType::Timestamp(a, _), DataType::Timestamp(b, _)) => {
            Some(DataType::Timestamp(*a.max(b), zone))
        }
        (shared, ..) => Some(shared),
    }
}

/// Likewise, but only if values that differ still do in that type. Text read as a date, for one, may not.
pub(super) fn lossless_type(a: &DataType, b: &DataType) -> Option<DataType> {
    let are_times = matches!((a, b), (DataType::Timestamp(..), DataType::Timestamp(..)));
    common_type(a, b).filter(|_| are_times || differ_only_in_width(a, b))
}

fn differ_only_in_width(a: &DataType, b: &DataType) -> bool {
    use DataType::{FixedSizeList, LargeList, List, Struct};
    let kinds = [
        DataType::is_string,
        DataType::is_binary,
        DataType::is_integer,
        DataType::is_floating,
    ];
    match (a, b) {
        (
            List(a) | LargeList(a) | FixedSizeList(a, _),
            List(b) | LargeList(b) | FixedSizeList(b, _),
        ) => differ_only_in_width(a.data_type(), b.data_type()),
        (Struct(a), Struct(b)) => {
            let is_shared = |own: &FieldRef| {
                (b.find(own.name())).is_some_and(|(_, other)| {
                    differ_only_in_width(own.data_type(), other.data_type())
                })
            };
            a.len() == b.len() && a.iter().all(is_shared)
        }
        _ => a == b || a.is_null() || b.is_null() || kinds.iter().any(|is| is(a) && is(b)),
    }
}
