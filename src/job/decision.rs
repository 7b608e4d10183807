//! Which rows are kept at one threshold.

use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::common::{Result as DataResult, internal_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use serde::Serialize;
use sieve_engine::dedup::Verdicts;
use sieve_engine::runtime::batch_of;

use super::append::AppendSummary;
use super::error::Result;
use super::searched::Searched;
use super::text_summary::TextSummary;

/// A run that keeps no more than one in this many of its usable rows gets a warning.
const SUSPECT_RATIO: usize = 20;

/// What a job found. As JSON it is what `sieve dedup --json` prints.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The threshold.
    pub tau: f64,
    /// The rows of the input.
    pub rows: usize,
    /// The rows kept.
    pub kept: usize,
    /// The rows dropped.
    pub dropped: usize,
    /// The rows whose vector is null, zero or not finite, or whose text is null or blank. They are kept.
    pub unusable: usize,
    /// The most rows that one kept or reference row stands for, with itself.
    pub largest_group: usize,
    /// How long it took.
    pub seconds: f64,
    /// Present if texts were embedded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub texts: Option<TextSummary>,
    /// Present if the kept rows were added to a corpus.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub appended: Option<AppendSummary>,
}

pub(super) struct Decision {
    pub searched: Arc<Searched>,
    pub verdicts: Arc<Verdicts>,
    /// By position.
    pub keep: BooleanArray,
    pub summary: Summary,
}

impl Decision {
    /// `tau` is no lower than the search's.
    pub async fn new(searched: Arc<Searched>, tau: f64, started: Instant) -> Result<Self> {
        let (operator, rows) = (&searched.plan.search.operator, searched.rows());
        let id = operator.columns.id_column();
        let verdicts = (searched.matches)
            .verdicts(
                searched.resources(),
                operator.rule,
                operator.metric.oriented(tau),
                id.as_ref(),
            )
            .await?
            .reporting(|score| operator.metric.oriented(score));
        let keep = verdicts.keep_mask();
        let summary = Summary {
            tau,
            rows: rows.rows,
            kept: keep.true_count(),
            dropped: keep.false_count(),
            unusable: rows.rows - rows.usable,
            largest_group: verdicts.largest_group(),
            seconds: started.elapsed().as_secs_f64(),
            texts: searched.plan.text_summary.clone(),
            appended: None,
        };
        // Keeping few rows may be what was asked for, and so may finding all in a reference table.
        let has_corpus = (searched.plan.append.iter()).any(|append| append.corpus.exists());
        if searched.plan.options.target_rows.is_none()
            && operator.matching.self_match
            && !has_corpus
        {
            warn_if_nearly_all_dropped(&summary);
        }
        Ok(Self {
            verdicts: Arc::new(verdicts),
            searched,
            keep,
            summary,
        })
    }

    /// One pass over the kept rows, in input order.
    pub fn kept(&self) -> SendableRecordBatchStream {
        let (schema, keep) = (Arc::clone(&self.searched.plan.schema), self.keep.clone());
        self.pass(&Arc::clone(&schema), move |first_row, batch| {
            let columns = schema.fields().iter().map(|field| column(&batch, field));
            let own = batch_of(
                &schema,
                columns.collect::<DataResult<_>>()?,
                batch.num_rows(),
            )?;
            Ok(filter_record_batch(
                &own,
                &keep.slice(first_row, own.num_rows()),
            )?)
        })
    }

    /// What `work` makes of each batch of the input and the position of its first row.
    pub fn pass(
        &self,
        schema: &SchemaRef,
        work: impl Fn(usize, RecordBatch) -> DataResult<RecordBatch> + Send + Sync + 'static,
    ) -> SendableRecordBatchStream {
        let resources = self.searched.resources();
        let progress = Arc::clone(&resources.progress);
        progress.begin("writing rows", Some(self.summary.rows));
        let batches = self
            .searched
            .rows()
            .map_batches(resources, move |first_row, batch| {
                progress.advance(batch.num_rows());
                work(first_row, batch)
            });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(schema), batches))
    }
}

pub(super) fn column(batch: &RecordBatch, field: &Field) -> DataResult<ArrayRef> {
    let found = batch.column_by_name(field.name()).cloned();
    found.ok_or_else(|| internal_datafusion_err!("the column '{}' was not read", field.name()))
}

fn warn_if_nearly_all_dropped(summary: &Summary) {
    let usable = summary.rows - summary.unusable;
    let left = usable - summary.dropped;
    // A small table cannot reach the ratio, but can still shrink to one row.
    if summary.dropped >= 5 && (left <= 1 || left * SUSPECT_RATIO <= usable) {
        log::warn!(
            "nearly every row is dropped: {} of {} at a threshold of {}. If they are not duplicates, \
             raise the threshold, or check that the vectors are embeddings and are read with the right --encoding",
            summary.dropped,
            summary.rows,
            summary.tau
        );
    }
}
