//! What executors run: each kind of task, as data that travels and as the code that does it.

pub(super) mod join_parts;
pub(super) mod merge;
pub(super) mod pairs;
pub(super) mod scan;
pub(super) mod search;
pub(super) mod segments;
mod shard_queries;
mod tables;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use serde::{Deserialize, Serialize};

pub(super) use self::tables::{SentRelation, Shards, check_source, is_repeatable};
use super::task_exec::{TaskRun, Work};
use crate::formats::origin::ScanOrigin;
use crate::physical_plan::{Batches, GroupEdges};

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Task {
    Scan(ScanOrigin),
    Search(Box<search::SearchTask>),
    Merge(merge::MergeTask),
    /// `duplicate_groups` of one partition. Its first two columns are edges again, and fewer.
    Groups,
    Pairs(Box<pairs::PairsTask>),
    Deal(Box<join_parts::DealTask>),
    Join(Box<join_parts::JoinTask>),
    Segments(Box<segments::SegmentsTask>),
}

#[async_trait]
impl Work for Task {
    fn name(&self) -> &'static str {
        match self {
            Self::Scan(origin) => origin.name(),
            Self::Search(_) => "ThresholdIvfExec",
            Self::Merge(_) => "MergeMatchesExec",
            Self::Groups => "DuplicateGroupsExec",
            Self::Pairs(_) | Self::Join(_) => "DuplicatePairsExec",
            Self::Deal(_) => "DealRowsExec",
            Self::Segments(_) => "BuildSegmentsExec",
        }
    }

    fn is_logged(&self) -> bool {
        !matches!(self, Self::Scan(_))
    }

    async fn run(&self, run: TaskRun) -> Result<Batches> {
        match self {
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
            Self::Pairs(task) => task.run(run).await,
            Self::Deal(task) => task.run(run).await,
            Self::Join(task) => task.run(run).await,
            Self::Segments(task) => task.run(run).await,
        }
    }
}
