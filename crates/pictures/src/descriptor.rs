//! The built-in descriptor: a vector that is nearly the same for a picture and its edited copies.
//!
//! It has three parts, all taken from a thumbnail of 64 by 64 pixels. Fine detail tells apart
//! pictures of one layout. The lowest frequencies steady it. Colours count only in a picture that
//! is largely flat colour, such as a flag, so that a photograph still matches its grey copy.
//!
//! Corpora store these vectors, so any change to a bit of them needs a new [`NAME`]. The arithmetic
//! is in a fixed order, and uses only operations whose rounding IEEE 754 prescribes.

use std::f64::consts::TAU as FULL_TURN;
use std::sync::LazyLock;

use crate::decode::Picture;
use crate::rings::{self, SIDE};

/// The descriptor's name and version, as a model's name is given.
pub const NAME: &str = "sieve-rings-1";
/// The length of a vector.
pub const DIMENSION: usize = rings::LENGTH + FREQUENCIES * FREQUENCIES + 2 * 3 * CELLS * CELLS;
/// The cosine similarity from which two pictures are taken for copies.
pub const DEFAULT_THRESHOLD: f64 = 0.92;
/// The `side` at which a picture must be decoded.
pub const DECODED_SIDE: u32 = 96;

/// The cosine transform's lowest frequencies that are kept, in each direction.
const FREQUENCIES: usize = 8;
/// Their share of the squared length of the two grey parts.
const FREQUENCY_SHARE: f32 = 0.15;
/// Colours are averaged over this many cells in each direction.
const CELLS: usize = 4;
/// How many turns a channel's angle makes between none and full.
const COLOR_TURNS: f64 = 2.2;
/// Colours start to count when the first share of a picture is flat colour. From the second, they
/// count as much as all the rest.
const FLAT_SHARES: [f32; 2] = [0.15, 0.4];
/// A picture with fewer pixels on an edge, of the thumbnail's 4,096, is too plain to describe.
const LEAST_EDGE_PIXELS: usize = 100;

type Pixels = [[u8; 3]];
type Luma = [f32; SIDE * SIDE];

/// For each position along a side, the value there of each cosine.
static COSINES: LazyLock<[[f32; FREQUENCIES]; SIDE]> = LazyLock::new(|| {
    let turns = |at: usize, frequency: usize| ((2 * at + 1) * frequency) as f64 / (4 * SIDE) as f64;
    std::array::from_fn(|at| std::array::from_fn(|frequency| cosine(turns(at, frequency))))
});

/// The picture's vector, of unit length. A picture that is blank, or nearly so, has none: nothing
/// in it could tell a copy from another such picture.
pub fn describe(picture: &Picture) -> Option<Vec<f32>> {
    let thumbnail = picture.averaged(SIDE as u32, SIDE as u32);
    let pixels: &Pixels = thumbnail.as_chunks().0;
    let luma: Luma = std::array::from_fn(|at| {
        let [red, green, blue] = pixels[at].map(f32::from);
        0.299 * red + 0.587 * green + 0.114 * blue
    });
    if edge_pixels(&luma) < LEAST_EDGE_PIXELS {
        return None;
    }
    // Colours are measured against the brightest sample, so that darkening does not change them.
    let brightest = f32::from(pixels.as_flattened().iter().fold(1, |a, &b| b.max(a)));
    let color_weight = ramp(flat_color_share(pixels, brightest), FLAT_SHARES);
    let mut vector = scaled(rings::detail(&luma), (1.0 - FREQUENCY_SHARE).sqrt());
    vector.extend(scaled(low_frequencies(&luma), FREQUENCY_SHARE.sqrt()));
    vector.extend(scaled(colors(pixels, brightest), color_weight));
    Some(scaled(vector, 1.0))
}

/// The index of each pixel that has one to its right and one below it.
fn inner_pixels() -> impl Iterator<Item = usize> {
    (0..SIDE - 1).flat_map(|row| row * SIDE..(row + 1) * SIDE - 1)
}

fn edge_pixels(luma: &Luma) -> usize {
    let darkest = luma.iter().copied().fold(f32::MAX, f32::min);
    let lightest = luma.iter().copied().fold(0.0, f32::max);
    let least_step = ((lightest - darkest) / 16.0).max(2.0);
    let is_step = |from: usize, to: usize| (luma[from] - luma[to]).abs() >= least_step;
    inner_pixels()
        .filter(|&at| is_step(at, at + 1) | is_step(at, at + SIDE))
        .count()
}

/// The share of the pixels that are saturated, and hardly differ from their neighbours.
fn flat_color_share(pixels: &Pixels, brightest: f32) -> f32 {
    let relative = |difference: u8| f32::from(difference) / brightest;
    let flat_color = |at: usize| {
        let [red, green, blue] = pixels[at];
        let saturation = red.max(green).max(blue) - red.min(green).min(blue);
        let mut step = 0;
        for other in [pixels[at + 1], pixels[at + SIDE]] {
            for (own, other) in pixels[at].into_iter().zip(other) {
                step = step.max(own.abs_diff(other));
            }
        }
        ramp(relative(saturation), [0.15, 0.35]) * ramp(relative(step), [0.06, 0.03])
    };
    inner_pixels().map(flat_color).sum::<f32>() / ((SIDE - 1) * (SIDE - 1)) as f32
}

/// The lowest frequencies, weighted and compressed so that the few largest do not decide alone.
fn low_frequencies(luma: &Luma) -> Vec<f32> {
    let mut sums = [[0.0_f32; FREQUENCIES]; FREQUENCIES];
    for (row, down) in luma.chunks_exact(SIDE).zip(&*COSINES) {
        let mut across = [0.0_f32; FREQUENCIES];
        for (value, cosines) in row.iter().zip(&*COSINES) {
            add_multiple(&mut across, *value, cosines);
        }
        for (sums, cosine) in sums.iter_mut().zip(down) {
            add_multiple(sums, *cosine, &across);
        }
    }
    // The mean has frequency 0, and so no weight.
    let compress = |(at, sum): (usize, &f32)| {
        let frequency = (((at / FREQUENCIES).pow(2) + (at % FREQUENCIES).pow(2)) as f32).sqrt();
        (sum.abs() * frequency.sqrt()).sqrt().copysign(*sum)
    };
    (sums.as_flattened().iter().enumerate())
        .map(compress)
        .collect()
}

fn add_multiple(sums: &mut [f32; FREQUENCIES], factor: f32, values: &[f32; FREQUENCIES]) {
    for (sum, value) in sums.iter_mut().zip(values) {
        *sum += factor * value;
    }
}

/// Each channel of each cell as a point on a circle. Two colours then agree only if they are close,
/// whereas the channels themselves would have a high cosine for any two light colours.
fn colors(pixels: &Pixels, brightest: f32) -> Vec<f32> {
    const CELL_SIDE: usize = SIDE / CELLS;
    let mut sums = [[0_u32; 3]; CELLS * CELLS];
    for (at, pixel) in pixels.iter().enumerate() {
        let cell = at / SIDE / CELL_SIDE * CELLS + at % SIDE / CELL_SIDE;
        for (sum, &value) in sums[cell].iter_mut().zip(pixel) {
            *sum += u32::from(value);
        }
    }
    let full = f64::from(brightest) * (CELL_SIDE * CELL_SIDE) as f64;
    let point = |&sum: &u32| {
        let turns = f64::from(sum) / full * COLOR_TURNS;
        [cosine(turns), cosine(turns - 0.25)]
    };
    sums.as_flattened().iter().flat_map(point).collect()
}

/// Goes evenly from 0 at `from` to 1 at `to`, and is level beyond them.
fn ramp(value: f32, [from, to]: [f32; 2]) -> f32 {
    ((value - from) / (to - from)).clamp(0.0, 1.0)
}

/// `vector` with the given length, unless it is zero.
fn scaled(mut vector: Vec<f32>, length: f32) -> Vec<f32> {
    let own = vector.iter().map(|x| x * x).sum::<f32>().sqrt();
    if own > 0.0 {
        let factor = length / own;
        vector.iter_mut().for_each(|x| *x *= factor);
    }
    vector
}

/// The cosine of an angle in turns, by its Taylor series. That of the system's library differs
/// from one system to another.
fn cosine(turns: f64) -> f32 {
    let angle = (turns - turns.round()) * FULL_TURN;
    let term = |rest: f64, n: u32| 1.0 - rest * (angle * angle / f64::from(2 * n * (2 * n - 1)));
    (1..=10).rev().fold(1.0, term) as f32
}
