//! A static model: the mean of one stored vector for each token.

mod cuts;
mod table;
mod words;

use model2vec_rs::model::StaticModel;
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensorError, SafeTensors};
use serde_json::Value;

use self::table::{TABLE_NAMES, Table};
use self::words::WordTokens;
use crate::files::{Files, Module};
use crate::settings::check_normalize;
use crate::text::{head, normalize};
use crate::vocabulary::Vocabulary;
use crate::{Embedded, Reading, Result};

/// A longer text is embedded in parts, since a tokenizer can need fifty times a text's size, and a
/// sum of millions of `f32` drifts.
const PART_BYTES: usize = 1 << 20;

pub(crate) struct TokenTable {
    means: Means,
    vocabulary: Vocabulary,
    prompt: String,
    normalize: bool,
}

/// What averages a text's tokens. It does not normalise, so that the means of parts can be added.
enum Means {
    /// model2vec-rs has quick tokenizers of its own for WordPiece and Unigram.
    Model2Vec(StaticModel),
    /// For BPE it calls the general tokenizer on each whole text, which is several times slower than this.
    ByWord(Box<WordTokens>, Table),
}

impl TokenTable {
    pub fn load(files: &Files, config: &Value, modules: &[Module], prompt: String) -> Result<Self> {
        for module in modules.iter().skip(1) {
            if module.class != "Normalize" {
                return Err(files.unsupported(format!("it has a {} module", module.class)));
            }
            check_normalize(files, &module.folder)?;
        }
        // If neither file says to normalise, model2vec and sentence-transformers do not.
        let normalize = config["normalize"].as_bool().unwrap_or(modules.len() > 1);
        files.hash_setting("normalize", normalize);

        let prefix = modules.first().map(Module::prefix).unwrap_or_default();
        let tokenizer = files.read(&format!("{prefix}tokenizer.json"))?;
        let tensors = files.read(&format!("{prefix}model.safetensors"))?;
        let tensors = in_readable_type(tensors)
            .map_err(|error| files.unsupported(format!("model.safetensors is damaged: {error}")))?;
        let json: Value = serde_json::from_slice(&tokenizer)
            .map_err(|error| files.damaged("tokenizer.json", error))?;
        check_coverage(&json, &tensors).map_err(|reason| files.unsupported(reason))?;
        let vocabulary = Vocabulary::new(files, &json)?;
        let means = if let Some(words) = WordTokens::new(&json) {
            let unknown = json["model"]["unk_token"].as_str();
            let unknown = unknown.and_then(|name| vocabulary.tokenizer.token_to_id(name));
            let table =
                Table::new(&tensors, unknown).map_err(|reason| files.unsupported(reason))?;
            Means::ByWord(words.into(), table)
        } else {
            let model = StaticModel::from_bytes(&tokenizer, &tensors, "{}", Some(false))
                .map_err(|error| files.unsupported(format!("{error:#}")))?;
            Means::Model2Vec(model.with_max_length(None))
        };
        Ok(Self {
            means,
            vocabulary,
            prompt,
            normalize,
        })
    }

    pub fn dimension(&self) -> usize {
        match &self.means {
            Means::Model2Vec(model) => model.dim(),
            Means::ByWord(_, table) => table.dimension,
        }
    }

    pub fn embed(&self, texts: &[&str]) -> Embedded {
        let mut embedded = Embedded::default();
        embedded.values.reserve(texts.len() * self.dimension());
        for text in texts {
            let mut vector = if self.prompt.is_empty() {
                self.mean(text)
            } else {
                self.mean(&format!("{}{text}", self.prompt))
            };
            if self.normalize {
                normalize(&mut vector);
            }
            let is_read = vector.iter().any(|&x| x != 0.0) && self.vocabulary.can_read(text);
            embedded.readings.push(if is_read {
                Reading::Whole
            } else {
                Reading::Unknown
            });
            embedded.values.extend(vector);
        }
        embedded
    }

    /// Parts are weighted by their bytes, since model2vec-rs does not tell their tokens.
    fn mean(&self, text: &str) -> Vec<f32> {
        if text.len() <= PART_BYTES {
            return self.mean_of_part(text);
        }
        let mut mean = vec![0.0; self.dimension()];
        let mut rest = text;
        while !rest.is_empty() {
            let part = head(rest, PART_BYTES);
            let share = part.len() as f32 / text.len() as f32;
            for (sum, x) in mean.iter_mut().zip(self.mean_of_part(part)) {
                *sum += share * x;
            }
            rest = &rest[part.len()..];
        }
        mean
    }

    fn mean_of_part(&self, text: &str) -> Vec<f32> {
        match &self.means {
            Means::Model2Vec(model) => model.encode_single(text),
            Means::ByWord(words, table) => {
                table.mean(&words.encode(&self.vocabulary.tokenizer, text))
            }
        }
    }
}

/// `file` with a table of float64 or bfloat16, which model2vec-rs refuses, converted to float32.
fn in_readable_type(file: Vec<u8>) -> std::result::Result<Vec<u8>, SafeTensorError> {
    let mut tensors = SafeTensors::deserialize(&file)?.tensors();
    let is_table = |(name, _): &(String, _)| TABLE_NAMES.contains(&name.as_str());
    let Some(at) = tensors.iter().position(is_table) else {
        return Ok(file);
    };
    let table = &tensors[at].1;
    let values: Vec<u8> = match table.dtype() {
        Dtype::F64 => {
            let narrow = |&bytes: &[u8; 8]| (f64::from_le_bytes(bytes) as f32).to_le_bytes();
            table.data().as_chunks().0.iter().flat_map(narrow).collect()
        }
        Dtype::BF16 => {
            let widen = |&[low, high]: &[u8; 2]| [0, 0, low, high];
            table.data().as_chunks().0.iter().flat_map(widen).collect()
        }
        _ => return Ok(file),
    };
    tensors[at].1 = TensorView::new(Dtype::F32, table.shape().to_vec(), &values)?;
    safetensors::serialize(tensors, &None)
}

/// model2vec-rs panics at a token that has no vector, and at a character that has no token. It
/// also gives a weight of 1 to a token that has none.
fn check_coverage(tokenizer: &Value, tensors: &[u8]) -> std::result::Result<(), String> {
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
    let last_added = added.filter_map(|token| token["id"].as_u64()).max();
    let tokens = last_added.max(last_word).map_or(0, |last| last + 1);

    let tensors = SafeTensors::deserialize(tensors).map_err(|error| error.to_string())?;
    let rows = |name: &str| Some(*tensors.tensor(name).ok()?.shape().first()? as u64);
    if rows("embeddings.indices").is_some() {
        return Err("it is a sparse model".to_owned());
    }
    let vectors = rows("mapping").or_else(|| TABLE_NAMES.into_iter().find_map(rows));
    for (what, rows) in [("vectors", vectors), ("weights", rows("weights"))] {
        if let Some(rows) = rows.filter(|&rows| rows < tokens) {
            return Err(format!(
                "its tokenizer has {tokens} tokens, and model.safetensors has {what} for {rows}"
            ));
        }
    }
    Ok(())
}
