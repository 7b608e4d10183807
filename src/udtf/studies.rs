//! `index_stats`, `window_profile` and `threshold_profile`: the paper's workload study.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::physical_plan::ExecutionPlan;

use super::Function;
use super::arguments::Arguments;
use super::constants::Constants;
use super::node::{Call, Operation, Planning};
use super::relation::Relation;
use super::search_inputs::{Sides, shard_columns};
use crate::metric::Metric;
use crate::physical_plan::{QuerySource, Question, Study, WholeInputExec};

const DEFAULT_SAMPLE: usize = 2000;

pub(super) const INDEX_STATS: Function = Function {
    name: "index_stats",
    description: "How evenly a table's vectors fall into partitions.",
    positional: &["table", "column"],
    named: &["sample", "encoding"],
    plan: |mut arguments, context| {
        let mut shards = Relation::plan_shards(arguments.required("table")?, context)?;
        let column = arguments.text("column", context)?;
        let vectors = arguments.vector_columns(context)?;
        let columns = shard_columns(&mut shards, column.as_deref(), None, &vectors)?;
        let sides = Sides {
            queries: QuerySource::Own,
            columns,
        };
        let inputs = shards.into_iter().map(|shard| shard.plan).collect();
        let study = StudyCall {
            question: Question::IndexStats,
            metric: Metric::Cosine,
            sides,
        };
        Call::plan(study, inputs, arguments.into_constants(&[], context)?)
    },
};

pub(super) const WINDOW_PROFILE: Function = Function {
    name: "window_profile",
    description: "How far a sample of the queries searches under each window, and what it misses.",
    positional: &["table", "query_col", "tau", "k"],
    named: &["nprobe", "column", "sample", "encoding", "metric"],
    plan: |arguments, context| plan_profile(Question::Windows, "tau", arguments, context),
};

pub(super) const THRESHOLD_PROFILE: Function = Function {
    name: "threshold_profile",
    description: "How many neighbours a sample of the queries has at each of several thresholds.",
    positional: &["table", "query_col", "thresholds"],
    named: &["column", "sample", "encoding", "metric"],
    plan: |arguments, context| plan_profile(Question::Thresholds, "thresholds", arguments, context),
};

fn plan_profile(
    question: Question,
    required: &str,
    mut arguments: Arguments,
    context: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlan> {
    let (sides, inputs) = Sides::plan(&mut arguments, context)?;
    let metric = arguments.metric(context)?;
    Call::plan(
        StudyCall {
            question,
            metric,
            sides,
        },
        inputs,
        arguments.into_constants(&[required], context)?,
    )
}

#[derive(Debug)]
struct StudyCall {
    question: Question,
    metric: Metric,
    sides: Sides,
}

#[async_trait]
impl Operation for StudyCall {
    fn name(&self) -> &'static str {
        "Study"
    }

    fn schema(&self, _: &[LogicalPlan]) -> Result<DFSchema> {
        DFSchema::try_from(self.question.schema())
    }

    fn needed_columns(&self, input: usize, _: &[&str]) -> Vec<String> {
        self.sides.vector_columns(input)
    }

    fn check(&self, constants: &Constants) -> Result<()> {
        constants.params_under(self.metric, None)?;
        constants.thresholds("thresholds", self.metric)?;
        constants.count("sample", DEFAULT_SAMPLE).map(drop)
    }

    async fn plan(&self, call: Planning<'_>) -> Result<Arc<dyn ExecutionPlan>> {
        let (inputs, children) = self.sides.physical(&call, self.metric).await?;
        let study = Study {
            question: self.question,
            inputs,
            params: call.constants.params_under(self.metric, None)?,
            thresholds: call.constants.thresholds("thresholds", self.metric)?,
            sample: call.constants.count("sample", DEFAULT_SAMPLE)?,
        };
        WholeInputExec::plan(study, children, call.schema)
    }
}
