//! Builds the search that replaces a join, and maps the join's columns to the search's.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Projection};

use crate::physical_plan::Output;
use crate::udtf::column;
use crate::udtf::replace;
use sieve_engine::vectors::element_type;

/// One input of the search.
pub(super) struct JoinInput {
    /// With no two columns of one name.
    pub plan: LogicalPlan,
    /// The name of its vector column.
    pub vector: String,
    /// For each of `plan`'s columns: what the join called it, if anything, and its name there.
    columns: Vec<(Option<Column>, String)>,
}

impl JoinInput {
    /// Leaves `plan` as it is if it can, so that a Lance scan is still seen as one.
    pub fn new(plan: &LogicalPlan, vector: Expr) -> Result<Self> {
        let schema = plan.schema();
        let mut seen = HashSet::new();
        let name = |(at, own): (usize, Column)| {
            if seen.insert(own.name.clone()) {
                (Some(own.clone()), own.name)
            } else {
                (Some(own), format!("__sieve_column_{at}"))
            }
        };
        let mut columns: Vec<_> = schema.columns().into_iter().enumerate().map(name).collect();
        let rename = |(own, name): &(Option<Column>, String)| {
            own.clone().map(|own| {
                if own.name == *name {
                    Expr::Column(own)
                } else {
                    Expr::Column(own).alias(name)
                }
            })
        };
        let mut exprs: Vec<Expr> = columns.iter().filter_map(rename).collect();
        let vector = match without_lossless_casts(vector, schema) {
            Expr::Column(own) => columns[schema.index_of_column(&own)?].1.clone(),
            computed => {
                let name = format!("__sieve_vector_{}", columns.len());
                exprs.push(computed.alias(&name));
                columns.push((None, name.clone()));
                name
            }
        };
        let plan = if exprs.iter().all(|expr| matches!(expr, Expr::Column(_))) {
            plan.clone()
        } else {
            LogicalPlanBuilder::from(plan.clone())
                .project(exprs)?
                .build()?
        };
        Ok(Self {
            plan,
            vector,
            columns,
        })
    }
}

/// Drops casts that change no score, so that stored vectors are read as they are.
pub(super) fn without_lossless_casts(mut vector: Expr, schema: &DFSchema) -> Expr {
    while let Expr::Cast(cast) = &vector
        && let (Ok(from), Ok(to)) = (cast.expr.get_type(schema), vector.get_type(schema))
        && let (Some(from), Some(element)) = (element_type(&from), element_type(&to))
        && (from == element || *element == DataType::Float64)
        && !matches!(to, DataType::FixedSizeList(..))
    {
        vector = Expr::clone(&cast.expr);
    }
    vector
}

/// The search's outputs, and which of the join's columns each stands for.
#[derive(Default)]
pub(super) struct Renaming {
    pub outputs: Vec<(String, Output)>,
    known: Vec<(Column, String)>,
}

impl Renaming {
    pub fn add_side(&mut self, side: &JoinInput, origin: fn(String) -> Output) {
        for (own, name) in &side.columns {
            self.add(own.clone(), name, origin(name.clone()));
        }
    }

    /// Returns the new output column.
    pub fn add(&mut self, own: Option<Column>, hint: &str, origin: Output) -> Expr {
        let name = format!("{hint}_{}", self.outputs.len());
        self.known.extend(own.map(|own| (own, name.clone())));
        self.outputs.push((name.clone(), origin));
        column(&name)
    }

    /// `expr`, which is over `schema`, over the search's outputs.
    pub fn apply(&self, expr: Expr, schema: &DFSchema) -> Result<Expr> {
        replace(expr, |expr| {
            let own = Column::from(
                schema
                    .qualified_field_from_column(expr.try_as_col()?)
                    .ok()?,
            );
            self.known
                .iter()
                .find(|(other, _)| *other == own)
                .map(|(_, name)| column(name))
        })
    }

    /// `search` with the columns of the join's `schema`.
    pub fn restore(&self, search: LogicalPlan, schema: &DFSchema) -> Result<LogicalPlan> {
        let restore = |own: Column| {
            Ok(self
                .apply(Expr::Column(own.clone()), schema)?
                .alias_qualified(own.relation, own.name))
        };
        let exprs = schema.columns().into_iter().map(restore);
        Projection::try_new(exprs.collect::<Result<_>>()?, Arc::new(search))
            .map(LogicalPlan::Projection)
    }
}
