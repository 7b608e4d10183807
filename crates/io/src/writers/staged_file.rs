//! A file that appears whole or not at all.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use tempfile::{Builder, NamedTempFile};

#[derive(Debug)]
pub enum StagedFile {
    /// The file has no name yet, so that even `kill -9` leaves nothing behind.
    #[cfg(target_os = "linux")]
    Unnamed(File),
    /// A file system that cannot make such a file gets one with a hidden name.
    Hidden(NamedTempFile),
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

/// The folder in which `path` is to be made. The error for a missing one would otherwise name a temporary file.
pub fn existing_folder_of(path: &Path) -> io::Result<&Path> {
    let folder = folder_of(path);
    if folder.try_exists()? {
        return Ok(folder);
    }
    let fault = format!("there is no folder '{}'; make it first", folder.display());
    Err(io::Error::new(io::ErrorKind::NotFound, fault))
}

pub fn hidden_name() -> Builder<'static, 'static> {
    let mut builder = Builder::new();
    builder.prefix(".sieve-");
    builder
}

/// Syncs the folder that holds `path`, so that its name survives a crash. Failure is no error: some
/// file systems cannot sync a folder, and one may be writable without being readable.
pub fn sync_name(path: &Path) {
    let folder = File::open(folder_of(path));
    folder.and_then(|folder| folder.sync_all()).ok();
}

impl StagedFile {
    /// If there is a file at `target`, the new one is open to the same users.
    pub fn create(target: &Path) -> io::Result<Self> {
        let Some(old) = target.metadata().ok().filter(|old| old.is_file()) else {
            return Self::with_mode(target, 0o666);
        };
        let staged = Self::with_mode(target, 0o600)?;
        let mut mode = old.mode() & 0o777;
        // Only root can give a file away, and only a group's members can give it to the group.
        fchown(staged.file(), Some(old.uid()), None).ok();
        if fchown(staged.file(), None, Some(old.gid())).is_err() {
            mode &= !0o070;
        }
        // This fails on a file system that has no modes, where there is none to keep.
        staged
            .file()
            .set_permissions(Permissions::from_mode(mode))
            .ok();
        Ok(staged)
    }

    fn with_mode(target: &Path, mode: u16) -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{Mode, OFlags, open};
            let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
            if let Ok(file) = open(folder_of(target), flags, Mode::from_raw_mode(mode.into())) {
                return Ok(Self::Unnamed(file.into()));
            }
        }
        let file = hidden_name()
            .permissions(Permissions::from_mode(mode.into()))
            .tempfile_in(existing_folder_of(target)?);
        file.map(Self::Hidden)
    }

    pub fn file(&self) -> &File {
        match self {
            #[cfg(target_os = "linux")]
            Self::Unnamed(file) => file,
            Self::Hidden(file) => file.as_file(),
        }
    }

    /// Gives the file its name. Its data must be on disk already.
    pub fn publish(self, target: &Path, replace: bool) -> io::Result<()> {
        self.name(target, replace)?;
        sync_name(target);
        Ok(())
    }

    /// Gives the file its name, and leaves all syncing to the caller.
    pub(super) fn name(self, target: &Path, replace: bool) -> io::Result<()> {
        match self {
            #[cfg(target_os = "linux")]
            Self::Unnamed(file) => {
                use rustix::fs::{AtFlags, CWD, linkat};
                let own = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file));
                let link = |name: &Path| Ok(linkat(CWD, &own, CWD, name, AtFlags::SYMLINK_FOLLOW)?);
                if replace {
                    let hidden = hidden_name().make_in(folder_of(target), link)?;
                    hidden.into_temp_path().persist(target)?;
                } else {
                    link(target)?;
                }
            }
            Self::Hidden(file) if replace => file.into_temp_path().persist(target)?,
            Self::Hidden(file) => file.into_temp_path().persist_noclobber(target)?,
        }
        Ok(())
    }
}
