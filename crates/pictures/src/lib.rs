//! Pictures as pixels and as vectors: JPEG, PNG, WebP, GIF, BMP and TIFF.
//!
//! A format is known by a file's first bytes, and never by its name. No function here panics,
//! whatever the bytes.

mod area;
mod decode;
pub mod descriptor;
mod error;
mod header;
mod jpeg;
mod rings;
mod samples;
mod thumbnail;

pub use decode::{Picture, decode, memory_to_decode};
pub use error::Undecodable;
pub use header::{dimensions, read_dimensions};
pub use thumbnail::{Thumbnail, thumbnail};

/// The usual extensions of the formats that can be decoded, in lower case.
pub const EXTENSIONS: &[&str] = &[
    "bmp", "gif", "jfif", "jpe", "jpeg", "jpg", "png", "tif", "tiff", "webp",
];

/// A picture whose header gives more pixels than this is not decoded.
pub const MAX_PIXELS: u64 = 250_000_000;

/// Nor is one with a longer side than this.
pub const MAX_SIDE: u32 = 1_000_000;
