//! Gives a local file a second name, or else copies it.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use datafusion::common::Result;
use rustix::fs::{AtFlags, CWD, linkat};
use rustix::io::Errno;

use super::WholeFile;

impl WholeFile {
    pub fn size(&self) -> u64 {
        self.file.size()
    }

    pub fn is_local(&self) -> bool {
        self.file.is_local()
    }

    /// Makes `target` a hard link to this local file, in place of whatever has that name. Returns false if the file
    /// system will not, as when the two are on different ones.
    pub fn link_to(&self, target: &Path) -> Result<bool> {
        let source = self.file.local_path();
        // A symbolic link is followed, since what it says may mean something else in another folder.
        let link = || linkat(CWD, &source, CWD, target, AtFlags::SYMLINK_FOLLOW);
        let mut linked = link();
        if linked == Err(Errno::EXIST) {
            let own = source.metadata();
            let own = own.map_err(|error| self.file.unreadable(error))?;
            let old = target.metadata()?;
            linked = Ok(());
            if (old.dev(), old.ino()) != (own.dev(), own.ino()) {
                std::fs::remove_file(target)?;
                linked = link();
            }
        }
        if linked.is_ok() {
            self.file.check_local(&target.metadata()?)?;
        }
        Ok(linked.is_ok())
    }

    /// Copies this local file into `out`, with its mode and its time, as a link would have them.
    pub fn copy_to(&self, mut out: &File) -> Result<()> {
        let opened = File::open(self.file.local_path());
        let mut source = opened.map_err(|error| self.file.unreadable(error))?;
        io::copy(&mut source, &mut out)?;
        let metadata = source.metadata()?;
        self.file.check_local(&metadata)?;
        // A file system may have no modes or times to set. The owner must be able to open the copy to sync it.
        let mode = Permissions::from_mode((metadata.mode() & 0o777) | 0o400);
        out.set_permissions(mode).ok();
        out.set_modified(metadata.modified()?).ok();
        Ok(())
    }
}
