//! What a path really is, however it is spelled or linked.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use object_store::path::Path as StorePath;
use url::Url;

use super::error::{Error, Result};
use crate::formats::stores::{bucket_identity, remote_url};
use crate::writers::folder_of;

#[derive(Clone, Debug)]
pub(super) enum Location {
    Local(PathBuf),
    Remote { url: Url, key: StorePath },
}

impl Location {
    pub fn parse(text: &str) -> Result<Self> {
        let Some((scheme, rest)) = text
            .split_once(":/")
            .filter(|(scheme, _)| is_scheme(scheme))
        else {
            return Ok(Self::Local(text.into()));
        };
        // Lance has schemes of its own for local files, such as `file+uring`.
        let located = if scheme.to_lowercase().starts_with("file") {
            let url = Url::parse(&format!("file:/{rest}")).ok();
            url.and_then(|url| url.to_file_path().ok()).map(Self::Local)
        } else {
            remote_url(text).and_then(|url| {
                let key = StorePath::from_url_path(url.path()).ok()?;
                Some(Self::Remote { url, key })
            })
        };
        located.ok_or_else(|| {
            Error::invalid(format!(
                "'{text}' is no path; write a URL as s3://bucket/key or file:///absolute/path"
            ))
        })
    }

    /// Everything that the input `text` may stand for: itself, and what it matches as a glob.
    pub fn all_named_by(text: &str) -> Vec<Self> {
        let mut all = Vec::from_iter(Self::parse(text));
        if let Some(Self::Local(path)) = all.first().cloned() {
            if text.contains(['*', '?', '[']) {
                let matches = glob::glob(&path.to_string_lossy()).into_iter().flatten();
                all.extend(matches.flatten().map(Self::Local));
            }
            // Lance expands a tilde that the shell has left.
            let in_home = path.strip_prefix("~").ok().zip(std::env::home_dir());
            all.extend(in_home.map(|(rest, home)| Self::Local(home.join(rest))));
        }
        all
    }

    /// Whether the two are the same, or one is inside the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.is_within(other) || other.is_within(self)
    }

    /// Whether this, as a glob, would take in the files of a new folder at `folder`.
    pub fn would_match_below(&self, folder: &Self) -> bool {
        let (pattern, folder) = match (self, folder) {
            (Self::Local(pattern), Self::Local(folder)) => (resolved(pattern), resolved(folder)),
            (
                Self::Remote { url, key },
                Self::Remote {
                    url: other,
                    key: prefix,
                },
            ) if bucket_identity(url) == bucket_identity(other) => {
                (key.as_ref().into(), prefix.as_ref().into())
            }
            _ => return false,
        };
        let mut names = folder.iter().map(|name| name.to_string_lossy());
        for part in pattern.iter().map(|part| part.to_string_lossy()) {
            if part == "**" {
                return true;
            }
            let pattern = glob::Pattern::new(&part);
            let matches = |name: &str| name == part || pattern.is_ok_and(|own| own.matches(name));
            // If the folder's path ends first, its shards lie deeper than the pattern looks.
            if !names.next().is_some_and(|name| matches(&name)) {
                return false;
            }
        }
        true
    }

    /// Whether this is `outer`, or is inside it.
    pub fn is_within(&self, outer: &Self) -> bool {
        match (self, outer) {
            (Self::Local(inner), Self::Local(outer)) => {
                let inner = resolved(inner);
                match identity(outer) {
                    // A hard link, a bind mount or a change of case gives another path to one file.
                    Some(outer) => inner.ancestors().any(|path| identity(path) == Some(outer)),
                    None => inner.starts_with(resolved(outer)),
                }
            }
            (
                Self::Remote { url, key },
                Self::Remote {
                    url: other,
                    key: prefix,
                },
            ) => bucket_identity(url) == bucket_identity(other) && key.prefix_matches(prefix),
            _ => false,
        }
    }
}

fn is_scheme(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        && (text.chars()).all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c))
}

/// The device and inode.
fn identity(path: &Path) -> Option<(u64, u64)> {
    let metadata = path.metadata().ok()?;
    Some((metadata.dev(), metadata.ino()))
}

/// With links and `..` followed, as far as the path exists.
fn resolved(path: &Path) -> PathBuf {
    match (path.canonicalize(), path.file_name()) {
        (Ok(real), _) => real,
        (Err(_), Some(name)) => resolved(folder_of(path)).join(name),
        (Err(_), None) => path.to_owned(),
    }
}
