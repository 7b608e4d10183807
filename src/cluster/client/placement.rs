//! The last optimizer rule: sends the largest parts of a plan that executors can run to them.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::execution::TaskContext;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::connection::Connection;
use super::deduplicate::ClusterDeduplication;
use super::exec::ClusterExec;
use super::job::Job;
use super::kept::KeptJob;
use super::shards::ClusterWriters;
use super::stages;
#[cfg(feature = "embed")]
use super::texts::KeptTexts;
use crate::config::{Settings, Split};
use crate::formats::ScanExec;
use crate::physical_plan::remote::{Distributor, Executors, held_names};
use crate::physical_plan::{Deduplicate, GroupEdges, ThresholdIvfExec, WholeInputExec, file_scan};
use crate::writers::ShardWriters;
#[cfg(feature = "embed")]
use crate::{
    physical_plan::{Run, remote::Cluster},
    text::{PlannedModel, TextCounts},
};

#[derive(Clone, Debug)]
pub(super) struct Placement {
    pub connection: Connection,
    /// In the session of a job on texts, their vectors.
    #[cfg(feature = "embed")]
    pub texts: Option<KeptTexts>,
}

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

#[async_trait]
impl Distributor for Placement {
    #[cfg(feature = "embed")]
    async fn embed(&self, model: PlannedModel, run: &Run) -> Result<Option<(TextCounts, Cluster)>> {
        let settings = Settings::of(run.context.session_config().options());
        let texts = match KeptTexts::plan(self, model, run, settings.tasks) {
            Ok(texts) => texts,
            Err(reason) => return stay(&settings, &reason).map(|()| None),
        };
        let counts = texts.count(self, run, settings.tasks).await?;
        let with_texts = Self {
            texts: Some(texts),
            ..self.clone()
        };
        Ok(Some((counts, Cluster(Arc::new(with_texts)))))
    }

    fn executors(
        &self,
        operator: &Deduplicate,
        children: &[Arc<dyn ExecutionPlan>],
        output: &Schema,
        options: &ConfigOptions,
    ) -> Result<Option<Arc<dyn Executors>>> {
        let settings = Settings::of(options);
        if settings.split == Split::None {
            return Ok(None);
        }
        let held = held_names(&children[0].schema(), output);
        match ClusterDeduplication::new(self, operator, children, &held, options) {
            Ok(executors) => Ok(Some(Arc::new(executors))),
            Err(reason) => stay(&settings, &reason).map(|()| None),
        }
    }

    fn shard_writers(&self, context: Arc<TaskContext>) -> Option<Arc<dyn ShardWriters>> {
        let split = Settings::of(context.session_config().options()).split;
        let writers = ClusterWriters {
            connection: self.connection.clone(),
            context,
        };
        (split != Split::None).then(|| Arc::new(writers) as _)
    }
}

impl Placement {
    pub fn new(connection: &Connection) -> Self {
        Self {
            connection: connection.clone(),
            #[cfg(feature = "embed")]
            texts: None,
        }
    }

    pub fn job(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        inputs: Vec<Arc<KeptJob>>,
        stage: &'static str,
    ) -> Job {
        Job {
            inputs,
            stage: Some(stage),
            ..Job::new(&self.connection, plan)
        }
    }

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
                executors: self.executors(job, &children, &plan.schema(), options)?,
                ..job.clone()
            };
            return WholeInputExec::plan(job, children, plan.schema());
        }
        let is_search = plan.is::<ThresholdIvfExec>();
        // A job's rows come back as one partition, which an operator above might not expect.
        let fits = is_top || plan.output_partitioning().partition_count() == 1;
        if fits && plan.exists(|part| Ok(is_heavy(&**part) || is_top && reads_storage(&**part)))? {
            let job = stages::of(&plan, &settings).and_then(stages::spread);
            match job.and_then(|job| ClusterExec::plan(&self.connection, job, &plan)) {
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
