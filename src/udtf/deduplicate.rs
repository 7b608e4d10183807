//! `deduplicate(table, column, tau, ...)`, and `deduplicate_profile`, which counts what it would
//! drop at several thresholds.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{DFSchema, Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Union};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::sql::sqlparser::ast::OrderByExpr;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;

use super::Function;
use super::arguments::{Arguments, is_null};
use super::constants::Constants;
use super::fence::Fence;
use super::node::{Call, Operation, Planning};
use super::relation::{Relation, common_type};
use super::search_inputs::shard_columns;
use super::sorted::is_sorted;
use crate::physical_plan::{DedupColumns, Deduplicate, WholeInputExec};
use sieve_engine::dedup::Matching;
use sieve_engine::dedup::Rule;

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
        "prefix",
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
    ],
    plan: |arguments, context| plan(arguments, context, "thresholds"),
};

const ADDED: [&str; 4] = ["keep", "duplicate_of", "duplicate_similarity", "group_size"];

fn plan(
    mut arguments: Arguments,
    context: &mut dyn RelationPlannerContext,
    threshold: &str,
) -> Result<LogicalPlan> {
    let table = concatenate(Relation::plan_shards(
        arguments.required("table")?,
        context,
    )?)?;
    table.check_names()?;
    let vector = table.vector_column(arguments.text("column", context)?.as_deref(), None)?;
    let against = match arguments.optional("against").filter(|expr| !is_null(expr)) {
        Some(expr) => Relation::plan_shards(expr, context)?,
        None => Vec::new(),
    };
    let id = match arguments.text("id", context)? {
        Some(name) => Some(table.column(&name)?),
        None => table.column("id").ok(),
    };
    let within = arguments.text("within", context)?;
    let within = within.map(|name| table.column(&name)).transpose()?;
    let (input, mut order) =
        with_order_keys(&table, arguments.text("order_by", context)?, context)?;
    if let Some(id) = id.filter(|_| order.is_empty() && is_sorted(&table.plan)) {
        log::warn!(
            "rows are ranked by '{}' before their ORDER BY counts; to keep the first in that order, give it as `order_by`",
            id.name()
        );
    }
    order.extend(id.map(|id| (id.name().clone(), SortOptions::default().nulls_last())));
    let columns = DedupColumns {
        vector: vector.name().clone(),
        id: id.map(|id| shared_field(id, &against, false)).transpose()?,
        reference_has_id: id.is_some_and(|id| against.iter().all(|shard| has_column(shard, id))),
        within: within
            .map(|field| shared_field(field, &against, true))
            .transpose()?,
        order,
    };
    let prefix = arguments.text("prefix", context)?.unwrap_or_default();
    let added = ADDED.map(|name| format!("{prefix}{name}"));
    let passed: Vec<String> = table
        .plan
        .schema()
        .fields()
        .iter()
        .map(|f| f.name().clone())
        .collect();
    let is_profile = threshold != "tau";
    if let Some(clash) = added
        .iter()
        .find(|name| passed.contains(name) && !is_profile)
    {
        return plan_err!(
            "the table already has a column '{clash}'; rename the added ones with prefix => 'dedup_'"
        );
    }
    let call = DeduplicateCall {
        reference_columns: shard_columns(&against, None, Some(vector))?,
        output: (!is_profile).then_some((passed, added)),
        columns,
    };
    let inputs = [input]
        .into_iter()
        .chain(against.into_iter().map(|shard| shard.plan));
    Call::plan(
        call,
        inputs.collect(),
        arguments.into_constants(&[threshold], context)?,
    )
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

/// The table with a hidden column for each expression of `order_by`, and how each sorts.
fn with_order_keys(
    table: &Relation,
    order_by: Option<String>,
    context: &mut dyn RelationPlannerContext,
) -> Result<(LogicalPlan, Vec<(String, SortOptions)>)> {
    let Some(order_by) = order_by else {
        return Ok((table.plan.clone(), Vec::new()));
    };
    let items = parse_order_by(&order_by).map_err(|error| {
        plan_datafusion_err!(
            "order_by must read like 'quality DESC, id', not '{order_by}': {error}"
        )
    })?;
    let schema = table.plan.schema();
    let mut exprs: Vec<Expr> = schema.columns().into_iter().map(Expr::Column).collect();
    let mut order = Vec::new();
    for (at, item) in items.into_iter().enumerate() {
        let name = format!("__sieve_order_{at}");
        exprs.push(context.sql_to_expr(item.expr, schema)?.alias(&name));
        // Unlike in ORDER BY, a missing value is behind the others in either direction.
        let nulls_first = item.options.nulls_first.unwrap_or(false);
        order.push((
            name,
            SortOptions::new(item.options.asc == Some(false), nulls_first),
        ));
    }
    Ok((
        LogicalPlanBuilder::from(table.plan.clone())
            .project(exprs)?
            .build()?,
        order,
    ))
}

fn parse_order_by(text: &str) -> Result<Vec<OrderByExpr>, ParserError> {
    let mut parser = Parser::new(&GenericDialect).try_with_sql(text)?;
    let items = parser.parse_comma_separated(Parser::parse_order_by_expr)?;
    parser.expect_token(&Token::EOF).map(|_| items)
}

/// The inputs are the table and then the shards of `against`.
#[derive(Debug)]
struct DeduplicateCall {
    columns: DedupColumns,
    reference_columns: Vec<String>,
    /// The table's columns and the four added ones, or `None` for a profile.
    output: Option<(Vec<String>, [String; 4])>,
}

impl DeduplicateCall {
    fn rule(&self, constants: &Constants) -> Result<(Rule, bool)> {
        let self_match = constants.flag("self_match", true)?;
        if !self_match && self.reference_columns.is_empty() {
            return plan_err!(
                "self_match => false leaves nothing to compare with; give `against` too"
            );
        }
        Ok((constants.choice("rule", &Rule::NAMED)?, self_match))
    }
}

#[async_trait]
impl Operation for DeduplicateCall {
    fn name(&self) -> &'static str {
        "Deduplicate"
    }

    fn schema(&self, inputs: &[LogicalPlan]) -> Result<DFSchema> {
        let Some((passed, [keep, duplicate_of, similarity, group_size])) = &self.output else {
            return DFSchema::try_from(Deduplicate::profile_schema());
        };
        let id_type = self
            .columns
            .id
            .as_ref()
            .map_or(&DataType::Int64, Field::data_type);
        let added = [
            Field::new(keep, DataType::Boolean, false),
            Field::new(duplicate_of, id_type.clone(), true),
            Field::new(similarity, DataType::Float64, true),
            Field::new(group_size, DataType::Int64, false),
        ];
        let table = inputs[0].schema();
        let own = table
            .fields()
            .iter()
            .filter(|field| passed.contains(field.name()))
            .cloned();
        DFSchema::from_unqualified_fields(
            own.chain(added.map(Arc::new)).collect(),
            table.metadata().clone(),
        )
    }

    fn needed_columns(&self, input: usize, outputs: &[&str]) -> Vec<String> {
        let mut names = self.columns.keys();
        match input {
            0 => names.extend(
                outputs
                    .iter()
                    .map(|&name| name.to_owned())
                    .chain([self.columns.vector.clone()]),
            ),
            shard => names.push(self.reference_columns[shard - 1].clone()),
        }
        names
    }

    fn check(&self, constants: &Constants) -> Result<()> {
        constants.search_params(None)?;
        constants.thresholds("thresholds")?;
        self.rule(constants).map(drop)
    }

    async fn plan(&self, call: Planning<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        let (rule, self_match) = self.rule(&call.constants)?;
        let (against, references) = call.corpus(1, &self.reference_columns, true).await?;
        let children = [call.ordered(&call.inputs[0]).await?]
            .into_iter()
            .chain(references);
        let thresholds = call.constants.thresholds("thresholds")?;
        let mut params = call.constants.search_params(None)?;
        params.tau = thresholds.first().copied().unwrap_or(params.tau);
        let job = Deduplicate {
            columns: self.columns.clone(),
            against,
            rule,
            matching: Matching { params, self_match },
            thresholds,
            finder: None,
        };
        WholeInputExec::plan(job, children.collect(), call.schema)
    }
}
