//! Expands a file, a folder or a glob into files, on a disk or an object store.

use std::io;
use std::path::Path;

use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::TryStreamExt;
use glob::{MatchOptions, Pattern};
use object_store::path::Path as StorePath;
use object_store::{ObjectMeta, ObjectStoreExt};
use percent_encoding::percent_decode_str;
use url::{Position, Url};

use super::disk;
use super::order::natural_key;
use crate::formats::file::DataFile;
use crate::formats::pictures::is_picture;
use crate::formats::stores::remote_url;

pub(super) const WILDCARDS: [char; 3] = ['*', '?', '['];

/// Hadoop and Spark mark a finished folder so. Readers pass over a name that starts with an underscore.
pub(crate) const SUCCESS_MARKER: &str = "_SUCCESS";

/// macOS keeps a folder's icon in a file of this name, which it hides.
const FOLDER_ICON: &str = "Icon\r";

/// The names that a listing passes over, unless a path spells them out.
#[derive(Clone, Copy, Debug)]
pub(in crate::formats) enum Hidden {
    /// Those that start with a dot, or with an underscore and are no partition folder.
    Usual,
    Dots,
}

impl Hidden {
    pub(super) fn hides(self, name: &str) -> bool {
        name.starts_with('.')
            || name == FOLDER_ICON
            || (matches!(self, Self::Usual) && name.starts_with('_') && !name.contains('='))
    }

    /// Returns whether a wildcard of `pattern` has matched a hidden name, or `path` has one further
    /// down.
    pub(super) fn hides_in(self, pattern: &str, path: &str) -> bool {
        let written = components(pattern);
        let is_spelled = |name: &str| {
            let spells = |part: &&str| part.starts_with(&name[..1]) && glob_matches(part, name);
            written.contains(&name) || written.iter().any(spells)
        };
        (components(path).into_iter()).any(|name| self.hides(name) && !is_spelled(name))
    }
}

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
    /// The paths of the files and folders that are hidden.
    pub hidden: Vec<String>,
}

impl Listing {
    /// Returns whether a listing that hides only [`Hidden::Dots`] may have more files.
    pub fn hides_underscores(&self) -> bool {
        let mut names = self.hidden.iter().flat_map(|path| path.split('/'));
        names.any(|name| name.starts_with('_') && name != SUCCESS_MARKER)
    }
}

pub(in crate::formats) async fn list(
    runtime: &RuntimeEnv,
    path: &str,
    hidden: Hidden,
) -> Result<Listing> {
    let mut listing = match remote_url(path) {
        Some(url) => {
            let listed = list_remote(runtime, path, &url, hidden).await;
            listed.map_err(|error| error.context(format!("cannot open '{path}'")))?
        }
        None => disk::list(&local_path(path), hidden)?,
    };
    (listing.files).sort_by_cached_key(|file| natural_key(&file.name));
    listing
        .hidden
        .retain(|path| !path.ends_with(SUCCESS_MARKER) && !path.ends_with(FOLDER_ICON));
    listing.hidden.sort();
    Ok(listing)
}

/// Lists the files in the folder of `file` whose names are wanted.
pub(in crate::formats) async fn list_beside(
    runtime: &RuntimeEnv,
    file: &DataFile,
    is_wanted: fn(&str) -> bool,
) -> Result<Vec<DataFile>> {
    if file.is_local() {
        return disk::list_flat(file.folder(), is_wanted);
    }
    let store = runtime.object_store(ObjectStoreUrl::parse(&file.store)?)?;
    let folder = StorePath::parse(file.location.rsplit_once('/').unwrap_or_default().0)?;
    let objects = store.list_with_delimiter(Some(&folder)).await?.objects;
    let wanted = (objects.iter()).filter(|object| is_wanted(object.location.as_ref()));
    Ok(Vec::from_iter(
        wanted.map(|object| DataFile::of_object(&file.store, object)),
    ))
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

pub(crate) fn glob_matches(pattern: &str, path: &str) -> bool {
    let options = MatchOptions {
        require_literal_separator: true,
        ..MatchOptions::new()
    };
    Pattern::new(pattern).is_ok_and(|pattern| pattern.matches_with(path, options))
}

/// Returns the folders of `path` before its first wildcard, or before its last name.
pub(super) fn fixed_folders(path: &str, kind: PathKind) -> &str {
    let end = match kind {
        PathKind::Folder => return path,
        PathKind::File => path.len(),
        PathKind::Glob => path.find(WILDCARDS).unwrap_or(path.len()),
    };
    path[..end].rfind('/').map_or("", |at| &path[..=at])
}

pub(super) fn not_found(path: &str) -> DataFusionError {
    let message = format!("'{path}' not found: no such file or folder");
    io::Error::new(io::ErrorKind::NotFound, message).into()
}

/// Returns whether `error` leaves it open that the path exists.
pub(in crate::formats) fn is_denied(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::PermissionDenied
}

/// Returns whether `error` is from a web server that lists nothing. It is asked by WebDAV's PROPFIND, which few know.
pub(super) fn has_no_listings(error: &object_store::Error) -> bool {
    const STATUSES: [&str; 2] = ["405 Method Not Allowed", "501 Not Implemented"];
    let text = error.to_string();
    text.contains("PROPFIND") && STATUSES.iter().any(|status| text.contains(status))
}

async fn list_remote(
    runtime: &RuntimeEnv,
    path: &str,
    url: &Url,
    hidden: Hidden,
) -> Result<Listing> {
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
        hidden: Vec::new(),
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
    let mut objects = match store.list(Some(&prefix)).try_collect::<Vec<_>>().await {
        Err(error) if has_no_listings(&error) => {
            if let Some(object) = empty_object {
                return Ok(listing(PathKind::File, vec![object]));
            }
            return plan_err!(
                "the server has no such file, and does not list its folders; give the address of one file, \
                 with no wildcard or query, or download the files first"
            );
        }
        listed => listed?,
    };
    let pattern = key.trim_end_matches('/');
    objects.retain(|object| {
        let location = object.location.as_ref();
        // A glob may match the file, or a folder that it is in.
        let mut ends = (location.match_indices('/').map(|(at, _)| at)).chain([location.len()]);
        kind == PathKind::Folder || ends.any(|end| glob_matches(pattern, &location[..end]))
    });
    let is_hidden = |object: &mut ObjectMeta| hidden.hides_in(pattern, object.location.as_ref());
    let passed_over = objects.extract_if(.., is_hidden);
    let passed_over =
        Vec::from_iter(passed_over.map(|object| format!("{bucket}/{}", object.location)));
    if !objects.is_empty() || passed_over.iter().any(|path| is_picture(path)) {
        return Ok(Listing {
            hidden: passed_over,
            ..listing(kind, objects)
        });
    }
    let empty_object = empty_object.ok_or_else(|| not_found(path))?;
    Ok(listing(PathKind::File, vec![empty_object]))
}
