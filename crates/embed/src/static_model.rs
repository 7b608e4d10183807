//! A static model: the mean of one stored vector for each token.

use model2vec_rs::model::StaticModel;
use safetensors::SafeTensors;
use serde_json::Value;

use crate::files::{Files, Module};
use crate::text::{head, is_mostly_unknown, normalize};
use crate::{Embedded, Reading, Result};

/// A longer text is embedded in parts, since a tokenizer can need fifty times a text's size, and a
/// sum of millions of `f32` drifts.
const PART_BYTES: usize = 1 << 20;

pub(crate) struct TokenTable {
    /// Set not to normalise, so that the means of parts can be added.
    means: StaticModel,
    normalize: bool,
}

impl TokenTable {
    pub fn load(files: &Files, config: &Value, modules: &[Module]) -> Result<Self> {
        if let Some(other) = modules.iter().skip(1).find(|m| m.class != "Normalize") {
            return Err(files.unsupported(format!("it has a {} module", other.class)));
        }
        let folder = modules.first().map_or(".", |module| &module.folder);
        let file = |name: &str| match folder {
            "." => name.to_owned(),
            _ => format!("{folder}/{name}"),
        };
        let tokenizer = files.read(&file("tokenizer.json"))?;
        let tensors = files.read(&file("model.safetensors"))?;
        let means = StaticModel::from_bytes(&tokenizer, &tensors, "{}", Some(false))
            .map_err(|error| files.unsupported(format!("{error:#}")))?;
        check_coverage(&tokenizer, &tensors).map_err(|reason| files.unsupported(reason))?;
        Ok(Self {
            means: means.with_max_length(None),
            // With neither file's word on it, model2vec normalises.
            normalize: config["normalize"].as_bool().unwrap_or(modules.len() != 1),
        })
    }

    pub fn dimension(&self) -> usize {
        self.means.dim()
    }

    pub fn embed(&self, texts: &[&str]) -> Embedded {
        let mut embedded = Embedded::default();
        embedded.values.reserve(texts.len() * self.dimension());
        let is_zero = |vector: &[f32]| vector.iter().all(|&x| x == 0.0);
        let knows = |word: &str| !is_zero(&self.means.encode_single(word));
        for text in texts {
            let mut vector = self.mean(text);
            if self.normalize {
                normalize(&mut vector);
            }
            let reading = match is_zero(&vector) || is_mostly_unknown(text, knows) {
                true => Reading::Unknown,
                false => Reading::Whole,
            };
            embedded.readings.push(reading);
            embedded.values.extend(vector);
        }
        embedded
    }

    /// Parts are weighted by their bytes, since model2vec-rs does not tell their tokens.
    fn mean(&self, text: &str) -> Vec<f32> {
        if text.len() <= PART_BYTES {
            return self.means.encode_single(text);
        }
        let (mut mean, mut rest) = (vec![0.0; self.dimension()], text);
        while !rest.is_empty() {
            let part = head(rest, PART_BYTES);
            let share = part.len() as f32 / text.len() as f32;
            for (sum, x) in mean.iter_mut().zip(self.means.encode_single(part)) {
                *sum += share * x;
            }
            rest = &rest[part.len()..];
        }
        mean
    }
}

/// model2vec-rs panics at a token that has no vector, and at a character that has no token.
fn check_coverage(tokenizer: &[u8], tensors: &[u8]) -> std::result::Result<(), String> {
    let tokenizer: Value = serde_json::from_slice(tokenizer).map_err(|error| error.to_string())?;
    let model = &tokenizer["model"];
    if model["type"] == "Unigram" && model["unk_id"].is_null() {
        return Err("its tokenizer has no token for unknown characters".to_owned());
    }
    let last_word = match &model["vocab"] {
        Value::Object(ids) => ids.values().filter_map(Value::as_u64).max(),
        list => list
            .as_array()
            .and_then(|words| (words.len() as u64).checked_sub(1)),
    };
    let added = tokenizer["added_tokens"].as_array().into_iter().flatten();
    let last = added.filter_map(|token| token["id"].as_u64()).max();
    match (last.max(last_word), covered_tokens(tensors)) {
        (Some(last), Some(rows)) if last >= rows => Err(format!(
            "its tokenizer has {} tokens, and model.safetensors has vectors for {rows}",
            last + 1
        )),
        _ => Ok(()),
    }
}

fn covered_tokens(tensors: &[u8]) -> Option<u64> {
    let tensors = SafeTensors::deserialize(tensors).ok()?;
    let names = ["mapping", "embeddings", "0", "embedding.weight"];
    let by_token = names.iter().find_map(|name| tensors.tensor(name).ok())?;
    by_token.shape().first().map(|&rows| rows as u64)
}
