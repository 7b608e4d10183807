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

mod column;
mod embedder;
mod function;
mod kept;
mod loading;
mod lookup;
mod model;
mod pictures;
mod stand_in;
mod store;
mod threads;

pub use embedder::embed;
pub(crate) use function::{Embed, show_downloads};
pub(crate) use lookup::{TextColumn, TextLookup};
pub use model::{Encoder, EncoderError, TextModel};
pub(crate) use store::{PlannedModel, TextCounts, TextStore};
