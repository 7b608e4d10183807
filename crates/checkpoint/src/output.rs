//! What a checkpoint knows of one output.
//!
//! An output is not kept in the checkpoint folder, since it must be renamed into place and that folder may be on another
//! disk. It is written in a hidden folder beside its place, which outlives a kill. Anyone may touch that meanwhile, so a
//! file counts as finished only while it has the [`stamp`] that was noted for it.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion_common::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::folder::{DRAFT_KEY, DRAFT_PREFIX, STARTED_KEY, remove_draft};
use crate::{Checkpoint, Digest};

/// The notes about one output.
#[derive(Clone, Debug)]
pub struct OutputNotes {
    checkpoint: Arc<Checkpoint>,
    key: String,
}

impl OutputNotes {
    /// `description` gives the output's place, and all that its contents depend on besides the job's fingerprint.
    pub fn new(checkpoint: &Arc<Checkpoint>, description: &str) -> Self {
        let folder = checkpoint.folder().display();
        // A job that starts again gets another hidden folder. The tasks of a killed job may still run on a cluster, and
        // would otherwise put shards with that job's verdicts among this one's.
        let started: String = checkpoint.noted(STARTED_KEY).unwrap_or_default();
        Self {
            key: Digest::of(&format!("{folder}\0{started}\0{description}")),
            checkpoint: Arc::clone(checkpoint),
        }
    }

    pub fn note(&self, what: &str, value: &impl Serialize) -> Result<()> {
        self.checkpoint.note(&format!("{} {what}", self.key), value)
    }

    pub fn noted<T: DeserializeOwned>(&self, what: &str) -> Option<T> {
        self.checkpoint.noted(&format!("{} {what}", self.key))
    }

    /// The output's hidden folder inside `parent`, which is the same one in each run. It is made if need be.
    pub fn draft_folder(&self, parent: &Path) -> Result<PathBuf> {
        let path = std::path::absolute(parent)?.join(format!("{DRAFT_PREFIX}{}", self.key));
        (self.checkpoint).note(&self.draft_key(), &path.to_string_lossy())?;
        match std::fs::create_dir(&path) {
            Err(_) if path.symlink_metadata().is_ok_and(|old| old.is_dir()) => {}
            outcome => outcome?,
        }
        Ok(path)
    }

    /// Removes that folder, with all that it holds.
    pub fn remove_draft(&self) {
        if let Some(path) = self.checkpoint.noted::<PathBuf>(&self.draft_key()) {
            remove_draft(&path);
        }
    }

    fn draft_key(&self) -> String {
        format!("{DRAFT_KEY}{}", self.key)
    }
}

/// A digest of the sizes and times of a file, or of all the files in a folder. A rename does not change it. There is none
/// if nothing can be read at `path`.
pub fn stamp(path: &Path) -> Option<String> {
    let mut digest = Digest::default();
    add_stamp(&mut digest, path, path.metadata().ok()?).ok()?;
    Some(digest.finish())
}

fn add_stamp(digest: &mut Digest, path: &Path, metadata: std::fs::Metadata) -> io::Result<()> {
    if !metadata.is_dir() {
        let facts = (metadata.len(), metadata.mtime(), metadata.mtime_nsec());
        digest.add(&format!("{facts:?}"));
        return Ok(());
    }
    let mut entries = path.read_dir()?.collect::<io::Result<Vec<_>>>()?;
    entries.sort_by_cached_key(std::fs::DirEntry::file_name);
    digest.add(&entries.len().to_string());
    for entry in entries {
        digest.add(&entry.file_name().to_string_lossy());
        add_stamp(digest, &entry.path(), entry.metadata()?)?;
    }
    Ok(())
}
