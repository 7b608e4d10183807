//! Which model to use.

use std::fmt;
use std::sync::Arc;

/// What turns texts into vectors. The default is `minishlab/potion-base-8M`.
#[derive(Clone)]
#[non_exhaustive]
pub enum TextModel {
    /// A folder, or a name on the Hugging Face hub.
    Named(String),
    /// The caller's own.
    Custom(Arc<dyn Encoder>),
}

/// Whatever an [`Encoder`] fails with. It comes back as the source of the call's error.
pub type EncoderError = Box<dyn std::error::Error + Send + Sync>;

/// A model that the caller runs, perhaps on a GPU.
pub trait Encoder: Send + Sync {
    /// A vector for each text, all of one length in every call. Calls are made one at a time, with
    /// up to 1,024 distinct texts, on a thread that may block.
    fn encode(&self, texts: &[&str]) -> Result<Vec<Vec<f32>>, EncoderError>;
}

impl Default for TextModel {
    fn default() -> Self {
        sieve_embed::DEFAULT_MODEL.into()
    }
}

impl From<&str> for TextModel {
    fn from(name: &str) -> Self {
        Self::Named(name.to_owned())
    }
}

impl From<String> for TextModel {
    fn from(name: String) -> Self {
        Self::Named(name)
    }
}

impl fmt::Display for TextModel {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Named(name) => f.write_str(name),
            Self::Custom(_) => f.write_str("custom"),
        }
    }
}

impl fmt::Debug for TextModel {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "TextModel({self})")
    }
}
