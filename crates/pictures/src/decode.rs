//! A file's bytes as an upright, opaque picture.

use std::io::Cursor;

use image::{ImageDecoder, ImageFormat};
use zune_jpeg::zune_core::bytestream::ZCursor;

use crate::error::{Undecodable, guarded};
use crate::header::{Header, format_of, has_more_frames, open};
use crate::jpeg::Jpeg;
use crate::samples::Samples;

/// A decoded picture, turned as its EXIF data says.
pub struct Picture {
    /// The width of the original, which may be greater than that of the decoded pixels.
    pub width: u32,
    /// The height of the original.
    pub height: u32,
    /// Whether this is only the first frame of an animation, or the first of several pages.
    pub has_more_frames: bool,
    pub(crate) header: Header,
    /// The pixels, grey or RGB. They are turned upright only after resizing, when they are few.
    pub(crate) samples: Samples,
}

/// Decodes a picture. A JPEG is reduced as far as leaves `side` pixels in each direction.
pub fn decode(bytes: &[u8], side: u32) -> Result<Picture, Undecodable> {
    guarded(|| {
        let format = format_of(&mut Cursor::new(bytes))?;
        let (header, samples) = match format {
            ImageFormat::Jpeg => {
                let jpeg = Jpeg::open(ZCursor::new(bytes))?;
                jpeg.header.check_size()?;
                (jpeg.header, jpeg.decode(side)?)
            }
            _ => decode_whole(bytes, format)?,
        };
        let (width, height) = header.upright();
        Ok(Picture {
            width,
            height,
            has_more_frames: has_more_frames(bytes, format),
            header,
            samples: samples.opaque(),
        })
    })
}

/// About the most bytes that [`decode`] holds at once, going by the header. A file that it refuses
/// from its header takes none.
pub fn memory_to_decode(bytes: &[u8], side: u32) -> usize {
    let memory = guarded(|| {
        let mut file = Cursor::new(bytes);
        let format = format_of(&mut file)?;
        if format == ImageFormat::Jpeg {
            let jpeg = Jpeg::open_to_measure(bytes)?;
            jpeg.header.check_size()?;
            return Ok(jpeg.memory(side));
        }
        let mut decoder = open(&mut file, format)?;
        Header::of(&mut decoder)?.check_size()?;
        // The other decoders fill a buffer of their own, and then copy it.
        let is_direct = matches!(format, ImageFormat::Png | ImageFormat::Bmp);
        Ok(decoder.total_bytes() * if is_direct { 1 } else { 2 })
    });
    memory.unwrap_or(0) as usize
}

fn decode_whole(bytes: &[u8], format: ImageFormat) -> Result<(Header, Samples), Undecodable> {
    let mut file = Cursor::new(bytes);
    let mut decoder = open(&mut file, format)?;
    let header = Header::of(&mut decoder)?;
    header.check_size()?;
    let colors = decoder.color_type();
    let mut values = vec![0; decoder.total_bytes() as usize];
    let read = decoder.read_image(&mut values);
    read.map_err(Undecodable::refused)?;
    let samples = Samples::new(header.width, header.height, colors, values);
    Ok((header, samples))
}
