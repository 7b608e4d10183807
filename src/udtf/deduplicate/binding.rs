//! Finds the columns that a [`Spec`] names in a deduplication's tables, and plans its operator.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use sieve_dedup::IdColumn;
use sieve_runtime::{message, option_error};

use super::confirm::Confirm;
use super::order::add_order_keys;
use super::planner::{Planner, in_option};
use super::wording::compared_columns;
use crate::physical_plan::remote::Cluster;
use crate::physical_plan::{
    Corpus, DedupColumns, Deduplicate, Run, Shard, SignedCorpus, SourceNames, with_columns,
};
use crate::spec::Spec;
use crate::udtf::node::Planning;
use crate::udtf::relation::{Relation, common_type};
use crate::udtf::row_limit::check_known_rows;
use crate::udtf::search_inputs::shard_columns;
use crate::udtf::sorted::is_sorted;
use crate::udtf::vector_columns::VectorColumns;

/// Where a deduplication's columns are. Its inputs are the table and then the reference tables.
#[derive(Clone, Debug)]
pub(crate) struct Binding {
    pub columns: DedupColumns,
    pub(super) confirm: Option<Confirm>,
    /// The table's own columns, without those that were added to compute with.
    pub passed: Vec<String>,
    /// The columns that the vectors are decoded from, such as one of base64.
    pub encoded_vectors: Vec<String>,
}

impl Binding {
    /// Also returns the inputs, which have gained a column for whatever `spec` has computed from their own.
    pub fn new(
        spec: &Spec,
        mut table: Relation,
        mut against: Vec<Relation>,
        mut planner: Planner,
    ) -> Result<(Self, Vec<LogicalPlan>)> {
        table.check_names()?;
        let names = table
            .plan
            .schema()
            .fields()
            .iter()
            .map(|f| f.name().clone());
        let passed: Vec<String> =
            (names.filter(|name| name != SourceNames::INPUT_NUMBER)).collect();
        let confirm = (spec.confirm.as_ref())
            .map(|text| Confirm::plan(text, &table, &against, &mut planner))
            .transpose()?;
        let compared = match spec.metric.of_vectors() {
            Some(_) => vector_columns(spec, &mut table, &mut against, &planner)?,
            None => {
                let tables = std::iter::once(&mut table).chain(&mut against);
                compared_columns(spec, &mut Vec::from_iter(tables))?
            }
        };
        let mut encoded_vectors = Vec::new();
        if spec.metric.of_vectors().is_some()
            && !passed.contains(&compared[0][0])
            && let Some(decoded) = table.plan.expressions().last()
        {
            encoded_vectors.extend(decoded.column_refs().into_iter().map(|c| c.name.clone()));
        }
        let id = match &spec.id {
            Some(path) => Some(
                key_column(path, &mut table, &mut against).map_err(in_option(message!("{ID}")))?,
            ),
            None => table.column("id").ok().cloned(),
        };
        let within = (spec.within.as_ref())
            .map(|path| key_column(path, &mut table, &mut against))
            .transpose()
            .map_err(in_option(message!("{WITHIN}")))?;
        let mut order = match &spec.order_by {
            Some(order_by) => add_order_keys(&mut table, order_by, &mut planner)?,
            None => Vec::new(),
        };
        if let Some(id) = &id {
            if order.is_empty() && is_sorted(&table.plan) {
                let warning = message!(
                    "rows are ranked by '{}' before their ORDER BY counts; to keep the first in that order, give it as {ORDER_BY}",
                    id.name()
                );
                warning.warn();
            }
            order.push((id.name().clone(), SortOptions::default().nulls_last()));
        }
        let columns = DedupColumns {
            compared,
            id: id.map(|id| id_column(&id, &against)).transpose()?,
            within: (within.map(|field| within_column(&field, &against))).transpose()?,
            confirmed_by: confirm.iter().flat_map(Confirm::columns).collect(),
            order,
            sources: None,
        };
        let binding = Self {
            columns,
            confirm,
            passed,
            encoded_vectors,
        };
        let inputs = [table].into_iter().chain(against);
        Ok((binding, inputs.map(|input| input.plan).collect()))
    }

    /// The columns of input number `input` that the decision reads, whether or not it has them all.
    pub fn needed_columns(&self, input: usize) -> Vec<String> {
        let mut names = self.columns.keys();
        names.extend(self.columns.compared[input].iter().cloned());
        names
    }

    /// The operator over the inputs of `call`, and its children.
    pub(super) async fn operator(
        &self,
        spec: Spec,
        call: &Planning<'_>,
    ) -> Result<(Deduplicate, Vec<Arc<dyn ExecutionPlan>>)> {
        check_known_rows(call.inputs).await?;
        let (against, references) = self.references(&spec, call).await?;
        let mut children = vec![call.ordered(&call.inputs[0]).await?];
        children.extend(references);
        let predicate = |confirm: &Confirm| confirm.predicate(call.state, spec.self_match);
        let operator = Deduplicate {
            predicate: self.confirm.as_ref().map(predicate).transpose()?,
            spec,
            columns: self.columns.clone(),
            against,
            signed: None,
            thresholds: Vec::new(),
            executors: None,
        };
        Ok((operator, children))
    }

    /// The reference tables, and the plans of those that are read as children. Only vectors have a stored index.
    async fn references(
        &self,
        spec: &Spec,
        call: &Planning<'_>,
    ) -> Result<(Corpus, Vec<Arc<dyn ExecutionPlan>>)> {
        let columns = self.columns.compared[1..].iter().map(|own| own[0].clone());
        if spec.metric.of_vectors().is_some() {
            return call.corpus(1, &Vec::from_iter(columns), true).await;
        }
        let mut children = Vec::new();
        for input in &call.inputs[1..] {
            children.push(call.ordered(input).await?);
        }
        let shards = columns.map(|column| Shard::Child { column });
        Ok((Corpus::new(shards.collect()), children))
    }

    /// Optimizes `inputs` for a deduplication that is no part of a statement. Besides what the decision reads, the table
    /// gives its columns `held`.
    fn optimize(
        &self,
        inputs: &[LogicalPlan],
        held: &[String],
        state: &SessionState,
    ) -> Result<Vec<LogicalPlan>> {
        let optimize = |(at, input): (usize, &LogicalPlan)| {
            let mut needed = self.needed_columns(at);
            needed.extend(held.iter().filter(|_| at == 0).cloned());
            state.optimize(&with_columns(input.clone(), &needed)?)
        };
        inputs.iter().enumerate().map(optimize).collect()
    }

    /// Plans the operator over `inputs`, for a caller that runs its steps itself. The schema of the run has the columns
    /// that will be held: those of `held`, and any that the search holds anyway.
    pub async fn plan_alone(
        &self,
        spec: Spec,
        inputs: &[LogicalPlan],
        held: &[String],
        signed: Option<SignedCorpus>,
        state: &SessionState,
    ) -> Result<(Deduplicate, Run)> {
        let inputs = self.optimize(inputs, held, state)?;
        let (mut operator, children) = self
            .operator(spec, &Planning::alone(&inputs, state))
            .await?;
        operator.signed = signed;
        let mut run = Run::alone(children, state)?;
        let held: HashSet<&String> = held.iter().collect();
        let is_held = |&at: &usize| held.contains(run.schema.field(at).name());
        let indices = Vec::from_iter((0..run.schema.fields().len()).filter(is_held));
        let only_held = Arc::new(run.schema.project(&indices)?);
        if let Some(cluster) = state.config().get_extension::<Cluster>() {
            let options = state.config_options();
            operator.executors =
                (cluster.0).executors(&operator, &run.children, &only_held, options)?;
        }
        // A search of vectors in this process holds them among the other columns.
        if operator.executors.is_some() || operator.spec.metric.of_vectors().is_none() {
            run.schema = only_held;
        }
        Ok((operator, run))
    }
}

/// The vector column of the table and of each reference table.
fn vector_columns(
    spec: &Spec,
    table: &mut Relation,
    references: &mut [Relation],
    planner: &Planner,
) -> Result<Vec<Vec<String>>> {
    let vectors = VectorColumns {
        session: planner.session(),
        encoding: spec.encoding,
        keeps_stored: true,
    };
    let own = vectors.of(table, spec.column.as_deref(), None)?;
    let others = shard_columns(references, None, Some(&own), &vectors)?;
    let all = [own.name().clone()].into_iter().chain(others);
    Ok(all.map(|column| vec![column]).collect())
}

/// The table's column at `path`. A part of a column becomes one, also in the references that have it.
fn key_column(path: &str, table: &mut Relation, references: &mut [Relation]) -> Result<FieldRef> {
    let field = table.column_at(path)?;
    for reference in references.iter_mut().filter(|r| r.has_path(field.name())) {
        reference.column_at(field.name())?;
    }
    Ok(field)
}

/// The id column, in a type that holds the ids of every table that has it. Ids of unlike types become text.
pub(super) fn id_column(field: &Field, references: &[Relation]) -> Result<IdColumn> {
    let has_id =
        |table: &&Relation| (table.plan.schema()).has_column_with_unqualified_name(field.name());
    let mut data_type = unpacked(field.data_type());
    for reference in references.iter().filter(has_id) {
        let other = unpacked(reference.column(field.name())?.data_type());
        data_type = common_type(&data_type, &other).unwrap_or(DataType::Utf8);
    }
    // The kept rows of one batch may come from any batches, so they can be too many for narrow keys.
    let reported_type = match field.data_type() {
        DataType::Dictionary(keys, values) if **values == data_type => {
            let is_narrow = keys.primitive_width() < Some(4);
            let keys = if is_narrow { &DataType::Int32 } else { &**keys };
            DataType::Dictionary(Box::new(keys.clone()), values.clone())
        }
        _ => data_type.clone(),
    };
    Ok(IdColumn {
        reported_type,
        field: Field::new(field.name(), data_type, true),
        in_references: references.iter().map(|table| has_id(&table)).collect(),
    })
}

/// The `within` column, which every table must have, in a type that holds the values of them all.
fn within_column(field: &Field, references: &[Relation]) -> Result<Field> {
    let name = field.name();
    let mut data_type = unpacked(field.data_type());
    for reference in references {
        let other = unpacked(reference.column(name)?.data_type());
        data_type = common_type(&data_type, &other).ok_or_else(|| {
            option_error!("'{name}' is {data_type} in the table and {other} in {AGAINST}; cast one")
        })?;
    }
    Ok(Field::new(name, data_type, true))
}

/// The type with each dictionary's values in its place. Values gathered from several batches could be too many for its
/// keys, and Arrow's row format encodes a whole dictionary for every slice of it.
pub(super) fn unpacked(data_type: &DataType) -> DataType {
    let within = |field: &FieldRef| {
        Arc::new(Field::clone(field).with_data_type(unpacked(field.data_type())))
    };
    match data_type {
        DataType::Dictionary(_, values) => unpacked(values),
        DataType::List(item) => DataType::List(within(item)),
        DataType::LargeList(item) => DataType::LargeList(within(item)),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(within).collect()),
        other => other.clone(),
    }
}
