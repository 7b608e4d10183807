//! Changes a table's metadata in the same commit as its rows.
//!
//! Every later version inherits the metadata, whoever writes it, so it outlives a cleanup, which a transaction's
//! properties do not. Lance has no operation that changes both rows and metadata. So the manifest is amended by the
//! commit handler, which is also the one place that knows the number of the version for certain.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use futures::FutureExt;
use lance::dataset::CommitBuilder;
use lance::dataset::transaction::{Operation, Transaction};
use lance_io::object_store::ObjectStore;
use lance_table::format::{IndexMetadata, Manifest};
use lance_table::io::commit::{
    CommitError, CommitHandler, ManifestLocation, ManifestNamingScheme, ManifestWriter,
    commit_handler_from_url,
};
use object_store::path::Path;

use crate::commit::Change;
use crate::errors::pending;
use crate::{Dataset, Pending};

/// A version that is about to be committed.
pub struct NewVersion<'a> {
    pub number: u64,
    /// The time of the commit, in nanoseconds since 1970.
    pub written_at: u128,
    /// The table's metadata, as the version has inherited it.
    pub metadata: &'a mut HashMap<String, String>,
}

/// Amends a version's metadata. It is called again for each attempt to commit.
pub type Annotation = Arc<dyn Fn(NewVersion) -> Result<()> + Send + Sync>;

struct Annotator {
    inner: Arc<dyn CommitHandler>,
    annotation: Annotation,
    /// If there is one, the commit fails unless it directly follows this version.
    predecessor: Option<u64>,
}

/// Returns the commit handler of the table at `uri`, with `annotation` added.
pub(crate) async fn annotator(
    uri: &str,
    annotation: Annotation,
    predecessor: Option<u64>,
) -> Result<Arc<dyn CommitHandler>> {
    Ok(Arc::new(Annotator {
        inner: commit_handler_from_url(uri, &None).await?,
        annotation,
        predecessor,
    }))
}

impl fmt::Debug for Annotator {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("Annotator").field(&self.inner).finish()
    }
}

// The handlers of the stores that we support find versions by the trait's own methods, so those are not passed on.
#[async_trait]
impl CommitHandler for Annotator {
    fn is_version_not_found_definitive(&self) -> bool {
        self.inner.is_version_not_found_definitive()
    }

    fn propagate_commit_error_after_success(&self) -> bool {
        self.inner.propagate_commit_error_after_success()
    }

    async fn commit(
        &self,
        manifest: &mut Manifest,
        indices: Option<Vec<IndexMetadata>>,
        base: &Path,
        store: &ObjectStore,
        writer: ManifestWriter,
        naming: ManifestNamingScheme,
        transaction: Option<lance_table::format::Transaction>,
    ) -> Result<ManifestLocation, CommitError> {
        let number = manifest.version;
        if self.predecessor.is_some_and(|read| read + 1 != number) {
            let cause = "there is a later version than the one that was read".into();
            return Err(lance::Error::commit_conflict_source(number, cause).into());
        }
        let version = NewVersion {
            number,
            written_at: manifest.timestamp_nanos,
            metadata: &mut manifest.table_metadata,
        };
        (self.annotation)(version).map_err(lance::Error::from)?;
        (self.inner)
            .commit(manifest, indices, base, store, writer, naming, transaction)
            .await
    }
}

impl Dataset {
    /// Returns the table's metadata, which is apart from its schema's, and so is not copied with its rows.
    pub fn metadata(&self) -> &HashMap<String, String> {
        self.inner.metadata()
    }

    /// Commits `annotation` alone, and returns the new version. It fails if a row of this version has since been
    /// deleted or changed.
    pub fn annotate(&self, annotation: Annotation) -> Pending<'_, Self> {
        let nothing = Operation::UpdateConfig {
            config_updates: None,
            table_metadata_updates: None,
            schema_metadata_updates: None,
            field_metadata_updates: HashMap::new(),
        };
        let change = Change {
            new_files: &[],
            verb: "written",
            needs_rows: true,
        };
        pending(self.commit_annotated(change, nothing, annotation, None))
    }

    /// Commits a version that is the same as `version`, with its rows, columns, indexes and metadata. Version 0 stands
    /// for this one's columns and no rows. It fails if there is any version after this one.
    pub fn restore(&self, version: u64, annotation: Annotation) -> Pending<'_, Self> {
        let operation = match version {
            0 => Operation::Overwrite {
                fragments: Vec::new(),
                schema: self.inner.schema().clone(),
                config_upsert_values: None,
                initial_bases: None,
            },
            _ => Operation::Restore { version },
        };
        let change = Change {
            new_files: &[],
            verb: "undone",
            needs_rows: false,
        };
        // By itself, Lance lets a restore pass any other commit.
        pending(self.commit_annotated(change, operation, annotation, Some(self.version())))
    }

    async fn commit_annotated(
        &self,
        change: Change<'_>,
        operation: Operation,
        annotation: Annotation,
        predecessor: Option<u64>,
    ) -> Result<Self> {
        let handler = annotator(self.uri(), annotation, predecessor).await?;
        let transaction = Transaction::new(self.version(), operation, None);
        let commit = |read| {
            let builder = CommitBuilder::new(Arc::new(read)).with_commit_handler(handler);
            builder.execute(transaction).boxed()
        };
        self.commit(change, commit).await
    }
}
