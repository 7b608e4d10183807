//! Fits each day's columns to those of the corpus, by name.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, new_null_array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use datafusion::common::{Result, exec_datafusion_err, plan_err};
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;
use sieve_io::formats::{check_lance_storable, with_wide_keys};
use sieve_lance::{Dataset, GivenColumn, Selection, WriteTarget};
use sieve_runtime::{batch_of, option_error};

use crate::is_signatures;
use crate::values::{convert, turns_floats_into_integers, widened};

const SCAN_BYTES: u64 = 64 << 20;

/// Checks all that can be checked of the `arriving` columns without their values. `name` is the corpus's.
pub fn check_columns(name: &str, corpus: &Schema, arriving: &Schema, may_add: bool) -> Result<()> {
    let missing = Vec::from_iter(absent_from(arriving.fields(), corpus.fields()));
    let missing_names = Vec::from_iter(missing.iter().map(|own| own.name().as_str())).join("', '");
    let mut new = Vec::new();
    find_new_members(corpus.fields(), arriving.fields(), "", &mut new);
    if !new.is_empty() && !may_add {
        let new = new.join("', '");
        // A column that was renamed is both new and missing.
        let also = if missing.is_empty() {
            String::new()
        } else {
            format!(", and the input has no '{missing_names}'")
        };
        return Err(option_error!(
            "'{name}' has no column '{new}', which the input has{also}; give {ADD_COLUMNS} to add it, as null for the \
             rows that are there, or leave it out of the input"
        ));
    }
    let added = absent_from(corpus.fields(), arriving.fields());
    check_lance_storable(&Schema::new(Vec::from_iter(added.cloned())))?;
    if let Some(required) = missing.iter().find(|field| !field.is_nullable()) {
        return plan_err!(
            "the input has no column '{}', which cannot be null in '{name}'; add it to the input",
            required.name()
        );
    }
    if !missing.is_empty() {
        log::warn!(
            "the input has no column '{missing_names}', so it is null in the rows added to '{name}'"
        );
    }
    Ok(())
}

/// Returns those of `wanted` whose names are not in `fields`.
fn absent_from<'a>(fields: &'a Fields, wanted: &'a Fields) -> impl Iterator<Item = &'a FieldRef> {
    (wanted.iter()).filter(|field| fields.find(field.name()).is_none())
}

/// Adds to `new` the path of each column or nested key that is in `arriving` and not in `stored`.
fn find_new_members(stored: &Fields, arriving: &Fields, prefix: &str, new: &mut Vec<String>) {
    for field in arriving {
        let path = format!("{prefix}{}", field.name());
        let Some((_, own)) = stored.find(field.name()) else {
            new.push(path);
            continue;
        };
        if let Some(own) = members(own.data_type())
            && let Some(inner) = members(field.data_type())
        {
            find_new_members(own, inner, &format!("{path}."), new);
        }
    }
}

/// Returns the members of a struct, which may be the item of lists or the value of maps.
fn members(data_type: &DataType) -> Option<&Fields> {
    use DataType::*;
    match data_type {
        Struct(members) => Some(members),
        List(item)
        | LargeList(item)
        | ListView(item)
        | LargeListView(item)
        | FixedSizeList(item, _) => members(item.data_type()),
        Map(entries, _) => members(members(entries.data_type())?.last()?.data_type()),
        _ => None,
    }
}

/// Returns the columns that the corpus `name` needs to hold both its own rows and the `arriving` ones. Those are
/// read by `rows` only if a type differs. The type of the column `vectors` never changes, since its index would be lost.
pub async fn columns_to_hold(
    name: &str,
    corpus: &Dataset,
    arriving: &Schema,
    vectors: Option<&str>,
    rows: impl FnOnce() -> SendableRecordBatchStream,
) -> Result<SchemaRef> {
    let stored = with_wide_keys(corpus.schema());
    let mut fields: Vec<Field> = stored
        .fields()
        .iter()
        .map(|own| Field::clone(own))
        .collect();
    let mut differing = Vec::new();
    for own in arriving.fields() {
        match stored.fields().find(own.name()) {
            None => fields.push(Field::clone(own)),
            Some(_) if vectors == Some(own.name()) => {}
            Some((_, field)) if field.data_type() == own.data_type() => {}
            Some((at, _)) => differing.push((at, own)),
        }
    }
    if !differing.is_empty() {
        let mut batches = rows();
        while let Some(batch) = batches.try_next().await? {
            for &(at, own) in &differing {
                fields[at] = widened(&fields[at], own, &batch[&own.name()[..]])?;
            }
        }
    }
    for (at, own) in differing {
        let before = stored.field(at).data_type();
        let after = fields[at].data_type();
        if before != after && !holds_stored_values(corpus, &fields[at]).await? {
            return plan_err!(
                "'{}' is {} in the input and {before} in '{name}', and neither type holds the other's values \
                 exactly; COPY the input with the corpus's type first",
                own.name(),
                own.data_type()
            );
        }
    }
    Ok(Arc::new(Schema::new_with_metadata(
        fields,
        stored.metadata().clone(),
    )))
}

async fn holds_stored_values(corpus: &Dataset, field: &Field) -> Result<bool> {
    let name = field.name().as_str();
    let all = Selection::Positions(0..corpus.count_rows().await?);
    let mut batches = corpus.scan(&[name], all, SCAN_BYTES)?;
    while let Some(batch) = batches.try_next().await? {
        let values = &batch[name];
        // Floats that are whole so far are still floats, and a later day may bring fractions.
        if turns_floats_into_integers(values, field.data_type())
            || convert(values, field.data_type()).is_err()
        {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Returns where to write rows of `columns`, which [`columns_to_hold`] gave. The commit of the rows also gives the corpus
/// `name` those columns, and the values that are `given` for the rows that it has.
pub async fn write_target(
    name: &str,
    corpus: &Dataset,
    columns: &Schema,
    given: Option<GivenColumn>,
) -> Result<WriteTarget> {
    let stored = with_wide_keys(corpus.schema());
    if stored.fields() == columns.fields() && given.is_none() {
        return Ok(WriteTarget::Table(corpus.clone()));
    }
    check_lance_storable(columns)?;
    let reshaped = corpus.reshape(columns, convert, given).await?;
    for (before, after) in stored.fields().iter().zip(columns.fields()) {
        if before.data_type() != after.data_type() && !is_signatures(after) {
            log::warn!(
                "'{}' changes from {} to {} in '{name}', to hold the new rows; its values stay the same",
                before.name(),
                before.data_type(),
                after.data_type()
            );
        }
    }
    Ok(WriteTarget::Reshaped(Arc::new(reshaped)))
}

/// Returns `batch` with the columns of `schema`. One that it lacks is null. Fails if a value would change.
pub fn conform_batch(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let column = |field: &FieldRef| {
        let Some(values) = batch.column_by_name(field.name()) else {
            return Ok(new_null_array(field.data_type(), batch.num_rows()));
        };
        convert(values, field.data_type()).map_err(|error| {
            let name = field.name();
            exec_datafusion_err!(
                "a value of '{name}' does not fit the corpus: {}",
                error.message()
            )
        })
    };
    let columns = schema.fields().iter().map(column).collect::<Result<_>>()?;
    batch_of(schema, columns, batch.num_rows())
}
