//! Resizing by exact averages over areas. The sums are of integers, so every processor agrees.

use image::metadata::Orientation;
use image::{DynamicImage, RgbImage};

use crate::decode::Picture;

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
        let scale = 1.0 / self.header.pixels() as f64;
        // A column's sum is at most 255 times the height, which `MAX_SIDE` keeps within 32 bits.
        let mut sums = vec![0_u32; row_bytes];
        let out_rows = out.as_chunks_mut::<3>().0.chunks_exact_mut(columns.len());
        for (out_row, rows) in out_rows.zip(rows) {
            sums.fill(0);
            for (row, weight) in rows {
                let values = &samples.values[row * row_bytes..][..row_bytes];
                for (sum, &value) in sums.iter_mut().zip(values) {
                    *sum += weight * u32::from(value);
                }
            }
            let sums = sums.as_chunks::<CHANNELS>().0;
            for (pixel, columns) in out_row.iter_mut().zip(&columns) {
                let mut totals = [0_i64; CHANNELS];
                for &(column, weight) in columns {
                    for (total, sum) in totals.iter_mut().zip(sums[column]) {
                        *total += i64::from(weight) * i64::from(sum);
                    }
                }
                let means = totals.map(|total| (total as f64 * scale + 0.5) as u8);
                *pixel = std::array::from_fn(|channel| means[channel % CHANNELS]);
            }
        }
    }
}

/// For each of `new` pixels along a side, the decoded pixels that it overlaps and by how much. The
/// weights of each add up to `original`.
///
/// The last pixel of a reduced JPEG may stand for fewer than `reduction` of the original's. Counting
/// it in full would shift the picture.
fn overlaps(original: u32, reduction: u32, new: u32) -> Vec<Vec<(usize, u32)>> {
    let new_span = u64::from(original);
    let old_span = u64::from(reduction) * u64::from(new);
    let of_pixel = |at: u64| {
        let start = at * new_span;
        let end = start + new_span;
        let overlap = |old: u64| end.min((old + 1) * old_span) - start.max(old * old_span);
        (start / old_span..end.div_ceil(old_span))
            .map(|old| (old as usize, overlap(old) as u32))
            .collect()
    };
    (0..u64::from(new)).map(of_pixel).collect()
}
