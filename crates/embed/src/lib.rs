//! Turns texts into vectors, with a static (model2vec) model or a transformer in ONNX, from a
//! folder or the Hugging Face hub. Pictures go to the built-in descriptor, or to a vision model in ONNX.
//!
//! Every call blocks, and uses one core. To use more, give each of [`Model::pieces`] to a thread.

#![deny(unsafe_code)]
#![warn(missing_docs)]

mod error;
mod files;
mod graph;
mod hub;
mod memo;
mod model;
mod pictures;
mod settings;
mod stamp;
mod static_model;
mod text;
mod transformer;
mod vocabulary;

pub use error::{Error, Result};
pub use hub::{Download, Hub, Watcher};
pub use model::{DEFAULT_MODEL, Medium, Model};
pub use pictures::PictureVector;
pub use text::{Embedded, Reading};
