//! What a search found, for the caller to inspect and write.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::SendableRecordBatchStream;
use futures::future::BoxFuture;
use sieve_runtime::message;

use super::decision::Decision;
use super::destination::Destinations;
use super::error::{Error, Result, boxed};
use super::examples::{self, Example};
use super::options::Outputs;
use super::resume::check_outside;
use super::resume::outputs::OutputCheckpoint;
use super::summary::Summary;
use super::{duplicates, report, write};
use crate::spec::Spec;

/// The rows of a job, and which of them are kept. Clones share them, and they count against the
/// session's memory limit until the last clone is dropped.
#[derive(Clone)]
pub struct Outcome(Arc<Decision>);

impl Outcome {
    pub(super) fn new(decision: Decision) -> Self {
        Self(Arc::new(decision))
    }

    /// The counts.
    pub fn summary(&self) -> &Summary {
        &self.0.summary
    }

    /// Whether each row of the input is kept, by position.
    pub fn keep(&self) -> BooleanArray {
        self.0.keep.clone()
    }

    /// The input's columns, which are those of [`Outcome::kept`].
    pub fn schema(&self) -> SchemaRef {
        Arc::clone(&self.0.searched.plan.schema)
    }

    /// The kept rows, in input order. Each call starts from the first, and does not read the input again.
    pub fn kept(&self) -> SendableRecordBatchStream {
        self.0.kept()
    }

    /// A row for each dropped row, in input order:
    ///
    /// | Column | Holds |
    /// | --- | --- |
    /// | `position` | Its position in the input |
    /// | `duplicate_of`, `duplicate_similarity`, `group_size` | As in SQL |
    /// | `duplicate_of_position` | The kept row's position, in the input or in its reference table |
    /// | `source` | With several inputs, the one that it is in |
    /// | `duplicate_source` | With several tables, the one that the kept row is in |
    /// | The id column | If there is one |
    pub fn duplicates(&self) -> BoxFuture<'static, Result<RecordBatch>> {
        self.start(|decision| async move { duplicates::by_position(&decision).await })
    }

    /// Up to `count` dropped rows with their kept rows, spread from the least similar to the most.
    pub fn examples(&self, count: usize) -> BoxFuture<'static, Result<Vec<Example>>> {
        self.start(move |decision| async move { examples::spread(&decision, count).await })
    }

    /// The report, as one HTML page with no scripts.
    pub fn report(&self) -> BoxFuture<'static, Result<String>> {
        self.start(|decision| async move { report::render(&decision).await })
    }

    /// The outcome at another threshold, no lower than the one that was searched. It comes from the
    /// matches already found, so with the `exact` window it is that of a new search.
    pub fn at(&self, tau: f64) -> BoxFuture<'static, Result<Self>> {
        self.start(move |decision| async move {
            let searched = Arc::clone(&decision.searched);
            let spec = Spec {
                tau: Some(tau),
                ..searched.plan.spec.clone()
            };
            spec.check(true)?;
            let score = spec.metric.oriented(tau);
            if score < searched.matches.least_score() {
                let loosest = spec.metric.oriented(searched.matches.least_score());
                let bound = if spec.metric.is_distance() { "most" } else { "least" };
                let looser = if spec.metric.is_distance() { "higher" } else { "lower" };
                return Err(Error::invalid(message!(
                    "{TAU} must be at {bound} the {loosest} that was searched, not {tau}; search again for a {looser} one"
                )));
            }
            Decision::new(searched, score, Instant::now()).await.map(Self::new)
        })
    }

    /// Writes the kept rows to `path`, which must not exist. Its extension gives the format, and a
    /// final slash makes it a folder with a file for each of the input's, which are read again.
    pub fn write(&self, path: impl Into<String>) -> BoxFuture<'static, Result<()>> {
        self.write_all(Outputs {
            kept: Some(path.into()),
            ..Outputs::default()
        })
    }

    /// Writes `outputs`, which appear only when all are complete.
    pub fn write_all(&self, outputs: Outputs) -> BoxFuture<'static, Result<()>> {
        self.start(|decision| async move {
            let plan = &decision.searched.plan;
            let mut checkpoint = None;
            if let Some(resume) = &plan.resume {
                check_outside(resume.checkpoint.name(), outputs.paths())?;
                checkpoint = Some(OutputCheckpoint {
                    checkpoint: resume.reopen().await?,
                    tau: Some(decision.summary.tau),
                });
            }
            let inputs = &plan.tables.paths_read;
            let destinations =
                Destinations::open(&plan.ctx, &outputs, inputs, checkpoint.as_ref()).await?;
            write::check(plan, &destinations).await?;
            write::write(&decision, destinations, async { Ok(()) }).await
        })
    }

    fn start<T, F>(&self, work: impl FnOnce(Arc<Decision>) -> F) -> BoxFuture<'static, Result<T>>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let spelling = self.0.searched.plan.options.spelling;
        boxed(spelling, work(Arc::clone(&self.0)))
    }
}

impl fmt::Debug for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("Outcome").field(self.summary()).finish()
    }
}
