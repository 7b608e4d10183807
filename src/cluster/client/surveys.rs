//! The surveys of a table's files, as a job.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::{StreamExt, TryStreamExt};

use super::connection::Connection;
use super::job::Job;
use crate::cluster::Address;
use crate::cluster::task_exec::Work;
use crate::cluster::tasks::survey::SurveyTask;
use crate::cluster::tasks::{Task, chunks};
use crate::config::{Settings, Split};
use crate::formats::{FileSurvey, SurveyRequest, Surveyors};
use crate::packed::unpack;

/// It has the scheduler's address and no connection. A table may be opened on a spare runtime while that of the session's
/// connection is blocked.
pub(super) struct ClusterSurveyors(pub Address);

#[async_trait]
impl Surveyors for ClusterSurveyors {
    async fn survey(
        &self,
        requests: Vec<SurveyRequest>,
        context: Arc<TaskContext>,
    ) -> Vec<(usize, FileSurvey)> {
        let settings = Settings::of(context.session_config().options());
        if settings.split == Split::None {
            return Vec::new();
        }
        let surveys = self.run(requests, settings.tasks, &context).await;
        // The statement may need no executor, and if it does, its own job will report the fault.
        surveys.unwrap_or_else(|error| {
            log::info!("the files are surveyed here: {}", error.message());
            Vec::new()
        })
    }
}

impl ClusterSurveyors {
    async fn run(
        &self,
        requests: Vec<SurveyRequest>,
        tasks: usize,
        context: &TaskContext,
    ) -> Result<Vec<(usize, FileSurvey)>> {
        let connection = Connection::open(&self.0).await?;
        let tasks = tasks.min(requests.len());
        let plan =
            Task::Survey(SurveyTask(requests)).times(tasks, &chunks::schema(), Vec::new())?;
        let job = Job {
            stage: None,
            ..Job::new(&connection, plan)
        };
        let metrics = ExecutionPlanMetricsSet::new();
        let surveys = chunks::as_chunks(job.rows(context, &metrics).await?);
        surveys.map(|chunk| unpack(&chunk?)).try_collect().await
    }
}
