//! Writes a stream of rows in two steps: first the data files, and then one commit.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err, internal_err};
use datafusion::execution::SendableRecordBatchStream;
use futures::FutureExt;
use lance::dataset::transaction::{Operation, Transaction};
use lance::dataset::{
    ColumnAlteration, CommitBuilder, InsertBuilder, WriteDestination, WriteParams,
};
use lance_file::version::{ConcreteFileVersion, LanceFileVersion};
use lance_io::object_store::ObjectStore;
use lance_table::format::Fragment;
use lance_table::format::key_existence::{FilterType, KeyExistenceFilter};
use lance_table::io::commit::CommitHandler;
use object_store::path::Path;

use crate::annotation::annotator;
use crate::commit::{Change, conflict, is_conflict, persist, syncing};
use crate::dataset::store_params;
use crate::errors::pending;
use crate::schema::with_wide_keys;
use crate::{Annotation, Dataset, Pending, Reshaped};

/// What a write does to a table that exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteMode {
    /// The write fails.
    Create,
    /// The rows are added, even if another writer has added some since the table was read.
    Append,
    /// The rows are added only if no other writer has added any since the table was read.
    AppendAlone,
    /// A new version has only the new rows. It fails if there is any other version since the one
    /// that was read.
    Overwrite,
}

#[derive(Clone, Debug)]
pub enum WriteTarget {
    /// A dataset is created here. In every mode, the write fails if there is one by then.
    Uri(String),
    /// The version that was read.
    Table(Dataset),
    /// The version that was read, whose columns change as the rows are added.
    Reshaped(Arc<Reshaped>),
}

impl WriteTarget {
    pub fn uri(&self) -> &str {
        match self {
            Self::Uri(uri) => uri,
            Self::Table(dataset) => dataset.uri(),
            Self::Reshaped(table) => table.read.uri(),
        }
    }

    /// Returns the version that was read, if the table exists.
    fn read(&self) -> Option<&Dataset> {
        match self {
            Self::Uri(_) => None,
            Self::Table(dataset) => Some(dataset),
            Self::Reshaped(table) => Some(&table.read),
        }
    }
}

/// Rows that are in data files, and in no version yet.
pub struct StagedWrite {
    target: WriteTarget,
    params: WriteParams,
    transaction: Transaction,
    store: Arc<ObjectStore>,
    base: Path,
    files: Vec<Path>,
    /// Whether other rows were dropped in favour of those that were read.
    needs_rows: bool,
}

/// Writes `rows` and commits them. `storage` holds the object store's options.
pub fn write(
    target: &WriteTarget,
    mode: WriteMode,
    storage: HashMap<String, String>,
    rows: SendableRecordBatchStream,
) -> Pending<'static, ()> {
    let staged = StagedWrite::new(target.clone(), mode, storage, rows);
    pending(async move { staged.await?.commit().await })
}

impl StagedWrite {
    /// Writes the data files. `storage` holds the object store's options.
    pub fn new(
        target: WriteTarget,
        mode: WriteMode,
        storage: HashMap<String, String>,
        rows: SendableRecordBatchStream,
    ) -> Pending<'static, Self> {
        pending(async move {
            let params = write_params(&target, mode, storage);
            let destination = match &target {
                WriteTarget::Uri(uri) => WriteDestination::from(uri.as_str()),
                WriteTarget::Table(dataset) => Arc::clone(&dataset.inner).into(),
                WriteTarget::Reshaped(table) => Arc::new(table.for_writing()).into(),
            };
            let (store, base) = match target.read() {
                Some(dataset) => (
                    dataset.inner.object_store(None).await?,
                    dataset.inner.branch_location().path,
                ),
                None => {
                    let options = params.store_params.clone().unwrap_or_default();
                    ObjectStore::from_uri_and_params(Arc::default(), target.uri(), &options).await?
                }
            };
            let insert = InsertBuilder::new(destination).with_params(&params);
            let mut transaction = match insert.execute_uncommitted_stream(rows).await {
                Err(error) if is_conflict(&error) => return Err(conflict(target.uri(), "written")),
                written => written?,
            };
            let (Operation::Append { fragments } | Operation::Overwrite { fragments, .. }) =
                &transaction.operation
            else {
                return internal_err!("Lance planned a write as something else");
            };
            let mut files: Vec<Path> = data_files(&base, fragments).collect();
            if let Operation::Append { fragments } = &transaction.operation {
                if let WriteTarget::Reshaped(table) = &target {
                    files.extend_from_slice(&table.new_files);
                    transaction.operation = table.with_rows(fragments.clone());
                } else if mode == WriteMode::AppendAlone {
                    transaction.operation = exclusive_append(fragments.clone());
                }
            }
            Ok(Self {
                target,
                params,
                transaction,
                store,
                base,
                files,
                needs_rows: mode == WriteMode::AppendAlone,
            })
        })
    }

    /// Makes the rows visible.
    pub fn commit(self) -> Pending<'static, ()> {
        pending(async move { self.commit_by(None).await.map(drop) })
    }

    /// Makes the rows visible together with `annotation`, and returns the number of the new version.
    pub fn commit_annotated(self, annotation: Annotation) -> Pending<'static, u64> {
        pending(async move {
            let handler = annotator(self.target.uri(), annotation, None).await?;
            self.commit_by(Some(handler)).await
        })
    }

    async fn commit_by(&self, handler: Option<Arc<dyn CommitHandler>>) -> Result<u64> {
        let Some(dataset) = self.target.read() else {
            return self.create(handler).await;
        };
        let change = Change {
            new_files: &self.files,
            verb: "written",
            needs_rows: self.needs_rows,
        };
        let commit = |read| {
            let builder = self.configured(CommitBuilder::new(Arc::new(read)), handler);
            builder.execute(self.transaction.clone()).boxed()
        };
        Ok(dataset.commit(change, commit).await?.version())
    }

    /// Removes the data files. Any that cannot be removed are left to Lance's cleanup.
    pub fn discard(self) -> futures::future::BoxFuture<'static, ()> {
        Box::pin(async move {
            for file in &self.files {
                self.store.delete(file).await.ok();
            }
        })
    }

    async fn create(&self, handler: Option<Arc<dyn CommitHandler>>) -> Result<u64> {
        let uri = self.target.uri();
        if !persist(&self.store, &self.base, &self.files).await? {
            return Err(conflict(uri, "written"));
        }
        let builder = CommitBuilder::new(uri).with_object_store(syncing(&self.store));
        let builder = self.configured(builder, handler);
        match builder.execute(self.transaction.clone()).await {
            Ok(created) => Ok(created.manifest().version),
            // If a dataset has appeared, Lance looks in it for the version that we read, which is none.
            Err(
                lance::Error::DatasetNotFound { .. }
                | lance::Error::VersionNotFound { .. }
                | lance::Error::NotFound { .. },
            ) => Err(conflict(uri, "written")),
            Err(error) if is_conflict(&error) => Err(conflict(uri, "written")),
            Err(error) => Err(error.into()),
        }
    }

    fn configured<'a>(
        &self,
        mut builder: CommitBuilder<'a>,
        handler: Option<Arc<dyn CommitHandler>>,
    ) -> CommitBuilder<'a> {
        if let Some(handler) = handler {
            builder = builder.with_commit_handler(handler);
        }
        if let Some(options) = self.params.store_params.clone() {
            builder = builder.with_store_params(options);
        }
        if let Some(format) = self.params.data_storage_version {
            builder = builder.with_storage_format(format);
        }
        // A retry would replace rows that another writer has added, and that we have not read.
        if matches!(self.transaction.operation, Operation::Overwrite { .. }) {
            builder = builder.with_max_retries(0);
        }
        builder
    }
}

impl Dataset {
    /// Rewrites the dictionary columns whose keys have under 32 bits, in a commit of its own, and
    /// returns the new version. [`with_wide_keys`] says why.
    pub fn widen_keys(&self) -> Pending<'_, Self> {
        pending(async move {
            let schema = self.inner.schema();
            let mut alterations = Vec::new();
            for field in schema.fields_pre_order() {
                let stored = field.data_type();
                let wide = with_wide_keys(&stored);
                if matches!(stored, DataType::Dictionary(..)) && wide != stored {
                    let path = schema.field_path(field.id)?;
                    // Lance would commit this cast, and then be unable to read the column.
                    let ancestry = schema.field_ancestry_by_id(field.id).unwrap_or_default();
                    let is_member = ancestry.iter().any(|outer| outer.logical_type.is_struct());
                    if is_member && self.uses_format(ConcreteFileVersion::V2_0) {
                        return exec_err!("Lance's format 2.0 cannot cast a member of a struct");
                    }
                    alterations.push(ColumnAlteration::new(path).cast_to(wide));
                }
            }
            let change = Change {
                new_files: &[],
                verb: "written",
                needs_rows: false,
            };
            let alter = |mut read: lance::Dataset| {
                async move { read.alter_columns(&alterations).await.map(|()| read) }.boxed()
            };
            let widened = self.commit(change, alter).await?;
            // Lance writes these files and commits them in one call, so they are synced afterwards.
            let base = self.inner.branch_location().path;
            let files: Vec<Path> = data_files(&base, widened.inner.fragments()).collect();
            persist(&*self.inner.object_store(None).await?, &base, &files).await?;
            Ok(widened)
        })
    }

    /// Whether any of the table's files has `format`, or its new files would.
    fn uses_format(&self, format: ConcreteFileVersion) -> bool {
        let manifest = self.inner.manifest();
        let fragments = manifest.fragments.iter();
        let mut files = fragments.flat_map(|fragment| &fragment.files);
        manifest.data_storage_format.lance_file_format() == format
            || files.any(|file| file.file_version().is_ok_and(|own| own == format))
    }
}

/// Returns the files of `fragments` that are under `base`, and not in a dataset that it was cloned from.
pub(crate) fn data_files(base: &Path, fragments: &[Fragment]) -> impl Iterator<Item = Path> {
    let files = fragments.iter().flat_map(|fragment| &fragment.files);
    let own = files.filter(|file| file.base_id.is_none());
    own.map(|file| base.clone().join("data").join(file.path.as_str()))
}

/// Lance lets appends pass each other. But it refuses an insert of keys after any append, and after
/// any insert that shares a key. So each of ours is an insert that claims the same key.
fn exclusive_append(new_fragments: Vec<Fragment>) -> Operation {
    Operation::Update {
        new_fragments,
        inserted_rows_filter: Some(exclusive_key()),
        removed_fragment_ids: Vec::new(),
        updated_fragments: Vec::new(),
        fields_modified: Vec::new(),
        compacted_sstables: Vec::new(),
        fields_for_preserving_frag_bitmap: Vec::new(),
        update_mode: None,
        updated_fragment_offsets: None,
    }
}

pub(crate) fn exclusive_key() -> KeyExistenceFilter {
    KeyExistenceFilter {
        field_ids: Vec::new(),
        filter: FilterType::ExactSet([0].into()),
    }
}

fn write_params(
    target: &WriteTarget,
    mode: WriteMode,
    storage: HashMap<String, String>,
) -> WriteParams {
    let mut params = WriteParams {
        store_params: store_params(storage),
        ..WriteParams::default()
    };
    let Some(dataset) = target.read() else {
        return params;
    };
    params.mode = match mode {
        WriteMode::Create => lance::dataset::WriteMode::Create,
        WriteMode::Append | WriteMode::AppendAlone => lance::dataset::WriteMode::Append,
        WriteMode::Overwrite => lance::dataset::WriteMode::Overwrite,
    };
    // Lance would keep the dataset's format, and the legacy one turns nulls into other values.
    if mode == WriteMode::Overwrite && dataset.is_legacy() {
        params.data_storage_version = Some(LanceFileVersion::Stable);
    }
    params
}
