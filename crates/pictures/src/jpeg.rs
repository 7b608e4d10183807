//! JPEG, which can be decoded at a half, a quarter or an eighth of its size for much less work.

use std::borrow::Cow;

use image::metadata::Orientation;
use zune_jpeg::errors::DecodeErrors;
use zune_jpeg::zune_core::bytestream::{ZByteReaderTrait, ZCursor};
use zune_jpeg::zune_core::colorspace::ColorSpace;
use zune_jpeg::zune_core::options::DecoderOptions;
use zune_jpeg::{JpegDecoder, JpegScale};

use crate::error::Undecodable;
use crate::header::Header;
use crate::samples::Samples;

/// A JPEG whose header has been read.
pub(crate) struct Jpeg<R: ZByteReaderTrait> {
    pub header: Header,
    decoder: JpegDecoder<R>,
}

impl<'a> Jpeg<ZCursor<Cow<'a, [u8]>>> {
    /// Opens a file that is only to be measured. The decoder spends most of a header's time on building its Huffman
    /// tables, so those are kept from it where the file is laid out plainly.
    pub fn open_to_measure(bytes: &'a [u8]) -> Result<Self, Undecodable> {
        let open = |bytes| Self::open(ZCursor::new(bytes));
        let short = header_without_tables(bytes).and_then(|header| open(Cow::Owned(header)).ok());
        // A header may leave the height as 0, to give it after the pixels.
        match short.filter(|jpeg| jpeg.header.pixels() > 0) {
            Some(jpeg) => Ok(jpeg),
            None => open(Cow::Borrowed(bytes)),
        }
    }
}

/// The file as far as its first pixels, less its Huffman tables. It is `None` unless whole segments lead there.
fn header_without_tables(bytes: &[u8]) -> Option<Vec<u8>> {
    const HUFFMAN_TABLES: u8 = 0xC4;
    const START_OF_SCAN: u8 = 0xDA;
    let (start, mut rest) = bytes.split_at_checked(2)?;
    let mut header = start.to_vec();
    // These are the markers that a length follows. The length counts itself, and not the marker.
    while let [0xFF, marker @ (0xC0..=0xCF | 0xDA..=0xFE), high, low, ..] = *rest {
        let segment = rest.split_off(..2 + usize::from(u16::from_be_bytes([high, low])))?;
        if marker != HUFFMAN_TABLES {
            header.extend_from_slice(segment);
        }
        if marker == START_OF_SCAN {
            return Some(header);
        }
    }
    None
}

impl<R: ZByteReaderTrait> Jpeg<R> {
    pub fn open(file: R) -> Result<Self, Undecodable> {
        // The decoder's SIMD routines are left out, since they do not all round as the plain ones
        // do, and a stored descriptor must not depend on the processor.
        let options = DecoderOptions::default()
            .set_use_unsafe(false)
            .set_strict_mode(false)
            .set_max_width(usize::MAX)
            .set_max_height(usize::MAX);
        let mut decoder = JpegDecoder::new_with_options(file, options);
        decoder.decode_headers().map_err(Undecodable::refused)?;
        let (width, height) = decoder.dimensions().unwrap_or_default();
        let rotation = decoder
            .exif()
            .and_then(|exif| Orientation::from_exif_chunk(exif));
        let header = Header {
            width: width as u32,
            height: height as u32,
            orientation: rotation.unwrap_or(Orientation::NoTransforms),
        };
        Ok(Self { header, decoder })
    }

    /// The smallest scale at which both sides have `side` pixels, or `None` for the full size.
    fn scale(&self, side: u32) -> Option<JpegScale> {
        let shorter = self.header.width.min(self.header.height) as usize;
        [JpegScale::Eighth, JpegScale::Quarter, JpegScale::Half]
            .into_iter()
            .filter(|&scale| self.decoder.scaled_dimensions(scale).is_some())
            .find(|scale| shorter / scale.denominator() >= side as usize)
    }

    /// About the most bytes that [`Self::decode`] holds at once.
    pub fn memory(&self, side: u32) -> u64 {
        let reduction = self.scale(side).map_or(1, JpegScale::denominator) as u64;
        let colors = self.decoder.input_colorspace();
        let samples = self.header.pixels() * colors.map_or(3, |own| own.num_components()) as u64;
        // A progressive file's coefficients are all held, at full size and in 16 bits.
        let is_buffered = self.decoder.buffers_all_coefficients().unwrap_or(true);
        3 * samples / reduction.pow(2) + if is_buffered { 2 * samples } else { 0 }
    }

    pub fn decode(mut self, side: u32) -> Result<Samples, Undecodable> {
        let colors = match self.decoder.input_colorspace() {
            Some(ColorSpace::Luma) => ColorSpace::Luma,
            _ => ColorSpace::RGB,
        };
        // A lenient decoder fills in grey for what is cut off or damaged, which would make two such
        // files alike. Only the header is read leniently.
        let scale = self.scale(side);
        let options = (*self.decoder.options())
            .set_strict_mode(true)
            .jpeg_set_out_colorspace(colors)
            .jpeg_set_scale(scale);
        self.decoder.set_options(options);
        let values = self.decoder.decode().map_err(|error| match error {
            DecodeErrors::ExhaustedData => Undecodable::refused("it is cut short"),
            other => Undecodable::refused(other),
        })?;
        let (width, height) = self.decoder.output_dimensions().unwrap_or_default();
        Ok(Samples {
            width: width as u32,
            height: height as u32,
            channels: colors.num_components(),
            reduction: scale.map_or(1, |scale| scale.denominator() as u32),
            values,
        })
    }
}
