//! Hides an operator from Ballista's scheduler.
//!
//! The scheduler optimizes a job again, without regard for the operators above those that it
//! changes. It swaps a join's sides, which loses their order; repartitions a join under a sort that
//! reads only the first partition; and drops or misapplies limits. It leaves alone what it does not
//! recognise. No upstream issue is known.

use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::OrderingRequirements;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, ExecutionPlanProperties,
    PlanProperties,
};

/// One operator under another type. Its children stay in view, so that stages can be cut there.
#[derive(Debug)]
pub(super) struct OpaqueExec(pub Arc<dyn ExecutionPlan>);

impl DisplayAs for OpaqueExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt_as(format, f)
    }
}

impl ExecutionPlan for OpaqueExec {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.0.children()
    }

    /// Whatever order the children have, so that the scheduler removes no sort below.
    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        let order = |child: &Arc<dyn ExecutionPlan>| child.output_ordering().cloned();
        (self.children().into_iter())
            .map(|child| order(child).map(OrderingRequirements::from))
            .collect()
    }

    fn required_input_distribution(&self) -> Vec<Distribution> {
        let partitions =
            |child: &Arc<dyn ExecutionPlan>| child.output_partitioning().partition_count();
        (self.children().into_iter())
            .map(|child| match partitions(child) {
                1 => Distribution::SinglePartition,
                _ => Distribution::UnspecifiedDistribution,
            })
            .collect()
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let operator = Arc::clone(&self.0).with_new_children(children)?;
        Ok(Arc::new(Self(operator)))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        self.0.execute(partition, context)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.0.metrics()
    }
}
