//! A search that names rows by their positions, for callers whose rows have no ids.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{DFSchema, Result, plan_datafusion_err};
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr, cast, ident,
};
use datafusion::physical_plan::ExecutionPlan;
use sieve_runtime::option_error;

use super::{Joined, SearchFunction};
use crate::metric::Metric;
use crate::physical_plan::{NumberRows, Output, WholeInputExec};
use crate::udtf::constants::Constants;
use crate::udtf::node::{Call, Operation, Planning};
use crate::udtf::relation::{Relation, common_type};
use crate::udtf::search_inputs::{QueryArgument, Sides};
use crate::udtf::vector_columns::VectorColumns;

const POSITION: &str = "__sieve_position";

pub(crate) struct PositionSearch {
    pub queries: Relation,
    /// The tables to search, whose positions run on from one to the next. With none, the queries
    /// are searched for each other.
    pub references: Vec<Relation>,
    /// The vector column of the queries, if it was named.
    pub column: Option<String>,
    /// Rows match only if they are equal in this column. Nulls are equal, as in GROUP BY.
    pub within: Option<String>,
    /// Whether a self-search looks only at the rows after each query.
    pub only_later_rows: bool,
    pub metric: Metric,
    /// The arguments `tau`, `k`, `window`, `nprobe` and `loss` of `vector_search`.
    pub constants: Vec<(&'static str, Expr)>,
}

pub(crate) struct PositionPlans {
    /// The query's position as Int64, the match's as UInt64, and the engine's score.
    pub matches: LogicalPlan,
    /// The position and the vector of each query.
    pub query_vectors: LogicalPlan,
}

impl PositionSearch {
    pub fn plan(mut self, vectors: &VectorColumns) -> Result<PositionPlans> {
        let mut outputs = vec![
            ("query", Output::Query(POSITION.to_owned())),
            ("match", Output::Position(0)),
            ("score", Output::Similarity),
        ];
        // The operator tests these comparisons before it picks a query's best matches.
        let mut conditions = Vec::new();
        if let Some(path) = self.within.take() {
            let group = self
                .unify_column(&path)
                .map_err(|error| option_error!("in {WITHIN}: {}", error.find_root().message()))?;
            outputs.push(("query_group", Output::Query(group.clone())));
            outputs.push(("match_group", Output::Match(group)));
            conditions.push(binary_expr(
                ident("query_group"),
                Operator::IsNotDistinctFrom,
                ident("match_group"),
            ));
        }
        if self.only_later_rows {
            outputs.push(("match_position", Output::Match(POSITION.to_owned())));
            conditions.push(ident("query").lt(ident("match_position")));
        }

        let (shards, relation) = if self.references.is_empty() {
            (vec![self.queries], None)
        } else {
            (self.references, Some(self.queries))
        };
        let queries = QueryArgument {
            relation,
            column: self.column,
        };
        let (sides, mut inputs) = Sides::resolve(shards, None, queries, vectors)?;
        inputs[0] = Call::plan(NumberRows, vec![inputs[0].clone()], Vec::new())?;
        let query_vectors = select(inputs[0].clone(), &[POSITION, sides.query_column()])?;
        let outputs = outputs.into_iter();
        let search = SearchFunction {
            sides,
            metric: self.metric.into(),
            outputs: outputs
                .map(|(name, origin)| (name.to_owned(), origin))
                .collect(),
            own_filter: None,
            feeds_groups: false,
            joined: Joined {
                condition: conditions.into_iter().reduce(Expr::and),
                ..Joined::default()
            },
        };
        let matches = Call::plan(search, inputs, self.constants)?;
        Ok(PositionPlans {
            matches: select(matches, &["query", "match", "score"])?,
            query_vectors,
        })
    }

    /// Gives the column at `path` one name and one type in every table, and returns that name.
    /// Those of the first reference are preferred, since a Lance table that needs no cast is
    /// searched through its index.
    fn unify_column(&mut self, path: &str) -> Result<String> {
        let mut tables: Vec<&mut Relation> = self.references.iter_mut().collect();
        tables.push(&mut self.queries);
        let fields = tables.iter_mut().map(|table| table.column_at(path));
        let fields = fields.collect::<Result<Vec<FieldRef>>>()?;
        let name = fields[0].name();
        let mut shared = value_type(&fields[0]).clone();
        for own in fields.iter().map(value_type) {
            if !(shared.is_string() && own.is_string()) {
                shared = common_type(&shared, own).ok_or_else(|| {
                    plan_datafusion_err!(
                        "'{name}' is {shared} in one table and {own} in another; cast one"
                    )
                })?;
            }
        }
        for (table, field) in tables.into_iter().zip(&fields) {
            if field.name() != name || *field.data_type() != shared {
                let column = cast(ident(field.name()), shared.clone());
                table.add_column(name, column, std::slice::from_ref(name))?;
            }
        }
        Ok(name.clone())
    }
}

fn value_type(field: &FieldRef) -> &DataType {
    match field.data_type() {
        DataType::Dictionary(_, values) => values,
        other => other,
    }
}

fn select(plan: LogicalPlan, names: &[&str]) -> Result<LogicalPlan> {
    let columns = names.iter().map(|&name| ident(name));
    LogicalPlanBuilder::from(plan).project(columns)?.build()
}

#[async_trait]
impl Operation for NumberRows {
    fn name(&self) -> &'static str {
        "NumberRows"
    }

    fn schema(&self, inputs: &[LogicalPlan]) -> Result<DFSchema> {
        let mut fields = inputs[0].schema().fields().to_vec();
        fields.push(Arc::new(Field::new(POSITION, DataType::Int64, false)));
        DFSchema::from_unqualified_fields(fields.into(), inputs[0].schema().metadata().clone())
    }

    fn needed_columns(&self, _: usize, outputs: &[&str]) -> Vec<String> {
        outputs.iter().map(|&name| name.to_owned()).collect()
    }

    fn check(&self, _: &Constants) -> Result<()> {
        Ok(())
    }

    async fn plan(&self, call: Planning<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        let child = call.ordered(&call.inputs[0]).await?;
        WholeInputExec::plan(Self, vec![child], call.schema)
    }
}
