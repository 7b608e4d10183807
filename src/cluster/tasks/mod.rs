//! What executors run: each kind of task, as data that travels and as the code that does it.

pub(super) mod chunks;
pub(super) mod deduplicate;
mod kept;
pub(super) mod merge;
pub(super) mod read;
pub(super) mod scan;
pub(super) mod search;
pub(super) mod segments;
mod shard_queries;
pub(super) mod survey;
mod tables;
#[cfg(feature = "embed")]
pub(super) mod texts;
pub(super) mod write;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use serde::{Deserialize, Serialize};

pub(super) use self::kept::Locations;
pub(super) use self::tables::{SentRelation, Shards, check_source, is_repeatable};
use super::task_exec::{TaskRun, Work};
use crate::formats::origin::ScanOrigin;
use crate::physical_plan::{Batches, GroupEdges};

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Task {
    Survey(survey::SurveyTask),
    Scan(ScanOrigin),
    Search(Box<search::SearchTask>),
    Merge(merge::MergeTask),
    /// `duplicate_groups` of one partition. Its first two columns are edges again, and fewer.
    Groups,
    Read(Box<read::ReadTask>),
    Deduplicate(Box<deduplicate::DeduplicateTask>),
    Write(Box<write::WriteTask>),
    Segments(Box<segments::SegmentsTask>),
    #[cfg(feature = "embed")]
    Texts(Box<texts::TextsTask>),
}

#[async_trait]
impl Work for Task {
    fn name(&self) -> &'static str {
        match self {
            Self::Survey(_) => "SurveyFilesExec",
            Self::Scan(origin) => origin.name(),
            Self::Search(_) => "ThresholdIvfExec",
            Self::Merge(_) => "MergeMatchesExec",
            Self::Groups => "DuplicateGroupsExec",
            Self::Read(_) => "ReadRowsExec",
            Self::Deduplicate(task) => task.name(),
            Self::Write(_) => "WriteShardExec",
            Self::Segments(_) => "BuildSegmentsExec",
            #[cfg(feature = "embed")]
            Self::Texts(task) => task.name(),
        }
    }

    fn is_logged(&self) -> bool {
        !matches!(self, Self::Scan(_))
    }

    async fn run(&self, run: TaskRun) -> Result<Batches> {
        match self {
            Self::Survey(task) => task.run(run).await,
            Self::Scan(origin) => origin.run(run).await,
            Self::Search(task) => task.run(run).await,
            Self::Merge(task) => task.run(run),
            Self::Groups => {
                GroupEdges::components(
                    &run.context,
                    run.read(run.input()?)?,
                    Arc::clone(&run.schema),
                )
                .await
            }
            Self::Read(task) => task.run(run).await,
            Self::Deduplicate(task) => task.run(run).await,
            Self::Write(task) => task.run(run).await,
            Self::Segments(task) => task.run(run).await,
            #[cfg(feature = "embed")]
            Self::Texts(task) => task.run(run).await,
        }
    }
}
