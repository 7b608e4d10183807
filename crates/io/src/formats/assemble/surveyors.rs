//! Lets other processes survey the files that must be read whole, so that a cluster's client does not read them.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SessionState, TaskContext};
use serde::{Deserialize, Serialize};

use crate::formats::file::DataFile;
use crate::formats::format::InputFormat;
use crate::formats::storage::Storage;
use crate::formats::text::csv::{self, CsvSurvey};
use crate::formats::text::json::{self, JsonSurvey};
use crate::formats::webdataset::{self, TarSurvey};

/// Files with fewer bytes than this between them are surveyed sooner than they could be sent for.
const LEAST_SENT_BYTES: u64 = 4 << 20;

/// Other processes that survey files, such as the executors of a cluster.
#[async_trait]
pub trait Surveyors: Send + Sync {
    /// Returns what [`SurveyRequest::run`] gives for some of `requests`, each with its index. The others are surveyed by
    /// the caller, which then meets any error for itself.
    async fn survey(
        &self,
        requests: Vec<SurveyRequest>,
        context: Arc<TaskContext>,
    ) -> Vec<(usize, FileSurvey)>;
}

/// The extension of a session that has [`Surveyors`].
pub struct RemoteSurveyors(pub Arc<dyn Surveyors>);

/// A file whose columns and rows are known only once all of it is read. The description holds in any process.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SurveyRequest {
    file: DataFile,
    format: WholeFormat,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum WholeFormat {
    Csv { may_be_prose: bool },
    Json { cores: usize },
    Tar,
}

/// What such a file holds.
#[derive(Debug, Serialize, Deserialize)]
pub struct FileSurvey(pub(super) WholeSurvey);

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum WholeSurvey {
    Csv(CsvSurvey),
    Json(JsonSurvey),
    Tar(TarSurvey),
}

impl SurveyRequest {
    /// There is none for a format that has a header or a footer. A file of JSON is shared among `cores` cores, now and
    /// when it is read.
    pub(super) fn new(file: &DataFile, format: InputFormat, cores: usize) -> Option<Self> {
        let format = match format {
            InputFormat::Csv | InputFormat::Text => WholeFormat::Csv {
                may_be_prose: format == InputFormat::Text,
            },
            InputFormat::Json => WholeFormat::Json { cores },
            InputFormat::Tar => WholeFormat::Tar,
            _ => return None,
        };
        Some(Self {
            file: file.clone(),
            format,
        })
    }

    /// Surveys the file in this process.
    pub async fn run(self, runtime: Arc<RuntimeEnv>) -> Result<FileSurvey> {
        Storage::run(runtime, move |storage: &Storage| self.read(storage)).await
    }

    pub(super) fn read(&self, storage: &Storage) -> Result<FileSurvey> {
        let file = &self.file;
        file.guard(|| {
            Ok(FileSurvey(match self.format {
                WholeFormat::Csv { may_be_prose } => {
                    WholeSurvey::Csv(csv::survey(storage, file, may_be_prose)?)
                }
                WholeFormat::Json { cores } => {
                    WholeSurvey::Json(json::survey(storage, file, cores)?)
                }
                WholeFormat::Tar => WholeSurvey::Tar(webdataset::survey(storage, file)?),
            }))
        })
    }
}

/// For each of `requests`, the survey that the session's surveyors have made, if it has any and they have made one.
pub(super) async fn surveyed_elsewhere(
    state: &SessionState,
    requests: &[Option<SurveyRequest>],
) -> Vec<Option<FileSurvey>> {
    let mut surveys = Vec::from_iter(requests.iter().map(|_| None));
    let sizes = requests.iter().flatten().map(|request| request.file.size());
    let bytes: u64 = sizes.sum();
    if let Some(surveyors) = state.config().get_extension::<RemoteSurveyors>()
        && bytes >= LEAST_SENT_BYTES
    {
        let positions = Vec::from_iter((0..requests.len()).filter(|&at| requests[at].is_some()));
        let sent = Vec::from_iter(requests.iter().flatten().cloned());
        for (at, survey) in surveyors.0.survey(sent, state.task_ctx()).await {
            surveys[positions[at]] = Some(survey);
        }
    }
    surveys
}
