//! Tells cheaply whether a file has been written, replaced, created or removed.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// A path, and what was there when the stamp was made.
pub(crate) struct FileStamp {
    path: PathBuf,
    state: Option<[i64; 4]>,
}

impl FileStamp {
    pub fn new(path: PathBuf) -> Self {
        let state = state_of(&path);
        Self { path, state }
    }

    pub fn is_current(&self) -> bool {
        state_of(&self.path) == self.state
    }
}

/// This takes the time of the inode's last change, which a copy cannot preserve.
fn state_of(path: &Path) -> Option<[i64; 4]> {
    let file = path.metadata().ok()?;
    Some([
        file.ino() as i64,
        file.size() as i64,
        file.ctime(),
        file.ctime_nsec(),
    ])
}
