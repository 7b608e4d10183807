//! Leaves out the files whose rows are already read by another path.
//!
//! Links and overlapping arguments give a file several paths. But backups and download caches also
//! link files that merely have equal contents, and those may stand for different rows.

use std::collections::{HashMap, HashSet};

use super::survey::Surveyed;
use crate::formats::find::{FoundFile, LeftOut};
use crate::formats::identity::Identity;

/// Keeps only the first path to each file, unless another gives it other rows.
pub(super) fn drop_repeats(files: &mut Vec<Surveyed>) {
    // Different arrays may have equal ids or labels, and each needs its own to be joined to.
    let may_share = has_distinct_arrays(files);
    let mut paths = HashMap::<Identity, Vec<FoundFile>>::new();
    let mut repeats = LeftOut::default();
    files.retain(|file| {
        let found = &file.found;
        let earlier = paths.entry(Identity::of_file(&found.file)).or_default();
        let has_same_rows = |first: &&FoundFile| {
            first.file.location == found.file.location
                || !(may_share || are_in_other_partitions(first, found))
        };
        if let Some(first) = earlier.iter().find(has_same_rows) {
            repeats.add(&found.file, format!("it is already read as {}", first.file));
            return false;
        }
        earlier.push(found.clone());
        true
    });
    if let Some(files) = repeats.summary() {
        log::warn!("{files}");
    }
}

/// Whether there are arrays of vectors among `files`, and no two of them are links to one file.
fn has_distinct_arrays(files: &[Surveyed]) -> bool {
    let mut identities = HashSet::new();
    let mut places = HashSet::new();
    for file in files {
        if file.is_arrays() && file.has_vectors() {
            let identity = Identity::of_file(file.file());
            identities.insert(identity.clone());
            places.insert((identity, &file.file().location));
        }
    }
    !identities.is_empty() && identities.len() == places.len()
}

/// Whether folders such as `day=1` and `day=2` give the rows of the two files different values.
fn are_in_other_partitions(one: &FoundFile, other: &FoundFile) -> bool {
    let others = other.partition_values();
    one.partition_values().iter().any(|(key, value)| {
        let mut others = others.iter();
        others.any(|(other_key, other_value)| key == other_key && value != other_value)
    })
}
