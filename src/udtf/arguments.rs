//! Binds a call's positional and named arguments to a function's parameters.

use datafusion::common::{DFSchema, Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};
use datafusion::sql::sqlparser::ast::{Expr as SqlExpr, FunctionArg, FunctionArgExpr, Value};

use super::exprs::{is_null, string_literal};
use super::vector_columns::{SessionSource, VectorColumns};
use crate::measure::Measure;
use crate::metric::Metric;

/// A table function. The stock interface cannot take relations or named arguments.
pub(super) struct Function {
    pub name: &'static str,
    /// One sentence that says what the function returns.
    pub description: &'static str,
    /// The parameters that are given in order. They may also be given by name.
    pub positional: &'static [&'static str],
    pub named: &'static [&'static str],
    pub plan: fn(Arguments, &mut dyn RelationPlannerContext) -> Result<LogicalPlan>,
}

impl Function {
    /// A call with every parameter.
    pub fn usage(&self) -> String {
        let positional = self.positional.iter().map(|&name| name.to_owned());
        let named = self.named.iter().map(|name| format!("{name} => .."));
        let all: Vec<String> = positional.chain(named).collect();
        format!("{}({})", self.name, all.join(", "))
    }
}

/// The arguments of one call, by name. Planning takes them out one by one.
pub(super) struct Arguments {
    function: &'static Function,
    values: Vec<(&'static str, SqlExpr)>,
    /// Whether the call follows LATERAL.
    pub lateral: bool,
}

impl Arguments {
    pub fn bind(
        function: &'static Function,
        args: Vec<FunctionArg>,
        lateral: bool,
    ) -> Result<Self> {
        let mut bound = Self {
            function,
            values: Vec::new(),
            lateral,
        };
        let mut after_named = false;
        for (at, mut arg) in args.into_iter().enumerate() {
            let (given, value) = match &mut arg {
                FunctionArg::Unnamed(value) => (None, value),
                FunctionArg::Named { name, arg, .. } => (Some(name.value.clone()), arg),
                FunctionArg::ExprNamed { name, arg, .. } => (Some(name.to_string()), arg),
            };
            after_named |= given.is_some();
            let mut all = function.positional.iter().chain(function.named);
            let name = match &given {
                Some(given) => all.find(|name| name.eq_ignore_ascii_case(given)),
                None => function.positional.get(at).filter(|_| !after_named),
            };
            let (Some(&name), FunctionArgExpr::Expr(value)) = (name, value) else {
                return plan_err!("unexpected argument `{arg}`; write {}", function.usage());
            };
            if bound.values.iter().any(|(other, _)| *other == name) {
                return plan_err!("{} was given `{name}` twice", function.name);
            }
            // Moved, since a literal vector is hundreds of nodes.
            bound
                .values
                .push((name, std::mem::replace(value, SqlExpr::value(Value::Null))));
        }
        Ok(bound)
    }

    pub fn peek(&self, name: &str) -> Option<&SqlExpr> {
        self.values
            .iter()
            .find(|(other, _)| *other == name)
            .map(|(_, value)| value)
    }

    pub fn optional(&mut self, name: &str) -> Option<SqlExpr> {
        let at = self.values.iter().position(|(other, _)| *other == name)?;
        Some(self.values.remove(at).1)
    }

    pub fn required(&mut self, name: &str) -> Result<SqlExpr> {
        self.optional(name).ok_or_else(|| self.missing(name))
    }

    fn missing(&self, name: &str) -> datafusion::common::DataFusionError {
        plan_datafusion_err!(
            "the argument `{name}` is missing; write {}",
            self.function.usage()
        )
    }

    /// A name or a piece of text, bare or quoted. NULL is the same as leaving it out.
    pub fn text(
        &mut self,
        name: &str,
        context: &dyn RelationPlannerContext,
    ) -> Result<Option<String>> {
        let value = self.optional(name).filter(|value| !is_null(value));
        value.map(|value| text_of(name, value, context)).transpose()
    }

    /// A piece of SQL, which must be quoted so that it is not taken for a part of the statement.
    pub fn quoted(&mut self, name: &str) -> Result<Option<String>> {
        let quoted = |value: SqlExpr| match string_literal(&value) {
            Some(text) => Ok(text.to_owned()),
            None => plan_err!("`{name}` must be SQL in single quotes, not {value}"),
        };
        let value = self.optional(name).filter(|value| !is_null(value));
        value.map(quoted).transpose()
    }

    /// One such text, or a `[list]` of them.
    pub fn texts(
        &mut self,
        name: &str,
        context: &dyn RelationPlannerContext,
    ) -> Result<Vec<String>> {
        let values = match self.optional(name).filter(|value| !is_null(value)) {
            Some(SqlExpr::Array(list)) => list.elem,
            other => Vec::from_iter(other),
        };
        (values
            .into_iter()
            .map(|value| text_of(name, value, context)))
        .collect()
    }

    /// Takes `metric` and `ngram`, which decide what is read and so cannot wait for a placeholder.
    pub fn measure(&mut self, context: &dyn RelationPlannerContext) -> Result<Measure> {
        let whole = |value: SqlExpr| {
            (value.to_string().parse())
                .or_else(|_| plan_err!("`ngram` must be a whole number from 1 up, not {value}"))
        };
        let ngram = self.optional("ngram").filter(|value| !is_null(value));
        let ngram = ngram.map(whole).transpose()?;
        Measure::parse(self.text("metric", context)?.as_deref(), ngram)
    }

    /// Takes `encoding`, which says how to read the vectors of all the call's relations.
    pub fn vector_columns<'a>(
        &mut self,
        context: &'a dyn RelationPlannerContext,
    ) -> Result<VectorColumns<'a>> {
        let encoding = self.text("encoding", context)?;
        Ok(VectorColumns {
            session: SessionSource::Sql(context),
            encoding: encoding.map(|name| name.parse()).transpose()?,
            keeps_stored: false,
        })
    }

    /// Takes `metric`, which names an output column and so cannot wait for a placeholder.
    pub fn metric(&mut self, context: &dyn RelationPlannerContext) -> Result<Metric> {
        let name = self.text("metric", context)?;
        name.map_or(Ok(Metric::Cosine), |name| name.parse())
    }

    /// An argument that decides the output's columns, and so cannot wait for a placeholder.
    pub fn switch(&mut self, name: &str) -> Result<bool> {
        match self.optional(name) {
            None => Ok(false),
            Some(SqlExpr::Value(value)) if matches!(value.value, Value::Boolean(_)) => {
                Ok(value.value == Value::Boolean(true))
            }
            Some(other) => plan_err!("`{name}` must be true or false, not {other}"),
        }
    }

    /// The arguments not yet taken, which must be constants or placeholders and include `required`.
    pub fn into_constants(
        self,
        required: &[&str],
        context: &mut dyn RelationPlannerContext,
    ) -> Result<Vec<(&'static str, Expr)>> {
        if let Some(name) = required
            .iter()
            .find(|name| self.values.iter().all(|v| v.0 != **name))
        {
            return Err(self.missing(name));
        }
        let plan = |(name, value): (&'static str, SqlExpr)| match value {
            SqlExpr::Identifier(word) if matches!(name, "window" | "rule") => {
                Ok((name, lit(word.value)))
            }
            value => match context.sql_to_expr(value.clone(), &DFSchema::empty()) {
                Ok(expr) if !expr.contains_outer() => Ok((name, expr)),
                _ => plan_err!("`{name}` must be a constant or a placeholder, not {value}"),
            },
        };
        self.values.into_iter().map(plan).collect()
    }
}

fn text_of(name: &str, value: SqlExpr, context: &dyn RelationPlannerContext) -> Result<String> {
    match value {
        SqlExpr::Identifier(ident) => Ok(context.normalize_ident(ident)),
        SqlExpr::CompoundIdentifier(parts) => {
            let parts = parts.into_iter().map(|part| context.normalize_ident(part));
            Ok(parts.collect::<Vec<_>>().join("."))
        }
        SqlExpr::Function(call) if name == "column" => plan_err!(
            "`column` must be a name, so compute {call} in the table, as in (SELECT *, {call} AS v FROM ...)"
        ),
        value => match string_literal(&value) {
            Some(text) => Ok(text.to_owned()),
            None => plan_err!("`{name}` must be a name or a quoted string, not {value}"),
        },
    }
}
