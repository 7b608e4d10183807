//! What a transformer's files say to do before and after the network, read as
//! sentence-transformers reads them.

use serde_json::Value;

use crate::Result;
use crate::files::{Files, Module};

pub(super) struct ModelRecipe {
    /// With the special tokens. `None` leaves it to the tokenizer's own file.
    pub max_tokens: Option<usize>,
    pub lowercase: bool,
    /// Goes before every text.
    pub prompt: String,
    pub pooling: Pooling,
    pub normalize: bool,
}

/// How the tokens' vectors become the text's.
#[derive(Clone, Copy)]
pub(super) enum Pooling {
    Mean,
    First,
    Last,
    Max,
    SumOverRootOfLength,
    WeightedByPosition,
}

impl ModelRecipe {
    /// A network that `pools` includes every module.
    pub fn read(files: &Files, config: &Value, modules: &[Module], pools: bool) -> Result<Self> {
        let (mut pooling, mut normalize) = (None, false);
        for module in modules {
            match module.class.as_str() {
                "Normalize" => normalize = true,
                "Transformer" => {}
                _ if pools => {}
                "Pooling" => pooling = Some(Pooling::read(files, &module.folder)?),
                other => {
                    let reason = format!("its ONNX file leaves out its {other} module");
                    return Err(files.unsupported(reason));
                }
            }
        }
        if pooling.is_none() && !pools {
            log::warn!(
                "model '{}' has no modules.json that names its pooling, so its tokens are averaged",
                files.name
            );
        }
        let (mut sentence, mut prompts) = (Value::Null, Value::Null);
        if !modules.is_empty() {
            sentence = files.optional_json("sentence_bert_config.json")?;
            prompts = files.optional_json("config_sentence_transformers.json")?;
        }
        let prompt = prompts["default_prompt_name"].as_str();
        let prompt = prompt.and_then(|name| prompts["prompts"][name].as_str());
        let stated = match token_count(&sentence["max_seq_length"]) {
            None => token_count(&files.optional_json("tokenizer_config.json")?["model_max_length"]),
            stated => stated,
        };
        Ok(Self {
            max_tokens: stated.into_iter().chain(positions(config)).min(),
            lowercase: sentence["do_lower_case"] == true,
            prompt: prompt.unwrap_or_default().to_owned(),
            pooling: pooling.unwrap_or(Pooling::Mean),
            normalize,
        })
    }
}

/// transformers writes 1e30 for "no limit".
fn token_count(value: &Value) -> Option<usize> {
    let count = value.as_u64().filter(|count| (1..1 << 24).contains(count));
    count.map(|count| count as usize)
}

fn positions(config: &Value) -> Option<usize> {
    // These number their positions from 2.
    let unused = match config["model_type"].as_str() {
        Some("roberta" | "xlm-roberta" | "camembert" | "mpnet") => 2,
        _ => 0,
    };
    token_count(&config["max_position_embeddings"])?.checked_sub(unused)
}

impl Pooling {
    /// Each with its value of `pooling_mode`, and the end of the older flag that selects it.
    const NAMED: [(Self, &str, &str); 6] = [
        (Self::Mean, "mean", "mean_tokens"),
        (Self::First, "cls", "cls_token"),
        (Self::Last, "lasttoken", "lasttoken"),
        (Self::Max, "max", "max_tokens"),
        (
            Self::SumOverRootOfLength,
            "mean_sqrt_len_tokens",
            "mean_sqrt_len_tokens",
        ),
        (
            Self::WeightedByPosition,
            "weightedmean",
            "weightedmean_tokens",
        ),
    ];

    fn read(files: &Files, folder: &str) -> Result<Self> {
        let config = files.json(&format!("{folder}/config.json"))?;
        let mut chosen = Self::NAMED.iter().filter(|(_, mode, flag)| {
            config["pooling_mode"] == *mode || config[format!("pooling_mode_{flag}")] == true
        });
        match (chosen.next(), chosen.next()) {
            (Some(only), None) => Ok(only.0),
            _ => Err(files.unsupported(format!(
                "{folder}/config.json does not name exactly one known way of pooling"
            ))),
        }
    }

    /// `tokens` holds one vector or more, each as long as `out`.
    pub fn apply(self, tokens: &[f32], out: &mut [f32]) {
        let count = (tokens.len() / out.len()) as f32;
        out.fill(if matches!(self, Self::Max) {
            f32::NEG_INFINITY
        } else {
            0.0
        });
        for (at, token) in tokens.chunks_exact(out.len()).enumerate() {
            let position = at as f32 + 1.0;
            let pairs = out.iter_mut().zip(token);
            let weight = match self {
                Self::Max => {
                    pairs.for_each(|(most, &x)| *most = most.max(x));
                    continue;
                }
                Self::First => f32::from(at == 0),
                Self::Last => f32::from(position == count),
                Self::Mean => count.recip(),
                Self::SumOverRootOfLength => count.sqrt().recip(),
                Self::WeightedByPosition => 2.0 * position / (count * (count + 1.0)),
            };
            pairs.for_each(|(sum, x)| *sum += weight * x);
        }
    }
}
