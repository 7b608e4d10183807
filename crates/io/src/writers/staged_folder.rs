//! A folder of files that appears whole or not at all.
//!
//! A local one is written beside its place and then renamed. An object store cannot rename, so
//! there each file appears as it is written, and a marker that is written last says that all are there.

use std::collections::{BTreeSet, HashSet};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path as StorePath;
use object_store::{ObjectStore, ObjectStoreExt, PutPayload};
use parking_lot::Mutex;
use sieve_checkpoint::{Digest, OutputNotes, stamp};
use sieve_runtime::option_error;

use super::hidden_folder::{HiddenFolder, object_stamp};
use super::shard::{FileTarget, WrittenShard};
use super::staged_file::{folder_of, sync_name};
use crate::formats::{SUCCESS_MARKER as MARKER, extension};

pub struct StagedFolder {
    /// As the user wrote it.
    name: String,
    place: Place,
    may_replace: bool,
    /// With a checkpoint, the shards that are written outlive a failure or a kill.
    notes: Option<OutputNotes>,
    /// This is set once writing has begun.
    begun: Mutex<Option<Begun>>,
    /// The names that it began with and then got no file.
    left_out: Mutex<HashSet<String>>,
}

enum Place {
    Local {
        /// Links are followed, so that the folder is replaced and not a link to it.
        path: PathBuf,
        hidden: HiddenFolder,
    },
    Remote {
        store: Arc<dyn ObjectStore>,
        /// The URL of the store, such as `s3://bucket`.
        url: String,
        prefix: StorePath,
    },
}

struct Begun {
    names: Vec<String>,
    /// The files that the folder had before.
    old: HashSet<String>,
}

impl StagedFolder {
    pub fn local(
        name: &str,
        path: &Path,
        may_replace: bool,
        notes: Option<OutputNotes>,
    ) -> Result<Self> {
        let path = match path.canonicalize() {
            Ok(real) => {
                check_renamable(&real)?;
                real
            }
            Err(_) if path.is_symlink() => return plan_err!("it is a link that leads nowhere"),
            Err(_) => std::path::absolute(path)?,
        };
        let hidden = HiddenFolder::beside(&path, notes.as_ref())?;
        Ok(Self::new(
            name,
            Place::Local { path, hidden },
            may_replace,
            notes,
        ))
    }

    pub fn remote(
        name: &str,
        store: Arc<dyn ObjectStore>,
        url: String,
        prefix: StorePath,
        may_replace: bool,
        notes: Option<OutputNotes>,
    ) -> Self {
        Self::new(
            name,
            Place::Remote { store, url, prefix },
            may_replace,
            notes,
        )
    }

    fn new(name: &str, place: Place, may_replace: bool, notes: Option<OutputNotes>) -> Self {
        Self {
            name: name.to_owned(),
            place,
            may_replace,
            notes,
            begun: Mutex::default(),
            left_out: Mutex::default(),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_local(&self) -> bool {
        matches!(self.place, Place::Local { .. })
    }

    /// Lists the files that are in the folder's place now.
    pub async fn files(&self) -> Result<Vec<String>> {
        let (store, prefix) = match &self.place {
            Place::Local { path, .. } => return Ok(local_files(path)?),
            Place::Remote { store, prefix, .. } => (store, prefix),
        };
        match store.list(Some(prefix)).try_collect::<Vec<_>>().await {
            Ok(objects) => {
                let below = |key: &StorePath| {
                    let rest = key.as_ref().strip_prefix(prefix.as_ref())?;
                    Some(rest.trim_start_matches('/').to_owned())
                };
                let names = objects.iter().filter_map(|object| below(&object.location));
                // Some tools mark a folder with an empty object.
                Ok(names.filter(|name| !name.is_empty()).collect())
            }
            // The client does not give the status of a listing that fails.
            Err(error) if is_denied(&error) && self.may_replace => Ok(Vec::new()),
            Err(error) if is_denied(&error) => Err(option_error!(
                "the store denies the request that would show whether it exists; allow listing there, or pass {FORCE} to write it in any case"
            )),
            Err(error) => Err(error.into()),
        }
    }

    /// Fails unless a folder of the files `names` may take the place of what is there, and returns that.
    pub async fn check_free(&self, names: &[String]) -> Result<Vec<String>> {
        if let Place::Remote { prefix, .. } = &self.place {
            for name in names {
                StorePath::parse(format!("{prefix}/{name}"))?;
            }
        }
        let old = self.files().await?;
        if !old.is_empty() && !self.may_replace {
            return plan_err!("something else wrote it during the run");
        }
        match first_foreign(&old, names) {
            Some(foreign) => Err(option_error!(
                "it holds '{foreign}', which is no shard of this input, and {FORCE} would delete that; move it away, or write somewhere else"
            )),
            None => Ok(old),
        }
    }

    /// Makes ready for the files `names` to be written.
    pub async fn begin(&self, names: Vec<String>) -> Result<()> {
        let old = self.check_free(&names).await?;
        match &self.place {
            Place::Local { hidden, .. } => {
                remove_all_but(&staged(hidden), &names)?;
                let mut folders = BTreeSet::from([""]);
                folders.extend(names.iter().flat_map(|name| folders_above(name)));
                for folder in folders {
                    let path = staged(hidden).join(folder);
                    std::fs::create_dir_all(&path)?;
                    sync_name(&path);
                }
            }
            Place::Remote { .. } => {
                self.delete(old.iter().filter(|name| *name == MARKER))
                    .await?;
            }
        }
        let old = old.into_iter().collect();
        *self.begun.lock() = Some(Begun { names, old });
        Ok(())
    }

    /// Notes that `names` get no file, so that the published folder has no older file under them either.
    pub(super) fn leave_out(&self, names: Vec<String>) {
        self.left_out.lock().extend(names);
    }

    /// Returns where to write the file `name`.
    pub fn target(&self, name: &str) -> FileTarget {
        match &self.place {
            Place::Local { hidden, .. } => FileTarget::Local(staged(hidden).join(name)),
            Place::Remote { url, prefix, .. } => FileTarget::Object {
                store: url.clone(),
                key: format!("{prefix}/{name}"),
            },
        }
    }

    /// What an earlier run wrote as the shard that has the files `names`, if they are still as it left them.
    pub async fn finished(&self, names: &[String]) -> Option<WrittenShard> {
        let (noted, written): (String, _) = self.notes.as_ref()?.noted(&shard_key(names))?;
        (self.shard_stamp(names).await? == noted).then_some(written)
    }

    /// Notes in the checkpoint, if there is one, that the shard that has the files `names` is written.
    pub async fn record(&self, names: &[String], written: WrittenShard) -> Result<()> {
        let Some(notes) = &self.notes else {
            return Ok(());
        };
        match self.shard_stamp(names).await {
            Some(stamp) => notes.note(&shard_key(names), &(stamp, written)),
            None => Ok(()),
        }
    }

    /// A shard need not write all its files, but one of which none can be seen has no stamp.
    async fn shard_stamp(&self, names: &[String]) -> Option<String> {
        let mut stamps = Vec::new();
        for name in names {
            stamps.push(match &self.place {
                Place::Local { hidden, .. } => stamp(&staged(hidden).join(name)),
                Place::Remote { store, prefix, .. } => {
                    let key = StorePath::parse(format!("{prefix}/{name}")).ok()?;
                    object_stamp(&**store, &key).await
                }
            });
        }
        let is_seen = stamps.iter().any(Option::is_some);
        is_seen.then(|| Digest::of(&format!("{stamps:?}")))
    }

    /// The stamp that a local folder has now, and will still have once it is published.
    pub fn staged_stamp(&self) -> Option<String> {
        match &self.place {
            Place::Local { hidden, .. } => stamp(&staged(hidden)),
            Place::Remote { .. } => None,
        }
    }

    /// Removes what a process that was killed while it wrote a shard has left beside the shards.
    pub(super) fn remove_strays(&self) -> Result<()> {
        if let (Place::Local { hidden, .. }, Some(begun)) = (&self.place, &*self.begun.lock()) {
            remove_all_but(&staged(hidden), &begun.names)?;
        }
        Ok(())
    }

    /// Fails if a local folder has gained a file that may not be replaced since writing began.
    pub async fn check_still_free(&self) -> Result<()> {
        let names = self.begun.lock().as_ref().map(|begun| begun.names.clone());
        match names {
            Some(names) if self.is_local() => self.check_free(&names).await.map(drop),
            _ => Ok(()),
        }
    }

    pub async fn publish(self) -> Result<()> {
        let Some(Begun { mut names, mut old }) = self.begun.lock().take() else {
            return Ok(());
        };
        names.retain(|name| !self.left_out.lock().contains(name));
        match &self.place {
            Place::Local { path, hidden } => {
                let kept = names.iter().filter(|name| old.contains(*name));
                for name in kept.map(String::as_str).chain([""]) {
                    copy_mode(&path.join(name), &staged(hidden).join(name));
                }
                put_in_place(hidden, path, self.may_replace)?;
                sync_name(path);
            }
            Place::Remote { store, prefix, .. } => {
                for name in names.iter().map(String::as_str).chain([MARKER]) {
                    old.remove(name);
                }
                self.delete(old.iter()).await?;
                store
                    .put(&prefix.clone().join(MARKER), PutPayload::new())
                    .await?;
            }
        }
        Ok(())
    }

    /// Removes the objects that were added, unless a checkpoint keeps them. A local draft goes when it is dropped.
    pub async fn discard(self) {
        let Some(Begun { names, old }) = self.begun.lock().take() else {
            return;
        };
        // With `may_replace`, an empty listing may be one that was denied, of a folder with files of these names.
        if self.notes.is_some() || self.may_replace && old.is_empty() {
            return;
        }
        let added = names.iter().filter(|name| !old.contains(*name));
        if let Err(error) = self.delete(added).await {
            log::warn!("'{}' still holds some shards: {error}", self.name);
        }
    }

    async fn delete(&self, names: impl Iterator<Item = &String>) -> Result<()> {
        let Place::Remote { store, prefix, .. } = &self.place else {
            return Ok(());
        };
        let keys = names.map(|name| Ok(StorePath::parse(format!("{prefix}/{name}"))?));
        let mut deleted = store.delete_stream(stream::iter(Vec::from_iter(keys)).boxed());
        while let Some(outcome) = deleted.next().await {
            match outcome {
                Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

fn is_denied(error: &object_store::Error) -> bool {
    matches!(error, object_store::Error::PermissionDenied { .. })
        || error.to_string().contains("403 Forbidden")
}

fn shard_key(names: &[String]) -> String {
    format!("shard {}", names.first().map_or("", String::as_str))
}

/// Removes from `root` what a killed run left besides the files `names`, such as one that it was about to rename.
fn remove_all_but(root: &Path, names: &[String]) -> io::Result<()> {
    let names: HashSet<&String> = names.iter().collect();
    for name in local_files(root)? {
        if !names.contains(&name) {
            std::fs::remove_file(root.join(name))?;
        }
    }
    Ok(())
}

fn staged(hidden: &HiddenFolder) -> PathBuf {
    hidden.path().join("staged")
}

/// Fails unless another folder can be renamed to `path`, which exists.
fn check_renamable(path: &Path) -> Result<()> {
    let metadata = path.metadata()?;
    if !metadata.is_dir() {
        return plan_err!("it is a file; write somewhere else");
    }
    if std::env::current_dir().is_ok_and(|current| current.starts_with(path)) {
        return plan_err!("the current folder cannot be replaced; name a new folder inside it");
    }
    if folder_of(path).metadata()?.dev() != metadata.dev() {
        return plan_err!("a mount point cannot be replaced; name a new folder inside it");
    }
    Ok(())
}

/// Lists all that is below `root` and is no folder. Links are not followed.
fn local_files(root: &Path) -> io::Result<Vec<String>> {
    let mut files = Vec::new();
    let mut pending = Vec::from_iter(root.exists().then(PathBuf::new));
    while let Some(folder) = pending.pop() {
        for entry in root.join(&folder).read_dir()? {
            let entry = entry?;
            let name = folder.join(entry.file_name());
            if entry.file_type()?.is_dir() {
                pending.push(name);
            } else {
                files.push(name.to_string_lossy().into_owned());
            }
        }
    }
    files.sort();
    Ok(files)
}

fn folders_above(name: &str) -> impl Iterator<Item = &str> {
    name.match_indices('/').map(|(at, _)| &name[..at])
}

/// Returns one of `old` that no earlier run on such an input could have written. A mistyped path
/// would otherwise cost a whole tree of other data. An earlier run's shard has the format and the
/// folder of one of `new`, though its partition may be another. A picture that the input lacks may be
/// the only copy, so it is never taken for an earlier run's.
fn first_foreign<'a>(old: &'a [String], new: &[String]) -> Option<&'a String> {
    fn kind(name: &str) -> (Vec<&str>, String) {
        let folders = name.rsplit_once('/').unwrap_or_default().0.split('/');
        let keys = folders.map(|folder| folder.split_inclusive('=').next().unwrap_or_default());
        (keys.collect(), extension(name))
    }
    let names: HashSet<&String> = new.iter().collect();
    let kinds: HashSet<_> = (new.iter().map(|name| kind(name)))
        .filter(|(_, extension)| !matches!(extension.as_str(), "" | "md"))
        .filter(|(_, extension)| !sieve_pictures::EXTENSIONS.contains(&extension.as_str()))
        .collect();
    old.iter().find(|name| {
        let is_litter = *name == MARKER || name.rsplit('/').next() == Some(".DS_Store");
        !(names.contains(name) || is_litter || kinds.contains(&kind(name)))
    })
}

/// A file system may have no modes, and the old file may be gone, so failure is no error.
fn copy_mode(old: &Path, new: &Path) {
    // A file with another name is a hard link to an input, whose mode is its own.
    let is_shared = |new: std::fs::Metadata| new.is_file() && new.nlink() > 1;
    if let Ok(metadata) = old.metadata()
        && !new.metadata().is_ok_and(is_shared)
    {
        std::fs::set_permissions(new, metadata.permissions()).ok();
    }
}

/// Gives the staged folder its name. What was there ends up in `hidden`, and goes with it.
fn put_in_place(hidden: &HiddenFolder, path: &Path, may_replace: bool) -> io::Result<()> {
    let new = staged(hidden);
    // This also replaces an empty folder.
    match std::fs::rename(&new, path) {
        Err(_) if path.is_dir() && (may_replace || local_files(path)?.is_empty()) => {}
        outcome => return outcome,
    }
    #[cfg(any(target_os = "linux", target_os = "macos"))]
    {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        if renameat_with(CWD, &new, CWD, path, RenameFlags::EXCHANGE).is_ok() {
            return Ok(());
        }
    }
    // Where the two cannot be exchanged, there is no folder for a moment, but never a part of one.
    let aside = hidden.path().join("old");
    std::fs::rename(path, &aside)?;
    std::fs::rename(&new, path).inspect_err(|_| drop(std::fs::rename(&aside, path)))
}
