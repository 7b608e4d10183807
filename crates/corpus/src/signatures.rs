//! The column in which a corpus of texts keeps a signature of each row, so that a run reads only the rows that may match.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::common::{Result, plan_err};
use futures::TryStreamExt;
use sieve_lance::{Dataset, Selection};
use sieve_runtime::Resources;
use sieve_shingles::{ChosenRows, Measure, Probe};

use crate::Comparison;

const COLUMN: &str = "sieve_signature";
/// The key in the column's metadata that says what was signed. Unlike the table's metadata, it goes with a copy.
const SIGNED_KEY: &str = "sieve:signature";
/// A row with no signature is read by every run. Once more than one in this many has none, the column is written again.
const MOST_UNSIGNED: usize = 32;

/// Whether `field` holds signatures, and not a user's values that happen to have that name.
pub fn is_signatures(field: &Field) -> bool {
    field.name() == COLUMN
        && (field.metadata().contains_key(SIGNED_KEY)
            || matches!(field.data_type(), DataType::FixedSizeBinary(_)))
}

/// Returns the columns of `schema` that are the user's own.
pub fn without_signatures(schema: &Schema) -> SchemaRef {
    let own = schema.fields().iter().filter(|field| !is_signatures(field));
    let own = Vec::from_iter(own.cloned());
    Arc::new(Schema::new_with_metadata(own, schema.metadata().clone()))
}

/// The column of signatures, as a run that compares in one way needs it.
#[derive(Clone, Debug)]
pub struct SignatureColumn(pub FieldRef);

impl SignatureColumn {
    pub fn new(comparison: &Comparison, measure: Measure) -> Result<Self> {
        let signed = serde_json::to_string(comparison).map_err(std::io::Error::from)?;
        let data_type = DataType::FixedSizeBinary(measure.signature_bytes() as i32);
        let metadata = HashMap::from([(SIGNED_KEY.to_owned(), signed)]);
        let field = Field::new(COLUMN, data_type, true).with_metadata(metadata);
        Ok(Self(Arc::new(field)))
    }

    pub fn name(&self) -> &str {
        self.0.name()
    }

    /// Fails if the table that `name` describes, which has the columns `schema`, uses the column's name for something else.
    pub fn check_name_is_free(&self, name: &str, schema: &Schema) -> Result<()> {
        if without_signatures(schema).index_of(COLUMN).is_ok() {
            return plan_err!(
                "{name} has a column '{COLUMN}', where a corpus keeps the signatures of its texts; rename it, or leave it out"
            );
        }
        Ok(())
    }

    /// Returns `schema` with this column, in the place of any other signatures or else at the end.
    pub fn added_to(&self, schema: &Schema) -> SchemaRef {
        let mut fields = schema.fields().to_vec();
        match schema.index_of(COLUMN) {
            Ok(at) => fields[at] = Arc::clone(&self.0),
            Err(_) => fields.push(Arc::clone(&self.0)),
        }
        Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone()))
    }

    /// Whether `corpus` has this column, and not none or the signatures of something else.
    pub fn is_in(&self, corpus: &Dataset) -> bool {
        corpus.schema().fields()[..].contains(&self.0)
    }

    /// Returns the rows of `corpus` that `probe` may match, and those with no signature. It is `None` if so many have
    /// none that all should be read and signed.
    pub async fn candidates(
        &self,
        resources: &Resources,
        corpus: &Dataset,
        probe: Probe,
    ) -> Result<Option<ChosenRows>> {
        let table_rows = corpus.count_rows().await?;
        if u32::try_from(table_rows).is_err() {
            return plan_err!("'{}' has too many rows for one search", corpus.uri());
        }
        let progress = Arc::clone(&resources.progress);
        progress.begin("reading signatures", Some(table_rows));
        let buffer_bytes = (resources.memory.limit() / 16).clamp(8 << 20, 64 << 20) as u64;
        let batches = corpus.scan(&[COLUMN], Selection::Positions(0..table_rows), buffer_bytes)?;
        let mut next_row = 0;
        let numbered = batches.map_ok(move |batch| {
            let first_row = next_row;
            next_row += batch.num_rows() as u32;
            (first_row, batch)
        });
        let choose = move |(first_row, batch): (u32, RecordBatch)| {
            let signatures = &batch[COLUMN];
            let rows = signatures.as_fixed_size_binary().iter().zip(first_row..);
            let chosen = rows.filter(|(own, _)| own.is_none_or(|own| probe.may_match(own)));
            let chosen = Vec::from_iter(chosen.map(|(_, position)| position));
            progress.advance(batch.num_rows());
            Ok((chosen, signatures.null_count()))
        };
        let mut chosen = resources.workers.map_stream(numbered, choose);
        let mut positions = Vec::new();
        let mut unsigned = 0;
        while let Some((more, nulls)) = chosen.try_next().await? {
            positions.extend(more);
            unsigned += nulls;
        }
        Ok(
            (unsigned * MOST_UNSIGNED <= table_rows).then(|| ChosenRows {
                positions: positions.into(),
                table_rows,
            }),
        )
    }
}
