//! A file that a path has led to, and the files that are not read.

use std::borrow::Borrow;

use percent_encoding::percent_decode_str;

use super::listing::{Listing, PathKind, components};
use crate::formats::file::DataFile;

/// A column that has one value for all the rows of a file.
pub(in crate::formats) type Constant = (String, Option<String>);

#[derive(Clone, Debug)]
pub(in crate::formats) struct FoundFile {
    pub file: DataFile,
    /// The position of the argument that led to the file.
    pub argument: usize,
    /// Whether that argument named the file itself, and not a folder or a glob.
    pub is_named: bool,
    /// How many components of its name are above the table's folder.
    pub root_depth: usize,
    pub split: Option<String>,
}

impl FoundFile {
    /// Gathers the files of several listings. Each listing comes with the position of its argument.
    pub fn all(listings: Vec<(usize, Listing)>) -> Vec<Self> {
        let root_depth = root_depth(&listings);
        let mut all = Vec::new();
        for (argument, Listing { kind, files, .. }) in listings {
            all.extend(files.into_iter().map(|file| Self {
                file,
                argument,
                is_named: kind == PathKind::File,
                root_depth,
                split: None,
            }));
        }
        all
    }

    /// Returns the folders below the table's, and the file's name.
    pub fn inner_path(&self) -> Vec<&str> {
        let mut names = components(&self.file.name);
        names.split_off(self.root_depth.min(names.len().saturating_sub(1)))
    }

    /// Returns the columns that folders such as `day=1` stand for.
    pub fn partition_values(&self) -> Vec<Constant> {
        let mut folders = self.inner_path();
        folders.pop();
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let pairs = folders.into_iter().filter_map(|name| name.split_once('='));
        (pairs.filter(|(key, _)| !key.is_empty()))
            .map(|(key, value)| {
                let value = (value != "__HIVE_DEFAULT_PARTITION__").then(|| decode(value));
                (decode(key), value)
            })
            .collect()
    }
}

/// Counts the components of a path that are above the table's folder. A lone file or folder is a
/// table by itself. A glob or a list may have picked some partitions of a larger one, so its table
/// starts above the partition folders that all its files share.
fn root_depth(listings: &[(usize, Listing)]) -> usize {
    let Some((_, first)) = listings.first() else {
        return 0;
    };
    let mut shared = components(&first.root);
    for (_, other) in listings {
        let pairs = shared.iter().zip(components(&other.root));
        let depth = pairs.take_while(|(a, b)| *a == b).count();
        shared.truncate(depth);
    }
    if listings.len() > 1 || first.kind == PathKind::Glob {
        while shared.pop_if(|name| name.contains('=')).is_some() {}
    }
    shared.len()
}

/// The files that are not part of the table, for one warning that names them.
#[derive(Debug, Default)]
pub(in crate::formats) struct LeftOut(Vec<String>);

impl LeftOut {
    pub fn add(&mut self, file: &DataFile, reason: impl std::fmt::Display) {
        self.0.push(format!("{file} ({reason})"));
    }

    /// Returns the text of the warning, or `None` if every file is read.
    pub fn summary(&self) -> Option<String> {
        name_some(&self.0).map(|names| format!("left out {names}"))
    }
}

/// Lists the first few of `names` and counts the others, or returns `None` if there are none.
pub(in crate::formats) fn name_some<T: Borrow<str>>(names: &[T]) -> Option<String> {
    const NAMED: usize = 10;
    let named = names[..names.len().min(NAMED)].join(", ");
    match names.len() {
        0 => None,
        1..=NAMED => Some(named),
        count => Some(format!("{named} and {} more", count - NAMED)),
    }
}
