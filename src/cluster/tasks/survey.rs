//! Surveys some of the files of a table that the client is opening.

use datafusion::common::Result;
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

use super::chunks::as_batches;
use crate::cluster::task_exec::TaskRun;
use crate::formats::SurveyRequest;
use crate::packed::pack;
use crate::physical_plan::Batches;

/// It gives a chunk for each file of its slice, with the file's index and its survey.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct SurveyTask(pub Vec<SurveyRequest>);

impl SurveyTask {
    pub(super) async fn run(&self, run: TaskRun) -> Result<Batches> {
        let mut chunks = Vec::new();
        for at in run.slice.of(0..self.0.len()) {
            // The client surveys the rest itself, and so reports a file that is at fault as one process would.
            match self.0[at].clone().run(run.context.runtime_env()).await {
                Ok(survey) => chunks.push(pack(&(at, survey))),
                Err(error) => log::warn!("a file is left to the client: {}", error.message()),
            }
        }
        Ok(as_batches(stream::iter(chunks).boxed()))
    }
}
