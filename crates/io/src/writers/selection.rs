//! What becomes of each row that is copied from an input.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use sieve_runtime::batch_of;

use crate::formats::SPARK_SCHEMA;

#[derive(Clone)]
pub enum Selection {
    /// Only the rows whose bit is set are written.
    Kept(BooleanBuffer),
    /// Every row is written, with more columns after its own.
    Marked(Marks),
}

/// Columns to add to some rows. They are made a batch at a time, as they are needed.
#[derive(Clone)]
pub struct Marks {
    pub(super) schema: SchemaRef,
    rows: Range<usize>,
    columns: Arc<dyn Fn(Range<usize>) -> Result<Vec<ArrayRef>> + Send + Sync>,
}

impl Marks {
    /// `columns` gives the values for any range of the `rows` rows.
    pub fn new(
        schema: SchemaRef,
        rows: usize,
        columns: impl Fn(Range<usize>) -> Result<Vec<ArrayRef>> + Send + Sync + 'static,
    ) -> Self {
        Self {
            schema,
            rows: 0..rows,
            columns: Arc::new(columns),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(super) fn batch(&self, first_row: usize, rows: usize) -> Result<RecordBatch> {
        let start = self.rows.start + first_row;
        batch_of(&self.schema, (self.columns)(start..start + rows)?, rows)
    }

    /// Returns the schema that rows of `own` have with the columns of `marks`.
    pub fn added_to(own: &Schema, marks: &Schema) -> SchemaRef {
        let fields = own.fields().iter().chain(marks.fields()).cloned();
        let mut metadata = own.metadata().clone();
        metadata.remove(SPARK_SCHEMA);
        Arc::new(Schema::new_with_metadata(Vec::from_iter(fields), metadata))
    }
}

impl Selection {
    /// The number of rows that it decides about.
    pub fn len(&self) -> usize {
        match self {
            Self::Kept(keep) => keep.len(),
            Self::Marked(marks) => marks.len(),
        }
    }

    pub fn rows_written(&self) -> usize {
        match self {
            Self::Kept(keep) => keep.count_set_bits(),
            Self::Marked(marks) => marks.len(),
        }
    }

    /// Returns the selection of only `rows`, which must be among its own.
    #[must_use]
    pub fn slice(&self, rows: Range<usize>) -> Self {
        match self {
            Self::Kept(keep) => Self::Kept(keep.slice(rows.start, rows.len())),
            Self::Marked(marks) => Self::Marked(Marks {
                rows: marks.rows.start + rows.start..marks.rows.start + rows.end,
                ..marks.clone()
            }),
        }
    }

    /// Returns the schema that rows of `own` are written with.
    pub fn schema(&self, own: &SchemaRef) -> SchemaRef {
        match self {
            Self::Kept(_) => Arc::clone(own),
            Self::Marked(marks) => Marks::added_to(own, &marks.schema),
        }
    }

    /// Returns what is written of `batch`, whose rows must be among its own from `first_row` on.
    pub fn apply(&self, first_row: usize, batch: &RecordBatch) -> Result<RecordBatch> {
        let rows = batch.num_rows();
        match self {
            Self::Kept(keep) => {
                let keep = BooleanArray::from(keep.slice(first_row, rows));
                Ok(filter_record_batch(batch, &keep)?)
            }
            Self::Marked(marks) => {
                let columns = [batch.columns(), marks.batch(first_row, rows)?.columns()].concat();
                batch_of(&self.schema(batch.schema_ref()), columns, rows)
            }
        }
    }
}

/// Rows are known only by their positions, so a file with another number of them cannot be written.
pub(super) fn other_row_count(file: &str, searched: usize) -> DataFusionError {
    exec_datafusion_err!(
        "{file} has changed since it was searched, and no longer has {searched} rows; run the job again"
    )
}
