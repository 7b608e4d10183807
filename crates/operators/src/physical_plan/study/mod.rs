//! Measures an index, or a workload on it, from a sample.

mod index_stats;
mod profiles;
mod sample;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use futures::{StreamExt, stream};

use self::sample::Trial;
use super::Batches;
use super::SearchInputs;
use super::whole_input::{Job, Run};
use sieve_engine::search::{SearchParams, StopRule};

#[derive(Clone, Copy, Debug)]
pub enum Question {
    IndexStats,
    Windows,
    Thresholds,
}

impl Question {
    pub fn schema(self) -> Schema {
        use DataType::{Float64, Int64, Utf8};
        let columns: &[(&str, DataType)] = match self {
            Self::IndexStats => &[
                ("segment", Int64),
                ("type", Utf8),
                ("rows", Int64),
                ("unindexed_rows", Int64),
                ("partitions", Int64),
                ("cv", Float64),
                ("gini", Float64),
                ("max_over_mean", Float64),
                ("misassigned_share", Float64),
            ],
            Self::Windows => &[
                ("window", Int64),
                ("mean_partitions", Float64),
                ("loss", Float64),
                ("recall", Float64),
            ],
            Self::Thresholds => &[
                ("threshold", Float64),
                ("share_0", Float64),
                ("share_1_to_9", Float64),
                ("share_10_to_49", Float64),
                ("share_50_plus", Float64),
                ("last_rank_median", Int64),
                ("last_rank_p90", Int64),
            ],
        };
        let field =
            |(name, data_type): &(&str, DataType)| Field::new(*name, data_type.clone(), true);
        Schema::new(columns.iter().map(field).collect::<Vec<_>>())
    }
}

#[derive(Debug)]
pub struct Study {
    pub question: Question,
    pub inputs: SearchInputs,
    pub params: SearchParams,
    pub thresholds: Vec<f64>,
    /// How many rows to sample.
    pub sample: usize,
}

#[async_trait]
impl Job for Study {
    fn name(&self) -> &'static str {
        "StudyExec"
    }

    fn explain(&self) -> Vec<(&'static str, String)> {
        vec![
            ("of", format!("{:?}", self.question)),
            ("sample", self.sample.to_string()),
            ("index", self.inputs.corpus.describe(self.inputs.metric)),
        ]
    }

    fn keeps_row_count(&self) -> bool {
        false
    }

    async fn run(&self, run: Run) -> Result<Batches> {
        let corpus = self
            .inputs
            .open(
                &run.resources,
                &run.context,
                self.inputs.split(&run.children).1,
                Vec::new(),
                StopRule::Full,
            )
            .await?;
        let columns = match self.question {
            Question::IndexStats => {
                index_stats::columns(&run.resources, &corpus.corpus.indexes, self.sample).await?
            }
            Question::Windows => {
                profiles::windows(
                    &Trial::new(&self.inputs, self.sample, &run, corpus).await?,
                    self.params,
                )
                .await?
            }
            Question::Thresholds => {
                profiles::thresholds(
                    &Trial::new(&self.inputs, self.sample, &run, corpus).await?,
                    &self.thresholds,
                )
                .await?
            }
        };
        let batch = RecordBatch::try_new(Arc::clone(&run.schema), columns)?;
        Ok(stream::iter([Ok(batch)]).boxed())
    }
}
