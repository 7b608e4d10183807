//! `deduplicate(table, column, tau, ...)`, and `deduplicate_profile`, which counts what it would
//! drop at several thresholds.

mod call;
mod order;

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{LogicalPlan, Union, lit};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;

use self::call::{DeduplicateCall, OutputNames};
use self::order::add_order_keys;
use super::Function;
use super::arguments::{Arguments, is_null};
use super::fence::Fence;
use super::node::Call;
use super::relation::{Relation, common_type};
use super::search_inputs::shard_columns;
use super::sorted::is_sorted;
use super::vector_columns::VectorColumns;
use crate::physical_plan::{DedupColumns, SourceNames};

pub(super) const FUNCTION: Function = Function {
    name: "deduplicate",
    positional: &["table", "column", "tau"],
    named: &[
        "id",
        "rule",
        "order_by",
        "within",
        "against",
        "self_match",
        "window",
        "nprobe",
        "loss",
        "encoding",
        "metric",
        "prefix",
        "source",
    ],
    plan: |arguments, context| plan(arguments, context, "tau"),
};

pub(super) const PROFILE: Function = Function {
    name: "deduplicate_profile",
    positional: &["table", "column", "thresholds"],
    named: &[
        "id",
        "rule",
        "order_by",
        "within",
        "against",
        "self_match",
        "window",
        "nprobe",
        "loss",
        "encoding",
    ],
    plan: |arguments, context| plan(arguments, context, "thresholds"),
};

fn plan(
    mut arguments: Arguments,
    context: &mut dyn RelationPlannerContext,
    threshold: &str,
) -> Result<LogicalPlan> {
    let mut parts = Relation::plan_shards(arguments.required("table")?, context)?;
    let mut against = match arguments.optional("against").filter(|expr| !is_null(expr)) {
        Some(expr) => Relation::plan_shards(expr, context)?,
        None => Vec::new(),
    };
    crate::formats::check_disjoint(
        parts.iter().map(|part| &part.plan),
        against.iter().map(|part| &part.plan),
    )?;
    let sources = match arguments.switch("source")? {
        true => Some(name_sources(&mut parts, &against)?),
        false => None,
    };
    let mut table = concatenate(parts)?;
    table.check_names()?;
    let own = table.plan.schema().fields().iter();
    let own = own.filter(|field| field.name() != SourceNames::INPUT_NUMBER);
    let output = OutputNames {
        passed: own.map(|field| field.name().clone()).collect(),
        prefix: arguments.text("prefix", context)?.unwrap_or_default(),
    };
    let column = arguments.text("column", context)?;
    let vectors = VectorColumns {
        keeps_stored: true,
        ..arguments.vector_columns(context)?
    };
    let vector = vectors.of(&mut table, column.as_deref(), None)?;
    let reference_columns = shard_columns(&mut against, None, Some(&vector), &vectors)?;
    let id = match arguments.text("id", context)? {
        Some(path) => Some(key_column(&path, &mut table, &mut against).map_err(in_argument("id"))?),
        None => table.column("id").ok().cloned(),
    };
    let within = arguments.text("within", context)?;
    let within = (within.map(|path| key_column(&path, &mut table, &mut against)))
        .transpose()
        .map_err(in_argument("within"))?;
    let mut order = match arguments.text("order_by", context)? {
        Some(order_by) => add_order_keys(&mut table, &order_by, context)?,
        None => Vec::new(),
    };
    if let Some(id) = &id {
        if order.is_empty() && is_sorted(&table.plan) {
            log::warn!(
                "rows are ranked by '{}' before their ORDER BY counts; to keep the first in that order, give it as `order_by`",
                id.name()
            );
        }
        order.push((id.name().clone(), SortOptions::default().nulls_last()));
    }
    let (id, within) = (id.as_deref(), within.as_deref());
    let columns = DedupColumns {
        vector: vector.name().clone(),
        id: id.map(|id| shared_field(id, &against, false)).transpose()?,
        reference_has_id: id.is_some_and(|id| against.iter().all(|shard| has_column(shard, id))),
        within: within
            .map(|field| shared_field(field, &against, true))
            .transpose()?,
        order,
        sources,
    };
    let call = DeduplicateCall {
        columns,
        reference_columns,
        metric: arguments.metric(context)?,
        output: (threshold == "tau").then_some(output),
    };
    let inputs = [table].into_iter().chain(against).map(|input| input.plan);
    let constants = arguments.into_constants(&[threshold], context)?;
    Call::plan(call, inputs.collect(), constants)
}

/// Plans `deduplicate(table, vector, id => id, rule => 'components', ...)`. `constants` are `tau` and
/// the window's arguments. Of the table's columns, the output has only `id`.
pub(super) fn components(
    table: LogicalPlan,
    vector: &str,
    id: &str,
    metric: crate::metric::Metric,
    mut constants: Vec<(&'static str, datafusion::logical_expr::Expr)>,
) -> Result<LogicalPlan> {
    let id_field = table.schema().field_with_unqualified_name(id)?;
    let call = DeduplicateCall {
        columns: DedupColumns {
            vector: vector.to_owned(),
            id: Some(shared_field(id_field, &[], false)?),
            reference_has_id: true,
            within: None,
            order: Vec::new(),
            sources: None,
        },
        reference_columns: Vec::new(),
        metric,
        output: Some(OutputNames {
            passed: vec![id.to_owned()],
            prefix: String::new(),
        }),
    };
    constants.push(("rule", lit("components")));
    Call::plan(call, vec![table], constants)
}

/// What `duplicate_source` calls each table. Each of `inputs` gains a column with its number.
fn name_sources(inputs: &mut [Relation], references: &[Relation]) -> Result<SourceNames> {
    let names = |relations: &[Relation], role: &str| {
        let name = |(at, relation): (usize, &Relation)| {
            relation
                .label()
                .unwrap_or_else(|| format!("{role} {}", at + 1))
        };
        relations.iter().enumerate().map(name).collect()
    };
    for (at, input) in inputs.iter_mut().enumerate() {
        input.add_column(SourceNames::INPUT_NUMBER, lit(at as u32), &[])?;
    }
    Ok(SourceNames {
        inputs: names(inputs, "input"),
        references: names(references, "against"),
    })
}

/// The table's column at `path`. A part of a column becomes one, also in the references that have it.
fn key_column(path: &str, table: &mut Relation, references: &mut [Relation]) -> Result<FieldRef> {
    let field = table.column_at(path)?;
    for reference in references.iter_mut().filter(|r| r.has_path(field.name())) {
        reference.column_at(field.name())?;
    }
    Ok(field)
}

/// The rows of each relation in turn.
fn concatenate(mut parts: Vec<Relation>) -> Result<Relation> {
    if parts.len() == 1 {
        return Ok(parts.remove(0));
    }
    let keeping_order = |part: Relation| match is_sorted(&part.plan) {
        true => Fence::InTableOrder.around(part.plan).map(Arc::new),
        false => Ok(Arc::new(part.plan)),
    };
    let inputs = parts
        .into_iter()
        .map(keeping_order)
        .collect::<Result<_>>()?;
    let union = LogicalPlan::Union(Union::try_new_by_name(inputs)?);
    // Types are needed now, and the analyzer would unify them only later.
    let unified = TypeCoercion::new().analyze(union, &Default::default())?;
    Ok(Relation::unnamed(unified))
}

fn has_column(relation: &Relation, field: &Field) -> bool {
    relation
        .plan
        .schema()
        .has_column_with_unqualified_name(field.name())
}

/// `field`, widened to hold the values of the reference tables' column of that name.
fn shared_field(field: &Field, references: &[Relation], required: bool) -> Result<Field> {
    let mut data_type = field.data_type().clone();
    for reference in references
        .iter()
        .filter(|r| required || has_column(r, field))
    {
        let other = reference.column(field.name())?.data_type();
        data_type = match common_type(&data_type, other) {
            Some(common) => common,
            None if !required => DataType::Utf8,
            None => {
                return plan_err!(
                    "'{}' is {data_type} in the table and {other} in `against`; cast one",
                    field.name()
                );
            }
        };
    }
    Ok(Field::new(field.name(), data_type, true))
}

/// Says which argument a planning error is about.
fn in_argument(name: &'static str) -> impl Fn(DataFusionError) -> DataFusionError {
    move |error| plan_datafusion_err!("in `{name}`: {}", error.find_root().message())
}
