//! What a file says of itself before its pixels.

use std::io::{BufRead, Cursor, Read, Seek};

use image::codecs::{png::PngDecoder, webp::WebPDecoder};
use image::metadata::Orientation;
use image::{ImageDecoder, ImageFormat, ImageReader, Limits};

use crate::error::{Undecodable, guarded};
use crate::{MAX_PIXELS, MAX_SIDE, jpeg};

/// The width and height of a picture as it is shown, which is after its EXIF rotation.
///
/// The start of a file is enough if it holds the header. A WebP's rotation and a TIFF's header are
/// usually at the end, and without them this is an error.
pub fn dimensions(bytes: &[u8]) -> Result<(u32, u32), Undecodable> {
    let mut file = Cursor::new(bytes);
    if format_of(&mut file)? == ImageFormat::Jpeg {
        return guarded(|| Ok(jpeg::Jpeg::open_to_measure(bytes)?.header.upright()));
    }
    read_dimensions(file)
}

/// As [`dimensions`], from a file that is at its start. Only the header is read.
pub fn read_dimensions(mut file: impl BufRead + Seek) -> Result<(u32, u32), Undecodable> {
    let file: &mut dyn Source = &mut file;
    header_of(file).map(|header| header.upright())
}

/// Whether the first bytes are those of a format that can be decoded.
pub fn has_known_format(bytes: &[u8]) -> bool {
    format_of(&mut Cursor::new(bytes)).is_ok()
}

/// One type for every source, so that each decoder is compiled once.
pub(crate) trait Source: BufRead + Seek {}

impl<T: BufRead + Seek> Source for T {}

#[derive(Clone, Copy)]
pub(crate) struct Header {
    /// The width as stored, before any rotation.
    pub width: u32,
    pub height: u32,
    pub orientation: Orientation,
}

impl Header {
    pub fn of(decoder: &mut dyn ImageDecoder) -> Result<Self, Undecodable> {
        let (width, height) = decoder.dimensions();
        Ok(Self {
            width,
            height,
            orientation: decoder.orientation().map_err(Undecodable::refused)?,
        })
    }

    pub fn upright(&self) -> (u32, u32) {
        self.turn(self.width, self.height)
    }

    /// Swaps a width and a height if the picture is stored on its side.
    pub fn turn(&self, width: u32, height: u32) -> (u32, u32) {
        use Orientation::{Rotate90, Rotate90FlipH, Rotate270, Rotate270FlipH};
        match self.orientation {
            Rotate90 | Rotate270 | Rotate90FlipH | Rotate270FlipH => (height, width),
            _ => (width, height),
        }
    }

    pub fn pixels(&self) -> u64 {
        u64::from(self.width) * u64::from(self.height)
    }

    pub fn check_size(&self) -> Result<(), Undecodable> {
        let (width, height) = self.upright();
        if self.pixels() > MAX_PIXELS || width.max(height) > MAX_SIDE {
            return Err(Undecodable::TooLarge { width, height });
        }
        if self.pixels() == 0 {
            return Err(Undecodable::refused("it has no pixels"));
        }
        Ok(())
    }
}

fn header_of(file: &mut dyn Source) -> Result<Header, Undecodable> {
    guarded(|| match format_of(file)? {
        ImageFormat::Jpeg => jpeg::Jpeg::open(file).map(|jpeg| jpeg.header),
        format => Header::of(&mut open(file, format)?),
    })
}

/// Reads the first bytes of `file`, and goes back to its start.
pub(crate) fn format_of(file: &mut dyn Source) -> Result<ImageFormat, Undecodable> {
    let mut start = Vec::new();
    let read = Read::take(&mut *file, 16).read_to_end(&mut start);
    read.and_then(|_| file.rewind())
        .map_err(Undecodable::refused)?;
    let format = image::guess_format(&start).ok();
    format
        .filter(ImageFormat::reading_enabled)
        .ok_or(Undecodable::UnknownFormat)
}

pub(crate) fn open(
    file: &mut dyn Source,
    format: ImageFormat,
) -> Result<impl ImageDecoder, Undecodable> {
    let mut limits = Limits::default();
    // This is room for the largest picture with four channels of 16 bits.
    limits.max_alloc = Some(MAX_PIXELS * 9);
    let mut reader = ImageReader::with_format(file, format);
    reader.limits(limits);
    reader.into_decoder().map_err(Undecodable::refused)
}

/// Whether the file is an animation or has several pages. One that cannot be read to its end may be.
pub(crate) fn has_more_frames(bytes: &[u8], format: ImageFormat) -> bool {
    let file: &mut dyn Source = &mut Cursor::new(bytes);
    let answer = match format {
        ImageFormat::Png => PngDecoder::new(file).and_then(|png| png.is_apng()).ok(),
        ImageFormat::WebP => WebPDecoder::new(file).ok().map(|webp| webp.has_animation()),
        ImageFormat::Tiff => has_second_tiff_picture(file).ok(),
        ImageFormat::Gif => has_second_gif_frame(bytes).ok(),
        _ => Some(false),
    };
    answer.unwrap_or(true)
}

/// A camera's raw file, such as a DNG or a NEF, is a TIFF whose first picture is only a preview. The
/// real one is in a directory below it.
fn has_second_tiff_picture(file: &mut dyn Source) -> tiff::TiffResult<bool> {
    let mut tiff = tiff::decoder::Decoder::new(file)?;
    Ok(tiff.more_images() || tiff.find_tag(tiff::tags::Tag::SubIfd)?.is_some())
}

fn has_second_gif_frame(bytes: &[u8]) -> Result<bool, gif::DecodingError> {
    let mut options = gif::DecodeOptions::new();
    options.skip_frame_decoding(true);
    let mut gif = options.read_info(bytes)?;
    gif.next_frame_info()?;
    Ok(gif.next_frame_info()?.is_some())
}
