//! The folder beside an output in which it is written, and what shows that a written one has not been touched since.

use std::path::{Path, PathBuf};

use datafusion::common::Result;
use futures::TryStreamExt;
use object_store::path::Path as StorePath;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use sieve_checkpoint::{Digest, OutputNotes};
use tempfile::TempDir;

use super::staged_file::{existing_folder_of, hidden_name};

/// A hidden folder on the same disk as an output.
pub enum HiddenFolder {
    /// It goes when it is dropped.
    Temporary(TempDir),
    /// A checkpoint's. It stays until the output is published, and may hold an earlier run's work. If it is
    /// empty, it goes when it is dropped.
    Lasting(PathBuf),
}

impl HiddenFolder {
    pub fn beside(output: &Path, notes: Option<&OutputNotes>) -> Result<Self> {
        let parent = existing_folder_of(output)?;
        Ok(match notes {
            Some(notes) => Self::Lasting(notes.draft_folder(parent)?),
            None => Self::Temporary(hidden_name().tempdir_in(parent)?),
        })
    }

    pub fn path(&self) -> &Path {
        match self {
            Self::Temporary(folder) => folder.path(),
            Self::Lasting(path) => path,
        }
    }
}

impl Drop for HiddenFolder {
    fn drop(&mut self) {
        if let Self::Lasting(path) = self {
            std::fs::remove_dir(path).ok();
        }
    }
}

/// As [`sieve_checkpoint::stamp`], for the object `key`.
pub async fn object_stamp(store: &dyn ObjectStore, key: &StorePath) -> Option<String> {
    stamp_of(vec![store.head(key).await.ok()?])
}

/// Likewise, for all the objects below `prefix`.
pub async fn prefix_stamp(store: &dyn ObjectStore, prefix: &StorePath) -> Option<String> {
    stamp_of(store.list(Some(prefix)).try_collect().await.ok()?)
}

fn stamp_of(mut objects: Vec<ObjectMeta>) -> Option<String> {
    objects.sort_by(|a, b| a.location.cmp(&b.location));
    let mut digest = Digest::default();
    for object in &objects {
        let facts = (object.size, &object.e_tag, object.last_modified.timestamp());
        digest.add(&format!("{} {facts:?}", object.location));
    }
    (!objects.is_empty()).then(|| digest.finish())
}
