//! The names that a table's files have below the folder that they share.

use std::collections::HashMap;

use datafusion::common::{Result, plan_err};

use crate::formats::file::DataFile;
use crate::formats::find::components;

/// Gives each of `files` its path below the table's folder. `root_depth` counts the components
/// that the paths start with, as the user wrote them.
pub(super) fn relative_names(files: &[&DataFile], root_depth: usize) -> Result<Vec<String>> {
    let names = as_written(files, root_depth).unwrap_or_else(|| as_located(files));
    let mut seen = HashMap::new();
    for (name, file) in names.iter().zip(files) {
        if let Some(other) = seen.insert(name, file) {
            return plan_err!(
                "{other} and {file} would both be written as '{name}'; write the rows to one file, or rename one of the two"
            );
        }
    }
    Ok(names)
}

/// Returns `None` if the paths do not start in one place, or lead out of it.
fn as_written(files: &[&DataFile], root_depth: usize) -> Option<Vec<String>> {
    let start_of = |file: &DataFile| (file.store.clone(), file.name.starts_with('/'));
    let start = start_of(files.first()?);
    let name_of = |file: &&DataFile| {
        let all = components(&file.name);
        let inner = &all[root_depth.min(all.len().saturating_sub(1))..];
        (start_of(file) == start && !inner.contains(&"..")).then(|| inner.join("/"))
    };
    files.iter().map(name_of).collect()
}

/// Goes by the files' absolute paths, or their buckets and keys.
fn as_located(files: &[&DataFile]) -> Vec<String> {
    let mut paths: Vec<Vec<&str>> = Vec::new();
    for file in files {
        let bucket = file.store.split_once("://").unwrap_or_default().1;
        paths.push([components(bucket), components(&file.location)].concat());
    }
    let Some(first) = paths.first() else {
        return Vec::new();
    };
    let is_shared = |&depth: &usize| {
        (paths.iter()).all(|path| depth + 1 < path.len() && path[depth] == first[depth])
    };
    let mut depth = (0..).take_while(is_shared).count();
    // Partition folders stand for columns, so they stay.
    while depth > 0 && first[depth - 1].contains('=') {
        depth -= 1;
    }
    paths.iter().map(|path| path[depth..].join("/")).collect()
}
