//! A loaded model of either kind.

use crate::error::without_panic;
use crate::files::Files;
use crate::static_model::TokenTable;
use crate::transformer::Transformer;
use crate::{Embedded, Hub, Result, Watcher};

/// SemHash's default too, so that its thresholds carry over.
pub const DEFAULT_MODEL: &str = "minishlab/potion-base-8M";

/// A model in memory. Any number of threads may use it at once.
pub struct Model {
    name: String,
    kind: Kind,
}

enum Kind {
    Static(TokenTable),
    Transformer(Box<Transformer>),
}

impl Model {
    /// Loads the folder `name`, or else the hub's `owner/name` or `owner/name@revision`, which is
    /// downloaded unless it is in the cache. Do not call this on an async runtime's thread.
    pub fn load(name: &str, hub: &Hub, watcher: Watcher) -> Result<Self> {
        let kind = without_panic(name, || Kind::load(&Files::open(name, hub, watcher)?))?;
        let name = name.to_owned();
        Ok(Self { name, kind })
    }

    /// The length of a vector.
    pub fn dimension(&self) -> usize {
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
                // Longest first, so that no thread is left with a slow piece at the end.
                order.sort_by_key(|&at| std::cmp::Reverse(texts[at].len()));
                (8 << 10, tokens * BYTES_PER_TOKEN)
            }
        };
        let (mut pieces, mut piece, mut spent) = (Vec::new(), Vec::new(), 0);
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
        without_panic(&self.name, || match &self.kind {
            Kind::Static(table) => Ok(table.embed(texts)),
            Kind::Transformer(transformer) => transformer
                .embed(texts)
                .map_err(|reason| crate::Error(format!("model '{}' failed: {reason}", self.name))),
        })
    }
}

impl std::fmt::Debug for Model {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_tuple("Model").field(&self.name).finish()
    }
}

impl Kind {
    fn load(files: &Files) -> Result<Self> {
        let (config, modules) = (files.optional_json("config.json")?, files.modules()?);
        let listed = modules.first().filter(|m| m.class == "StaticEmbedding");
        // model2vec has not always written a type. A transformer's config always has one.
        let is_static = match config["model_type"].as_str() {
            Some(model_type) => model_type == "model2vec",
            None => files.find("model.safetensors")?.is_some(),
        };
        if is_static || listed.is_some() {
            return TokenTable::load(files, &config, &modules).map(Self::Static);
        }
        Transformer::load(files, &config, &modules).map(|model| Self::Transformer(model.into()))
    }
}
