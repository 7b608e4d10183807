//! A loaded model of either kind.

use crate::error::without_panic;
use crate::files::{Files, Module};
use crate::settings::ModelSettings;
use crate::stamp::FileStamp;
use crate::static_model::TokenTable;
use crate::transformer::Transformer;
use crate::{Embedded, Hub, Result, Watcher};

/// The default model. It is SemHash's too, so that its thresholds carry over.
pub const DEFAULT_MODEL: &str = "minishlab/potion-base-8M";

/// A model in memory. Any number of threads may use it at once.
pub struct Model {
    name: String,
    kind: Kind,
    truncate_dim: Option<usize>,
    hash: String,
    stamps: Vec<FileStamp>,
}

enum Kind {
    Static(Box<TokenTable>),
    Transformer(Box<Transformer>),
}

impl Model {
    /// Loads the folder `name`, or else the hub's `owner/name` or `owner/name@revision`, which is
    /// downloaded unless it is in the cache. Do not call this on an async runtime's thread.
    pub fn load(name: &str, hub: &Hub, watcher: Watcher) -> Result<Self> {
        without_panic(name, || {
            let files = Files::open(name, hub, watcher)?;
            let (kind, truncate_dim) = Kind::load(&files)?;
            let (hash, stamps) = files.finish();
            Ok(Self {
                name: name.to_owned(),
                kind,
                truncate_dim,
                hash,
                stamps,
            })
        })
    }

    /// A hash of the tokenizer, the weights and the settings. Models with one hash give the same
    /// vectors, wherever they were loaded from.
    pub fn hash(&self) -> &str {
        &self.hash
    }

    /// Whether the model's name still stands for the files that were loaded.
    pub fn is_current(&self) -> bool {
        self.stamps.iter().all(FileStamp::is_current)
    }

    /// The length of a vector.
    pub fn dimension(&self) -> usize {
        let full = self.full_dimension();
        self.truncate_dim.map_or(full, |kept| kept.min(full))
    }

    fn full_dimension(&self) -> usize {
        match &self.kind {
            Kind::Static(table) => table.dimension(),
            Kind::Transformer(transformer) => transformer.dimension,
        }
    }

    /// Where texts are cut. A static model has no such limit.
    pub fn max_tokens(&self) -> Option<usize> {
        match &self.kind {
            Kind::Static(_) => None,
            Kind::Transformer(transformer) => Some(transformer.max_tokens()),
        }
    }

    /// Divides `texts`, by index, into sets that each take a fraction of a second to embed. A
    /// transformer's sets hold texts of like length, which it can run together.
    pub fn pieces(&self, texts: &[&str]) -> Vec<Vec<usize>> {
        /// What any text costs, in bytes of text.
        const OVERHEAD: usize = 24;
        const BYTES_PER_TOKEN: usize = 5;
        let mut order: Vec<usize> = (0..texts.len()).collect();
        let (budget, longest) = match self.max_tokens() {
            None => (64 << 10, usize::MAX),
            Some(tokens) => {
                // The longest come first, so that no thread is left with a slow piece at the end.
                order.sort_by_key(|&at| std::cmp::Reverse(texts[at].len()));
                (8 << 10, tokens * BYTES_PER_TOKEN)
            }
        };
        let mut pieces = Vec::new();
        let mut piece = Vec::new();
        let mut spent = 0;
        for at in order {
            piece.push(at);
            spent += texts[at].len().min(longest) + OVERHEAD;
            if spent >= budget {
                pieces.push(std::mem::take(&mut piece));
                spent = 0;
            }
        }
        pieces.extend((!piece.is_empty()).then_some(piece));
        pieces
    }

    /// The vectors of `texts`, in order. No text's vector depends on the others.
    pub fn embed(&self, texts: &[&str]) -> Result<Embedded> {
        let mut embedded = without_panic(&self.name, || match &self.kind {
            Kind::Static(table) => Ok(table.embed(texts)),
            Kind::Transformer(transformer) => transformer
                .embed(texts)
                .map_err(|reason| crate::Error(format!("model '{}' failed: {reason}", self.name))),
        })?;
        // As in sentence-transformers, a shortened vector is not normalised again.
        if self.dimension() < self.full_dimension() {
            let vectors = embedded.values.chunks_exact(self.full_dimension());
            let kept = vectors.flat_map(|vector| &vector[..self.dimension()]);
            embedded.values = kept.copied().collect();
        }
        Ok(embedded)
    }
}

impl std::fmt::Debug for Model {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_tuple("Model").field(&self.name).finish()
    }
}

impl Kind {
    /// Loads the model, and gives the number of coordinates to keep if its settings limit that.
    fn load(files: &Files) -> Result<(Self, Option<usize>)> {
        const STATIC_FOLDER: &str = "0_StaticEmbedding";
        let config = files.optional_json("config.json")?;
        // model2vec has not always written a type. A transformer's config always has one.
        let model_type = config["model_type"].as_str();
        if config.is_object() && model_type.is_none_or(|name| name == "model2vec") {
            // model2vec downloads every file that matters to it, and records no absence. We fetch
            // the weights last. So a cache that has them is complete, whoever filled it.
            files.stay_in_cache_with("model.safetensors");
        }
        let mut modules = files.modules()?;
        let ModelSettings {
            prompt,
            truncate_dim,
        } = ModelSettings::read(files)?;
        let is_static = match (modules.first(), model_type) {
            (Some(first), _) if first.class == "StaticEmbedding" => true,
            (_, Some(name)) => name == "model2vec",
            (Some(first), None) if first.class == "Transformer" => false,
            _ if files.find("model.safetensors")?.is_some() => true,
            // model2vec knows this layout of sentence-transformers without its modules.json.
            _ if files
                .find(&format!("{STATIC_FOLDER}/model.safetensors"))?
                .is_some() =>
            {
                modules = vec![Module {
                    class: "StaticEmbedding".to_owned(),
                    folder: STATIC_FOLDER.to_owned(),
                }];
                true
            }
            _ => false,
        };
        let kind = if is_static {
            Self::Static(TokenTable::load(files, &config, &modules, prompt)?.into())
        } else {
            Self::Transformer(Transformer::load(files, &config, &modules, prompt)?.into())
        };
        Ok((kind, truncate_dim))
    }
}
