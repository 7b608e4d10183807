//! A row as a person is shown it.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Serialize;

/// No more of a text than this is read or compared.
pub const MOST_CHARACTERS: usize = 1_000_000;

/// The longer side of a thumbnail, in pixels.
const THUMBNAIL_SIDE: u32 = 224;

/// What is known of a row. Its texts are the user's own, and are not escaped.
#[derive(Clone, Debug, Default, Serialize)]
pub struct ShownRow {
    /// Its id, or its file and row, or its position.
    pub name: String,
    /// If the name is a bare number, this says whether it is an `id` or a `row`.
    pub numbered_by: Option<&'static str>,
    /// Its table, if the job has several.
    pub source: Option<String>,
    pub is_reference: bool,
    /// The page shows only excerpts of this.
    #[serde(skip)]
    pub text: String,
    pub picture: Option<Preview>,
}

/// A picture, small enough to put in the page.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Preview {
    /// A JPEG, in base 64.
    thumbnail: String,
    /// The size of the original, in pixels and in bytes.
    width: u32,
    height: u32,
    bytes: usize,
    /// The name of its file, if that is known.
    file: Option<String>,
    /// Why there is no thumbnail, if there is none.
    problem: Option<String>,
}

impl Preview {
    /// `file` is the picture as it is stored.
    pub fn of(file: &[u8]) -> Self {
        let preview = match sieve_pictures::thumbnail(file, THUMBNAIL_SIDE) {
            Ok(small) => Self {
                thumbnail: STANDARD.encode(&small.jpeg),
                width: small.width,
                height: small.height,
                ..Self::default()
            },
            Err(error) => Self::missing(error),
        };
        Self {
            bytes: file.len(),
            ..preview
        }
    }

    pub fn named(self, file: &str) -> Self {
        const MOST_NAME_CHARACTERS: usize = 600;
        Self {
            file: Some(file.chars().take(MOST_NAME_CHARACTERS).collect()),
            ..self
        }
    }

    /// Stands for a picture that cannot be shown.
    pub fn missing(problem: impl ToString) -> Self {
        Self {
            problem: Some(problem.to_string()),
            ..Self::default()
        }
    }
}
