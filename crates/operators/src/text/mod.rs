//! Makes vectors from texts and pictures, and keeps them so that nothing is embedded twice.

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
pub use function::{Embed, show_downloads};
pub use lookup::{TextColumn, TextLookup};
pub use model::{Encoder, EncoderError, TextModel};
pub use store::{PlannedModel, TextCounts, TextStore};
