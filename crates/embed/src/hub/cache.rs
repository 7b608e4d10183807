//! One model's folder in the hub's cache, laid out as the hub's own client lays it out:
//!
//! ```text
//! refs/main                 the commit that the branch was at
//! blobs/ETAG                a file's bytes
//! snapshots/COMMIT/FILE     a link to its blob
//! .no_exist/COMMIT/FILE     empty: that commit has no such file
//! ```
//!
//! Everything appears in one step, so other processes may read and write the folder meanwhile.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Seek};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

pub(super) struct ModelCache {
    pub folder: PathBuf,
}

impl ModelCache {
    pub fn new(root: &Path, model: &str) -> Self {
        let folder = root.join(format!("models--{}", model.replace('/', "--")));
        Self { folder }
    }

    /// The file that names the commit of `revision`.
    pub fn reference(&self, revision: &str) -> PathBuf {
        self.folder.join("refs").join(revision)
    }

    pub fn commit(&self, revision: &str) -> Option<String> {
        let saved = fs::read_to_string(self.reference(revision));
        let commit = saved.as_deref().map_or(revision, str::trim);
        is_commit(commit).then(|| commit.to_owned())
    }

    pub fn save_commit(&self, revision: &str, commit: &str) -> io::Result<()> {
        publish(&mut commit.as_bytes(), &self.reference(revision))
    }

    pub fn snapshot(&self, commit: &str, file: &str) -> PathBuf {
        self.folder.join("snapshots").join(commit).join(file)
    }

    fn absence(&self, commit: &str, file: &str) -> PathBuf {
        self.folder.join(".no_exist").join(commit).join(file)
    }

    pub fn is_absent(&self, commit: &str, file: &str) -> bool {
        self.absence(commit, file).is_file()
    }

    pub fn save_absence(&self, commit: &str, file: &str) -> io::Result<()> {
        publish(&mut io::empty(), &self.absence(commit, file))
    }

    pub fn blob(&self, etag: &str) -> PathBuf {
        self.folder.join("blobs").join(etag)
    }

    /// A file with no name, so that a download leaves nothing however the process ends.
    pub fn scratch(&self) -> io::Result<File> {
        fs::create_dir_all(&self.folder)?;
        tempfile::tempfile_in(&self.folder)
    }

    pub fn save_blob(&self, etag: &str, mut scratch: File) -> io::Result<()> {
        scratch.rewind()?;
        publish(&mut scratch, &self.blob(etag))
    }

    /// Makes `file` of `commit` the blob `etag`: by a link, or a copy where there are no links.
    pub fn link(&self, commit: &str, file: &str, etag: &str) -> io::Result<()> {
        let path = self.snapshot(commit, file);
        let target = format!("{}blobs/{etag}", "../".repeat(1 + file.split('/').count()));
        fs::create_dir_all(path.parent().unwrap_or(&self.folder))?;
        match symlink(target, &path) {
            Err(_) if !path.is_file() => publish(&mut File::open(self.blob(etag))?, &path),
            _ => Ok(()),
        }
    }
}

pub(super) fn is_commit(text: &str) -> bool {
    text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn publish(bytes: &mut impl Read, path: &Path) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    fs::create_dir_all(folder)?;
    // A cache may be shared, so the umask decides who reads it.
    let mut staged = tempfile::Builder::new()
        .permissions(Permissions::from_mode(0o666))
        .suffix(".incomplete")
        .tempfile_in(folder)?;
    io::copy(bytes, staged.as_file_mut())?;
    staged.as_file().sync_all()?;
    staged.persist(path)?;
    Ok(())
}
