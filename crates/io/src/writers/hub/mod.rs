//! The files that describe a Hugging Face dataset, corrected for the rows that were written.
//!
//! `datasets` refuses a folder whose counts, splits or columns are not those that it describes.

mod card;

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use datafusion::arrow::datatypes::Schema;
use serde_json::{Value, json};

use super::shard::WrittenShard;
use crate::formats::{Shard, ShardTree};

/// A shard that was written, by its path below some folder.
struct Written<'a> {
    path: &'a str,
    shard: &'a Shard,
    counts: WrittenShard,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    rows: usize,
    bytes: u64,
}

impl Totals {
    fn of<'a>(files: impl IntoIterator<Item = &'a Written<'a>>) -> Self {
        files.into_iter().fold(Self::default(), |sum, file| Self {
            rows: sum.rows + file.counts.rows,
            bytes: sum.bytes + file.counts.bytes,
        })
    }
}

/// Cuts `name` after its last slash.
fn split_name(name: &str) -> (&str, &str) {
    name.split_at(name.rfind('/').map_or(0, |slash| slash + 1))
}

fn parsed(tree: &ShardTree, name: &str) -> Value {
    let found = tree.descriptions.iter().find(|(own, _)| own == name);
    (found.and_then(|(_, text)| serde_json::from_str(text).ok())).unwrap_or_default()
}

/// Gives the name and the text of each file that describes some shard of `tree`.
pub(super) fn descriptions(tree: &ShardTree) -> impl Iterator<Item = &(String, String)> {
    tree.descriptions.iter().filter(|(name, text)| {
        let (folder, base_name) = split_name(name);
        let describes = match base_name {
            "README.md" => text.starts_with("---"),
            "dataset_dict.json" => parsed(tree, name)["splits"].is_array(),
            _ => parsed(tree, &format!("{folder}state.json"))["_data_files"].is_array(),
        };
        describes && (tree.shards.iter()).any(|shard| shard.name.starts_with(folder))
    })
}

/// Returns [`descriptions`] as they should be now. `written` has an entry for each shard, and
/// `marks` the columns that all have gained.
pub(super) fn corrected<'a>(
    tree: &'a ShardTree,
    written: &[WrittenShard],
    marks: Option<&Schema>,
) -> Vec<(&'a str, String)> {
    let files_in = |folder: &str| -> Vec<Written> {
        let below = |(shard, &counts): (&'a Shard, &WrittenShard)| {
            let path = shard.name.strip_prefix(folder)?;
            Some(Written {
                path,
                shard,
                counts,
            })
        };
        tree.shards.iter().zip(written).filter_map(below).collect()
    };
    let correct = |(name, text): &'a (String, String)| {
        let (folder, base_name) = split_name(name);
        let files = files_in(folder);
        let mut json = parsed(tree, name);
        match base_name {
            "README.md" => return (name.as_str(), card::corrected(name, text, &files, marks)),
            _ if !json.is_object() => return (name.as_str(), text.clone()),
            "state.json" => correct_state(&mut json, &files, marks.is_some()),
            "dataset_dict.json" => {
                let is_written = |split: &str| {
                    let folder = format!("{split}/");
                    files.iter().any(|file| file.path.starts_with(&folder))
                };
                retain(&mut json["splits"], |split| {
                    split.as_str().is_some_and(is_written)
                });
            }
            _ => {
                let state = parsed(tree, &format!("{folder}state.json"));
                // A split that `DatasetDict` saves also has the counts of those beside it.
                let mut splits = BTreeMap::new();
                let parent = split_name(folder.trim_end_matches('/')).0;
                let all = parsed(tree, &format!("{parent}dataset_dict.json"));
                let names = all["splits"].as_array().into_iter().flatten();
                for split in names.filter_map(Value::as_str) {
                    let files = files_in(&format!("{parent}{split}/"));
                    if !files.is_empty() {
                        splits.insert(split.to_owned(), Totals::of(&files));
                    }
                }
                if let Some(own) = state["_split"].as_str().filter(|_| splits.is_empty()) {
                    splits.insert(own.to_owned(), Totals::of(&files));
                }
                correct_info(&mut json, &splits, marks.is_some());
            }
        }
        (name.as_str(), format!("{json:#}"))
    };
    descriptions(tree).map(correct).collect()
}

fn retain(list: &mut Value, is_wanted: impl Fn(&Value) -> bool) {
    if let Some(items) = list.as_array_mut() {
        items.retain(is_wanted);
    }
}

fn correct_state(state: &mut Value, files: &[Written], is_marked: bool) {
    let is_written = |entry: &Value| files.iter().any(|file| entry["filename"] == file.path);
    retain(&mut state["_data_files"], is_written);
    // `datasets` finds the cached results of `map` by this, and those of the input are for other rows.
    let mut hasher = DefaultHasher::new();
    (state["_fingerprint"].as_str(), is_marked).hash(&mut hasher);
    for file in files {
        (file.counts.rows, file.counts.bytes).hash(&mut hasher);
    }
    state["_fingerprint"] = json!(format!("{:016x}", hasher.finish()));
}

fn correct_info(info: &mut Value, totals: &BTreeMap<String, Totals>, is_marked: bool) {
    let Some(info) = info.as_object_mut() else {
        return;
    };
    // These describe the download that the input was made from.
    for key in ["download_checksums", "download_size", "size_in_bytes"] {
        info.remove(key);
    }
    // Without these, `datasets` takes the columns and their features from the Arrow files.
    if is_marked {
        info.remove("features");
    }
    let mut all_bytes = 0;
    if let Some(Value::Object(splits)) = info.get_mut("splits") {
        splits.retain(|name, split| {
            let (Some(totals), Some(split)) = (totals.get(name), split.as_object_mut()) else {
                return false;
            };
            split.retain(|key, _| !key.ends_with("shard_lengths"));
            split.insert("num_examples".to_owned(), totals.rows.into());
            split.insert("num_bytes".to_owned(), totals.bytes.into());
            all_bytes += totals.bytes;
            true
        });
    }
    if let Some(size) = info.get_mut("dataset_size") {
        *size = all_bytes.into();
    }
}
