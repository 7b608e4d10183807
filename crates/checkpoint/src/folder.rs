//! The folder, its lock and its journal.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use datafusion_common::{Result, exec_err};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::records::{failure, is_log};
use crate::{Fingerprint, Log};

/// The name of the log of embeddings, and the start of those of a cluster's tasks. They are kept when only the options or
/// the corpus have changed.
pub const VECTORS: &str = "vectors";
const JOURNAL: &str = "journal";
const FILE_PREFIX: &str = "sieve-";
const FILE_SUFFIX: &str = ".checkpoint";

const FINGERPRINT_KEY: &str = "fingerprint";
/// This note gives the time at which the checkpoint last started again.
pub(crate) const STARTED_KEY: &str = "started";
/// The notes whose keys start with this give the hidden folders in which outputs are written.
pub(crate) const DRAFT_KEY: &str = "draft ";
pub(crate) const DRAFT_PREFIX: &str = ".sieve-";

/// A job that has just been killed or cancelled may take this long to let go of the folder.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);

/// A task that has held a log for this long without adding to it is taken for stuck.
const TASK_PATIENCE: Duration = Duration::from_secs(60);

/// A checkpoint folder. One job at a time has it, from [`open`](Self::open) until [`release`](Self::release) or a drop.
#[derive(Debug)]
pub struct Checkpoint {
    /// As the user wrote it.
    name: String,
    folder: PathBuf,
    journal: Mutex<Journal>,
}

#[derive(Debug)]
struct Journal {
    log: Log,
    notes: HashMap<String, Value>,
}

impl Checkpoint {
    /// Makes the folder if need be. Call [`fit`](Self::fit) before trusting anything in it. This may block for some seconds.
    pub fn open(name: &str, path: &Path) -> Result<Self> {
        let made = std::fs::create_dir_all(path).and_then(|()| path.canonicalize());
        let folder = made.map_err(|error| failure(path, &error))?;
        let mut log = Log::open(file_of(&folder, JOURNAL))?;
        lock(log.file(), name)?;
        log.rewind()?;
        let mut notes = HashMap::new();
        while let Some(record) = log.read()? {
            notes.extend(serde_json::from_slice::<(String, Value)>(&record).ok());
        }
        Ok(Self {
            name: name.to_owned(),
            folder,
            journal: Mutex::new(Journal { log, notes }),
        })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Lets another job have the folder. Nothing may be written to it afterwards.
    pub fn release(&self) {
        // Closing the file would not do, since a process that was forked meanwhile shares its lock.
        self.journal.lock().log.file().unlock().ok();
    }

    /// The fingerprint of the job whose work is in the folder.
    pub fn fingerprint(&self) -> Option<Fingerprint> {
        self.noted(FINGERPRINT_KEY)
    }

    /// Makes the folder that of the job `own`. If it was another job's, that job's work is removed, with a warning.
    pub fn fit(&self, own: &Fingerprint) -> Result<()> {
        let mut keeps_vectors = false;
        if let Some(earlier) = self.fingerprint() {
            let Some(difference) = earlier.difference(own) else {
                return Ok(());
            };
            keeps_vectors = earlier.has_same_vectors(own) && self.has_vectors();
            let what = if keeps_vectors {
                "the job starts again from its embeddings"
            } else {
                "the job starts again"
            };
            log::warn!(
                "the checkpoint in '{}' does not fit: it was made {difference}; {what}",
                self.name
            );
        }
        // The journal goes last, so that a kill meanwhile leaves no work under the wrong fingerprint.
        self.remove_drafts();
        (self.remove_logs(keeps_vectors)).map_err(|error| failure(&self.folder, &error))?;
        let mut journal = self.journal.lock();
        journal.notes.clear();
        journal.log.rewind()?;
        drop(journal);
        self.note(STARTED_KEY, &format!("{:?}", SystemTime::now()))?;
        self.note(FINGERPRINT_KEY, own)
    }

    /// Whether there is any log of embeddings.
    pub fn has_vectors(&self) -> bool {
        let mut entries = self.folder.read_dir().into_iter().flatten().flatten();
        entries
            .any(|entry| log_name(&entry.file_name()).is_some_and(|own| own.starts_with(VECTORS)))
    }

    fn remove_logs(&self, keeps_vectors: bool) -> io::Result<()> {
        for entry in self.folder.read_dir()? {
            let entry = entry?;
            let file_name = entry.file_name();
            let name = log_name(&file_name);
            let is_stale =
                |name: &str| name != JOURNAL && !(keeps_vectors && name.starts_with(VECTORS));
            let path = entry.path();
            if name.is_some_and(is_stale) && is_log(&path)? && entry.metadata()?.len() > 0 {
                std::fs::remove_file(path)?;
            }
        }
        // Some file systems cannot sync a folder.
        (File::open(&self.folder).and_then(|folder| folder.sync_all())).ok();
        Ok(())
    }

    /// Removes the hidden folders in which outputs were being written.
    pub fn remove_drafts(&self) {
        let journal = self.journal.lock();
        let drafts = (journal.notes.iter()).filter(|(key, _)| key.starts_with(DRAFT_KEY));
        for path in drafts.filter_map(|(_, path)| path.as_str()) {
            remove_draft(Path::new(path));
        }
    }

    /// Opens the log `name` at its first record, and makes it if need be.
    pub fn log(&self, name: &str) -> Result<Log> {
        Log::open(file_of(&self.folder, name))
    }

    /// Notes `value` in the journal, in place of any earlier note with this key. It is on the disk when this returns.
    pub fn note(&self, key: &str, value: &impl Serialize) -> Result<()> {
        let value = serde_json::to_value(value).map_err(io::Error::from)?;
        let mut journal = self.journal.lock();
        if journal.notes.get(key) != Some(&value) {
            let record = serde_json::to_vec(&(key, &value)).map_err(io::Error::from)?;
            journal.log.append(&record)?;
            journal.log.sync()?;
            journal.notes.insert(key.to_owned(), value);
        }
        Ok(())
    }

    /// The last note with this key.
    pub fn noted<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        T::deserialize(self.journal.lock().notes.get(key)?).ok()
    }
}

impl Drop for Checkpoint {
    fn drop(&mut self) {
        self.release();
    }
}

/// Opens the log `name` of the checkpoint in `folder`, for a task in another process than the job's. It is `None` if this
/// machine does not have the folder.
///
/// The tasks of a job that was killed run on, so another task may still be adding to the log. This blocks until that one
/// has ended, since its work is then not repeated. If it is stuck, there is no log.
pub fn task_log(folder: &Path, name: &str) -> Result<Option<Log>> {
    if !file_of(folder, JOURNAL).is_file() {
        return Ok(None);
    }
    let mut log = Log::open(file_of(folder, name))?;
    let mut length = 0;
    let mut last_growth = Instant::now();
    while let Err(TryLockError::WouldBlock) = log.file().try_lock() {
        let now = log.file().metadata()?.len();
        if now != length {
            length = now;
            last_growth = Instant::now();
        } else if last_growth.elapsed() > TASK_PATIENCE {
            return Ok(None);
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    log.rewind()?;
    Ok(Some(log))
}

fn log_name(file_name: &OsStr) -> Option<&str> {
    let rest = file_name.to_str()?.strip_prefix(FILE_PREFIX)?;
    rest.strip_suffix(FILE_SUFFIX)
}

fn file_of(folder: &Path, name: &str) -> PathBuf {
    folder.join(format!("{FILE_PREFIX}{name}{FILE_SUFFIX}"))
}

/// Failure is no error, since the folder may be gone, and nothing is trusted for being in one.
pub(crate) fn remove_draft(path: &Path) {
    let name = path.file_name().and_then(|name| name.to_str());
    if name.is_some_and(|name| name.starts_with(DRAFT_PREFIX)) {
        std::fs::remove_dir_all(path).ok();
    }
}

fn lock(journal: &File, name: &str) -> Result<()> {
    let started = Instant::now();
    // Any other error means that the file system has no locks, which is no reason to refuse it.
    while let Err(TryLockError::WouldBlock) = journal.try_lock() {
        if started.elapsed() > LOCK_PATIENCE {
            return exec_err!(
                "another job is using the checkpoint in '{name}'; wait for it, or name another folder"
            );
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}
