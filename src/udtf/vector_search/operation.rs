//! A search as a node of a logical plan.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use sieve_engine::scheduler::calibration::DEFAULT_WINDOW;
use sieve_engine::search::{Keep, SearchParams, StopRule};

use super::function::SearchFunction;
use crate::measure::Measure;
use crate::physical_plan::{JoinMode, Output};
use crate::udtf::constants::Constants;
use crate::udtf::node::{Operation, Planning};

impl SearchFunction {
    fn params(&self, constants: &Constants) -> Result<SearchParams> {
        let Some(metric) = self.metric.of_vectors() else {
            return self.wording_params(constants);
        };
        let mut params = if constants.has_no_threshold() {
            // Every partition would then have a match, so no window could stop a query.
            constants.params_with(metric.score_range().0, Some(StopRule::Exact))?
        } else {
            constants.params_under(metric, Some(DEFAULT_WINDOW))?
        };
        if let Some(top) = self.joined.top_k.filter(|top| top.with_ties) {
            params.keep = Keep::Tied(top.k);
        }
        Ok(params)
    }
}

#[async_trait]
impl Operation for SearchFunction {
    fn name(&self) -> &'static str {
        "VectorSearch"
    }

    fn schema(&self, inputs: &[LogicalPlan]) -> Result<DFSchema> {
        let has_matches = matches!(self.joined.mode, JoinMode::Inner | JoinMode::Left);
        let emitted = self
            .outputs
            .iter()
            .filter(|(_, output)| has_matches || matches!(output, Output::Query(_)));
        // As a join's schema does, which the plan above a rewritten join expects.
        let joined = inputs.iter().rev().filter(|_| self.joined.is_rewrite);
        let metadata = joined.flat_map(|input| input.schema().metadata().clone());
        DFSchema::from_unqualified_fields(self.fields(emitted, inputs)?, metadata.collect())
    }

    fn needed_columns(&self, input: usize, outputs: &[&str]) -> Vec<String> {
        let names_in = |expr: &Option<Expr>| -> Vec<String> {
            expr.iter()
                .flat_map(Expr::column_refs)
                .map(|column| column.name.clone())
                .collect()
        };
        let tested = names_in(&self.joined.condition);
        let used = self
            .outputs
            .iter()
            .filter(|(name, _)| outputs.contains(&name.as_str()) || tested.contains(name));
        let columns = used
            .filter_map(|(_, output)| self.origin(output, input))
            .cloned();
        columns
            .chain(self.sides.vector_columns(input))
            .chain(names_in(&self.own_filter))
            .collect()
    }

    fn check(&self, constants: &Constants) -> Result<()> {
        self.params(constants).map(drop)
    }

    async fn plan(&self, call: Planning<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        let params = self.params(&call.constants)?;
        if let Some(scan) = self.scan_for_one_vector(&call).await? {
            return Ok(scan);
        }
        if self.prefers_hash_join(&call).await? {
            return self.hash_join(&call, params.tau);
        }
        let metric = match self.metric {
            Measure::Vectors(metric) => metric,
            Measure::Wording(measure) => {
                return self.wording_operator(&call, measure, params).await;
            }
        };
        if !self.prefers_swap(&call).await? {
            return self.operator(&call, metric, params).await;
        }
        let inputs: Vec<_> = call.inputs.iter().rev().cloned().collect();
        let physical_inputs: Vec<_> = call.physical_inputs.iter().rev().cloned().collect();
        let call = Planning {
            inputs: &inputs,
            physical_inputs: &physical_inputs,
            ..call
        };
        self.swapped().operator(&call, metric, params).await
    }
}
