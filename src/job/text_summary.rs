//! What became of a job's texts.

use serde::{Deserialize, Serialize};

/// The texts that a job embedded, in its input and its reference tables. A row whose texts are all
/// null or blank is kept, and counted in [`Summary::unusable`](super::Summary::unusable).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TextSummary {
    /// The model's name, or `custom`.
    pub model: String,
    /// The distinct texts. Each was embedded once.
    pub embedded: usize,
    /// The texts, with their copies, of which the model read only the opening.
    pub cut: usize,
    /// The texts, with their copies, that are mostly outside the model's vocabulary. They match
    /// only their exact copies.
    pub unknown: usize,
    /// How long it took to read the texts and embed them.
    pub seconds: f64,
    /// If any text is long or was cut, the length from which a text counts as such.
    #[serde(skip)]
    pub(super) long_text_bytes: Option<usize>,
}

#[cfg(feature = "embed")]
impl TextSummary {
    /// Nearly any large input has a few such texts.
    pub(super) fn warn_if_much_is_unknown(&self) {
        if self.unknown > self.embedded / 100 {
            log::warn!(
                "{} text(s) are mostly outside the vocabulary of model '{}', so they match only their \
                 exact copies; a multilingual model may read them",
                self.unknown,
                self.model
            );
        }
    }
}
