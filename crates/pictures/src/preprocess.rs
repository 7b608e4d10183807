//! A picture as the tensor that a neural network takes, resized as Pillow would resize it.

use image::imageops::{self, FilterType};
use image::{DynamicImage, ImageBuffer, Luma, Pixel, Rgb, RgbImage};

use crate::decode::Picture;

/// A picture that keeps its proportions is first cut to at most this many times as long as it is
/// wide. A strip one pixel wide would otherwise be enlarged without bound.
const MAX_ELONGATION: u32 = 8;

/// The steps between a picture and a model's input, in order.
#[derive(Clone, Debug, PartialEq)]
pub struct Preprocessing {
    pub resize: Resize,
    pub filter: Filter,
    pub crop: Option<Crop>,
    /// Whether the channels are in the order blue, green, red.
    pub is_bgr: bool,
    /// A sample from 0 to 255 is multiplied by this, before the mean is taken from it.
    pub scale: f32,
    pub mean: [f32; 3],
    pub deviation: [f32; 3],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resize {
    /// The picture is stretched to this size.
    Exactly { width: u32, height: u32 },
    /// The picture keeps its proportions, and its shorter side gets this length.
    ShorterSide(u32),
}

/// The numbers are Pillow's, and are part of a model's hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filter {
    Nearest = 0,
    Lanczos = 1,
    Bilinear = 2,
    Bicubic = 3,
}

/// The middle of the resized picture, which must be no larger than that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Crop {
    pub width: u32,
    pub height: u32,
    /// Whether half of an odd margin is rounded to even, as by torchvision, and not down.
    pub rounds_to_even: bool,
}

/// Three planes of `height` rows.
pub struct Tensor {
    pub width: usize,
    pub height: usize,
    pub values: Vec<f32>,
}

impl Preprocessing {
    /// The `side` at which to decode a picture. It leaves the filter enough pixels that the result
    /// is nearly that of the full size.
    pub fn decoded_side(&self) -> u32 {
        let (width, height) = self.resize.least_size();
        3 * width.max(height)
    }

    /// Whether the crop fits inside every resized picture.
    pub fn is_crop_inside(&self) -> bool {
        let (width, height) = self.resize.least_size();
        (self.crop).is_none_or(|crop| crop.width <= width && crop.height <= height)
    }

    pub fn tensor(&self, picture: &Picture) -> Tensor {
        let stored = match picture.samples.channels {
            1 => DynamicImage::from(self.resized::<Luma<u8>>(picture)).into_rgb8(),
            _ => self.resized::<Rgb<u8>>(picture),
        };
        self.tensor_of_resized(&picture.upright(stored))
    }

    /// A tensor of this model's shape, with which to try it.
    pub fn blank(&self) -> Tensor {
        let (width, height) = self.resize.least_size();
        self.tensor_of_resized(&RgbImage::new(width, height))
    }

    fn resized<P: Pixel<Subpixel = u8> + 'static>(
        &self,
        picture: &Picture,
    ) -> ImageBuffer<P, Vec<u8>> {
        let samples = &picture.samples;
        let whole = ImageBuffer::<P, _>::from_raw(samples.width, samples.height, &*samples.values)
            .expect("a decoder fills every row");
        let mut part = [samples.width, samples.height];
        let (width, height) = match self.resize {
            Resize::Exactly { width, height } => picture.header.turn(width, height),
            Resize::ShorterSide(side) => {
                let longest = MAX_ELONGATION * samples.width.min(samples.height);
                part = part.map(|length| length.min(longest));
                let shorter = picture.width.min(picture.height);
                let scaled = |length: u32| {
                    let length = length.min(MAX_ELONGATION * shorter);
                    (u64::from(length) * u64::from(side) / u64::from(shorter)) as u32
                };
                (scaled(picture.header.width), scaled(picture.header.height))
            }
        };
        let left = (samples.width - part[0]) / 2;
        let top = (samples.height - part[1]) / 2;
        let filter = match self.filter {
            Filter::Nearest => FilterType::Nearest,
            Filter::Bilinear => FilterType::Triangle,
            Filter::Bicubic => FilterType::CatmullRom,
            Filter::Lanczos => FilterType::Lanczos3,
        };
        let part = imageops::crop_imm(&whole, left, top, part[0], part[1]);
        imageops::resize(&*part, width, height, filter)
    }

    fn tensor_of_resized(&self, image: &RgbImage) -> Tensor {
        let crop = self.crop.unwrap_or(Crop {
            width: image.width(),
            height: image.height(),
            rounds_to_even: false,
        });
        let half = |margin: u32| margin / 2 + u32::from(crop.rounds_to_even && margin % 4 == 3);
        let left = half(image.width() - crop.width);
        let top = half(image.height() - crop.height);
        let mut values = Vec::with_capacity(3 * crop.width as usize * crop.height as usize);
        for channel in if self.is_bgr { [2, 1, 0] } else { [0, 1, 2] } {
            for y in top..top + crop.height {
                values.extend((left..left + crop.width).map(|x| {
                    let sample = f32::from(image.get_pixel(x, y)[channel]);
                    (sample * self.scale - self.mean[channel]) / self.deviation[channel]
                }));
            }
        }
        Tensor {
            width: crop.width as usize,
            height: crop.height as usize,
            values,
        }
    }
}

impl Resize {
    fn least_size(self) -> (u32, u32) {
        match self {
            Self::Exactly { width, height } => (width, height),
            Self::ShorterSide(side) => (side, side),
        }
    }
}
