//! Expands a file, a folder or a glob into files, on a disk or an object store.

use std::io;
use std::path::{Path, PathBuf};

use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::TryStreamExt;
use glob::{MatchOptions, Pattern};
use object_store::path::Path as StorePath;
use object_store::{ObjectMeta, ObjectStoreExt};
use percent_encoding::percent_decode_str;
use url::{Position, Url};

use super::order::natural_key;
use crate::formats::file::{DataFile, LOCAL_STORE};
use crate::formats::lance::is_dataset;
use crate::formats::stores::remote_url;
use crate::formats::version::FileVersion;

const WILDCARDS: [char; 3] = ['*', '?', '['];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::formats) enum PathKind {
    File,
    Folder,
    Glob,
}

/// The files of one path, in natural order and without hidden ones.
pub(in crate::formats) struct Listing {
    pub kind: PathKind,
    /// The folder that the path names or starts in, spelled as in the files' names.
    pub root: String,
    pub files: Vec<DataFile>,
}

pub(in crate::formats) async fn list(runtime: &RuntimeEnv, path: &str) -> Result<Listing> {
    let mut listing = match remote_url(path) {
        Some(url) => {
            let listed = list_remote(runtime, path, &url).await;
            listed.map_err(|error| error.context(format!("cannot open '{path}'")))?
        }
        None => list_local(&local_path(path))?,
    };
    (listing.files).sort_by_cached_key(|file| natural_key(&file.name));
    Ok(listing)
}

/// Returns `path` without a leading `file://`.
pub(in crate::formats) fn local_path(path: &str) -> String {
    match path.strip_prefix("file://") {
        Some(rest) if !Path::new(rest).exists() => {
            percent_decode_str(rest).decode_utf8_lossy().into_owned()
        }
        rest => rest.unwrap_or(path).to_owned(),
    }
}

/// Splits a path into its folders and its file.
pub(in crate::formats) fn components(path: &str) -> Vec<&str> {
    let parts = path.split('/');
    parts.filter(|part| !matches!(*part, "" | ".")).collect()
}

pub(super) fn is_hidden(name: &str) -> bool {
    name.starts_with('.') || (name.starts_with('_') && !name.contains('='))
}

/// Returns whether a wildcard of `pattern` has matched a hidden name, or `path` has one further
/// down.
fn hides(pattern: &str, path: &str) -> bool {
    let written = components(pattern);
    let is_spelled = |name: &str| {
        let spells = |part: &&str| part.starts_with(&name[..1]) && glob_matches(part, name);
        written.contains(&name) || written.iter().any(spells)
    };
    (components(path).into_iter()).any(|name| is_hidden(name) && !is_spelled(name))
}

pub(crate) fn glob_matches(pattern: &str, path: &str) -> bool {
    let options = MatchOptions {
        require_literal_separator: true,
        ..MatchOptions::new()
    };
    Pattern::new(pattern).is_ok_and(|pattern| pattern.matches_with(path, options))
}

/// Returns the folders of `path` before its first wildcard, or before its last name.
fn fixed_folders(path: &str, kind: PathKind) -> &str {
    let end = match kind {
        PathKind::Folder => return path,
        PathKind::File => path.len(),
        PathKind::Glob => path.find(WILDCARDS).unwrap_or(path.len()),
    };
    path[..end].rfind('/').map_or("", |at| &path[..=at])
}

fn not_found(path: &str) -> DataFusionError {
    let message = format!("'{path}' not found: no such file or folder");
    io::Error::new(io::ErrorKind::NotFound, message).into()
}

/// Returns whether `error` leaves it open that the path exists.
pub(in crate::formats) fn is_denied(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::PermissionDenied
}

fn cannot_read(path: &Path, error: &io::Error) -> DataFusionError {
    let message = format!("cannot read {}: {error}", path.display());
    if is_denied(error) {
        io::Error::new(error.kind(), message).into()
    } else {
        plan_datafusion_err!("{message}")
    }
}

fn list_local(path: &str) -> Result<Listing> {
    let (kind, mut pending) = match Path::new(path).metadata() {
        Ok(found) if found.is_dir() => (PathKind::Folder, vec![PathBuf::from(path)]),
        Ok(_) => (PathKind::File, vec![PathBuf::from(path)]),
        Err(error) if is_denied(&error) => return Err(cannot_read(Path::new(path), &error)),
        Err(_) => (PathKind::Glob, expand_glob(path)?),
    };
    if pending.is_empty() {
        return Err(not_found(path));
    }
    let mut files = Vec::new();
    while let Some(next) = pending.pop() {
        let visited = visit_local(&next, &mut pending);
        files.extend(visited.map_err(|error| cannot_read(&next, &error))?);
    }
    files.sort_by(|a, b| a.name.cmp(&b.name));
    files.dedup_by(|a, b| a.name == b.name);
    let root = fixed_folders(path, kind).to_owned();
    Ok(Listing { kind, root, files })
}

fn expand_glob(pattern: &str) -> Result<Vec<PathBuf>> {
    let visible_matches = |pattern: &str| -> Result<Vec<PathBuf>> {
        let mut matches = Vec::new();
        for found in glob::glob(pattern).into_iter().flatten() {
            let found = found.map_err(|error| cannot_read(error.path(), error.error()))?;
            matches.extend((!hides(pattern, &found.to_string_lossy())).then_some(found));
        }
        Ok(matches)
    };
    // In `*/rows.csv`, the glob crate takes a folder that it may not enter for one with no such file.
    for (end, _) in pattern.match_indices('/') {
        let folders = &pattern[..end];
        let name = pattern[end + 1..].split('/').next().unwrap_or_default();
        if folders.contains(WILDCARDS) && !name.contains(WILDCARDS) {
            for folder in visible_matches(folders)? {
                if let Err(error) = folder.join(name).metadata()
                    && is_denied(&error)
                {
                    return Err(cannot_read(&folder, &error));
                }
            }
        }
    }
    let mut matches = visible_matches(pattern)?;
    // `**` matches a folder as well as what is in it.
    if pattern.contains("**") && matches.iter().any(|found| found.is_file()) {
        matches.retain(|found| !found.is_dir() || is_dataset(&found.to_string_lossy()));
    }
    Ok(matches)
}

/// Describes a file, or adds what a folder holds to `pending`.
fn visit_local(path: &Path, pending: &mut Vec<PathBuf>) -> io::Result<Option<DataFile>> {
    let metadata = path.metadata()?;
    if metadata.is_dir() {
        if is_dataset(&path.to_string_lossy()) {
            return Err(io::Error::other(
                "it is a Lance dataset among other files; list datasets one by one",
            ));
        }
        for entry in path.read_dir()? {
            let entry = entry?;
            if !is_hidden(&entry.file_name().to_string_lossy()) {
                pending.push(entry.path());
            }
        }
        return Ok(None);
    }
    if !metadata.is_file() {
        return Err(io::Error::other(
            "it is a pipe or a device, and inputs are read more than once; save it to a file",
        ));
    }
    let absolute = std::path::absolute(path)?;
    let (Some(folder), Some(name)) = (absolute.parent(), absolute.file_name()) else {
        return Err(io::ErrorKind::InvalidFilename.into());
    };
    let location = StorePath::from_absolute_path(folder.canonicalize()?.join(name));
    Ok(Some(DataFile {
        name: path.to_string_lossy().into_owned(),
        store: LOCAL_STORE.to_owned(),
        location: location.map_err(io::Error::other)?.to_string(),
        stored_bytes: metadata.len(),
        version: FileVersion::of_local(&metadata),
        member: None,
    }))
}

async fn list_remote(runtime: &RuntimeEnv, path: &str, url: &Url) -> Result<Listing> {
    let bucket = &url[..Position::BeforePath];
    let store = runtime.object_store(ObjectStoreUrl::parse(bucket)?)?;
    // The URL's own path will not do, since it ends at a `?`, which is also a wildcard.
    let key = path.splitn(4, '/').nth(3).unwrap_or_default();
    let key = percent_decode_str(key).decode_utf8_lossy().into_owned();
    let listing = |kind, objects: Vec<ObjectMeta>| Listing {
        kind,
        root: format!("{bucket}/{}", fixed_folders(&key, kind)),
        files: (objects
            .iter()
            .map(|object| DataFile::of_object(bucket, object)))
        .collect(),
    };
    let mut empty_object = None;
    if !key.is_empty() && !key.ends_with('/') && !key.contains('*') {
        match store.head(&StorePath::parse(&key)?).await {
            Ok(object) if object.size > 0 => return Ok(listing(PathKind::File, vec![object])),
            // Some tools mark a folder with an empty object.
            Ok(object) => empty_object = Some(object),
            Err(object_store::Error::NotFound { .. }) => {}
            Err(error) => return Err(error.into()),
        }
    }
    let kind = if key.contains(WILDCARDS) {
        PathKind::Glob
    } else {
        PathKind::Folder
    };
    let prefix = StorePath::parse(fixed_folders(&key, kind))?;
    let mut objects: Vec<ObjectMeta> = store.list(Some(&prefix)).try_collect().await?;
    let pattern = key.trim_end_matches('/');
    objects.retain(|object| {
        let location = object.location.as_ref();
        // A glob may match the file, or a folder that it is in.
        let mut ends = (location.match_indices('/').map(|(at, _)| at)).chain([location.len()]);
        !hides(pattern, location)
            && (kind == PathKind::Folder || ends.any(|end| glob_matches(pattern, &location[..end])))
    });
    if !objects.is_empty() {
        return Ok(listing(kind, objects));
    }
    let empty_object = empty_object.ok_or_else(|| not_found(path))?;
    Ok(listing(PathKind::File, vec![empty_object]))
}
