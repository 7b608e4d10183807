//! One search of a job's input: its rows and their matches.

use std::collections::HashSet;
use std::ops::Deref;

use datafusion::arrow::array::{BooleanArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::Result as DataResult;
use datafusion::common::runtime::SpawnedTask;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use sieve_report::decimals;
use sieve_runtime::{Resources, batch_of};

use super::error::Result;
use super::input_rows::{changed_input, read_columns, side_by_side};
use super::plan::{Held, JobPlan};
use crate::physical_plan::{Deduplicate, Matches, OpenTables, OwnRows, Run};

/// A job whose tables have been read and indexed, and can be searched at any threshold.
pub(super) struct OpenJob {
    pub plan: JobPlan,
    pub operator: Deduplicate,
    pub run: Run,
    pub tables: OpenTables,
}

impl OpenJob {
    pub async fn new(mut plan: JobPlan, held: Held) -> Result<Self> {
        let (operator, run) = plan.start(held).await?;
        let tables = operator.open(&run).await?;
        if let Some(embedded) = &plan.embedded {
            // A corpus that is appended to has its vectors, and its texts are not read.
            let references = if plan.options.append {
                0
            } else {
                tables.keys.all_reference_rows()
            };
            embedded.check_second_reading(tables.own.rows + references)?;
        }
        Ok(Self {
            plan,
            operator,
            run,
            tables,
        })
    }

    /// Finds the matches that score `least_score` or more.
    pub async fn search(self, least_score: f64) -> Result<Searched> {
        let checkpoint = (self.plan.resume.as_ref()).map(|resume| resume.checkpoint.clone());
        let matches = self
            .operator
            .search(&self.run, &self.tables, least_score, checkpoint);
        Ok(Searched {
            matches: matches.await?,
            job: self,
        })
    }

    pub fn resources(&self) -> &Resources {
        &self.run.resources
    }

    /// The input's rows, as the search read them.
    pub fn rows(&self) -> &OwnRows {
        &self.tables.own
    }

    /// Applies `work` to each batch of the input and its first row's position, in parallel and in order. The batches
    /// have the columns that are held, and also those of `wanted`, which are read again if need be.
    pub fn map_batches<T: Send + 'static>(
        &self,
        mut wanted: Vec<String>,
        work: impl Fn(usize, RecordBatch) -> DataResult<T> + Send + Sync + 'static,
    ) -> BoxStream<'static, DataResult<T>> {
        let resources = self.resources();
        let held = self.run.schema.fields().iter().map(|field| field.name());
        let held: HashSet<&String> = held.collect();
        wanted.retain(|name| !held.contains(name));
        if wanted.is_empty() {
            return self.rows().map_batches(resources, work);
        }
        let held = self.rows().map_batches(resources, |_, batch| Ok(batch));
        let others = read_columns(self.plan.ctx.state(), self.plan.input().clone(), wanted);
        let work = move |(first_row, batch)| work(first_row, batch);
        (resources.batch_workers()).map_stream(side_by_side(held, others), work)
    }
}

/// A job and its matches. It dereferences to the job.
pub(super) struct Searched {
    job: OpenJob,
    pub matches: Matches,
}

impl Deref for Searched {
    type Target = OpenJob;

    fn deref(&self) -> &OpenJob {
        &self.job
    }
}

impl Searched {
    /// Returns the plan, and frees the rows and matches on a thread of their own, since closing a large scratch file
    /// takes a while. The task ends once they are gone.
    pub fn into_plan(self) -> (JobPlan, SpawnedTask<()>) {
        let Self { job, matches } = self;
        let OpenJob {
            plan, run, tables, ..
        } = job;
        let free = move || drop((matches, tables, run));
        (plan, SpawnedTask::spawn_blocking(free))
    }

    /// Searches the same rows at another threshold. They are not read or indexed again.
    pub async fn again_at(self, least_score: f64) -> Result<Self> {
        drop(self.matches);
        self.job.search(least_score).await
    }

    /// Adds the matches in the corpus that the search missed for the rows that it keeps.
    pub async fn look_again(&mut self) -> Result<()> {
        let job = &self.job;
        Ok((self
            .matches
            .look_again(&job.operator, job.resources(), &job.tables))
        .await?)
    }

    /// Whether each row is kept at `least_score`, which must be no lower than the search's.
    pub async fn keep_mask(&self, least_score: f64) -> Result<BooleanArray> {
        let rule = self.plan.spec.rule;
        Ok((self.matches.keep_mask(self.resources(), rule, least_score)).await?)
    }

    /// What `steps + 1` evenly spaced thresholds would do, from the score `low` up to `high`.
    pub async fn profile(&self, low: f64, high: f64, steps: u32) -> Result<Vec<ProfilePoint>> {
        // The thresholds between the ends are rounded, since a user may want to type one.
        let digits = decimals(low, high, 6);
        let between = (1..steps).map(|step| {
            let score = low + (high - low) * f64::from(step) / f64::from(steps);
            let rounded = format!("{score:.digits$}").parse().unwrap_or(score);
            f64::clamp(rounded, low, high)
        });
        let mut scores: Vec<f64> = [low].into_iter().chain(between).chain([high]).collect();
        scores.dedup();
        let mut points = Vec::new();
        for score in scores {
            let keep = self.keep_mask(score).await?;
            points.push(ProfilePoint {
                score,
                kept: keep.true_count(),
            });
            // Resolving does not wait for anything, and Ctrl-C needs a turn.
            tokio::task::yield_now().await;
        }
        Ok(points)
    }

    /// The named columns of the input's rows at `positions`, which ascend.
    pub async fn rows_at(&self, columns: &[&str], positions: &[u32]) -> Result<Vec<RecordBatch>> {
        let columns: Vec<String> = columns.iter().map(|&name| name.to_owned()).collect();
        let wanted = columns.clone();
        let project = move |_, batch: RecordBatch| {
            let indices = columns.iter().map(|name| batch.schema_ref().index_of(name));
            Ok(batch.project(&indices.collect::<Result<Vec<_>, _>>()?)?)
        };
        Ok(pick_rows(self.map_batches(wanted, project), positions).await?)
    }
}

/// What one threshold would do.
#[derive(Clone, Copy)]
pub(super) struct ProfilePoint {
    /// The threshold, as the least score of a match.
    pub score: f64,
    pub kept: usize,
}

/// The rows of `batches` at `positions`, which ascend. It reads no further than the last.
pub(super) async fn pick_rows(
    batches: BoxStream<'static, DataResult<RecordBatch>>,
    mut positions: &[u32],
) -> DataResult<Vec<RecordBatch>> {
    let mut batches = batches.fuse();
    let mut picked = Vec::new();
    let mut first = 0;
    while !positions.is_empty() {
        let Some(batch) = batches.try_next().await? else {
            return Err(changed_input());
        };
        let end = first + batch.num_rows() as u32;
        let (inside, later) = positions.split_at(positions.partition_point(|&at| at < end));
        if !inside.is_empty() {
            let rows = UInt32Array::from_iter_values(inside.iter().map(|at| at - first));
            picked.push(take_rows(&batch, &rows)?);
        }
        positions = later;
        first = end;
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
