//! The last optimizer rule: sends the largest parts of a plan that executors can run to them.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::connection::Connection;
use super::exec::ClusterExec;
use super::pairs::ClusterPairs;
use super::stages;
use crate::config::{Settings, Split};
use crate::formats::ScanExec;
use crate::physical_plan::{
    Deduplicate, Distributor, GroupEdges, PairFinder, ThresholdIvfExec, WholeInputExec, file_scan,
};

#[derive(Debug)]
pub(super) struct Placement(pub Arc<Connection>);

impl PhysicalOptimizerRule for Placement {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        options: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        match Settings::of(options).split {
            Split::None => Ok(plan),
            _ => self.place(plan, options, true),
        }
    }

    fn name(&self) -> &str {
        "sieve_cluster"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

impl Distributor for Placement {
    fn finder(
        &self,
        operator: &Deduplicate,
        children: &[Arc<dyn ExecutionPlan>],
        options: &ConfigOptions,
    ) -> Result<Option<Arc<dyn PairFinder>>> {
        let settings = Settings::of(options);
        if settings.split == Split::None {
            return Ok(None);
        }
        match ClusterPairs::new(&self.0, operator, children, options) {
            Ok(finder) => Ok(Some(Arc::new(finder))),
            Err(reason) => stay(&settings, &reason).map(|()| None),
        }
    }
}

impl Placement {
    fn place(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        options: &ConfigOptions,
        is_top: bool,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let settings = Settings::of(options);
        if let Some(job) = WholeInputExec::job::<Deduplicate>(&*plan) {
            let children: Vec<_> = plan.children().into_iter().cloned().collect();
            let job = Deduplicate {
                finder: self.finder(job, &children, options)?,
                ..job.clone()
            };
            return WholeInputExec::plan(job, children, plan.schema());
        }
        let is_search = plan.is::<ThresholdIvfExec>();
        // A job's rows come back as one partition, which an operator above might not expect.
        let fits = is_top || plan.output_partitioning().partition_count() == 1;
        if fits && plan.exists(|part| Ok(is_heavy(&**part) || is_top && reads_storage(&**part)))? {
            let job = stages::of(&plan, &settings).and_then(stages::spread);
            match job.and_then(|job| ClusterExec::plan(&self.0, job, &plan)) {
                Ok(job) => return Ok(job),
                Err(reason) if is_search => return stay(&settings, &reason).map(|()| plan),
                Err(_) => {}
            }
        }
        // A study reads its children in table order, which a job's results do not keep.
        if plan.is::<WholeInputExec>() && !is_heavy(&*plan) {
            return Ok(plan);
        }
        let is_top = is_top && plan.is::<AnalyzeExec>();
        Ok(plan
            .map_children(|child| self.place(child, options, is_top).map(Transformed::yes))?
            .data)
    }
}

fn is_heavy(plan: &dyn ExecutionPlan) -> bool {
    plan.is::<ThresholdIvfExec>() || WholeInputExec::job::<GroupEdges>(plan).is_some()
}

fn reads_storage(plan: &dyn ExecutionPlan) -> bool {
    plan.is::<ScanExec>() || file_scan(plan).is_some()
}

/// A search that cannot go runs here, unless the user has said how to split it.
fn stay(settings: &Settings, reason: &DataFusionError) -> Result<()> {
    if settings.split != Split::Auto {
        return plan_err!(
            "the search cannot be split by {}: {}",
            settings.split.name(),
            reason.message()
        );
    }
    log::warn!(
        "a search runs here and not on the cluster: {}",
        reason.message()
    );
    Ok(())
}
