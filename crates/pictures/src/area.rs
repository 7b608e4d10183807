//! Resizing by averages over areas. Each sum is taken in a fixed order, so every processor agrees.

use image::metadata::Orientation;
use image::{DynamicImage, RgbImage};

use crate::decode::Picture;

const LANES: usize = 4;
/// Adding this rounds a float to a whole number, which is then in the lowest bits of the sum.
const ROUNDER: f32 = (1 << 23) as f32;

impl Picture {
    /// The upright picture, stretched to `width` by `height`.
    pub(crate) fn averaged(&self, width: u32, height: u32) -> RgbImage {
        let (width, height) = self.header.turn(width, height);
        let mut stored = RgbImage::new(width, height);
        match self.samples.channels {
            1 => self.average_into::<1>(&mut stored),
            _ => self.average_into::<3>(&mut stored),
        }
        self.upright(stored)
    }

    pub(crate) fn upright(&self, stored: RgbImage) -> RgbImage {
        if self.header.orientation == Orientation::NoTransforms {
            return stored;
        }
        let mut image = DynamicImage::from(stored);
        image.apply_orientation(self.header.orientation);
        image.into_rgb8()
    }

    fn average_into<const CHANNELS: usize>(&self, out: &mut RgbImage) {
        let samples = &self.samples;
        let row_bytes = samples.width as usize * CHANNELS;
        let columns = overlaps(self.header.width, samples.reduction, out.width());
        let rows = overlaps(self.header.height, samples.reduction, out.height());
        // A pixel's channels are added four at a time, so the last one reads past the row's end.
        let mut sums = vec![0.0_f32; row_bytes + LANES];
        let out_rows = out.as_chunks_mut::<3>().0.chunks_exact_mut(columns.len());
        for (out_row, rows) in out_rows.zip(rows) {
            sums.fill(0.0);
            for (row, weight) in rows {
                let values = &samples.values[row * row_bytes..][..row_bytes];
                for (sum, &value) in sums.iter_mut().zip(values) {
                    *sum += weight * f32::from(value);
                }
            }
            for (pixel, columns) in out_row.iter_mut().zip(&columns) {
                let mut means = [0.0_f32; LANES];
                for &(column, weight) in columns {
                    for (mean, sum) in means.iter_mut().zip(&sums[column * CHANNELS..][..LANES]) {
                        *mean += weight * sum;
                    }
                }
                let means = means.map(|mean| (mean + ROUNDER).to_bits());
                *pixel = std::array::from_fn(|channel| means[channel % CHANNELS] as u8);
            }
        }
    }
}

/// For each of `new` pixels along a side, the decoded pixels that it overlaps and by how much. The
/// weights of each add up to 1.
///
/// The last pixel of a reduced JPEG may stand for fewer than `reduction` of the original's. Counting
/// it in full would shift the picture.
fn overlaps(original: u32, reduction: u32, new: u32) -> Vec<Vec<(usize, f32)>> {
    let new_span = u64::from(original);
    let old_span = u64::from(reduction) * u64::from(new);
    let of_pixel = |at: u64| {
        let start = at * new_span;
        let end = start + new_span;
        let overlap = |old: u64| end.min((old + 1) * old_span) - start.max(old * old_span);
        (start / old_span..end.div_ceil(old_span))
            .map(|old| (old as usize, overlap(old) as f32 / original as f32))
            .collect()
    };
    (0..u64::from(new)).map(of_pixel).collect()
}
