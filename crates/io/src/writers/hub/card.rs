//! Corrects the header of a dataset card, which is YAML between two lines of dashes.

use std::collections::HashMap;

use datafusion::arrow::datatypes::{DataType, Schema};
use indexmap::IndexMap;
use yaml_rust2::scanner::{Scanner, TokenType};
use yaml_rust2::yaml::Hash;
use yaml_rust2::{Yaml, YamlEmitter, YamlLoader};

use super::{Totals, Written};
use crate::formats::glob_matches;

/// The loader copies what an alias stands for and calls itself for each level, so both are bounded.
const MAX_ALIASES: usize = 12;
const MAX_DEPTH: usize = 64;

type Splits = IndexMap<String, Totals>;

/// Returns `card` as it should be for `files`. `name` is for warnings.
pub(super) fn corrected(
    name: &str,
    card: &str,
    files: &[Written],
    marks: Option<&Schema>,
) -> String {
    let end = card.find("\n---").unwrap_or(card.len());
    let (header, body) = card.split_at(end);
    if !header.contains("configs:") && !header.contains("dataset_info:") {
        return card.to_owned();
    }
    let text = load(header).and_then(|mut header| {
        correct(name, &mut header, files, marks);
        let mut header = Yaml::Hash(header);
        quote_numerals(&mut header);
        let mut text = String::new();
        YamlEmitter::new(&mut text).dump(&header).ok()?;
        Some(text + body)
    });
    text.unwrap_or_else(|| {
        log::warn!("the header of {name} could not be read, so it still has the input's counts");
        card.to_owned()
    })
}

fn load(header: &str) -> Option<Hash> {
    let mut aliases = 0;
    let mut depth = 0_usize;
    for token in Scanner::new(header.chars()) {
        match token.1 {
            TokenType::Alias(_) => aliases += 1,
            TokenType::BlockMappingStart | TokenType::BlockSequenceStart => depth += 1,
            TokenType::BlockEnd => depth = depth.saturating_sub(1),
            _ => {}
        }
        if aliases > MAX_ALIASES || depth > MAX_DEPTH {
            return None;
        }
    }
    YamlLoader::load_from_str(header).ok()?.pop()?.into_hash()
}

/// Python reads YAML 1.1, in which a bare `2024-01-31` or `2024_01` is no text. The emitter knows
/// only 1.2, but writes the digits of a real number as they are.
fn quote_numerals(node: &mut Yaml) {
    match node {
        Yaml::String(text) if text.starts_with(|first: char| first.is_ascii_digit()) => {
            *node = Yaml::Real(serde_json::json!(text).to_string());
        }
        Yaml::Array(items) => items.iter_mut().for_each(quote_numerals),
        Yaml::Hash(entries) => entries.values_mut().for_each(quote_numerals),
        _ => {}
    }
}

fn text(text: &str) -> Yaml {
    Yaml::String(text.to_owned())
}

fn entry<'a>(node: &'a mut Yaml, key: &str) -> Option<&'a mut Yaml> {
    node.as_mut_hash()?.get_mut(&text(key))
}

/// Changes an entry if there is one.
fn correct_number(node: &mut Yaml, key: &str, number: u64) {
    if let Some(value) = entry(node, key) {
        *value = Yaml::Integer(number as i64);
    }
}

/// A name such as `2024` may have been written as a number.
fn name_in(node: &Yaml, key: &str, otherwise: &str) -> String {
    match &node[key] {
        Yaml::String(name) | Yaml::Real(name) => name.clone(),
        Yaml::Integer(number) => number.to_string(),
        _ => otherwise.to_owned(),
    }
}

fn correct(name: &str, header: &mut Hash, files: &[Written], marks: Option<&Schema>) {
    let mut by_config = HashMap::new();
    if let Some(Yaml::Array(configs)) = header.get_mut(&text("configs")) {
        let mut written = configs.clone();
        written.retain_mut(|config| {
            let splits = keep_written_splits(name, config, files);
            let is_written = !splits.is_empty();
            if is_written {
                by_config.insert(name_in(config, "config_name", "default"), splits);
            }
            is_written
        });
        if !written.is_empty() {
            *configs = written;
        }
    }
    let correct_info = |info: &mut Yaml| {
        if by_config.is_empty() {
            correct_counts(info, &splits_by_name(files.iter()));
        } else if let Some(splits) = by_config.get(&name_in(info, "config_name", "default")) {
            correct_counts(info, splits);
        } else {
            return false;
        }
        marks.inspect(|marks| add_features(info, marks));
        true
    };
    let key = text("dataset_info");
    let is_left = match header.get_mut(&key) {
        Some(Yaml::Array(infos)) => {
            infos.retain_mut(correct_info);
            !infos.is_empty()
        }
        Some(info) => correct_info(info),
        None => true,
    };
    if !is_left {
        header.remove(&key);
    }
}

/// With no patterns to go by, `datasets` knows a file's split by its name.
fn splits_by_name<'a>(files: impl Iterator<Item = &'a Written<'a>>) -> Splits {
    let mut by_split = IndexMap::<String, Vec<&Written>>::new();
    for file in files {
        let split = file.shard.split.as_deref().unwrap_or("train");
        by_split.entry(split.to_owned()).or_default().push(file);
    }
    (by_split.into_iter())
        .map(|(split, files)| (split, Totals::of(files)))
        .collect()
}

/// Removes from `config` the splits that have no rows, which `datasets` refuses, and returns the others.
fn keep_written_splits(card: &str, config: &mut Yaml, files: &[Written]) -> Splits {
    let folder = match config["data_dir"]
        .as_str()
        .map(|folder| folder.trim_matches('/'))
    {
        None | Some("" | ".") => String::new(),
        Some(folder) => format!("{folder}/"),
    };
    let mut splits = Splits::new();
    let mut add = |split: String, patterns: &mut Yaml| {
        let matched = keep_written_patterns(patterns, &folder, files);
        let totals = Totals::of(matched.iter().copied());
        if totals.rows > 0 {
            splits.insert(split, totals);
        } else if !matched.is_empty() {
            log::warn!("the split '{split}' has no rows left, so {card} no longer lists it");
        }
        totals.rows > 0
    };
    match entry(config, "data_files") {
        Some(Yaml::Array(items)) if items.iter().all(Yaml::is_hash) => items.retain_mut(|item| {
            let split = name_in(item, "split", "train");
            entry(item, "path").is_some_and(|patterns| add(split, patterns))
        }),
        Some(patterns) => drop(add("train".to_owned(), patterns)),
        None => return splits_by_name(files.iter().filter(|file| file.path.starts_with(&folder))),
    }
    splits
}

/// Returns the files that `patterns` match, and removes from a list those that match none.
fn keep_written_patterns<'a>(
    patterns: &mut Yaml,
    folder: &str,
    files: &'a [Written<'a>],
) -> Vec<&'a Written<'a>> {
    let matches = |pattern: &Yaml, file: &Written| {
        let pattern = pattern
            .as_str()
            .unwrap_or_default()
            .trim_start_matches("./");
        (file.path.strip_prefix(folder)).is_some_and(|path| glob_matches(pattern, path))
    };
    let patterns = match patterns {
        Yaml::Array(all) => {
            all.retain(|pattern| files.iter().any(|file| matches(pattern, file)));
            &all[..]
        }
        only => std::slice::from_ref(&*only),
    };
    let is_matched = |file: &&Written| patterns.iter().any(|pattern| matches(pattern, file));
    files.iter().filter(is_matched).collect()
}

fn correct_counts(info: &mut Yaml, written: &Splits) {
    let mut all_bytes = 0;
    if let Some(Yaml::Array(splits)) = entry(info, "splits") {
        splits.retain_mut(|split| {
            let Some(totals) = written.get(&name_in(split, "name", "train")) else {
                return false;
            };
            // The size of the rows in memory is not known, so each is taken to be of the old average.
            let number = |key: &str| {
                let whole = split[key].as_i64().map(|whole| whole as f64);
                whole.or(split[key].as_f64()).unwrap_or(0.0)
            };
            let row_bytes = number("num_bytes") / number("num_examples").max(1.0);
            let bytes = (row_bytes * totals.rows as f64).round() as u64;
            correct_number(split, "num_bytes", bytes);
            correct_number(split, "num_examples", totals.rows as u64);
            all_bytes = bytes.saturating_add(all_bytes);
            true
        });
    }
    let stored_bytes = written.values().map(|totals| totals.bytes).sum();
    correct_number(info, "dataset_size", all_bytes);
    correct_number(info, "download_size", stored_bytes);
    if let Some(info) = info.as_mut_hash() {
        info.remove(&text("download_checksums"));
    }
}

/// If a mark's type has no simple name, the features are left for `datasets` to find in the files.
fn add_features(info: &mut Yaml, marks: &Schema) {
    let feature = |field: &datafusion::arrow::datatypes::FieldRef| {
        let entries = [
            (text("name"), text(field.name())),
            (text("dtype"), text(&type_name(field.data_type())?)),
        ];
        Some(Yaml::Hash(entries.into_iter().collect()))
    };
    let added: Option<Vec<Yaml>> = marks.fields().iter().map(feature).collect();
    if let (Some(added), Some(Yaml::Array(features))) = (added, entry(info, "features")) {
        features.extend(added);
    } else if let Some(info) = info.as_mut_hash() {
        info.remove(&text("features"));
    }
}

fn type_name(data_type: &DataType) -> Option<String> {
    match data_type {
        DataType::Boolean => Some("bool".to_owned()),
        DataType::Utf8 | DataType::Utf8View => Some("string".to_owned()),
        DataType::LargeUtf8 => Some("large_string".to_owned()),
        DataType::Dictionary(_, values) => type_name(values),
        number if number.is_integer() || number.is_floating() => {
            Some(number.to_string().to_lowercase())
        }
        _ => None,
    }
}
