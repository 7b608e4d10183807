//! A deduplication as a node of a logical plan.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use sieve_dedup::Rule;

use super::binding::Binding;
use crate::physical_plan::{Deduplicate, WholeInputExec};
use crate::spec::Spec;
use crate::udtf::constants::Constants;
use crate::udtf::node::{Operation, Planning};

#[derive(Debug)]
pub(super) struct DeduplicateCall {
    /// The arguments that decide the call's columns. The others may be placeholders, so they stay with the node.
    pub spec: Spec,
    pub binding: Binding,
    /// What the names of the added columns start with. A profile has no such columns.
    pub prefix: Option<String>,
}

impl DeduplicateCall {
    /// The whole spec, once the arguments that may be placeholders have values, and a profile's thresholds.
    fn complete(&self, constants: &Constants) -> Result<(Spec, Vec<f64>)> {
        let metric = self.spec.metric;
        let params = constants.params_under(metric, None)?;
        let thresholds = constants.thresholds("thresholds", metric)?;
        let scores = thresholds.iter().map(|&tau| metric.oriented(tau));
        let spec = Spec {
            tau: Some(metric.oriented(scores.reduce(f64::min).unwrap_or(params.tau))),
            rule: constants.choice("rule", &Rule::ALL.map(|rule| (rule.name(), rule)))?,
            self_match: constants.flag("self_match", metric.is_symmetric())?,
            window: params.window,
            nprobe: params.nprobe,
            ..self.spec.clone()
        };
        spec.check(self.binding.columns.compared.len() > 1)?;
        Ok((spec, thresholds))
    }
}

#[async_trait]
impl Operation for DeduplicateCall {
    fn name(&self) -> &'static str {
        "Deduplicate"
    }

    fn schema(&self, inputs: &[LogicalPlan]) -> Result<DFSchema> {
        let Some(prefix) = &self.prefix else {
            return DFSchema::try_from(Deduplicate::profile_schema());
        };
        let Binding {
            columns, passed, ..
        } = &self.binding;
        let id_type = (columns.id.as_ref()).map_or(&DataType::Int64, |id| &id.reported_type);
        let field = |name: &str, data_type: &DataType, nullable| {
            Field::new(format!("{prefix}{name}"), data_type.clone(), nullable)
        };
        let score = format!("duplicate_{}", self.spec.metric.column());
        let mut added = vec![
            field("keep", &DataType::Boolean, false),
            field("duplicate_of", id_type, true),
            field(&score, &DataType::Float64, true),
            field("group_size", &DataType::Int64, false),
        ];
        if columns.sources.is_some() {
            added.push(field("duplicate_source", &DataType::Utf8, true));
        }
        let passed: HashSet<&String> = passed.iter().collect();
        if let Some(clash) = added.iter().find(|field| passed.contains(field.name())) {
            return plan_err!(
                "the table already has a column '{}'; rename the added ones with prefix => 'dedup_'",
                clash.name()
            );
        }
        let table = inputs[0].schema();
        let own = (table.fields().iter()).filter(|field| passed.contains(field.name()));
        let fields = own.cloned().chain(added.into_iter().map(Arc::new));
        DFSchema::from_unqualified_fields(fields.collect(), table.metadata().clone())
    }

    fn needed_columns(&self, input: usize, outputs: &[&str]) -> Vec<String> {
        let mut names = self.binding.needed_columns(input);
        if input == 0 {
            names.extend(outputs.iter().map(|&name| name.to_owned()));
        }
        names
    }

    fn check(&self, constants: &Constants) -> Result<()> {
        self.complete(constants).map(drop)
    }

    async fn plan(&self, call: Planning<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        let (spec, thresholds) = self.complete(&call.constants)?;
        let (operator, children) = self.binding.operator(spec, &call).await?;
        let operator = Deduplicate {
            thresholds,
            ..operator
        };
        WholeInputExec::plan(operator, children, call.schema)
    }
}
