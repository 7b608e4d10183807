//! Cuts signatures into bands. Two texts are a candidate pair if they agree in every value of some band.

use std::sync::Arc;

use datafusion_common::Result;
use futures::TryStreamExt;
use sieve_kernel::{SIGNATURE_VALUES, mix};
use sieve_runtime::Resources;

use super::keys::{Entry, Keys};
use super::screen::{Bits, Kind, Screen, signature_bits};
use crate::texts::Texts;

/// The shares of the loss that are spent on the bands and on the screen. The other half is a margin, since the values of
/// a signature are not quite independent, and since any one table loses somewhat more or less than is expected.
const BAND_SHARE: f64 = 0.45;
const SCREEN_SHARE: f64 = 0.05;
/// Narrower bands than this put unrelated texts together so often that prefixes are quicker.
const LEAST_WIDTH: usize = 3;
const MOST_WIDTH: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bands {
    pub count: usize,
    /// The values in each band.
    pub width: usize,
    /// The limit of the screen.
    pub most_differing: u32,
}

impl Bands {
    /// The widest bands that, with their screen, miss a pair at `tau` with a probability of at most `loss`.
    ///
    /// It uses only products and sums, which unlike logarithms round the same way on every machine.
    pub fn choose(tau: f64, loss: f64) -> Option<Self> {
        let of_width = |width: usize| {
            let disagrees = 1.0 - power(tau, width);
            let is_enough = |&count: &usize| power(disagrees, count) <= BAND_SHARE * loss;
            Some(Self {
                count: (1..=SIGNATURE_VALUES / width).find(is_enough)?,
                width,
                most_differing: most_differing(tau, SCREEN_SHARE * loss),
            })
        };
        (LEAST_WIDTH..=MOST_WIDTH).rev().find_map(of_width)
    }

    /// The keys of the bands of every text, and a screen from the same signatures.
    pub async fn keys(
        self,
        resources: &Resources,
        texts: &Arc<Texts>,
    ) -> Result<(Arc<Keys>, Screen)> {
        resources
            .progress
            .begin("sketching texts", Some(texts.len()));
        let kind = Kind::Signatures {
            most_differing: self.most_differing,
        };
        let mut screen = Screen::new(resources, kind, texts.len())?;
        let keys = Arc::new(Keys::new(resources, texts.len() * self.count)?);
        let factors: [u64; MOST_WIDTH] = std::array::from_fn(|place| mix(place as u64 + 1) | 1);
        let shared = Arc::clone(texts);
        let sketch = move |batch: &mut Sketches, text: u32, shingles: &[u64]| {
            let signature = shared.sets.kernel.signature(shingles);
            let salt = shared.salt(text);
            let bands = signature.chunks_exact(self.width).take(self.count);
            batch
                .entries
                .extend(bands.enumerate().map(|(band, values)| {
                    let terms = values.iter().zip(factors);
                    let terms = terms.map(|(&value, factor)| u64::from(value).wrapping_mul(factor));
                    Entry {
                        key: mix(terms.fold(band as u64, u64::wrapping_add)) ^ salt,
                        text,
                        reach: shingles.len() as u32,
                    }
                }));
            batch.bits.push((text, signature_bits(&signature)));
        };
        let shared = Arc::clone(&keys);
        let store = move |batch: Sketches| shared.add(&batch.entries).map(|()| batch.bits);
        let all = Vec::from_iter(0..texts.len() as u32);
        let mut batches = texts.scan(resources, &all, sketch, store);
        while let Some(bits) = batches.try_next().await? {
            screen.set(bits);
        }
        Ok((keys, screen))
    }
}

#[derive(Default)]
struct Sketches {
    entries: Vec<Entry>,
    bits: Vec<(u32, Bits)>,
}

fn power(base: f64, exponent: usize) -> f64 {
    (0..exponent).fold(1.0, |product, _| product * base)
}

/// The number of bits that a pair at `tau` differs in more of with a probability of at most `loss`. Values that differ
/// still have the same bit half of the time, so the count is binomial with half of `1 - tau`.
fn most_differing(tau: f64, loss: f64) -> u32 {
    let differs = (1.0 - tau) / 2.0;
    let mut chances = vec![power(1.0 - differs, SIGNATURE_VALUES)];
    for count in 0..SIGNATURE_VALUES {
        let ways = (SIGNATURE_VALUES - count) as f64 / (count + 1) as f64;
        chances.push(chances[count] * ways * differs / (1.0 - differs));
    }
    let mut tail = 0.0;
    let exceeds_loss = |chance: &f64| {
        tail += chance;
        tail > loss
    };
    chances.iter().rposition(exceeds_loss).unwrap_or(0) as u32
}
