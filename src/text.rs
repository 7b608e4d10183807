//! Texts as vectors. The repository's `docs/reference/text.md` describes the models. Pictures take the same way
//! from a table to a model, and `docs/reference/pictures.md` describes theirs.
//!
//! ```no_run
//! # use std::sync::Arc;
//! # use datafusion::arrow::array::StringArray;
//! use datafusion_sieve::text::{TextModel, embed};
//!
//! # async fn run(ctx: &datafusion::prelude::SessionContext) -> datafusion::error::Result<()> {
//! let texts = Arc::new(StringArray::from(vec!["a cat", "a dog"]));
//! let vectors = embed(ctx, texts, &TextModel::default()).await?;
//! # Ok(())
//! # }
//! ```

/// This example counts the vowels of each text.
///
/// ```
/// use std::sync::Arc;
///
/// use datafusion_sieve::text::{Encoder, EncoderError, TextModel};
///
/// struct VowelCounts;
///
/// impl Encoder for VowelCounts {
///     fn encode(&self, texts: &[&str]) -> Result<Vec<Vec<f32>>, EncoderError> {
///         let counts = |text: &&str| "aeiou".chars().map(|vowel| text.matches(vowel).count() as f32).collect();
///         Ok(texts.iter().map(counts).collect())
///     }
/// }
///
/// let model = TextModel::Custom(Arc::new(VowelCounts));
/// ```
pub use sieve_operators::text::Encoder;
pub(crate) use sieve_operators::text::{
    Embed, PlannedModel, TextColumn, TextCounts, TextLookup, TextStore, show_downloads,
};
pub use sieve_operators::text::{EncoderError, TextModel, embed};
