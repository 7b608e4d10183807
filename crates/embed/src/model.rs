//! A loaded model of any kind.

use serde::{Deserialize, Serialize};
use sieve_pictures::descriptor;

use crate::error::without_panic;
use crate::files::{Files, Module};
use crate::pictures::{PictureModel, VisionNetwork};
use crate::settings::ModelSettings;
use crate::stamp::FileStamp;
use crate::static_model::TokenTable;
use crate::transformer::Transformer;
use crate::{Embedded, Error, Hub, PictureVector, Result, Watcher};

/// The default model. It is SemHash's too, so that its thresholds carry over.
pub const DEFAULT_MODEL: &str = "minishlab/potion-base-8M";

/// What a model takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Medium {
    /// Strings.
    Texts,
    /// The bytes of pictures' files.
    Pictures,
}

impl Medium {
    /// The name of the model that is used when none is given.
    pub fn default_model(self) -> &'static str {
        match self {
            Self::Texts => DEFAULT_MODEL,
            Self::Pictures => descriptor::NAME,
        }
    }

    /// What messages call these inputs.
    pub fn plural(self) -> &'static str {
        match self {
            Self::Texts => "texts",
            Self::Pictures => "pictures",
        }
    }
}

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
    Pictures(PictureModel),
}

impl Model {
    /// Loads the folder `name`, or else the hub's `owner/name` or `owner/name@revision`, which is
    /// downloaded unless it is in the cache. Do not call this on an async runtime's thread.
    pub fn load(name: &str, hub: &Hub, watcher: Watcher) -> Result<Self> {
        Self::load_for(Medium::Texts, name, hub, watcher)
    }

    /// As [`Self::load`], which is for texts.
    pub fn load_for(medium: Medium, name: &str, hub: &Hub, watcher: Watcher) -> Result<Self> {
        if medium == Medium::Pictures && name == descriptor::NAME {
            return Ok(Self {
                name: name.to_owned(),
                kind: Kind::Pictures(PictureModel::Descriptor),
                truncate_dim: None,
                // The name has a version, which changes whenever the vectors do.
                hash: name.to_owned(),
                stamps: Vec::new(),
            });
        }
        without_panic(name, || {
            let files = Files::open(medium, name, hub, watcher)?;
            let (kind, truncate_dim) = match medium {
                Medium::Texts => Kind::load(&files)?,
                Medium::Pictures => {
                    let network = VisionNetwork::load(&files)?.into();
                    (Kind::Pictures(PictureModel::Network(network)), None)
                }
            };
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
            Kind::Pictures(model) => model.dimension(),
        }
    }

    /// Whether this is a table of tokens, with which embedding costs about as little as reading.
    pub fn is_static(&self) -> bool {
        matches!(self.kind, Kind::Static(_))
    }

    /// Where texts are cut. A static model has no such limit.
    pub fn max_tokens(&self) -> Option<usize> {
        match &self.kind {
            Kind::Static(_) | Kind::Pictures(_) => None,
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
                .map_err(|reason| self.failure(reason)),
            Kind::Pictures(_) => Err(self.failure("it takes pictures")),
        })?;
        // As in sentence-transformers, a shortened vector is not normalised again.
        if self.dimension() < self.full_dimension() {
            let vectors = embedded.values.chunks_exact(self.full_dimension());
            let kept = vectors.flat_map(|vector| &vector[..self.dimension()]);
            embedded.values = kept.copied().collect();
        }
        Ok(embedded)
    }

    /// The vector of the picture whose file has these bytes.
    pub fn embed_picture(&self, file: &[u8]) -> Result<PictureVector> {
        without_panic(&self.name, || match &self.kind {
            Kind::Pictures(model) => model.embed(file).map_err(|reason| self.failure(reason)),
            _ => Err(self.failure("it takes texts")),
        })
    }

    /// About how many bytes [`Self::embed_picture`] needs for the picture's pixels.
    pub fn memory_for_picture(&self, file: &[u8]) -> usize {
        match &self.kind {
            Kind::Pictures(model) => model.memory(file),
            _ => 0,
        }
    }

    fn failure(&self, reason: impl std::fmt::Display) -> Error {
        Error(format!("model '{}' failed: {reason}", self.name))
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
