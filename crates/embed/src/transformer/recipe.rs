//! What a transformer's files say to do before and after the network, read as
//! sentence-transformers reads them.

use serde_json::{Value, json};

use crate::Result;
use crate::files::{Files, Module};
use crate::settings::{Settings, check_normalize, count};

pub(super) struct ModelRecipe {
    /// The most tokens that the network is given, with the special ones.
    pub max_tokens: usize,
    pub lowercase: bool,
    pub pooling: Pooling,
    /// Whether the prompt's tokens are pooled with the text's.
    pub include_prompt: bool,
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
    /// A network that `pools` includes every module. `tokenizer` is the model's tokenizer.json,
    /// to which the settings that override it are applied.
    pub fn read(
        files: &Files,
        config: &Value,
        modules: &[Module],
        pools: bool,
        tokenizer: &mut Value,
    ) -> Result<Self> {
        let tokenizer_limit = configure_tokenizer(files, tokenizer)?;
        let own_limit = token_count(&tokenizer["truncation"]["max_length"]);
        let mut stated_limit = None;
        let mut has_pooling = pools;
        let mut recipe = Self {
            max_tokens: 0,
            lowercase: false,
            pooling: Pooling::Mean,
            include_prompt: true,
            normalize: false,
        };
        for module in modules {
            match module.class.as_str() {
                "Transformer" => stated_limit = recipe.read_transformer(files, config, module)?,
                "Pooling" => {
                    recipe.read_pooling(files, module, pools)?;
                    has_pooling = true;
                }
                "Normalize" => {
                    check_normalize(files, &module.folder)?;
                    recipe.normalize = true;
                }
                _ if pools => {}
                other => {
                    let reason = format!("its ONNX file leaves out its {other} module");
                    return Err(files.unsupported(reason));
                }
            }
        }
        if !has_pooling {
            log::warn!(
                "model '{}' has no modules.json that names its pooling, so its tokens are averaged",
                files.name
            );
        }
        let limits = [stated_limit.or(tokenizer_limit), positions(config)];
        let limit = limits.into_iter().flatten().min();
        recipe.max_tokens = limit.or(own_limit).unwrap_or(512);
        files.hash_setting("max_tokens", recipe.max_tokens);
        files.hash_setting("lowercase", recipe.lowercase);
        files.hash_setting("pooling", Pooling::NAMED[recipe.pooling as usize].1);
        files.hash_setting("include_prompt", recipe.include_prompt);
        files.hash_setting("normalize", recipe.normalize);
        Ok(recipe)
    }

    /// Reads the settings of the Transformer module, and gives its limit on tokens.
    fn read_transformer(
        &mut self,
        files: &Files,
        config: &Value,
        module: &Module,
    ) -> Result<Option<usize>> {
        // Early releases named the file after the architecture, and kept it in a folder.
        let mut settings = Settings::open(files, "sentence_bert_config.json")?;
        for kind in ["bert", config["model_type"].as_str().unwrap_or("bert")] {
            if !settings.exists() {
                let file = format!("{}sentence_{kind}_config.json", module.prefix());
                settings = Settings::open(files, file)?;
            }
        }
        // These say how to build the network and how to batch, which the ONNX file has settled.
        for key in [
            "model_args",
            "model_kwargs",
            "config_args",
            "config_kwargs",
            "unpad_inputs",
        ] {
            settings.take(key);
        }
        for key in ["tokenizer_args", "processor_kwargs"] {
            settings.read(key, |arguments| {
                let mut names = arguments.as_object()?.keys();
                names.all(|name| name == "trust_remote_code").then_some(())
            })?;
        }
        let plain =
            json!({"text": {"method": "forward", "method_output_name": "last_hidden_state"}});
        settings.require("modality_config", plain)?;
        settings.require("transformer_task", "feature-extraction")?;
        settings.require("module_output_name", "token_embeddings")?;
        self.lowercase = settings.read("do_lower_case", Value::as_bool)? == Some(true);
        let limit = settings.read("max_seq_length", |value| {
            value.is_number().then(|| token_count(value))
        })?;
        settings.finish()?;
        Ok(limit.flatten())
    }

    fn read_pooling(&mut self, files: &Files, module: &Module, pools: bool) -> Result<()> {
        let file = format!("{}config.json", module.prefix());
        let mut settings = Settings::open(files, &*file)?;
        self.include_prompt = settings.read("include_prompt", Value::as_bool)? != Some(false);
        if pools {
            return Ok(());
        }
        if !settings.exists() {
            return Err(files.lacks(&file));
        }
        // The network's output gives the dimension.
        settings.take("embedding_dimension");
        settings.take("word_embedding_dimension");
        let mode = settings.take("pooling_mode");
        let mut chosen = Vec::new();
        for (pooling, name, flag) in Pooling::NAMED {
            let is_flagged = settings.take(&format!("pooling_mode_{flag}")) == true;
            if mode == name || mode == json!([name]) || (mode.is_null() && is_flagged) {
                chosen.push(pooling);
            }
        }
        let [only] = chosen[..] else {
            let reason = format!("{file} does not name exactly one known way of pooling");
            return Err(files.unsupported(reason));
        };
        self.pooling = only;
        settings.finish()
    }
}

/// Applies tokenizer_config.json to `tokenizer` as transformers does, and gives its limit on tokens.
/// The rest of that file repeats tokenizer.json, or concerns padding, chat or decoding.
fn configure_tokenizer(files: &Files, tokenizer: &mut Value) -> Result<Option<usize>> {
    const FILE: &str = "tokenizer_config.json";
    /// Each setting, with the part of the tokenizer that it overrides, its type and its field.
    const OVERRIDES: [[&str; 4]; 4] = [
        ["do_lower_case", "normalizer", "BertNormalizer", "lowercase"],
        [
            "strip_accents",
            "normalizer",
            "BertNormalizer",
            "strip_accents",
        ],
        [
            "tokenize_chinese_chars",
            "normalizer",
            "BertNormalizer",
            "handle_chinese_chars",
        ],
        [
            "add_prefix_space",
            "pre_tokenizer",
            "ByteLevel",
            "add_prefix_space",
        ],
    ];
    let config = files.optional_json(FILE)?;
    for [setting, part, kind, field] in OVERRIDES {
        let value = &config[setting];
        if value.is_boolean() && tokenizer[part]["type"] == kind && tokenizer[part][field] != *value
        {
            tokenizer[part][field] = value.clone();
            files.hash_setting(setting, value);
        }
    }
    let side = &config["truncation_side"];
    if side == "left" {
        return Err(files.unsupported_setting(FILE, "truncation_side", side));
    }
    let truncation = &tokenizer["truncation"];
    if side.is_null() && truncation["direction"] == "Left" {
        return Err(files.unsupported_setting("tokenizer.json", "truncation", truncation));
    }
    Ok(token_count(&config["model_max_length"]))
}

/// transformers writes 1e30 for "no limit".
fn token_count(value: &Value) -> Option<usize> {
    count(value).filter(|&count| count < 1 << 24)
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
    /// Each variant in order, with its value of `pooling_mode` and the end of its older flag.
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

    /// Pools the vectors in `tokens`, each as long as `out`, leaving out the first `skipped`.
    pub fn apply(self, tokens: &[f32], skipped: usize, out: &mut [f32]) {
        let total = tokens.len() / out.len();
        let skipped = skipped.min(total - 1);
        let count = (total - skipped) as f32;
        let sum_of_positions = count * (total + skipped + 1) as f32 / 2.0;
        out.fill(if matches!(self, Self::Max) {
            f32::NEG_INFINITY
        } else {
            0.0
        });
        for (at, token) in tokens.chunks_exact(out.len()).enumerate().skip(skipped) {
            let pairs = out.iter_mut().zip(token);
            let weight = match self {
                Self::Max => {
                    pairs.for_each(|(most, &x)| *most = most.max(x));
                    continue;
                }
                Self::First => f32::from(at == skipped),
                Self::Last => f32::from(at + 1 == total),
                Self::Mean => count.recip(),
                Self::SumOverRootOfLength => count.sqrt().recip(),
                Self::WeightedByPosition => (at + 1) as f32 / sum_of_positions,
            };
            pairs.for_each(|(sum, x)| *sum += weight * x);
        }
    }
}
