//! Adds columns to a table and changes their types, in the commit that adds rows.
//!
//! Lance's own `alter_columns` commits by itself, and casts only within a family of types.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{Result, exec_err};
use lance::dataset::transaction::Operation;
use lance::dataset::{BatchUDF, NewColumnTransform};
use lance::index::DatasetIndexExt;
use lance_core::datatypes::format_field_path;
use lance_table::format::Fragment;
use object_store::path::Path;

use crate::errors::pending;
use crate::schema::holds_blobs;
use crate::write::data_files;
use crate::{Dataset, Pending};

const BATCH_BYTES: usize = 32 << 20;

/// Gives a column's stored values another type.
pub type Conversion = fn(&ArrayRef, &DataType) -> Result<ArrayRef>;

/// A column whose values the caller has for all the rows of a table.
#[derive(Clone)]
pub struct GivenColumn {
    pub name: String,
    /// Gives the values at some positions among the live rows.
    pub values: Arc<dyn Fn(Range<usize>) -> Result<ArrayRef> + Send + Sync>,
}

/// A table with new columns or types, which no version has yet.
#[derive(Clone, Debug)]
pub struct Reshaped {
    /// The version that was read.
    pub(crate) read: Dataset,
    schema: lance::datatypes::Schema,
    fragments: Vec<Fragment>,
    /// The files that hold the columns that were written again.
    pub(crate) new_files: Vec<Path>,
}

impl Reshaped {
    /// Returns a dataset that is good only for writing data files with the new columns.
    pub(crate) fn for_writing(&self) -> lance::Dataset {
        let mut dataset = lance::Dataset::clone(&self.read.inner);
        Arc::make_mut(&mut dataset.manifest).schema = self.schema.clone();
        dataset
    }

    /// Returns the operation that changes the columns and adds `new_fragments`. Lance refuses it after any other change
    /// of the rows.
    pub(crate) fn with_rows(&self, new_fragments: Vec<Fragment>) -> Operation {
        Operation::Merge {
            fragments: [self.fragments.clone(), new_fragments].concat(),
            schema: self.schema.clone(),
            // Rows that another writer has prepared with the old types would read as null, so they must conflict.
            preserves_nullability: self.new_files.is_empty(),
        }
    }
}

impl Dataset {
    /// Prepares to give the table `columns`, which are its own in their order, and then any new ones. Those whose types
    /// differ are written again, and so is one that is `given`. Other new ones are null for the rows that the table has,
    /// and take no space.
    pub fn reshape<'a>(
        &'a self,
        columns: &'a Schema,
        convert: Conversion,
        given: Option<GivenColumn>,
    ) -> Pending<'a, Reshaped> {
        pending(async move {
            let own = self.schema().fields();
            let all = columns.fields();
            let is_written = |&at: &usize| {
                let is_retyped = at < own.len() && own[at].data_type() != all[at].data_type();
                is_retyped || (given.as_ref()).is_some_and(|given| given.name == *all[at].name())
            };
            let (mut places, others): (Vec<usize>, Vec<usize>) =
                (0..all.len()).partition(is_written);
            let changed = Vec::from_iter(places.iter().map(|&at| Arc::clone(&all[at])));
            self.check_changeable(&changed).await?;

            // These get the ids that Lance gives to the columns that `rewrite` adds, since those come first.
            places.extend(others.into_iter().filter(|&at| at >= own.len()));
            let fresh = columns.project(&places)?;
            let mut fresh = lance::datatypes::Schema::try_from(&fresh)?;
            fresh.try_reassign_field_ids(Some(self.inner.manifest().max_field_id()))?;
            let mut schema = self.inner.schema().clone();
            for (at, field) in BTreeMap::from_iter(places.into_iter().zip(fresh.fields)) {
                match schema.fields.get_mut(at) {
                    Some(replaced) => *replaced = field,
                    None => schema.fields.push(field),
                }
            }

            let mut fragments = self.rewrite(&changed, convert, given).await?;
            let ids: HashSet<i32> = schema.field_ids().into_iter().collect();
            for fragment in &mut fragments {
                let lineage = fragment.spilled_row_lineage_field_ids();
                let is_used = |id: &i32| ids.contains(id) || lineage.contains(id);
                (fragment.files).retain(|file| file.fields.iter().any(is_used));
            }
            let base = self.inner.branch_location().path;
            let old_files: HashSet<Path> = data_files(&base, self.inner.fragments()).collect();
            let files = data_files(&base, &fragments);
            Ok(Reshaped {
                read: self.clone(),
                new_files: files.filter(|file| !old_files.contains(file)).collect(),
                schema,
                fragments,
            })
        })
    }

    async fn check_changeable(&self, changed: &[FieldRef]) -> Result<()> {
        let uri = self.uri();
        if self.is_legacy() {
            return exec_err!(
                "'{uri}' is in Lance's legacy format, so its columns cannot change; first COPY the table to its own \
                 path, which upgrades it"
            );
        }
        let indexes = self.inner.load_indices().await?;
        for column in changed {
            let name = column.name();
            let Ok(field) = self.field(name) else {
                continue;
            };
            if holds_blobs(field) {
                return exec_err!(
                    "'{name}' holds blobs, so its type cannot change in place; first COPY '{uri}' with the new type"
                );
            }
            let is_inside = |&id: &i32| field.id == id || field.field_by_id(id).is_some();
            // Lance would drop the index without a word.
            if let Some(index) = (indexes.iter()).find(|index| index.fields.iter().any(is_inside)) {
                return exec_err!(
                    "'{name}' must be written again, and it has an index; first DROP INDEX {} ON '{uri}'",
                    index.name
                );
            }
        }
        Ok(())
    }

    /// Returns the fragments, each with one more file, which holds the `changed` columns under new ids.
    async fn rewrite(
        &self,
        changed: &[FieldRef],
        convert: Conversion,
        given: Option<GivenColumn>,
    ) -> Result<Vec<Fragment>> {
        if changed.is_empty() {
            return Ok(self.inner.fragments().to_vec());
        }
        let mut names: Vec<String> = changed.iter().map(|field| field.name().clone()).collect();
        names.retain(|name| given.as_ref().is_none_or(|given| given.name != *name));
        let paths = Vec::from_iter(names.iter().map(|name| format_field_path(&[name.as_str()])));
        let batch_rows = self.rows_within(&names, BATCH_BYTES).await? as u32;
        // A file's columns are known by their ids, so the names that they are added under do not last.
        let renamed = (changed.iter().enumerate())
            .map(|(at, field)| Field::clone(field).with_name(format!("__sieve_changed_{at}")));
        let output = Arc::new(Schema::new(Vec::from_iter(renamed)));
        let mut fragments = Vec::new();
        // Lance maps one batch after another, and leaves the deleted rows out of them.
        let rows_done = Arc::new(AtomicUsize::new(0));
        for fragment in self.inner.get_fragments() {
            let rows_done = Arc::clone(&rows_done);
            let given = given.clone();
            let changed = changed.to_vec();
            let schema = Arc::clone(&output);
            let mapper = move |batch: &RecordBatch| -> lance::Result<RecordBatch> {
                let first = rows_done.fetch_add(batch.num_rows(), Ordering::Relaxed);
                let converted = |field: &FieldRef| match &given {
                    Some(given) if given.name == *field.name() => {
                        (given.values)(first..first + batch.num_rows())
                    }
                    _ => convert(&batch[&field.name()[..]], field.data_type()),
                };
                let columns = changed.iter().map(converted).collect::<Result<_>>()?;
                Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
            };
            let transform = NewColumnTransform::BatchUDF(BatchUDF {
                mapper: Box::new(mapper),
                output_schema: Arc::clone(&output),
                result_checkpoint: None,
            });
            let added = fragment.add_columns(transform, Some(paths.clone()), Some(batch_rows));
            fragments.push(added.await?.0);
        }
        Ok(fragments)
    }
}
