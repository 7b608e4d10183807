//! Which rows are kept at one threshold.

use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::common::{Result as DataResult, internal_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use sieve_dedup::Verdicts;
use sieve_runtime::{batch_of, message};

use super::error::Result;
use super::searched::Searched;
use super::summary::Summary;
use crate::formats::columns_named;
use crate::measure::Measure;
use crate::spec::Spec;

/// A run that keeps no more than one in this many of its usable rows gets a warning.
const SUSPECT_RATIO: usize = 20;

/// The verdicts of a search at one threshold.
pub(super) struct Decision {
    pub searched: Arc<Searched>,
    pub verdicts: Arc<Verdicts>,
    /// Whether each row is kept, by position.
    pub keep: BooleanArray,
    pub summary: Summary,
}

impl Decision {
    /// Decides at `least_score`, which must be no lower than the search's.
    pub async fn new(searched: Arc<Searched>, least_score: f64, started: Instant) -> Result<Self> {
        let plan = &searched.plan;
        let Spec { metric, rule, .. } = plan.spec;
        let id = plan.binding.columns.id.as_ref();
        let verdicts = (searched.matches).verdicts(searched.resources(), rule, least_score, id);
        let verdicts = (verdicts.await?).reporting(|score| metric.oriented(score));
        let rows = searched.rows();
        let keep = verdicts.keep_mask();
        let summary = Summary {
            tau: metric.oriented(least_score),
            rows: rows.rows,
            kept: keep.true_count(),
            dropped: keep.false_count(),
            unusable: rows.rows - rows.usable,
            largest_group: verdicts.largest_group(),
            seconds: started.elapsed().as_secs_f64(),
            texts: plan.embedded.as_ref().and_then(|own| own.texts.clone()),
            pictures: plan.embedded.as_ref().and_then(|own| own.pictures.clone()),
            appended: None,
        };
        // Keeping few rows may be what was asked for, and so may finding all in a reference table.
        if plan.options.target_rows.is_none() && plan.spec.self_match && !plan.has_corpus() {
            warn_if_nearly_all_dropped(&summary, metric);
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
        let schema = Arc::clone(&self.searched.plan.schema);
        let keep = self.keep.clone();
        self.pass(&Arc::clone(&schema), move |first_row, batch| {
            let columns = columns_named(&batch, schema.fields())?;
            let own = batch_of(&schema, columns, batch.num_rows())?;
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
        let columns = self.searched.plan.input_columns();
        let batches = self.searched.map_batches(columns, move |first_row, batch| {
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

fn warn_if_nearly_all_dropped(summary: &Summary, metric: Measure) {
    let usable = summary.rows - summary.unusable;
    let left = usable - summary.dropped;
    // A small table cannot reach the ratio, but can still shrink to one row.
    if summary.dropped >= 5 && (left <= 1 || left * SUSPECT_RATIO <= usable) {
        let check = if summary.pictures.is_some() {
            message!("the pictures differ in more than small details, or give {CONFIRM}")
        } else if metric.of_vectors().is_some() && summary.texts.is_none() {
            message!("the vectors are embeddings and are read with the right {ENCODING}")
        } else {
            message!("{TEXT} names the right column")
        };
        let warning = check.after(format!(
            "nearly every row is dropped: {} of {} at a threshold of {}. If they are not duplicates, \
             tighten the threshold, or check that ",
            summary.dropped, summary.rows, summary.tau
        ));
        warning.warn();
    }
}
