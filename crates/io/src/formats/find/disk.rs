//! Lists the files of a local path.

use std::io;
use std::path::{Path, PathBuf};

use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use object_store::path::Path as StorePath;

use super::listing::{Hidden, Listing, PathKind, WILDCARDS, fixed_folders, is_denied, not_found};
use crate::formats::file::{DataFile, LOCAL_STORE};
use crate::formats::lance::is_dataset;
use crate::formats::pictures::is_picture;
use crate::formats::version::FileVersion;

fn cannot_read(path: &Path, error: &io::Error) -> DataFusionError {
    let message = format!("cannot read {}: {error}", path.display());
    if is_denied(error) {
        io::Error::new(error.kind(), message).into()
    } else {
        plan_datafusion_err!("{message}")
    }
}

pub(super) fn list(path: &str, hides: Hidden) -> Result<Listing> {
    let mut walk = Walk::new(hides);
    let kind = match Path::new(path).metadata() {
        Ok(found) if found.is_dir() => PathKind::Folder,
        Ok(_) => PathKind::File,
        Err(error) if is_denied(&error) => return Err(cannot_read(Path::new(path), &error)),
        Err(_) => PathKind::Glob,
    };
    if kind == PathKind::Glob {
        walk.expand_glob(path)?;
    } else {
        walk.pending.push(PathBuf::from(path));
    }
    if walk.pending.is_empty() && !walk.hidden.iter().any(|path| is_picture(path)) {
        return Err(not_found(path));
    }
    let mut files = walk.visit_all()?;
    files.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    files.dedup_by(|a, b| a.name == b.name);
    Ok(Listing {
        kind,
        root: fixed_folders(path, kind).to_owned(),
        files,
        hidden: walk.hidden,
    })
}

/// Lists the files in `folder` whose names are wanted. It is empty or ends in a slash, and their paths start with it.
pub(super) fn list_flat(folder: &str, is_wanted: fn(&str) -> bool) -> Result<Vec<DataFile>> {
    let mut walk = Walk::new(Hidden::Dots);
    for entry in Path::new(&format!("{folder}.")).read_dir()? {
        let name = entry?.file_name();
        let path = PathBuf::from(format!("{folder}{}", name.to_string_lossy()));
        if is_wanted(&name.to_string_lossy()) && path.is_file() {
            walk.pending.push(path);
        }
    }
    walk.pending.sort();
    walk.visit_all()
}

struct Walk {
    hides: Hidden,
    /// The files and folders that are still to be visited.
    pending: Vec<PathBuf>,
    hidden: Vec<String>,
    /// The folder of the last file, and its real path. Finding that takes a system call for each component.
    last_folder: Option<(PathBuf, PathBuf)>,
}

impl Walk {
    fn new(hides: Hidden) -> Self {
        Self {
            hides,
            pending: Vec::new(),
            hidden: Vec::new(),
            last_folder: None,
        }
    }

    fn expand_glob(&mut self, pattern: &str) -> Result<()> {
        let matches_of = |pattern: &str| -> Result<Vec<PathBuf>> {
            let all = glob::glob(pattern).into_iter().flatten();
            all.map(|found| found.map_err(|error| cannot_read(error.path(), error.error())))
                .collect()
        };
        let hides = self.hides;
        // In `*/rows.csv`, the glob crate takes a folder that it may not enter for one with no such file.
        for (end, _) in pattern.match_indices('/') {
            let folders = &pattern[..end];
            let name = pattern[end + 1..].split('/').next().unwrap_or_default();
            if folders.contains(WILDCARDS) && !name.contains(WILDCARDS) {
                for folder in matches_of(folders)? {
                    if !hides.hides_in(folders, &folder.to_string_lossy())
                        && let Err(error) = folder.join(name).metadata()
                        && is_denied(&error)
                    {
                        return Err(cannot_read(&folder, &error));
                    }
                }
            }
        }
        let is_hidden = |found: &PathBuf| hides.hides_in(pattern, &found.to_string_lossy());
        let (hidden, mut matches): (Vec<_>, Vec<_>) =
            matches_of(pattern)?.into_iter().partition(is_hidden);
        // `**` matches a folder as well as what is in it.
        if pattern.contains("**") && matches.iter().any(|found| found.is_file()) {
            matches.retain(|found| !found.is_dir() || is_dataset(&found.to_string_lossy()));
        }
        (self.hidden).extend(hidden.iter().map(|path| path.display().to_string()));
        self.pending = matches;
        Ok(())
    }

    fn visit_all(&mut self) -> Result<Vec<DataFile>> {
        let mut files = Vec::new();
        while let Some(next) = self.pending.pop() {
            let visited = self.visit(&next);
            files.extend(visited.map_err(|error| cannot_read(&next, &error))?);
        }
        Ok(files)
    }

    /// Describes a file, or notes what a folder holds.
    fn visit(&mut self, path: &Path) -> io::Result<Option<DataFile>> {
        let mut metadata = path.symlink_metadata()?;
        let is_link = metadata.is_symlink();
        if is_link {
            metadata = path.metadata().map_err(|error| match error.kind() {
                io::ErrorKind::NotFound => {
                    io::Error::other("it is a link that leads nowhere; mend it or remove it")
                }
                _ => error,
            })?;
        }
        if metadata.is_dir() {
            return self.enter(path).map(|()| None);
        }
        if !metadata.is_file() {
            return Err(io::Error::other(
                "it is a pipe or a device, and inputs are read more than once; save it to a file",
            ));
        }
        let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else {
            return Err(io::ErrorKind::InvalidFilename.into());
        };
        let location = location_of(&self.real_path(folder)?.join(name))?;
        // The file is read by its own name, so its target need not have one that a store could hold.
        let target = is_link.then(|| location_of(&path.canonicalize()?));
        Ok(Some(DataFile {
            name: path.to_string_lossy().into_owned(),
            store: LOCAL_STORE.to_owned(),
            location,
            link_target: target.and_then(Result::ok),
            stored_bytes: metadata.len(),
            version: FileVersion::of_local(&metadata),
            member: None,
        }))
    }

    fn enter(&mut self, folder: &Path) -> io::Result<()> {
        if is_dataset(&folder.to_string_lossy()) {
            return Err(io::Error::other(
                "it is a Lance dataset among other files; list datasets one by one",
            ));
        }
        for entry in folder.read_dir()? {
            let entry = entry?;
            if self.hides.hides(&entry.file_name().to_string_lossy()) {
                self.hidden.push(entry.path().display().to_string());
            } else {
                self.pending.push(entry.path());
            }
        }
        Ok(())
    }

    fn real_path(&mut self, folder: &Path) -> io::Result<&Path> {
        let known = match self.last_folder.take() {
            Some(known) if known.0 == folder => known,
            _ => (folder.to_owned(), folder.join(".").canonicalize()?),
        };
        Ok(&self.last_folder.insert(known).1)
    }
}

fn location_of(absolute: &Path) -> io::Result<String> {
    let location = StorePath::from_absolute_path(absolute).map_err(|_| {
        io::Error::other("its path has a control character, or is not UTF-8; rename it")
    })?;
    Ok(location.into())
}
