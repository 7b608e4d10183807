//! A picture's fine detail, measured in thin sectors of four square rings round its centre.
//!
//! Trimming the edges magnifies a picture about its centre, which moves each point along its own
//! ray. A sector is long in that direction and thin across it, so it is nearly unchanged by a trim
//! and still sees detail as small as a word. A grid of equal resolution would be scrambled.

use std::collections::BTreeMap;
use std::sync::LazyLock;

/// The side of the thumbnail that is measured.
pub(crate) const SIDE: usize = 64;
/// The sectors of each ring, from the innermost. All are about 1.6 pixels across.
const SECTORS: [usize; 4] = [32, 64, 96, 128];
pub(crate) const LENGTH: usize = 320;
/// The distance between rings, where the centre is at 0 and the edge at 1.
const SPACING: f64 = 0.2;
/// The weights are worked out at this many points along each side of a pixel.
const POINTS: usize = 4;

/// For each sector, the pixels that it averages and their weights.
static WEIGHTS: LazyLock<Vec<Vec<(u16, f32)>>> = LazyLock::new(weights);

/// How much brighter each sector is than the two beside it, with large differences levelled off.
///
/// The frames and banners that two screenshots share are far stronger than their texts. Levelling
/// lets each sector count about equally.
pub(crate) fn detail(luma: &[f32; SIDE * SIDE]) -> Vec<f32> {
    let mean = |pixels: &Vec<(u16, f32)>| -> f32 {
        let weighted = |&(pixel, weight): &(u16, f32)| luma[usize::from(pixel)] * weight;
        pixels.iter().map(weighted).sum()
    };
    let mut sectors = WEIGHTS.iter();
    let mut contrasts = Vec::with_capacity(LENGTH);
    for count in SECTORS {
        let ring: Vec<f32> = sectors.by_ref().take(count).map(mean).collect();
        let beside = |at: usize| ring[(at + count - 1) % count] + ring[(at + 1) % count];
        contrasts.extend((0..count).map(|at| ring[at] - beside(at) / 2.0));
    }
    let typical = contrasts.iter().map(|x| x.abs()).sum::<f32>() / LENGTH as f32;
    let knee = typical * typical + 1e-4;
    let level = |x: &f32| x / (x * x + knee).sqrt();
    contrasts.iter().map(level).collect()
}

/// Shares each point among the two nearest rings, and in each among the two nearest sectors.
fn weights() -> Vec<Vec<(u16, f32)>> {
    let mut sectors = vec![BTreeMap::<u16, f64>::new(); LENGTH];
    let points = SIDE * POINTS;
    let coordinate = |at: usize| (2 * at + 1) as f64 / points as f64 - 1.0;
    for (row, column) in (0..points * points).map(|at| (at / points, at % points)) {
        let pixel = (row / POINTS * SIDE + column / POINTS) as u16;
        let (radius, turn) = polar(coordinate(column), coordinate(row));
        let mut first = 0;
        for (ring, count) in SECTORS.into_iter().enumerate() {
            let share = 1.0 - (radius / SPACING - (ring + 1) as f64).abs();
            if share > 0.0 {
                let place = (turn + 1.0) * count as f64 - 0.5;
                let past = place.fract();
                for (step, part) in [(0, 1.0 - past), (1, past)] {
                    let sector = first + (place as usize + step) % count;
                    *sectors[sector].entry(pixel).or_default() += share * part;
                }
            }
            first += count;
        }
    }
    let as_mean = |sector: BTreeMap<u16, f64>| {
        let total: f64 = sector.values().sum();
        let scaled = |(pixel, weight)| (pixel, (weight / total) as f32);
        sector.into_iter().map(scaled).collect()
    };
    sectors.into_iter().map(as_mean).collect()
}

/// The half-side of the centred square that a point lies on, and how far round that square it is, from 0 to 1.
fn polar(x: f64, y: f64) -> (f64, f64) {
    let radius = x.abs().max(y.abs());
    let eighths = if x == radius {
        1.0 + y / radius
    } else if x == -radius {
        5.0 - y / radius
    } else if y == radius {
        3.0 - x / radius
    } else {
        7.0 + x / radius
    };
    (radius, eighths / 8.0)
}
