//! `deduplicate(table, column, tau, ...)`, and `deduplicate_profile`, which counts what it would
//! drop at several thresholds.

mod binding;
mod call;
mod confirm;
mod order;
mod planner;
mod wording;

use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, LogicalPlan, Union, lit};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use sieve_io::text_forms::TextNames;

pub(crate) use self::binding::Binding;
use self::binding::id_column;
use self::call::DeduplicateCall;
pub(crate) use self::planner::Planner;
pub(crate) use self::wording::{compared_columns, compared_names};
use super::Function;
use super::arguments::Arguments;
use super::exprs::is_null;
use super::fence::Fence;
use super::node::Call;
use super::relation::Relation;
use super::sorted::is_sorted;
use crate::measure::Measure;
use crate::physical_plan::{DedupColumns, SourceNames};
use crate::spec::Spec;

/// The named arguments. The last two shape the rows of `deduplicate`, so a profile does not take them.
const NAMED: &[&str] = &[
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
    "ngram",
    "role",
    "against_text",
    "confirm",
    "prefix",
    "source",
];

pub(super) const FUNCTION: Function = Function {
    name: "deduplicate",
    description: "Every row of a table, with whether it is kept and which row it duplicates.",
    positional: &["table", "column", "tau"],
    named: NAMED,
    plan: |arguments, context| plan(arguments, context, "tau"),
};

pub(super) const PROFILE: Function = Function {
    name: "deduplicate_profile",
    description: "How many rows deduplicate would keep and drop at each of several thresholds.",
    positional: &["table", "column", "thresholds"],
    named: NAMED.split_at(NAMED.len() - 2).0,
    plan: |arguments, context| plan(arguments, context, "thresholds"),
};

fn plan(
    mut arguments: Arguments,
    context: &mut dyn RelationPlannerContext,
    threshold: &str,
) -> Result<LogicalPlan> {
    let mut parts = Relation::plan_shards(arguments.required("table")?, context)?;
    let against = match arguments.optional("against").filter(|expr| !is_null(expr)) {
        Some(expr) => Relation::plan_shards(expr, context)?,
        None => Vec::new(),
    };
    crate::formats::check_disjoint(
        parts.iter().map(|part| &part.plan),
        against.iter().map(|part| &part.plan),
    )?;
    let mut sources = None;
    if arguments.switch("source")? {
        sources = Some(name_sources(&mut parts, &against)?);
    }
    let spec = spec_of(&mut arguments, context)?;
    let required = Vec::from_iter(
        Some(threshold).filter(|&name| name != "tau" || spec.metric.default_threshold().is_none()),
    );
    let prefix = arguments.text("prefix", context)?.unwrap_or_default();
    let table = concatenate(parts)?;
    let (mut binding, inputs) = Binding::new(&spec, table, against, Planner::Statement(context))?;
    binding.columns.sources = sources;
    let call = DeduplicateCall {
        spec,
        binding,
        prefix: (threshold == "tau").then_some(prefix),
    };
    Call::plan(call, inputs, arguments.into_constants(&required, context)?)
}

/// Takes the arguments that decide which columns the call reads and gives.
fn spec_of(arguments: &mut Arguments, context: &dyn RelationPlannerContext) -> Result<Spec> {
    let mut spec = Spec {
        metric: arguments.measure(context)?,
        encoding: arguments.vector_columns(context)?.encoding,
        texts: TextNames {
            own: Vec::new(),
            against: arguments.texts("against_text", context)?,
            roles: arguments.texts("role", context)?,
        },
        id: arguments.text("id", context)?,
        within: arguments.text("within", context)?,
        confirm: arguments.quoted("confirm")?,
        order_by: arguments.text("order_by", context)?,
        ..Spec::default()
    };
    if spec.metric.of_vectors().is_none() {
        spec.texts.own = arguments.texts("column", context)?;
    } else if spec.texts == TextNames::default() {
        spec.column = arguments.text("column", context)?;
    } else {
        return plan_err!("`role` and `against_text` are for a metric of texts, such as 'jaccard'");
    }
    Ok(spec)
}

/// Plans `deduplicate(table, vector, id => id, rule => 'components', ...)`. `constants` are `tau` and
/// the window's arguments. Of the table's columns, the output has only `id`.
pub(super) fn components(
    table: LogicalPlan,
    vector: &str,
    id: &str,
    metric: impl Into<Measure>,
    mut constants: Vec<(&'static str, Expr)>,
) -> Result<LogicalPlan> {
    let id_field = table.schema().field_with_unqualified_name(id)?;
    let mut ids = id_column(id_field, &[])?;
    ids.reported_type = ids.field.data_type().clone();
    let columns = DedupColumns {
        compared: vec![vec![vector.to_owned()]],
        id: Some(ids),
        within: None,
        confirmed_by: Vec::new(),
        order: Vec::new(),
        sources: None,
    };
    let call = DeduplicateCall {
        spec: Spec {
            metric: metric.into(),
            ..Spec::default()
        },
        binding: Binding {
            columns,
            confirm: None,
            passed: vec![id.to_owned()],
            encoded_vectors: Vec::new(),
        },
        prefix: Some(String::new()),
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

/// The rows of each relation in turn.
fn concatenate(mut parts: Vec<Relation>) -> Result<Relation> {
    if parts.len() == 1 {
        return Ok(parts.remove(0));
    }
    let keeping_order = |part: Relation| {
        if is_sorted(&part.plan) {
            Fence::InTableOrder.around(part.plan).map(Arc::new)
        } else {
            Ok(Arc::new(part.plan))
        }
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
