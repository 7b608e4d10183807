//! Turns texts into vectors, with a static (model2vec) model or a transformer in ONNX, from a
//! folder or the Hugging Face hub.
//!
//! Every call blocks, and uses one core. To use more, give each of [`Model::pieces`] to a thread.

#![deny(unsafe_code)]
#![warn(missing_docs)]

mod error;
mod files;
mod hub;
mod memo;
mod model;
mod settings;
mod stamp;
mod static_model;
mod text;
mod transformer;
mod vocabulary;

pub use error::{Error, Result};
pub use hub::{Download, Hub, Watcher};
pub use model::{DEFAULT_MODEL, Model};
pub use text::{Embedded, Reading};
