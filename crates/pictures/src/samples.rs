//! Any decoder's output as opaque grey or RGB, with 8 bits to a sample.
//!
//! Each step works in place, since a picture may take a large share of the memory.

use image::ColorType;

const WHITE: u32 = 255;
const GREY: u32 = 128;
/// A pixel whose channels are all at least this bright can hardly be seen on white.
const PALE: u8 = 224;

/// Rows of pixels, with their channels interleaved. An even number of channels ends with alpha.
pub(crate) struct Samples {
    pub width: u32,
    pub height: u32,
    pub channels: usize,
    /// How many of the original's pixels each of these spans, along a side.
    pub reduction: u32,
    pub values: Vec<u8>,
}

impl Samples {
    /// `values` are samples of type `colors`, in this processor's byte order.
    pub fn new(width: u32, height: u32, colors: ColorType, mut values: Vec<u8>) -> Self {
        let channels = usize::from(colors.channel_count());
        match usize::from(colors.bytes_per_pixel()) / channels {
            2 => narrow_16_bits(&mut values, channels),
            4 => narrow(&mut values, |_, bytes| {
                (f32::from_ne_bytes(bytes) * 255.0 + 0.5) as u8
            }),
            _ => {}
        }
        Self {
            width,
            height,
            channels,
            reduction: 1,
            values,
        }
    }

    /// Removes the alpha channel, if there is one.
    pub fn opaque(mut self) -> Self {
        match self.channels {
            2 => flatten::<2>(&mut self.values),
            4 => flatten::<4>(&mut self.values),
            _ => return self,
        }
        self.channels -= 1;
        self
    }
}

/// Replaces each sample of `BYTES` bytes by one byte. `convert` is also given the sample's index.
fn narrow<const BYTES: usize>(values: &mut Vec<u8>, convert: impl Fn(usize, [u8; BYTES]) -> u8) {
    let count = values.len() / BYTES;
    for at in 0..count {
        values[at] = convert(at, values.as_chunks().0[at]);
    }
    values.truncate(count);
}

/// Scanners and microscopes store 10 or 12 bits in 16, and the top byte of those is nearly black.
/// So the byte that is kept starts at the highest bit that any colour uses.
fn narrow_16_bits(values: &mut Vec<u8>, channels: usize) {
    let is_alpha = |at: usize| channels.is_multiple_of(2) && at % channels == channels - 1;
    let samples = values.as_chunks().0.iter().enumerate();
    let used = samples
        .filter(|(at, _)| !is_alpha(*at))
        .fold(0, |used, (_, &bytes)| used | u16::from_ne_bytes(bytes));
    let shift = 8_u32.saturating_sub(used.leading_zeros());
    narrow(values, |at, bytes| {
        (u16::from_ne_bytes(bytes) >> if is_alpha(at) { 8 } else { shift }) as u8
    });
}

/// Lays the picture on white, as most programs do, and removes its alpha channel. If much of what it
/// shows is pale then it goes on grey, since all white icons look the same on white.
fn flatten<const CHANNELS: usize>(values: &mut Vec<u8>) {
    let colors = CHANNELS - 1;
    let mut shown = 0;
    let mut pale = 0;
    for pixel in values.as_chunks::<CHANNELS>().0 {
        let alpha = u64::from(pixel[colors]);
        shown += alpha;
        if pixel[..colors].iter().all(|&value| value >= PALE) {
            pale += alpha;
        }
    }
    let background = if 4 * pale > shown { GREY } else { WHITE };
    let count = values.len() / CHANNELS;
    for at in 0..count {
        let pixel: [u8; CHANNELS] = values.as_chunks().0[at];
        let alpha = u32::from(pixel[colors]);
        for (out, &value) in values[at * colors..][..colors].iter_mut().zip(&pixel) {
            *out = ((u32::from(value) * alpha + background * (255 - alpha) + 127) / 255) as u8;
        }
    }
    values.truncate(count * colors);
}
