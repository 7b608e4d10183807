//! Splits such as `train` and `test`, known by the names that `datasets` knows them by.

use datafusion::common::Result;
use sieve_runtime::{message, option_error};

use super::found::FoundFile;
use crate::formats::pictures::is_picture;

/// The usual splits in the order in which they are read, each with the words that stand for it.
const USUAL: [(&str, &[&str]); 3] = [
    ("train", &["train", "training"]),
    ("validation", &["validation", "valid", "dev", "val"]),
    ("test", &["test", "testing", "eval", "evaluation"]),
];

/// Returns the split in a name that the hub gives, such as `train-00000-of-00002.parquet`.
fn of_hub_shard(name: &str) -> Option<&str> {
    let (split, number) = name.split_once("-of-")?.0.rsplit_once('-')?;
    let is_numbered = number.len() == 5 && number.bytes().all(|byte| byte.is_ascii_digit());
    // `save_to_disk` calls the files of every split `data`.
    (is_numbered && split != "data").then_some(split)
}

fn of_words(name: &str) -> Option<&'static str> {
    let mut words = name.split(|c: char| "-._ =".contains(c) || c.is_ascii_digit());
    words.find_map(|word| Some(USUAL.iter().find(|usual| usual.1.contains(&word))?.0))
}

pub(in crate::formats) fn split_of(found: &FoundFile) -> Option<String> {
    let by_name = || {
        let by_words = || found.inner_path().into_iter().find_map(of_words);
        of_hub_shard(found.file.base_name()).or_else(by_words)
    };
    (found.split.clone()).or_else(|| by_name().map(str::to_owned))
}

/// Keeps only the pictures of the split `wanted`, and the files that are in no split. With none wanted, it warns if there
/// are several. Only folders count, since `train.jpg` may show a train.
pub(in crate::formats) fn choose_split_by_folder(
    files: &mut Vec<FoundFile>,
    wanted: Option<&str>,
) -> Result<()> {
    let split = |found: &FoundFile| {
        let mut folders = found.inner_path();
        folders.pop();
        folders.into_iter().find_map(of_words)
    };
    let mut all = Vec::<String>::new();
    let mut are_chosen = true;
    for run in files.chunk_by(|a, b| a.file.folder() == b.file.folder()) {
        if let Some(name) = split(&run[0]).filter(|name| !all.iter().any(|known| known == name)) {
            all.push(name.to_owned());
            are_chosen &= run[0].is_named;
        }
    }
    if let Some(wanted) = wanted {
        let wanted = resolve(wanted, &all)?;
        files.retain(|found| match split(found) {
            Some(own) => own == wanted.as_str(),
            None => !is_picture(&found.file.name),
        });
    } else if !are_chosen {
        warn_of_several(&all);
    }
    Ok(())
}

pub(super) fn warn_of_several(splits: &[String]) {
    if splits.len() > 1 {
        message!(
            "read the splits {} as one table, in that order; give one split's own files, or pick it with dedup's {SPLIT}",
            splits.join(", ")
        ).warn();
    }
}

/// Returns whether a Hugging Face tool laid the file out, which then also fixes the order of the
/// splits.
pub(super) fn is_from_hub(found: &FoundFile) -> bool {
    found.split.is_some() || of_hub_shard(found.file.base_name()).is_some()
}

/// Sorts `train`, `validation` and `test` before any other.
pub(super) fn rank(split: Option<&str>) -> usize {
    let usual = USUAL.iter().position(|usual| Some(usual.0) == split);
    usual.unwrap_or(USUAL.len())
}

/// Lists each split once, in the order of the files.
pub(super) fn distinct<'a>(files: impl Iterator<Item = &'a FoundFile>) -> Vec<String> {
    let mut splits = Vec::new();
    for split in files.filter_map(split_of) {
        if !splits.contains(&split) {
            splits.push(split);
        }
    }
    splits
}

/// Returns the one of `splits` that the user means by `wanted`.
pub(super) fn resolve<'a>(wanted: &str, splits: &'a [String]) -> Result<&'a String> {
    let usual = USUAL.iter().find(|usual| usual.1.contains(&wanted));
    let named = |name: &str| splits.iter().find(|split| *split == name);
    match named(wanted).or_else(|| named(usual?.0)) {
        Some(split) => Ok(split),
        None if splits.is_empty() => Err(option_error!(
            "the input has no splits, so it has no '{wanted}'; leave out {SPLIT}"
        )),
        None => Err(option_error!(
            "the input has no split '{wanted}'; {SPLIT} takes one of {}",
            splits.join(", ")
        )),
    }
}
