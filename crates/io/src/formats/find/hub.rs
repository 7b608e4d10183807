//! Hugging Face folders, whose side files say which files are data and of which split.

use std::collections::HashSet;

use datafusion::common::{Result, plan_err};
use serde_json::Value;

use super::found::{FoundFile, LeftOut};
use super::listing::glob_matches;
use crate::formats::storage::Storage;

pub(in crate::formats) const MAX_SIDE_FILE_BYTES: u64 = 16 << 20;

/// Keeps only the files that `datasets` would read, where side files say so, and notes their splits.
pub(super) fn follow_side_files(
    storage: &Storage,
    files: &mut Vec<FoundFile>,
    left_out: &mut LeftOut,
) -> Result<()> {
    let is_side = |found: &&FoundFile| match found.file.base_name() {
        "state.json" | "dataset_dict.json" => true,
        "README.md" => found.inner_path().len() == 1,
        _ => false,
    };
    let sides: Vec<FoundFile> = files.iter().filter(is_side).cloned().collect();
    for FoundFile { file, .. } in sides {
        let bytes = storage.bytes_at(&file, 0, MAX_SIDE_FILE_BYTES)?;
        let json: Value = serde_json::from_slice(&bytes).unwrap_or_default();
        if let Some(listed) = json["_data_files"].as_array() {
            let names = listed.iter().filter_map(|entry| entry["filename"].as_str());
            keep_saved_files(file.folder(), &names.collect(), files, left_out)?;
        } else if let Some(splits) = json["splits"].as_array() {
            files.retain(|found| found.file.name != file.name);
            for split in splits.iter().filter_map(Value::as_str) {
                let folder = format!("{}{split}/", file.folder());
                (files.iter_mut())
                    .filter(|found| found.file.name.starts_with(&folder))
                    .for_each(|found| found.split = Some(split.to_owned()));
            }
        } else if file.base_name() == "README.md" {
            let configs = card_configs(&String::from_utf8_lossy(&bytes));
            keep_configured_files(file.folder(), &configs, files, left_out)?;
        }
    }
    Ok(())
}

/// Keeps only the files that `state.json` lists. A folder from `save_to_disk` also collects the
/// caches of `map` and `filter`, as Arrow files.
fn keep_saved_files(
    folder: &str,
    names: &HashSet<&str>,
    files: &mut Vec<FoundFile>,
    left_out: &mut LeftOut,
) -> Result<()> {
    let mut missing = names.clone();
    files.retain(|FoundFile { file, .. }| match file.base_name() {
        _ if file.folder() != folder => true,
        "state.json" | "dataset_info.json" => false,
        name if names.contains(name) => {
            missing.remove(name);
            true
        }
        _ => {
            left_out.add(file, "not in state.json");
            false
        }
    });
    match missing.iter().min() {
        Some(name) => plan_err!("{folder}state.json lists {name}, which is missing"),
        None => Ok(()),
    }
}

/// An entry of `configs` in a dataset card.
#[derive(Debug, Default, PartialEq)]
struct CardConfig {
    name: String,
    is_default: bool,
    /// Each pair is a split and a glob of its files.
    patterns: Vec<(String, String)>,
}

/// Reads the block style in which the hub writes a card's header.
fn card_configs(card: &str) -> Vec<CardConfig> {
    let header = card.strip_prefix("---").unwrap_or_default();
    let header = header.split("\n---").next().unwrap_or_default();
    let lines = (header.lines())
        .skip_while(|line| line.trim_end() != "configs:")
        .skip(1)
        .take_while(|line| line.is_empty() || line.starts_with([' ', '-']));
    let mut configs = Vec::<CardConfig>::new();
    let mut split = "train";
    let mut last_key = "";
    for line in lines {
        let item = line.trim().trim_start_matches("- ");
        let (key, value) = item.split_once(':').unwrap_or((last_key, item));
        let value = value.trim().trim_matches(['"', '\'']);
        last_key = key;
        if key == "config_name" {
            configs.push(CardConfig::default());
            split = "train";
        }
        match (key, configs.last_mut()) {
            ("config_name", Some(config)) => config.name = value.to_owned(),
            ("default", Some(config)) => config.is_default = value == "true",
            ("split", _) => split = value,
            ("path" | "data_files", Some(config)) => {
                let globs = value.trim_matches(['[', ']']).split(',');
                let globs = globs.map(|glob| glob.trim().trim_matches(['"', '\'']));
                let globs = globs.filter(|glob| !glob.is_empty());
                (config.patterns).extend(globs.map(|glob| (split.to_owned(), glob.to_owned())));
            }
            _ => {}
        }
    }
    configs
}

fn keep_configured_files(
    folder: &str,
    configs: &[CardConfig],
    files: &mut Vec<FoundFile>,
    left_out: &mut LeftOut,
) -> Result<()> {
    let split_in = |config: &CardConfig, found: &FoundFile| {
        let path = found.file.name.strip_prefix(folder)?;
        let mut patterns = config.patterns.iter();
        let (split, _) = patterns.find(|(_, glob)| glob_matches(glob, path))?;
        Some(split.clone())
    };
    // Only some of a repository's configurations may have been downloaded.
    let present: Vec<&CardConfig> = (configs.iter())
        .filter(|config| files.iter().any(|found| split_in(config, found).is_some()))
        .collect();
    let default = (present.iter()).find(|config| config.is_default || config.name == "default");
    let config = match (default, &present[..]) {
        (Some(config), _) | (None, [config]) => *config,
        (None, []) => return Ok(()),
        (None, [first, ..]) => {
            let names: Vec<&str> = present.iter().map(|config| config.name.as_str()).collect();
            return plan_err!(
                "{folder}README.md lists the configurations {} and no default; give the files of one, as in '{folder}{}'",
                names.join(", "),
                first.patterns[0].1
            );
        }
    };
    files.retain_mut(|found| {
        if !found.file.name.starts_with(folder) {
            return true;
        }
        found.split = split_in(config, found);
        if found.split.is_none() && found.file.base_name() != "README.md" {
            let reason = format!("not in the configuration '{}'", config.name);
            left_out.add(&found.file, reason);
        }
        found.split.is_some()
    });
    Ok(())
}
