//! Why a file gave no picture.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::{MAX_PIXELS, MAX_SIDE};

/// Why a file gave no picture. Its text completes "the file cannot be decoded: ...".
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Undecodable {
    /// The first bytes are not those of a format that can be decoded.
    UnknownFormat,
    /// The header gives more than [`MAX_PIXELS`], or a side longer than [`MAX_SIDE`].
    TooLarge { width: u32, height: u32 },
    /// The file is cut short or damaged, or uses a part of its format that the decoder lacks.
    Refused(String),
}

impl Undecodable {
    pub(crate) fn refused(reason: impl fmt::Display) -> Self {
        Self::Refused(reason.to_string().trim().replace('\n', " "))
    }
}

impl fmt::Display for Undecodable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::UnknownFormat => f.write_str("it is not a JPEG, PNG, WebP, GIF, BMP or TIFF"),
            Self::TooLarge { width, height } => write!(
                f,
                "it has {width} x {height} pixels, and the limit is {} million, or {MAX_SIDE} a side",
                MAX_PIXELS / 1_000_000
            ),
            Self::Refused(reason) => f.write_str(reason),
        }
    }
}

impl std::error::Error for Undecodable {}

/// Runs a decoder, and takes its panic for a fault in the file.
pub(crate) fn guarded<T>(read: impl FnOnce() -> Result<T, Undecodable>) -> Result<T, Undecodable> {
    catch_unwind(AssertUnwindSafe(read))
        .unwrap_or_else(|_| Err(Undecodable::refused("the decoder failed on it")))
}
