//! Small copies for a report.

use image::ExtendedColorType;
use image::codecs::jpeg::JpegEncoder;

use crate::decode::decode;
use crate::error::Undecodable;

const QUALITY: u8 = 75;

/// A small copy of a picture.
#[derive(Clone, Debug)]
pub struct Thumbnail {
    /// A JPEG file, which has none of the original's metadata.
    pub jpeg: Vec<u8>,
    /// The width of the original, after its EXIF rotation.
    pub width: u32,
    /// The height of the original.
    pub height: u32,
}

/// A copy of the picture in its own proportions, with no side longer than `longest_side`.
pub fn thumbnail(bytes: &[u8], longest_side: u32) -> Result<Thumbnail, Undecodable> {
    let picture = decode(bytes, longest_side)?;
    let longest = picture.width.max(picture.height);
    let fit = |side: u32| {
        let scaled = u64::from(side) * u64::from(longest_side.min(longest)) / u64::from(longest);
        (scaled as u32).max(1)
    };
    let width = fit(picture.width);
    let height = fit(picture.height);
    let pixels = picture.averaged(width, height);
    let mut jpeg = Vec::new();
    JpegEncoder::new_with_quality(&mut jpeg, QUALITY)
        .encode(pixels.as_raw(), width, height, ExtendedColorType::Rgb8)
        .map_err(Undecodable::refused)?;
    Ok(Thumbnail {
        jpeg,
        width: picture.width,
        height: picture.height,
    })
}
