//! Gives all batches of a column one dictionary. An Arrow file allows no more, and it is how pandas
//! knows a column's categories: their order, and those that no row uses.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, UInt64Array, make_array, new_empty_array,
};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use indexmap::IndexSet;
use sieve_runtime::{batch_of, cast};

use super::batches::{map_rows, next_batch};
use super::stored_types::{child_fields, find_type, map_children};

/// A dictionary whose narrow keys may still count it is gathered up to this many times the limit.
const NARROW_ALLOWANCE: usize = 64;

/// Has an entry for each dictionary type in a schema, depth first. It is `None` for one that grew
/// too large to merge.
pub(super) struct Dictionaries(Vec<Option<MergedDictionary>>);

struct MergedDictionary {
    converter: RowConverter,
    /// The values, in Arrow's row format.
    entries: IndexSet<Box<[u8]>>,
    bytes: usize,
    /// How many values the column's own keys can count.
    capacity: usize,
    is_ordered: bool,
    longest_seen: usize,
    /// Neighbouring batches usually share their dictionary, which is then looked at once.
    last_seen: Option<ArrayData>,
    /// The index in `values` of each value of `last_seen`.
    places: Vec<u64>,
    values: ArrayRef,
}

impl Dictionaries {
    /// Merges the dictionaries of `rows`, which are read only if they have any. A dictionary that
    /// grows past `max_bytes` is left unmerged.
    pub async fn gather(mut rows: SendableRecordBatchStream, max_bytes: usize) -> Result<Self> {
        let mut all = Vec::new();
        (rows.schema().fields().iter()).try_for_each(|field| declare(field, &mut all))?;
        while all.iter().any(Option::is_some)
            && let Some(batch) = next_batch(&mut rows).await?
        {
            let mut found = Vec::new();
            (batch.columns().iter()).for_each(|column| find_values(&column.to_data(), &mut found));
            for (slot, values) in all.iter_mut().zip(found) {
                slot.iter_mut().try_for_each(|merged| merged.add(&values))?;
                slot.take_if(|merged| merged.is_too_large(max_bytes));
            }
        }
        all.iter_mut().flatten().try_for_each(|one| one.finish())?;
        Ok(Self(all))
    }

    /// Returns `rows`, which must be those that were gathered, with the merged dictionaries.
    pub fn apply(mut self, rows: SendableRecordBatchStream) -> SendableRecordBatchStream {
        if self.0.is_empty() {
            return rows;
        }
        let schema = self.widened(&rows.schema());
        map_rows(rows, &Arc::clone(&schema), move |batch| {
            let mut merged = self.0.iter_mut();
            let columns = (batch.columns().iter().zip(schema.fields())).map(|(column, field)| {
                rekey(column.to_data(), field.data_type(), &mut merged).map(make_array)
            });
            batch_of(&schema, columns.collect::<Result<_>>()?, batch.num_rows())
        })
    }

    /// Returns the columns whose keys `apply` must widen.
    pub fn outgrown_columns(&self, schema: &Schema) -> Vec<String> {
        let widened = self.widened(schema);
        let pairs = schema.fields().iter().zip(widened.fields());
        let outgrown = pairs.filter(|(old, new)| old.data_type() != new.data_type());
        outgrown.map(|(field, _)| field.name().clone()).collect()
    }

    /// Returns `schema` with 32-bit keys wherever the values outnumber the keys, or were too large
    /// to count. A reader of Parquet joins those of many batches, under the keys that we declare.
    fn widened(&self, schema: &Schema) -> SchemaRef {
        fn widen(field: &FieldRef, sizes: &mut dyn Iterator<Item = usize>) -> FieldRef {
            let data_type = match field.data_type() {
                DataType::Dictionary(keys, values) => {
                    if sizes.next().unwrap_or(0) <= capacity(keys) {
                        field.data_type().clone()
                    } else {
                        DataType::Dictionary(Box::new(DataType::Int32), values.clone())
                    }
                }
                other => map_children(other, |child| widen(child, sizes)),
            };
            Arc::new(Field::clone(field).with_data_type(data_type))
        }
        let mut sizes =
            (self.0.iter()).map(|slot| slot.as_ref().map_or(usize::MAX, |one| one.values.len()));
        let fields = schema.fields().iter().map(|field| widen(field, &mut sizes));
        let fields: Vec<FieldRef> = fields.collect();
        Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone()))
    }
}

/// Returns how many values `keys` can count. Keys of 32 bits or more are taken to count any number.
fn capacity(keys: &DataType) -> usize {
    match keys.primitive_width() {
        Some(bytes @ (1 | 2)) => 1 << (8 * bytes - usize::from(keys.is_signed_integer())),
        _ => usize::MAX,
    }
}

pub(super) fn has_dictionary(data_type: &DataType) -> bool {
    find_type(data_type, &|inner| {
        matches!(inner, DataType::Dictionary(..))
    })
    .is_some()
}

fn declare(field: &FieldRef, all: &mut Vec<Option<MergedDictionary>>) -> Result<()> {
    let DataType::Dictionary(keys, values) = field.data_type() else {
        return (child_fields(field.data_type()).iter()).try_for_each(|child| declare(child, all));
    };
    all.push(Some(MergedDictionary {
        converter: RowConverter::new(vec![SortField::new(DataType::clone(values))])?,
        entries: IndexSet::new(),
        bytes: 0,
        capacity: capacity(keys),
        is_ordered: field.dict_is_ordered() == Some(true),
        longest_seen: 0,
        last_seen: None,
        places: Vec::new(),
        values: new_empty_array(values),
    }));
    Ok(())
}

fn find_values(data: &ArrayData, found: &mut Vec<ArrayData>) {
    match data.data_type() {
        DataType::Dictionary(..) => found.push(data.child_data()[0].clone()),
        _ => (data.child_data().iter()).for_each(|child| find_values(child, found)),
    }
}

/// Returns `data` as `target`, each of its dictionaries replaced by the next of `merged`.
fn rekey(
    data: ArrayData,
    target: &DataType,
    merged: &mut std::slice::IterMut<Option<MergedDictionary>>,
) -> Result<ArrayData> {
    if let DataType::Dictionary(key_type, _) = target {
        let Some(Some(merged)) = merged.next() else {
            return Ok(cast(&make_array(data), target)?.into_data());
        };
        let keys = cast(&merged.keys_of(&make_array(data))?, key_type)?.into_data();
        let builder = keys.into_builder().data_type(target.clone());
        return Ok(builder.child_data(vec![merged.values.to_data()]).build()?);
    }
    if !has_dictionary(target) {
        return Ok(data);
    }
    let children = (data.child_data().iter().zip(child_fields(target)))
        .map(|(child, field)| rekey(child.clone(), field.data_type(), merged))
        .collect::<Result<_>>()?;
    let builder = data.into_builder().data_type(target.clone());
    Ok(builder.child_data(children).build()?)
}

impl MergedDictionary {
    /// Narrow keys are kept only if every value has been counted, which is worth more memory.
    fn is_too_large(&self, max_bytes: usize) -> bool {
        if self.capacity < usize::MAX && self.entries.len() <= self.capacity {
            self.bytes / NARROW_ALLOWANCE > max_bytes
        } else {
            self.bytes > max_bytes
        }
    }

    /// Remembers `values`, and returns whether they differ from those of the call before.
    fn turn_to(&mut self, values: &ArrayData) -> bool {
        let last = self.last_seen.replace(values.clone());
        last.is_none_or(|last| !last.ptr_eq(values))
    }

    fn add(&mut self, values: &ArrayData) -> Result<()> {
        if !self.turn_to(values) {
            return Ok(());
        }
        // A shard may lack some ordered categories, so the longest list gives their order.
        let mut behind = IndexSet::new();
        if self.is_ordered && values.len() > self.longest_seen {
            behind = std::mem::take(&mut self.entries);
            self.bytes = 0;
            self.longest_seen = values.len();
        }
        let rows = (self.converter).convert_columns(&[make_array(values.clone())])?;
        for entry in rows.iter().map(|row| row.data().into()).chain(behind) {
            let bytes = entry.len();
            self.bytes += if self.entries.insert(entry) { bytes } else { 0 };
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        let parser = self.converter.parser();
        let rows = self.entries.iter().map(|entry| parser.parse(entry));
        self.values = self.converter.convert_rows(rows)?.remove(0);
        self.last_seen = None;
        Ok(())
    }

    /// Returns the keys that `array` has under the merged values.
    fn keys_of(&mut self, array: &dyn Array) -> Result<UInt64Array> {
        let array = array.as_any_dictionary();
        if array.values().is_empty() {
            return Ok(UInt64Array::new_null(array.len()));
        }
        if self.turn_to(&array.values().to_data()) {
            let rows = (self.converter).convert_columns(&[Arc::clone(array.values())])?;
            let places =
                (rows.iter()).map(|row| Some(self.entries.get_index_of(row.data())? as u64));
            self.places = (places.collect::<Option<_>>())
                .ok_or_else(|| internal_datafusion_err!("a dictionary changed between passes"))?;
        }
        let keys = array.normalized_keys().into_iter();
        Ok(UInt64Array::new(
            keys.map(|key| self.places[key]).collect(),
            array.keys().nulls().cloned(),
        ))
    }
}
