//! What both kinds of model do with a text, apart from embedding it.

use serde::{Deserialize, Serialize};

/// The vectors of some texts.
#[derive(Clone, Debug, Default)]
pub struct Embedded {
    /// The coordinates of the vectors, one vector after another.
    pub values: Vec<f32>,
    /// How much of each text the model read.
    pub readings: Vec<Reading>,
}

/// How much of a text its vector stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reading {
    /// The model read all of the text.
    Whole,
    /// The model read only the opening, since the text is longer than it takes.
    Cut,
    /// The model has no tokens for much of the text, or only fragments of its words.
    /// Emoji, other scripts and digests may be read so, and unrelated ones then get like vectors.
    /// Of a picture, this means that it is [`Indistinct`](crate::PictureVector::Indistinct).
    Unknown,
    /// The picture's file could not be read or decoded, so its vector means nothing.
    Undecodable,
}

/// At most `bytes` of `text`, ending between words if there is a gap near the end.
pub(crate) fn head(text: &str, bytes: usize) -> &str {
    if text.len() <= bytes {
        return text;
    }
    let head = &text[..text.floor_char_boundary(bytes)];
    let gap = head.rfind(char::is_whitespace).filter(|&at| at > bytes / 2);
    &head[..gap.unwrap_or(head.len())]
}

/// Scales `vector` to length 1, unless it is zero.
pub(crate) fn normalize(vector: &mut [f32]) {
    let length = vector.iter().map(|x| x * x).sum::<f32>().sqrt().max(1e-12);
    vector.iter_mut().for_each(|x| *x /= length);
}
