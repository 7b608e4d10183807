//! A deduplication as a node of a logical plan.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use sieve_engine::dedup::{Matching, Rule};

use crate::metric::Metric;
use crate::physical_plan::{DedupColumns, Deduplicate, WholeInputExec};
use crate::udtf::constants::Constants;
use crate::udtf::node::{Operation, Planning};

/// The inputs are the table and then the shards of `against`.
#[derive(Debug)]
pub(super) struct DeduplicateCall {
    pub columns: DedupColumns,
    /// The vector column of each shard of `against`.
    pub reference_columns: Vec<String>,
    pub metric: Metric,
    /// `None` for a profile.
    pub output: Option<OutputNames>,
}

#[derive(Debug)]
pub(super) struct OutputNames {
    /// The table's own columns, without those that were added to compute with.
    pub passed: Vec<String>,
    /// What the names of the verdict's columns start with.
    pub prefix: String,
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
        let Some(OutputNames { passed, prefix }) = &self.output else {
            return DFSchema::try_from(Deduplicate::profile_schema());
        };
        let id_type = self
            .columns
            .id
            .as_ref()
            .map_or(&DataType::Int64, Field::data_type);
        let field = |name: &str, data_type: &DataType, nullable| {
            Field::new(format!("{prefix}{name}"), data_type.clone(), nullable)
        };
        let mut added = vec![
            field("keep", &DataType::Boolean, false),
            field("duplicate_of", id_type, true),
            field(
                &format!("duplicate_{}", self.metric.column()),
                &DataType::Float64,
                true,
            ),
            field("group_size", &DataType::Int64, false),
        ];
        let source = field("duplicate_source", &DataType::Utf8, true);
        added.extend(self.columns.sources.is_some().then_some(source));
        if let Some(clash) = added.iter().find(|field| passed.contains(field.name())) {
            return plan_err!(
                "the table already has a column '{}'; rename the added ones with prefix => 'dedup_'",
                clash.name()
            );
        }
        let table = inputs[0].schema();
        let own = table
            .fields()
            .iter()
            .filter(|field| passed.contains(field.name()))
            .cloned();
        DFSchema::from_unqualified_fields(
            own.chain(added.into_iter().map(Arc::new)).collect(),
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
        constants.params_under(self.metric, None)?;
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
        let mut params = call.constants.params_under(self.metric, None)?;
        params.tau = thresholds.first().copied().unwrap_or(params.tau);
        let job = Deduplicate {
            columns: self.columns.clone(),
            against,
            rule,
            metric: self.metric,
            matching: Matching { params, self_match },
            thresholds,
            finder: None,
        };
        WholeInputExec::plan(job, children.collect(), call.schema)
    }
}
