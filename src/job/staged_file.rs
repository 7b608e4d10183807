//! A file that appears whole or not at all.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::{Builder, NamedTempFile};

pub enum StagedFile {
    /// Has no name yet, so that even `kill -9` leaves nothing behind.
    #[cfg(target_os = "linux")]
    Unnamed(File),
    /// For a file system that cannot do that.
    Hidden(NamedTempFile),
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

pub fn hidden_name() -> Builder<'static, 'static> {
    let mut builder = Builder::new();
    builder.prefix(".sieve-");
    builder
}

impl StagedFile {
    pub fn create(target: &Path) -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{Mode, OFlags, open};
            let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
            if let Ok(file) = open(folder_of(target), flags, Mode::from_raw_mode(0o666)) {
                return Ok(Self::Unnamed(file.into()));
            }
        }
        let file = hidden_name()
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder_of(target));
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
        match self {
            #[cfg(target_os = "linux")]
            Self::Unnamed(file) => {
                use rustix::fs::{AtFlags, CWD, linkat};
                let own = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file));
                let link = |name: &Path| Ok(linkat(CWD, &own, CWD, name, AtFlags::SYMLINK_FOLLOW)?);
                match replace {
                    true => Ok(hidden_name()
                        .make_in(folder_of(target), link)?
                        .into_temp_path()
                        .persist(target)?),
                    false => link(target),
                }
            }
            Self::Hidden(file) if replace => Ok(file.into_temp_path().persist(target)?),
            Self::Hidden(file) => Ok(file.into_temp_path().persist_noclobber(target)?),
        }
    }
}
