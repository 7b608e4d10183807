//! Finds the columns that a [`Spec`] names in a deduplication's tables, and plans its operator.

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::ExecutionPlan;
use sieve_dedup::IdColumn;
use sieve_runtime::{message, option_error};

use super::order::add_order_keys;
use super::planner::{Planner, in_option};
use crate::physical_plan::{Cluster, DedupColumns, Deduplicate, Run, SourceNames};
use crate::spec::Spec;
use crate::udtf::node::Planning;
use crate::udtf::relation::{Relation, common_type};
use crate::udtf::search_inputs::shard_columns;
use crate::udtf::sorted::is_sorted;
use crate::udtf::vector_columns::VectorColumns;

/// Where a deduplication's columns are. Its inputs are the table and then the reference tables.
#[derive(Clone, Debug)]
pub(crate) struct Binding {
    pub columns: DedupColumns,
    /// The vector column of each reference table.
    pub reference_columns: Vec<String>,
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
        let vectors = VectorColumns {
            session: planner.session(),
            encoding: spec.encoding,
            keeps_stored: true,
        };
        let vector = vectors.of(&mut table, spec.column.as_deref(), None)?;
        let mut encoded_vectors = Vec::new();
        if !passed.contains(vector.name())
            && let Some(decoded) = table.plan.expressions().last()
        {
            encoded_vectors.extend(decoded.column_refs().into_iter().map(|c| c.name.clone()));
        }
        let reference_columns = shard_columns(&mut against, None, Some(&vector), &vectors)?;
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
            vector: vector.name().clone(),
            id: id.map(|id| id_column(&id, &against)).transpose()?,
            within: (within.map(|field| within_column(&field, &against))).transpose()?,
            order,
            sources: None,
        };
        let binding = Self {
            columns,
            reference_columns,
            passed,
            encoded_vectors,
        };
        let inputs = [table].into_iter().chain(against);
        Ok((binding, inputs.map(|input| input.plan).collect()))
    }

    /// The columns of input number `input` that the decision reads, whether or not it has them all.
    pub fn needed_columns(&self, input: usize) -> Vec<String> {
        let mut names = self.columns.keys();
        names.push(match input {
            0 => self.columns.vector.clone(),
            shard => self.reference_columns[shard - 1].clone(),
        });
        names
    }

    /// The operator over the inputs of `call`, and its children.
    pub(super) async fn operator(
        &self,
        spec: Spec,
        call: &Planning<'_>,
    ) -> Result<(Deduplicate, Vec<Arc<dyn ExecutionPlan>>)> {
        let (against, references) = call.corpus(1, &self.reference_columns, true).await?;
        let mut children = vec![call.ordered(&call.inputs[0]).await?];
        children.extend(references);
        let operator = Deduplicate {
            spec,
            columns: self.columns.clone(),
            against,
            thresholds: Vec::new(),
            finder: None,
        };
        Ok((operator, children))
    }

    /// Optimizes `inputs` for a deduplication that is no part of a statement, and gives every column of the table.
    pub fn optimize(
        &self,
        inputs: Vec<LogicalPlan>,
        state: &SessionState,
    ) -> Result<Vec<LogicalPlan>> {
        let optimize = |(at, input): (usize, LogicalPlan)| {
            if at == 0 {
                return state.optimize(&input);
            }
            let needed = self.needed_columns(at);
            let columns = input.schema().columns().into_iter();
            let columns = columns.filter(|column| needed.contains(&column.name));
            let pruned = LogicalPlanBuilder::from(input).project(columns.map(Expr::Column))?;
            state.optimize(&pruned.build()?)
        };
        inputs.into_iter().enumerate().map(optimize).collect()
    }

    /// Plans the operator over `inputs`, which [`Binding::optimize`] gave, for a caller that runs its steps itself.
    pub async fn plan_alone(
        &self,
        spec: Spec,
        inputs: &[LogicalPlan],
        state: &SessionState,
    ) -> Result<(Deduplicate, Run)> {
        let (mut operator, children) = self.operator(spec, &Planning::alone(inputs, state)).await?;
        let run = Run::alone(children, state)?;
        if let Some(cluster) = state.config().get_extension::<Cluster>() {
            operator.finder =
                (cluster.0).finder(&operator, &run.children, state.config_options())?;
        }
        Ok((operator, run))
    }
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
        in_reference: references.iter().all(|table| has_id(&table)),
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

/// The type of a dictionary's values. Values gathered from several batches could be too many for its keys.
fn unpacked(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Dictionary(_, values) => unpacked(values),
        other => other.clone(),
    }
}
