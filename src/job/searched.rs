//! One search of a job's input: its rows and their matches.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::{Result as DataResult, exec_err};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use sieve_engine::dedup::Deduplication;
use sieve_engine::index::transient::Staged;
use sieve_engine::runtime::{Resources, batch_of};

use super::error::Result;
use super::plan::JobPlan;

pub(super) struct Searched {
    pub plan: JobPlan,
    pub matches: Deduplication,
}

impl Searched {
    pub async fn new(plan: JobPlan) -> Result<Self> {
        let tables = plan.search.open().await?;
        if let Some(texts) = &plan.text_summary {
            // A corpus that is appended to has its vectors, and its texts are not read.
            let references = if plan.options.append {
                0
            } else {
                tables.reference.rows()
            };
            texts.check_second_reading(tables.own.staged.rows + references)?;
        }
        let matches = plan.search.search(&tables).await?;
        Ok(Self { plan, matches })
    }

    /// Searches the same rows at another threshold. They are not read or indexed again.
    pub async fn again_at(self, tau: f64) -> Result<Self> {
        let Self { mut plan, matches } = self;
        let tables = matches.tables.clone();
        drop(matches);
        plan.set_searched_tau(tau).await?;
        let matches = plan.search.search(&tables).await?;
        Ok(Self { plan, matches })
    }

    pub fn resources(&self) -> &Resources {
        self.plan.search.resources()
    }

    /// The input's rows, in memory or spilled.
    pub fn rows(&self) -> &Arc<Staged> {
        &self.matches.tables.own.staged
    }

    /// How many rows would be dropped at each of `steps + 1` evenly spaced thresholds, ascending.
    pub async fn profile(&self, low: f64, high: f64, steps: u32) -> Result<Vec<ProfilePoint>> {
        let between =
            (1..steps).map(|step| low + (high - low) * f64::from(step) / f64::from(steps));
        let rounded = between.map(|tau| ((tau * 1e6).round() / 1e6).clamp(low, high));
        let mut thresholds: Vec<f64> = [low].into_iter().chain(rounded).chain([high]).collect();
        thresholds.dedup();
        let (rule, mut points) = (self.plan.search.operator.rule, Vec::new());
        for threshold in thresholds {
            let dropped = self
                .matches
                .dropped(self.resources(), rule, threshold)
                .await?;
            points.push(ProfilePoint {
                threshold,
                dropped,
                kept: self.rows().rows - dropped,
            });
            // Resolving does not wait for anything, and Ctrl-C needs a turn.
            tokio::task::yield_now().await;
        }
        Ok(points)
    }

    /// The named columns of the input's rows at `positions`, which ascend.
    pub async fn rows_at(&self, columns: &[&str], positions: &[u32]) -> Result<Vec<RecordBatch>> {
        let columns: Vec<String> = columns.iter().map(|&name| name.to_owned()).collect();
        let project = move |_, batch: RecordBatch| {
            let indices = columns.iter().map(|name| batch.schema_ref().index_of(name));
            Ok(batch.project(&indices.collect::<Result<Vec<_>, _>>()?)?)
        };
        Ok(pick_rows(
            self.rows().map_batches(self.resources(), project),
            positions,
        )
        .await?)
    }
}

/// What one threshold would do.
#[derive(Clone, Copy, serde::Serialize)]
pub(super) struct ProfilePoint {
    pub threshold: f64,
    pub kept: usize,
    pub dropped: usize,
}

/// The rows of `batches` at `positions`, which ascend. It reads no further than the last.
pub(super) async fn pick_rows(
    batches: BoxStream<'static, DataResult<RecordBatch>>,
    mut positions: &[u32],
) -> DataResult<Vec<RecordBatch>> {
    let (mut batches, mut picked, mut first) = (batches.fuse(), Vec::new(), 0);
    while !positions.is_empty() {
        let Some(batch) = batches.try_next().await? else {
            return exec_err!(
                "a table has fewer rows than when it was searched; run the job again"
            );
        };
        let end = first + batch.num_rows() as u32;
        let (inside, later) = positions.split_at(positions.partition_point(|&at| at < end));
        if !inside.is_empty() {
            let rows = UInt32Array::from_iter_values(inside.iter().map(|at| at - first));
            picked.push(take_rows(&batch, &rows)?);
        }
        (positions, first) = (later, end);
    }
    Ok(picked)
}

/// Unlike Arrow's `take_record_batch`, this works on a batch with no columns.
fn take_rows(batch: &RecordBatch, rows: &UInt32Array) -> DataResult<RecordBatch> {
    let columns = batch
        .columns()
        .iter()
        .map(|column| take(column, rows, None));
    batch_of(
        batch.schema_ref(),
        columns.collect::<Result<_, _>>()?,
        rows.len(),
    )
}
