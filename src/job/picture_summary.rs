//! What became of a job's pictures.

use serde::{Deserialize, Serialize};

/// The pictures that a job embedded, in its input and its reference tables.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PictureSummary {
    /// The name of the model, or of the built-in descriptor.
    pub model: String,
    /// The pictures that are nearly blank, animated, or of several pages. They match only identical files.
    pub indistinct: usize,
    /// The files that could not be read or decoded. Those of the input are kept, and are among
    /// [`Summary::unusable`](super::Summary::unusable).
    pub undecodable: usize,
    /// Up to 1,000 of those, in the order of their names.
    pub failures: Vec<PictureFailure>,
    /// How long it took to read the pictures and embed them.
    pub seconds: f64,
}

/// A file that could not be read or decoded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PictureFailure {
    /// Its path, or else its row's key, id or position.
    pub name: String,
    /// What is wrong with it.
    pub reason: String,
}
