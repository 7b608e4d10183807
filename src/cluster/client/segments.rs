//! The segments of a new index, as a job.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::TryStreamExt;
use sieve_lance::{BuiltSegment, Dataset};

use super::connection::Connection;
use super::job::Job;
use crate::cluster::task_exec::Work;
use crate::cluster::tasks::segments::SegmentsTask;
use crate::cluster::tasks::{Task, chunks};
use crate::config::Settings;
use crate::formats::origin::DatasetVersion;
use crate::lance_index::Recipe;
use crate::statement::SegmentBuilder;

#[async_trait]
impl SegmentBuilder for Connection {
    async fn build(
        &self,
        context: &Arc<TaskContext>,
        dataset: &Dataset,
        recipe: &Recipe,
    ) -> Result<Vec<BuiltSegment>> {
        let settings = Settings::of(context.session_config().options());
        let all: Vec<u32> = dataset.fragments().into_iter().collect();
        let fragments: Vec<Vec<u32>> = all
            .chunks(all.len().div_ceil(settings.tasks).max(1))
            .map(<[_]>::to_vec)
            .collect();
        let tasks = fragments.len();
        let task = SegmentsTask {
            dataset: DatasetVersion::of(dataset)?,
            recipe: recipe.clone(),
            fragments,
        };
        let plan = Task::Segments(Box::new(task)).times(tasks, &chunks::schema(), Vec::new())?;
        let metrics = ExecutionPlanMetricsSet::new();
        let mut segments = chunks::as_chunks(Job::new(self, plan).rows(context, &metrics).await?);
        let mut built = Vec::new();
        while let Some(bytes) = segments.try_next().await? {
            built.push(BuiltSegment::from_bytes(&bytes)?);
        }
        Ok(built)
    }
}
