//! How a vision model's own files say that a picture is resized and normalised.

use serde_json::Value;
use sieve_pictures::preprocess::{Crop, Filter, Preprocessing, Resize};

use crate::files::Files;
use crate::{Error, Result};

const TRANSFORMERS_FILE: &str = "preprocessor_config.json";
const TIMM_FILE: &str = "config.json";
const MAX_SIDE: u64 = 4096;
/// The steps of transformers' image processors that are followed, or that change no pixel.
const KNOWN_STEPS: [&str; 7] = [
    "do_center_crop",
    "do_convert_rgb",
    "do_flip_channel_order",
    "do_normalize",
    "do_reduce_labels",
    "do_rescale",
    "do_resize",
];

pub(super) fn read_preprocessing(files: &Files) -> Result<Preprocessing> {
    let mut settings = Settings {
        files,
        file: TRANSFORMERS_FILE,
        values: files.optional_json(TRANSFORMERS_FILE)?,
    };
    let preprocessing = if settings.values.is_object() {
        settings.of_transformers()?
    } else {
        settings.file = TIMM_FILE;
        settings.values = files.optional_json(TIMM_FILE)?["pretrained_cfg"].clone();
        if !settings.values.is_object() {
            return Err(files.lacks(TRANSFORMERS_FILE));
        }
        settings.of_timm()?
    };
    if !preprocessing.is_crop_inside() {
        return Err(files.unsupported("it crops a picture to more than its size"));
    }
    hash(files, &preprocessing);
    Ok(preprocessing)
}

/// Corpora store the hash, so these texts must not change.
fn hash(files: &Files, steps: &Preprocessing) {
    match steps.resize {
        Resize::Exactly { width, height } => {
            files.hash_setting("size", format!("{width}x{height}"))
        }
        Resize::ShorterSide(side) => files.hash_setting("shorter_side", side),
    }
    files.hash_setting("filter", steps.filter as u8);
    if let Some(crop) = steps.crop {
        files.hash_setting("crop", format!("{}x{}", crop.width, crop.height));
        files.hash_setting("rounds_to_even", crop.rounds_to_even);
    }
    files.hash_setting("bgr", steps.is_bgr);
    for number in [steps.scale]
        .iter()
        .chain(&steps.mean)
        .chain(&steps.deviation)
    {
        files.hash_setting("normalizing", number.to_bits());
    }
}

struct Settings<'a, 'f> {
    files: &'a Files<'f>,
    file: &'static str,
    values: Value,
}

impl Settings<'_, '_> {
    fn of_transformers(&self) -> Result<Preprocessing> {
        for (key, value) in self.values.as_object().into_iter().flatten() {
            let is_step =
                key.starts_with("do_") || ["include_top", "rescale_offset"].contains(&&**key);
            if is_step && *value == true && !KNOWN_STEPS.contains(&&**key) {
                return Err(self.refused(key));
            }
        }
        if !self.is_on("do_resize", true) {
            return Err(self.refused("do_resize"));
        }
        let class = ["image_processor_type", "feature_extractor_type"]
            .into_iter()
            .find_map(|key| self.values[key].as_str());
        let is_one_of = |names: &[&str]| {
            class.is_some_and(|class| names.iter().any(|name| class.starts_with(name)))
        };
        let mut crop = None;
        if self.is_on("do_center_crop", false) {
            let size = &self.values["crop_size"];
            let square = side(size).map(|side| (side, side));
            crop = Some(
                square
                    .or(sides(size))
                    .ok_or_else(|| self.refused("crop_size"))?,
            );
        }
        let size = &self.values["size"];
        // A bare number is the older form, whose meaning depends on the processor's class.
        let is_shorter_side =
            is_one_of(&["ConvNext"]) || (crop.is_some() && !is_one_of(&["DeiT", "Beit"]));
        let mut resize = match (side(size), side(&size["shortest_edge"]), sides(size)) {
            (Some(side), ..) if is_shorter_side => Resize::ShorterSide(side),
            (Some(side), ..) => exactly((side, side)),
            (_, Some(side), _) if size["longest_edge"].is_null() => Resize::ShorterSide(side),
            (.., Some(sides)) => exactly(sides),
            _ => return Err(self.refused("size")),
        };
        if !self.values["crop_pct"].is_null() || is_one_of(&["ConvNext"]) {
            // ConvNeXt's processor, which ResNet shares, crops only below this size.
            const UNCROPPED_SIDE: u32 = 384;
            match resize {
                Resize::ShorterSide(side) if is_one_of(&["ConvNext"]) && side < UNCROPPED_SIDE => {
                    resize = Resize::ShorterSide(self.before_crop(side)?);
                    crop = Some((side, side));
                }
                Resize::ShorterSide(side) if is_one_of(&["ConvNext"]) => {
                    resize = exactly((side, side))
                }
                _ => return Err(self.refused("crop_pct")),
            }
        }
        let filter = match self.values["resample"].as_u64() {
            Some(0) => Filter::Nearest,
            Some(1) => Filter::Lanczos,
            Some(2) => Filter::Bilinear,
            Some(3) => Filter::Bicubic,
            None if self.values["resample"].is_null() => Filter::Bilinear,
            _ => return Err(self.refused("resample")),
        };
        let mut steps = Preprocessing {
            resize,
            filter,
            crop: crop.map(|(width, height)| Crop {
                width,
                height,
                rounds_to_even: false,
            }),
            is_bgr: self.is_on("do_flip_channel_order", false),
            scale: 1.0,
            mean: [0.0; 3],
            deviation: [1.0; 3],
        };
        if self.is_on("do_rescale", true) {
            steps.scale = self.values["rescale_factor"]
                .as_f64()
                .unwrap_or(1.0 / 255.0) as f32;
        }
        if self.is_on("do_normalize", !self.values["image_mean"].is_null()) {
            steps.mean = self.channels("image_mean", f64::MIN)?;
            steps.deviation = self.channels("image_std", 0.0)?;
        }
        Ok(steps)
    }

    fn of_timm(&self) -> Result<Preprocessing> {
        let size = &self.values["input_size"];
        let sides = side(&size[2]).zip(side(&size[1])).filter(|_| size[0] == 3);
        let (width, height) = sides.ok_or_else(|| self.refused("input_size"))?;
        let larger = (self.before_crop(width)?, self.before_crop(height)?);
        let resize = match self.values["crop_mode"].as_str().unwrap_or("center") {
            "center" if width == height => Resize::ShorterSide(larger.0),
            "squash" => exactly(larger),
            _ => return Err(self.refused("crop_mode")),
        };
        let filter = match self.values["interpolation"].as_str().unwrap_or("bicubic") {
            "nearest" => Filter::Nearest,
            "bilinear" => Filter::Bilinear,
            "bicubic" => Filter::Bicubic,
            "lanczos" => Filter::Lanczos,
            _ => return Err(self.refused("interpolation")),
        };
        Ok(Preprocessing {
            resize,
            filter,
            crop: Some(Crop {
                width,
                height,
                rounds_to_even: true,
            }),
            is_bgr: false,
            scale: 1.0 / 255.0,
            mean: self.channels("mean", f64::MIN)?,
            deviation: self.channels("std", 0.0)?,
        })
    }

    fn is_on(&self, key: &str, default: bool) -> bool {
        self.values[key].as_bool().unwrap_or(default)
    }

    /// The length of which the share `crop_pct` is `side`.
    fn before_crop(&self, side: u32) -> Result<u32> {
        let share = self.values["crop_pct"].as_f64().unwrap_or(0.875);
        if !(0.25..=1.0).contains(&share) {
            return Err(self.refused("crop_pct"));
        }
        Ok((f64::from(side) / share) as u32)
    }

    /// A number greater than `floor` for each channel. One number stands for all three.
    fn channels(&self, key: &str, floor: f64) -> Result<[f32; 3]> {
        let value = &self.values[key];
        let number = |at: usize| value.as_f64().or(value[at].as_f64()).filter(|&x| x > floor);
        match [0, 1, 2, 3].map(number) {
            [Some(red), Some(green), Some(blue), fourth]
                if fourth.is_none() || value.is_number() =>
            {
                Ok([red as f32, green as f32, blue as f32])
            }
            _ => Err(self.refused(key)),
        }
    }

    fn refused(&self, key: &str) -> Error {
        (self.files).unsupported_setting(self.file, key, &self.values[key])
    }
}

fn side(value: &Value) -> Option<u32> {
    let side = value.as_u64().filter(|side| (1..=MAX_SIDE).contains(side));
    side.map(|side| side as u32)
}

/// The width and the height.
fn sides(value: &Value) -> Option<(u32, u32)> {
    let named = side(&value["width"]).zip(side(&value["height"]));
    named.or(side(&value[1]).zip(side(&value[0])))
}

fn exactly((width, height): (u32, u32)) -> Resize {
    Resize::Exactly { width, height }
}
